"""Appending in linear time."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cutest_runs.sources.s2mpj.growth import SHORT, Appender


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 9), st.sampled_from([1, 2.5, [3, 4], None, []]))))
def test_it_equals_numpy_even_if_an_old_array_is_extended_again(steps):
    append, ours, theirs = Appender(), [np.arange(SHORT)], [np.arange(SHORT)]
    for back, values in steps:
        index = max(0, len(ours) - 1 - back // 4)
        ours.append(append(ours[index], values))
        theirs.append(np.append(theirs[index], values))
    for found, expected in zip(ours, theirs, strict=True):
        assert_array_equal(found, expected, strict=True)


def test_entries_are_copied_a_bounded_number_of_times():
    append, array, copied = Appender(), np.zeros((SHORT, 1)), 0
    for value in range(5000):
        old, array = array, append(array, np.full((1, 1), float(value)), 0)
        copied += 0 if np.may_share_memory(old, array) else len(old)
    assert_array_equal(array[SHORT:, 0], np.arange(5000))
    assert copied < 2 * len(array)
