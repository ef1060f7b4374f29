"""The one place that says how and when kernels are compiled.

Compiling the solver takes far longer than a small problem does in plain Python. So a kernel that
is not in the disk cache is interpreted while its arrays are small, until the process has spent a
few seconds in that way. Every kernel must therefore be valid Python too.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import overload, register_jitable

from subsolvers.fingerprints import fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. The flags that assume finite values stay off, because
# infinity means "no limit" here.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}
_KERNEL_FLAGS: Any = {**_FLAGS, "_nrt": True}
ROUTINE_FLAGS: Any = {**_FLAGS, "_nrt": False}

# Seconds of interpreting, after which the process is taken to have enough work for compiled code.
_PATIENCE = 4.0
# Entries of one array. An interpreted call on a larger one could itself outlast the patience.
_LARGEST_INTERPRETED = 10_000
_NOTICE = (
    "psqp is compiling its kernels, which takes about a minute and is kept for later runs. "
    "`psqp compile` does it ahead."
)


class _Process:
    """What all threads share. Nothing here affects a result beyond its rounding."""

    patience = _PATIENCE
    announced = False


class _Thread(threading.local):
    interpreting = False
    off_the_clock = 0.0


_thread = _Thread()


def clock() -> float:
    """Return this thread's seconds for time limits, without its waits for unready kernels."""
    return time.perf_counter() - _thread.off_the_clock


def stop_interpreting() -> None:
    """From now on, compile each kernel at its first call."""
    _Process.patience = 0.0


def kernel(function: Function) -> Function:
    """Compile `function` once that pays, and keep the machine code on disk if possible."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(Function, wraps(function)(lambda *given: _in_python(function, given)))
    # numba names its files after this, so those of other sources are never even opened.
    function.__qualname__ += f"_{fingerprint(function.__code__.co_filename)}"
    try:
        dispatcher = numba.njit(cache=True, **_KERNEL_FLAGS)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        dispatcher = numba.njit(**_KERNEL_FLAGS)(function)
    # numba calls this only where it has no machine code, so compiled calls pay nothing for it.
    dispatcher._compile_for_args = _Unready(function, dispatcher)
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """Compile `function` into the kernels that call it. It must not allocate or return arrays.

    Counting references to every array of every argument would double the time to compile.
    """
    return cast(Function, register_jitable(**ROUTINE_FLAGS)(function))


def compiled_as(native: Callable[..., Any]) -> Callable[[Function], Function]:
    """Mark a Python function in whose place kernels compile `native`, such as a call of LAPACK."""

    def register(function: Function) -> Function:
        overload(function, strict=False, jit_options=ROUTINE_FLAGS)(lambda *arguments: native)
        return function

    return register


class _NotCached(Exception):
    """numba is about to compile a kernel that may be interpreted."""


class _BeforeCompiling(event.Listener):
    """Stops a compilation in this thread, or else announces it."""

    def __init__(self, stop: bool) -> None:
        self._stop, self._thread = stop, threading.get_ident()

    def on_start(self, _: object) -> None:
        if threading.get_ident() != self._thread:
            return
        if self._stop:
            raise _NotCached
        if not _Process.announced:
            _Process.announced = True
            logging.getLogger("psqp").warning(_NOTICE)

    def on_end(self, _: object) -> None:
        pass


class _Unready:
    """Gives numba the function to call for arguments for which a kernel has no machine code."""

    def __init__(self, function: Callable[..., Any], dispatcher: Any) -> None:
        self._function, self._dispatcher = function, dispatcher
        self._load_or_compile = dispatcher._compile_for_args
        self._missing = False  # from the disk cache

    def __call__(self, *arguments: Any) -> Callable[..., Any]:
        if _thread.interpreting:
            return self._function
        sizes = (array.size for array in _arrays(arguments))
        interpret = _Process.patience > 0.0 and max(sizes, default=0) <= _LARGEST_INTERPRETED
        if not (interpret and self._missing):
            try:
                return self._load(arguments, stop=interpret)
            except _NotCached:
                self._missing = True
        return self._interpret

    def _load(self, arguments: tuple[Any, ...], stop: bool) -> Callable[..., Any]:
        start = time.perf_counter()
        try:
            with event.install_listener("numba:compile", _BeforeCompiling(stop)):
                ready: Callable[..., Any] = self._load_or_compile(*arguments)
            self._delete_outdated()
            return ready
        finally:
            _thread.off_the_clock += time.perf_counter() - start

    def _delete_outdated(self) -> None:
        """Once the kernel has been compiled, drop its machine code for other sources."""
        stats, function = self._dispatcher.stats, self._function
        if stats.cache_path and stats.cache_misses and not stats.cache_hits:
            stem = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
            for ending in ("", "_" + "[0-9a-f]" * 12):
                for file in Path(stats.cache_path).glob(f"{stem}{ending}-*.nb[ic]"):
                    if function.__qualname__ not in file.name:
                        with suppress(OSError):
                            file.unlink()

    def _interpret(self, *arguments: Any) -> Any:
        start = time.perf_counter()
        saved = [(array, array.copy()) for array in _arrays(arguments) if array.flags.writeable]
        _thread.interpreting = True
        try:
            return _in_python(self._function, arguments)
        except Exception:  # Python raises in places where machine code gives inf or NaN.
            for array, values in saved:
                array[...] = values
        finally:
            _thread.interpreting, seconds = False, time.perf_counter() - start
            _Process.patience -= seconds
            _thread.off_the_clock += seconds
        return self._load(arguments, stop=False)(*arguments)


def _in_python(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with np.errstate(all="ignore"):
        return _plain(function(*map(_with_infinities, arguments)))


def _arrays(values: tuple[Any, ...]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, tuple):
            yield from _arrays(value)
        elif isinstance(value, np.ndarray):
            yield value


def _with_infinities(value: Any) -> Any:
    """Return a float as NumPy's, which can be divided by zero."""
    return np.float64(value) if type(value) is float else value


def _plain(value: Any) -> Any:
    """Return NumPy's scalars as Python's, as machine code does."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_plain, value))
    return value.item() if isinstance(value, np.number | np.bool_) else value
