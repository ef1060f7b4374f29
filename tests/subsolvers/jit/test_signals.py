"""A signal that arrives while numba works is neither lost nor does it harm."""

import ctypes
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from numba.core import event

from subsolvers.compiled import kernel, routine
from subsolvers.jit import patience


def new_kernel():
    """Return a kernel with a routine, of which numba has compiled neither."""

    @routine
    def square(x):
        return x * x

    globals()["square"] = square
    return kernel(sum_of_squares)


def sum_of_squares(values):
    total = 0.0
    for value in values:
        total += square(value)  # noqa: F821
    return total


class Sender(event.Listener):
    """Sends a signal at one call of LLVM, from a callback that drops exceptions as LLVM's do."""

    def __init__(self, number, due):
        self.calls, self._due = 0, due
        self._send = ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(number))

    def on_start(self, _):
        self.calls += 1
        if self.calls == self._due:
            self._send()

    def on_end(self, _):
        pass


@contextmanager
def sending(due, number=signal.SIGINT, handler=signal.default_int_handler):
    before = signal.signal(number, handler)
    try:
        with event.install_listener("numba:llvm_lock", sender := Sender(number, due)):
            yield sender
    finally:
        assert signal.signal(number, before) is handler


VALUES = np.arange(4.0)


@pytest.mark.parametrize("share", [0.0, 0.1, 0.3, 0.6, 0.9])
def test_ctrl_c_ends_a_compilation_and_the_next_call_succeeds(cache, share):
    for _ in range(2):  # The first compilation of a process also sets numba up.
        with sending(None) as whole:
            new_kernel()(VALUES)
        next(cache.glob("*/checksum")).unlink()
    total = new_kernel()
    with sending(1 + int(share * whole.calls)), pytest.raises(KeyboardInterrupt):
        total(VALUES)
    assert total(VALUES) == 14 and len(list(cache.iterdir())) == 1


def test_ctrl_c_does_not_wait_for_the_end_of_the_compilation(cache):
    with sending(1), pytest.raises(KeyboardInterrupt):
        new_kernel()(VALUES)
    assert not list(cache.glob("*"))


def test_ctrl_c_is_not_lost_while_a_kernel_is_loaded(compilations):
    assert new_kernel()(VALUES) == 14 and compilations()
    total = new_kernel()
    with sending(1), pytest.raises(KeyboardInterrupt):
        total(VALUES)
    assert total(VALUES) == 14 and not compilations()


def time_out(number, frame):
    raise TimeoutError


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize(
    ("handler", "error"), [(time_out, TimeoutError), (lambda *_: sys.exit(3), SystemExit)]
)
def test_the_exception_of_any_handler_reaches_the_caller(cached, handler, error):
    if cached:
        new_kernel()(VALUES)
    with sending(1, signal.SIGTERM, handler), pytest.raises(error):
        new_kernel()(VALUES)


def test_a_handler_that_raises_nothing_runs_once_and_the_compilation_goes_on():
    seen = []
    with sending(1, handler=lambda number, frame: seen.append(number)):
        assert new_kernel()(VALUES) == 14
    assert seen == [signal.SIGINT]


def test_a_handlers_exception_is_not_taken_for_an_error_of_an_interpreted_kernel():
    patience.overrule(interpret=True)
    interrupted = kernel(lambda: signal.raise_signal(signal.SIGTERM))
    with sending(None, signal.SIGTERM, time_out), pytest.raises(TimeoutError):
        interrupted()


def test_other_threads_compile_too_and_only_once(compilations):
    double = kernel(lambda x: 2 * x)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(double, range(3))) == [0, 2, 4]
    assert compilations() == 1
