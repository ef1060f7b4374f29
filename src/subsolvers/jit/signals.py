"""Ctrl-C, and any other signal whose handler raises, while numba is at work.

Python drops an exception that is raised in a callback from LLVM or in the finaliser of one of its
objects, and numba is left broken by one that falls between two statements of its bookkeeping. So
the exception is held back until the compiler is between two passes.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from numba.core import event


class _Abandon(BaseException):
    """Unwinds the compiler, which would turn an `Exception` into an error of its own."""


class _Holder(event.Listener):
    def __init__(self) -> None:
        self.raised: list[BaseException] = []

    def run(self, handler: Any, *arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            self.raised.append(error)

    def on_start(self, _: object) -> None:
        if self.raised and _is_main_thread():
            raise _Abandon

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def held_back() -> Iterator[None]:
    """End the block with the exception of a signal's handler, as soon as that is safe."""
    holder = _Holder()
    try:
        with ExitStack() as stack:
            for number in signal.valid_signals() if _is_main_thread() else ():
                if callable(handler := signal.getsignal(number)):
                    stand_in = partial(holder.run, handler)
                    stack.callback(_restore, number, handler, stand_in)
                    signal.signal(number, stand_in)
            stack.enter_context(event.install_listener("numba:run_pass", holder))
            yield
    finally:
        if holder.raised:
            raise holder.raised[0] from None


def _restore(number: int, handler: Any, stand_in: Any) -> None:
    if signal.getsignal(number) is stand_in:  # The handler may have installed another.
        signal.signal(number, handler)


def _is_main_thread() -> bool:
    """Python runs the handlers of signals in no other thread."""
    return threading.current_thread() is threading.main_thread()
