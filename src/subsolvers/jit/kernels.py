"""The choice, at each call of a kernel, between interpreting it and its machine code."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import UnionType
from typing import Any

import numba

from subsolvers.jit import interpreter, patience, second_core
from subsolvers.jit.native import Native, undisturbed

_NOTICE = (
    "psqp is compiling its kernels, which takes about half a minute and is kept for later runs. "
    "`psqp compile` does it ahead."
)


class Process:
    announced = False  # whether the notice is no longer due


class _Thread(threading.local):
    interpreting = False
    off_the_clock = 0.0


_thread = _Thread()


def clock() -> float:
    """Return this thread's seconds for time limits, without its waits for unready kernels."""
    return time.perf_counter() - _thread.off_the_clock


class Kernel(dict[object, Callable[..., Any]]):
    """The machine code of a function, by a key that stands for the types of the arguments.

    A key without machine code gives a function that interprets, loads or compiles. So a call that
    has machine code pays for one look-up and nothing else.
    """

    def __init__(self, function: Callable[..., Any], flags: dict[str, Any]) -> None:
        self.function, self._flags = function, flags
        self._natives: dict[tuple[Any, ...], Native] = {}  # by signature, which keys may share
        self._looked_for: set[object] = set()

    def __missing__(self, key: object) -> Callable[..., Any]:
        return self.function if _thread.interpreting else partial(self._call_unready, key)

    def _call_unready(self, key: object, *arguments: Any) -> Any:
        with _off_the_clock():
            if key not in self._looked_for:
                self._load(key, arguments)
            if key not in self and patience.lasts() and not interpreter.is_large(arguments):
                with suppress(interpreter.Refused):
                    return self._interpret(arguments)
            if key not in self:  # Another process may have compiled it by now.
                second_core.wait_for(self.function)
                self._load(key, arguments)
            if key not in self:
                self._compile(key, arguments)
        return self[key](*arguments)

    def _interpret(self, arguments: tuple[Any, ...]) -> Any:
        start = time.perf_counter()
        try:
            _thread.interpreting = True
            return interpreter.run_or_undo(self.function, *arguments)
        finally:
            _thread.interpreting = False
            patience.spend(time.perf_counter() - start)

    def _load(self, key: object, arguments: tuple[Any, ...]) -> None:
        with undisturbed():  # Finding the types allocates enough to set off a full collection.
            (native := self._native(arguments)).load()
        if native.call:
            self.adopt(key, native)
        self._looked_for.add(key)

    def _compile(self, key: object, arguments: tuple[Any, ...]) -> None:
        if not Process.announced:
            Process.announced = True
            logging.getLogger("psqp").warning(_NOTICE)
            if "psqp" in sys.modules and interpreter.is_large(arguments):
                second_core.start("sparse")  # A large problem will soon need a sparse factor too.
        (native := self._native(arguments)).compile()
        self.adopt(key, native)

    def _native(self, arguments: tuple[Any, ...]) -> Native:
        signature = tuple(map(numba.typeof, arguments))
        return self._natives.setdefault(signature, Native(self.function, self._flags, signature))

    def adopt(self, key: object, native: Native) -> None:
        assert native.call
        self[key] = native.call


class DirectKernel(Kernel):
    """A kernel whose key is the class of its first argument.

    Attributes:
        caller: The object to call, which reaches the machine code with no Python frame on the way
            unless the first argument is annotated as a union.
    """

    def __init__(self, function: Callable[..., Any], flags: dict[str, Any]) -> None:
        super().__init__(function, flags)
        self._kinds = [function.__annotations__.get(name) for name in function.__code__.co_varnames]
        self.caller: Any = type("Kernel", (), {"__call__": staticmethod(self._choose)})()

    def _choose(self, *arguments: Any) -> Any:
        return self[type(arguments[0])](*arguments)

    def _call_unready(self, key: object, *given: Any) -> Any:
        """Scalars take the annotated types, so that the signature does not depend on the call."""
        pairs = zip(self._kinds, given, strict=False)
        arguments = [kind(each) if kind in (float, int, bool) else each for kind, each in pairs]
        return super()._call_unready(key, *arguments)

    def adopt(self, key: object, native: Native) -> None:
        super().adopt(key, native)
        if not isinstance(self._kinds[0], UnionType):
            type(self.caller).__call__ = staticmethod(self[key])


@contextmanager
def _off_the_clock() -> Iterator[None]:
    start = time.perf_counter()
    try:
        yield
    finally:
        _thread.off_the_clock += time.perf_counter() - start
