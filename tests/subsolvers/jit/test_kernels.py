"""When a kernel is interpreted and when it is compiled, and what that does to the clock."""

import threading
import time
from collections import namedtuple
from itertools import combinations

import numba
import numpy as np

from subsolvers import compiled
from subsolvers.compiled import kernel
from subsolvers.jit import kernels, patience, release


def test_a_kernel_is_compiled_once_patience_ends_and_says_so_once(
    compilations, monkeypatch, caplog
):
    monkeypatch.setattr(kernels.Process, "announced", False)
    monkeypatch.setattr(patience._Process, "overruled", None)
    monkeypatch.setattr(patience._Process, "spent", 0.0)
    first, second = kernel(lambda x: x + 1), kernel(lambda x: 2 * x)
    assert first(1) == 2 and not compilations() and not caplog.records
    patience.spend(patience.SECONDS)
    assert (first(1), first(1), second(2)) == (2, 2, 4) and compilations() == 2
    assert [(each.name, each.levelname) for each in caplog.records] == [("psqp", "WARNING")]


def test_large_arrays_are_not_interpreted(compilations):
    patience.overrule(interpret=True)
    last = kernel(lambda arrays: arrays[1][-1])
    assert last((np.ones(3), np.arange(5.0))) == 4 and not compilations()
    assert last((np.ones(3), np.arange(20_000.0))) == 19_999 and compilations()


def test_a_call_that_python_refuses_is_undone_and_compiled():
    patience.overrule(interpret=True)

    @kernel
    def count_and_divide(counts):
        counts[0] += 1
        return 1.0 / (len(counts) - 1)

    counts = np.zeros(1)
    assert count_and_divide(counts) == np.inf and counts[0] == 1


def test_arguments_of_different_types_never_share_machine_code():
    Pair, Other = namedtuple("Pair", "a b"), namedtuple("Other", "b a")
    matrix, frozen = np.ones((3, 3)), np.ones(3)
    frozen.flags.writeable = False
    records = [np.zeros(1, [("a", kind)]) for kind in (int, float)]
    values = [
        *(1, 1.0, True, None, np.int32(1), np.float32(1)),
        *(matrix, matrix.T, matrix[0], matrix[:, 0], frozen, np.ones(3, int), np.ones(3, np.int32)),
        *((1, 2), (1, 2.0), ((1,), 2), Pair(1, 2), Other(1, 2), Pair(1, matrix), Pair(1, frozen)),
        *records,
        *(each[0] for each in records),
    ]
    for one, other in combinations(values, 2):
        assert numba.typeof(one) != numba.typeof(other)
        for key in release.type_key, release._describe:
            assert key((one,)) != key((other,)), (one, other)


def test_another_threads_compiling_does_not_turn_the_clock_back():
    compiling, seen = threading.Thread(target=kernel(lambda x: x + 1), args=(1,)), []
    compiling.start()
    while compiling.is_alive():
        seen.append(compiled.clock())
        time.sleep(1e-3)
    seen.append(compiled.clock())
    assert len(seen) > 1 and seen == sorted(seen)
