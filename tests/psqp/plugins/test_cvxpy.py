"""`method="psqp"`, against Clarabel on convex problems and formulas on others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")

import psqp.plugins.cvxpy  # noqa: E402, F401


@pytest.mark.parametrize("sign", [1, -1])
def test_values_and_duals_agree_with_clarabel_as_a_parameter_changes(sign):
    x, total = cp.Variable((2, 3), bounds=[-1, 5]), cp.Parameter()
    cost = cp.sum(cp.exp(x)) + cp.sum_squares(x - np.arange(6).reshape(2, 3))
    rows = [cp.sum(x, axis=0) == total, x[1] <= 1.2, cp.sum_squares(x[0]) <= 9]
    problem = cp.Problem((cp.Minimize if sign > 0 else cp.Maximize)(sign * cost), rows)
    for total.value in 1.0, 2.0:
        ours = problem.solve(method="psqp"), x.value, *(row.dual_value for row in rows)
        assert problem.status == "optimal" and problem.solver_stats.solver_name == "PSQP"
        theirs = problem.solve("CLARABEL"), x.value, *(row.dual_value for row in rows)
        for found, expected in zip(ours, theirs, strict=True):
            assert_allclose(found, expected, atol=2e-3)


def test_a_nonconvex_problem_with_ipopts_options():
    x, matrix = cp.Variable(3), np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])
    x.value = np.ones(3)
    problem = cp.Problem(cp.Maximize(cp.quad_form(x, matrix)), [cp.sum_squares(x) == 1])
    value = problem.solve(method="psqp", nlp=True, max_iter=99, mu_strategy="adaptive")
    assert value == pytest.approx(np.linalg.eigvalsh(matrix)[-1])
    with pytest.raises(ValueError, match="unknown option 'max_itr'"):
        problem.solve(method="psqp", max_itr=3)


def test_the_best_of_several_starts():
    np.random.seed(0)
    x = cp.Variable(bounds=[-3, 3])
    problem = cp.Problem(cp.Minimize(cp.power(x, 4) - 8 * cp.square(x) + x))
    problem.solve(method="psqp", best_of=8)
    assert x.value == pytest.approx(np.roots([4, 0, -16, 1]).min())


def test_statuses():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [cp.exp(x) <= 1, x >= 1])
    assert problem.solve(method="psqp") == np.inf and problem.status == "infeasible"
    problem = cp.Problem(cp.Minimize(cp.exp(x) - 5 * x))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(method="psqp", maxiter=1)
    assert problem.status == "user_limit"
