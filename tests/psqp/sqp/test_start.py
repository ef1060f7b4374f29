import numpy as np
import pytest
from scipy.optimize import OptimizeResult

import psqp

# min 50·(x1 + x2) on the circle of radius √2: x = (−1, −1), with the multiplier 25.
CIRCLE = psqp.Problem(
    lambda x: 50 * x.sum(),
    [-1.0, -1.0],
    gradient=lambda x: np.full(2, 50.0),
    constraints=lambda x: x @ x,
    jacobian=lambda x: 2 * x,
    cu=2,
)


def test_given_multipliers_are_the_first_ones():
    result = psqp.solve(CIRCLE, warm_start={"x": [-1, -1], "multipliers": [25]})
    assert result.success and result.history[0].optimality < 1e-12
    assert psqp.solve(CIRCLE).history[0].optimality > 0.1


@pytest.mark.parametrize("guess", [-25, 0, 1e4])
def test_wrong_multipliers_do_no_harm(guess):
    result = psqp.solve(CIRCLE, warm_start={"x": [0.5, 0], "multipliers": [guess]})
    assert result.success and result.multipliers == pytest.approx([25], rel=1e-4)


def test_the_multipliers_of_another_solver_are_not_taken_for_ours():
    with pytest.raises(TypeError, match="another solver"):  # SLSQP's have the opposite sign.
        psqp.solve(CIRCLE, warm_start=OptimizeResult(x=[-1, -1], multipliers=[-25]))
