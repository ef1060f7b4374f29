"""The origin of a variable is found from the derivatives alone."""

import numpy as np
import pytest

import psqp
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.origins import far_origins
from psqp.evaluation.point import evaluate


def found_origins(origin, start, given=True, unit=1.0):
    """The first three variables form a product and a square, and the last enters linearly."""

    def jacobian(x):
        z = x - origin
        return [[z[1], z[0], 0, unit]]

    problem = psqp.Problem(
        lambda x: (x[2] - origin[2]) ** 2,
        origin + start,
        gradient=(lambda x: [0, 0, 2 * (x[2] - origin[2]), 0]) if given else None,
        constraints=lambda x: [(x[0] - origin[0]) * (x[1] - origin[1]) + unit * x[3]],
        jacobian=jacobian if given else None,
        cl=0,
    )
    evaluator = Evaluator(problem, psqp.Options())
    return far_origins(evaluator, evaluate(evaluator, evaluator.x0))


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_product_and_a_square_show_their_origins_in_any_units(unit, given):
    origin, start = unit * np.array([2e3, -5e2, 3e3, 7e2]), unit * np.array([2.0, -3.0, 1.5, 4.0])
    found = found_origins(origin, start, given, unit)
    assert found[:3] == pytest.approx(origin[:3], abs=0.1 * unit, rel=0)
    assert found[3] == origin[3] + start[3]


def test_origins_near_zero_are_left_there():
    assert not found_origins(np.array([1.0, -2.0, 3.0, 1e4]), np.full(4, 2.5)).any()


def test_one_far_origin_leaves_a_linear_variable_alone():
    found = found_origins(np.array([0, 0, 2e4, 1e4]), np.full(4, 2.5))
    assert found == pytest.approx([0, 0, 2e4, 0], abs=0.01)
