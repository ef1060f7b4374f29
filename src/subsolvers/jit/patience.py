"""How long kernels may be interpreted before they are compiled.

The time adds up over all the processes of an install, or a script that needs a little less would be
slow in every run. A file in the cache grows by a byte for each tick. Only its length counts, so it
cannot be corrupt, and processes can add to it at the same time.
"""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

from subsolvers.jit import folders

SECONDS = 4.0
_TICK = 0.01


class _Process:
    spent = 0.0  # the seconds for which this process has interpreted
    overruled: bool | None = None


def lasts() -> bool:
    """Tell whether kernels may still be interpreted."""
    if _Process.overruled is not None:
        return _Process.overruled
    return _spent_before() + _Process.spent < SECONDS


def overrule(*, interpret: bool) -> None:
    """Decide for the rest of this process, and stop counting."""
    _Process.overruled = interpret


def spend(seconds: float) -> None:
    """Count time spent in interpreting. It is written at once, since the process may be killed."""
    if _Process.overruled is None:
        ticks = math.ceil((_Process.spent + seconds) / _TICK) - math.ceil(_Process.spent / _TICK)
        _Process.spent += seconds
        if ticks and (tally := _tally()):
            with suppress(OSError), tally.open("ab") as file:
                file.write(b"." * ticks)


def renew() -> None:
    """Give later processes the whole patience again."""
    if tally := _tally():
        with suppress(OSError):
            tally.unlink()


@cache
def _spent_before() -> float:
    with suppress(OSError):
        if (tally := _tally()) and tally.is_file():
            return _TICK * tally.stat().st_size
    return 0.0


@cache
def _tally() -> Path | None:
    """An upgrade of psqp or numba outdates the machine code, and so begins a new file."""
    with suppress(OSError):
        if folder := folders.find().writable:
            return folder / f"interpreted-{numba.__version__}-{os.stat(__file__).st_mtime_ns}"
    return None
