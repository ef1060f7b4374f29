"""Compiling the largest kernel, the loop of `al`, in another process while this one does the rest.

numba compiles under a global lock, so a thread would not help. The result comes back through the
disk cache. If the process cannot be started or fails, the kernel is compiled here as any other.
"""

import atexit
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from subsolvers.jit import folders

_KERNEL = "subsolvers.al.loop.advance"
_PROGRAM = (
    "import sys; sys.path.insert(0, sys.argv[1]); "
    "from subsolvers.al.ahead import compile_loop; compile_loop(*sys.argv[2:])"
)
_running: list[subprocess.Popen[bytes]] = []


def start(*factors: str) -> None:
    """Begin to compile the loop for these kinds of factor, "dense" or "sparse"."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # A program that embeds Python gives its own executable.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if is_python and (cores or 1) > 1 and folders.find().writable and not _running:
        command = [sys.executable, "-P", "-c", _PROGRAM, str(Path(__file__).parents[2]), *factors]
        quiet = subprocess.DEVNULL
        with suppress(OSError):
            _running.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
            atexit.register(_stop, _running[0])


def wait_for(function: Callable[..., object]) -> None:
    """Return once no other process of ours is compiling `function`."""
    if _running and f"{function.__module__}.{function.__name__}" == _KERNEL:
        _running[0].wait()


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()
