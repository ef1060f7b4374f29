"""A finite limit always holds, and one that stands for infinity costs nothing."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from psqp import minimize

SUBSOLVERS = pytest.mark.parametrize("subsolver", ["al", "irwa", "adal", "cd"])


@SUBSOLVERS
def test_a_huge_bound_holds(subsolver):
    result = minimize(
        lambda x: (np.log10(x[0]) - 21) ** 2, [1e17], bounds=[(1e15, 1e20)], subsolver=subsolver
    )
    assert result.success and result.x[0] == 1e20 and result.bound_multipliers[0] > 0


@SUBSOLVERS
@pytest.mark.parametrize("start", [[1e30, 3e30], [1.0, 3.0]])
def test_a_huge_equation_holds(subsolver, start):
    row = LinearConstraint([1, 1], 2e30, 2e30)
    result = minimize(
        lambda x: ((x / 1e30 - 2) ** 2).sum(), start, constraints=row, subsolver=subsolver
    )
    assert result.success and result.x == pytest.approx([1e30, 1e30], rel=1e-5)


@SUBSOLVERS
def test_a_row_is_followed_to_its_huge_limit(subsolver):
    row = NonlinearConstraint(np.exp, -1e30, 1e20)
    result = minimize(lambda x: -x[0], [0.0], constraints=row, subsolver=subsolver)
    assert result.success and result.x == pytest.approx([np.log(1e20)])


def test_a_linear_objective_ends_on_its_huge_bound():
    result = minimize(lambda x: -x[0], [1.0], bounds=[(-1e20, 1e20)])
    assert result.success and result.x[0] == 1e20


@SUBSOLVERS
def test_limits_that_are_never_near_change_no_iterate(subsolver):
    def solve(far):
        rows = NonlinearConstraint(lambda x: [x @ x, x[0]], -far, [1, far])
        bounds = [(-far, far)] * 2
        return minimize(rosen, [0, 0], bounds=bounds, constraints=rows, subsolver=subsolver)

    assert solve(1e20).history == solve(np.inf).history
