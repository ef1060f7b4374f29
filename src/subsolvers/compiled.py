"""The one place that says how and when kernels are compiled.

Compiling the solver takes far longer than a small problem does in plain Python. So a kernel that
is not in the disk cache is interpreted while its arrays are small, until the process has spent a
few seconds in that way. Every kernel must therefore be valid Python too.
"""

import gc
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import update_wrapper, wraps
from pathlib import Path
from types import BuiltinFunctionType, UnionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import overload, register_jitable

from subsolvers import second_core
from subsolvers.fingerprints import fingerprint
from subsolvers.linking import KernelCompiler, RoutineCompiler
from subsolvers.loading import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. The flags that assume finite values stay off, because
# infinity means "no limit" here.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "pipeline_class": KernelCompiler,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}
_KERNEL_FLAGS: Any = {**_FLAGS, "_nrt": True}
_DIRECT_FLAGS: Any = {**_FLAGS, "_nrt": False}
ROUTINE_FLAGS: Any = {**_DIRECT_FLAGS, "pipeline_class": RoutineCompiler}

# Seconds of interpreting, after which the process is taken to have enough work for compiled code.
_PATIENCE = 4.0
# Entries of one array. An interpreted call on a larger one could itself outlast the patience.
_LARGEST_INTERPRETED = 10_000
_NOTICE = (
    "psqp is compiling its kernels, which takes about half a minute and is kept for later runs. "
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


def stop_interpreting(announce: bool = True) -> None:
    """From now on, compile each kernel at its first call."""
    _Process.patience, _Process.announced = 0.0, _Process.announced or not announce


def kernel(function: Function) -> Function:
    """Compile `function` once that pays, and keep the machine code on disk if possible."""
    return cast(Function, _dispatcher(function, _KERNEL_FLAGS))


def direct(function: Function) -> Function:
    """Make a kernel for the iteration, which is called without a look at its arguments' types.

    That look takes ten times as long as the rest of the call. The class of the first argument alone
    picks the machine code, so every other type must be the same in each call, and every array
    contiguous. It must not allocate, and only Python may call it.
    """
    return _direct(function, _DIRECT_FLAGS)


def allocating(function: Function) -> Function:
    """Make a direct kernel that may allocate, at the price of counting references to its arrays."""
    return _direct(function, _KERNEL_FLAGS)


def _direct(function: Function, flags: dict[str, Any]) -> Function:
    dispatcher = _dispatcher(function, flags)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(Function, dispatcher)
    return cast(Function, update_wrapper(_Entries(function, dispatcher).caller(), function))


def _dispatcher(function: Callable[..., Any], flags: dict[str, Any]) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return wraps(function)(lambda *given: _in_python(function, given))
    # numba names its files after this, so those of other sources are never even opened.
    function.__qualname__ += f"_{fingerprint(function.__code__.co_filename)}"
    dispatcher = numba.njit(**flags)(function)
    with suppress(RuntimeError):  # Neither the install nor the user's cache folder is writable.
        dispatcher._cache = KernelCache(function)
    # numba calls this only where it has no machine code, so compiled calls pay nothing for it.
    dispatcher._compile_for_args = _Unready(function, dispatcher)
    return dispatcher


class _Entries(dict[type, Callable[..., Any]]):
    """The machine code of a direct kernel, by the class of its first argument."""

    def __init__(self, function: Callable[..., Any], dispatcher: Any) -> None:
        self.dispatcher, names = dispatcher, function.__code__.co_varnames
        self._kinds = [function.__annotations__.get(name) for name in names]

    def caller(self) -> Any:
        """Return an object whose call reaches the machine code with no Python frame on the way."""
        self._caller: Any = type("Kernel", (), {"__call__": staticmethod(self._choose)})
        return self._caller()

    def _choose(self, *arguments: Any) -> Any:
        return self[type(arguments[0])](*arguments)

    def __missing__(self, first: type) -> Callable[..., Any]:
        return self._first_call

    def _first_call(self, *given: Any) -> Any:
        pairs = zip(self._kinds, given, strict=False)
        arguments = [kind(each) if kind in (float, int, bool) else each for kind, each in pairs]
        target = self.dispatcher._compile_for_args(*arguments)
        if isinstance(target, BuiltinFunctionType):
            self.adopt(target, arguments)
            if not isinstance(self._kinds[0], UnionType):  # There is nothing to choose.
                self._caller.__call__ = staticmethod(self[type(arguments[0])])
        return target(*arguments)

    def adopt(self, entry: Callable[..., Any], arguments: list[Any]) -> None:
        self[type(arguments[0])] = entry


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
    """Stops a compilation in this thread, or else announces it.

    If the first one is for a `large` problem of psqp's, a sparse factor will soon be needed too.
    """

    def __init__(self, stop: bool, large: bool) -> None:
        self._stop, self._large, self._thread = stop, large, threading.get_ident()

    def on_start(self, _: object) -> None:
        if threading.get_ident() != self._thread:
            return
        if self._stop:
            raise _NotCached
        if not _Process.announced:
            _Process.announced = True
            logging.getLogger("psqp").warning(_NOTICE)
            if self._large and "psqp" in sys.modules:
                second_core.start("sparse")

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
        interpret = _Process.patience > 0.0 and not _is_large(arguments)
        if not (interpret and self._missing):
            try:
                return self._load(arguments, stop=interpret)
            except _NotCached:
                self._missing = True
        return self._interpret

    def _load(self, arguments: tuple[Any, ...], stop: bool) -> Callable[..., Any]:
        start, collects = time.perf_counter(), gc.isenabled()
        large = bool(self._dispatcher.stats.cache_path) and _is_large(arguments)
        gc.disable()  # It would walk the compiler's many objects again and again.
        try:
            second_core.wait_for(self._function)
            with event.install_listener("numba:compile", _BeforeCompiling(stop, large)):
                ready: Callable[..., Any] = self._load_or_compile(*arguments)
            self._delete_outdated()
            return ready
        finally:
            if collects:
                gc.enable()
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


def _is_large(arguments: tuple[Any, ...]) -> bool:
    return any(array.size > _LARGEST_INTERPRETED for array in _arrays(arguments))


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
