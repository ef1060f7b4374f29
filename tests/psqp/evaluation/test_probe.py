"""The probe finds its own step, from a first guess that is far too long or far too short."""

import numpy as np
import pytest

from psqp.evaluation.columns import DenseColumns
from psqp.evaluation.lengths import Lengths
from psqp.evaluation.probe import Reading, probe


def probed(function, first):
    """Probe a function of one variable at zero."""

    def read(steps):
        h, here = steps[0], function(0.0)
        slope = (function(h) - function(-h)) / (2 * h)
        curvature = (function(h) - 2 * here + function(-h)) / h**2
        misfit = abs(function(h / 3) - here - slope * h / 3 - curvature * h**2 / 18)
        noise = np.finfo(float).eps * (abs(here) + abs(slope * h))
        return Reading(*np.reshape([slope, curvature, misfit, noise], (4, 1, 1)))

    limits = np.array([[first], [1e-13], [1e30]])
    return probe(read, *limits, DenseColumns((1, 1)), 1e5)


@pytest.mark.parametrize("length", [1e-6, 1.0, 1e9])
def test_the_slope_is_right_whatever_the_length(length):
    found = probed(lambda t: 2 + np.sin(t / length), 1e-5)
    assert found.reading.slopes.item() == pytest.approx(1 / length, rel=1e-4, abs=0)
    assert not found.rough.any()


def test_a_step_that_was_too_long_reveals_the_length():
    assert 1e-7 < probed(lambda t: 2 + np.sin(t / 1e-6), 1e-7).lengths.item() < 1e-5


def test_a_constant_is_overcome_by_a_longer_step():
    found = probed(lambda t: 1e9 + (t - 1) ** 2, 1e-8)
    assert found.reading.slopes.item() == pytest.approx(-2, rel=1e-4)


def test_a_kink_is_rough():
    assert probed(lambda t: 1e-9 + abs(t), 1e-3).rough.all()


def test_a_length_caps_a_size_only_near_where_it_was_measured():
    lengths, sizes = Lengths(2), np.full(2, 1e6)
    lengths.record(np.array([2000.0, 2000.0]), np.array([1.0, np.inf]))
    assert lengths.capped(sizes, np.array([2010.0, 2010.0])).tolist() == [11.0, 1e6]
