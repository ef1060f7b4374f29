"""A long-lived, single-threaded process that keeps solvers warm and forks a child for each trial.

The caller may have threads of its own, as a notebook or a Dask worker does, and its libraries have
long chosen their thread counts, so it cannot be the one to fork.
"""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, TypeVar

import psutil

from cutest_runs.execution.isolation import describe_exit, kill_tree

Answer = TypeVar("Answer")

# One thread for every solver's linear algebra, POUNCE's own included: times are then comparable,
# parallel trials do not fight, and no thread pool is lost in a fork.
ONE_THREAD = {
    **{f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")},
    "VECLIB_MAXIMUM_THREADS": "1",
    "FERAL_PARALLEL": "0",
}


# The kinds of message that a host sends.
RETURNED, RAISED, NEWS = range(3)

# In a host: where its messages go.
_answers: BinaryIO | None = None


class HostLost(RuntimeError):
    """The host died before it answered. The next call starts a new one."""


class HostClosed(RuntimeError):
    """The host was closed on purpose, so its silence says nothing about the work."""


class Host:
    """A handle on a host process, which starts at the first call. `close` may come from any
    thread. `listen` gets whatever the host has to `tell` during a call."""

    def __init__(self, listen: Callable[[str], object] = lambda news: None) -> None:
        self._listen = listen
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False
        self._lock = threading.Lock()

    def call(self, function: Callable[..., Answer], *arguments: Any) -> Answer:
        """`function(*arguments)` as run in the host. What it raises is raised here."""
        with self._lock:
            if self._closed:
                raise HostClosed
            process = self._process = self._process or _start()
        assert process.stdin and process.stdout
        try:
            pickle.dump((function, arguments), process.stdin)
            process.stdin.flush()
            kind, answer = pickle.load(process.stdout)
            while kind == NEWS:
                self._listen(answer)
                kind, answer = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self._stop()
            if self._closed:
                raise HostClosed from None
            raise HostLost(f"the host process {describe_exit(process.wait())}") from None
        if kind == RAISED:
            raise answer
        return answer

    def close(self) -> None:
        """End the host and any trial in progress."""
        self._closed = True
        self._stop()

    def _stop(self) -> None:
        with self._lock:
            process, self._process = self._process, None
            if process is None:
                return
            with suppress(ProcessLookupError, PermissionError, psutil.NoSuchProcess):
                if sys.platform == "win32":
                    kill_tree(psutil.Process(process.pid))
                else:
                    # The group also holds a child whose host has died.
                    os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            for pipe in filter(None, (process.stdin, process.stdout)):
                with suppress(OSError):
                    pipe.close()


def _start() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
        # Ctrl-C must reach only the caller, or an interrupted trial would be recorded as a crash.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def serve() -> None:
    """The host's side: answer calls until the caller goes away."""
    global _answers
    requests, _answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1, 2):
        os.dup2(nowhere, descriptor)
    with suppress(EOFError, BrokenPipeError):
        while True:
            function, arguments = pickle.load(requests)
            try:
                message = RETURNED, function(*arguments)
            except Exception as error:
                message = RAISED, error
            _send(*message)


def tell(news: str) -> None:
    """From a host, pass a line for the user to the caller. Elsewhere this does nothing."""
    _send(NEWS, news)


@contextmanager
def telling_logs() -> Iterator[None]:
    """Meanwhile `tell` what psqp logs, such as that it is compiling its kernels."""

    class Teller(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            tell(record.getMessage())

    handler, loggers = Teller(), [logging.getLogger(name) for name in ("psqp", "subsolvers")]
    for logger in loggers:
        logger.addHandler(handler)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)


def _send(kind: int, content: Any) -> None:
    if _answers is not None:
        _answers.write(pickle.dumps((kind, content)))
        _answers.flush()
