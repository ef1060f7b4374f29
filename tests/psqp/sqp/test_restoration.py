"""Restoring the rows, solving equations, and proving that they conflict."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psqp
from psqp import Problem, Status, minimize, solve


@pytest.mark.parametrize("subsolver", ["auto", "cd", "irwa", "adal", "al"])
def test_infeasibility_comes_with_a_certificate_and_names_the_rows(subsolver):
    def constraints(x):
        return [x[0], (x[0] - 3) ** 2 + x[1] ** 2, 5 * (x @ x)]

    problem = Problem(lambda x: x[1], [2.0, 2.0], constraints=constraints, cu=[10, 1, 5])
    result = psqp.solve(problem, {"subsolver": subsolver})
    assert result.status == Status.INFEASIBLE and not result.success
    assert "row 1 <= 1 by 3" in result.message and "row 0" not in result.message
    # The l1 violation in the user's units is least on the rim of the heavier disc.
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-3)
    np.testing.assert_allclose(result.multipliers, [0, 1, 0.4], atol=1e-3)


def test_an_inconsistent_fit_ends_quickly_at_the_median():
    data = np.array([1.0, 2.0, 3.0, 7.0, 50.0])
    problem = Problem(None, [0.0], constraints=lambda x: np.exp(x) - data, cl=0, cu=0)
    result = psqp.solve(problem)
    assert result.status == Status.INFEASIBLE
    assert result.x == pytest.approx([np.log(3)])


def test_alternating_remedies_come_to_an_end():
    # HS20 with x₁ ≤ 0 and x₁ ≥ 1 added, where restoring and optimising once took turns for ever.
    def constraints(x):
        return [x[0] + x[1] ** 2, x[0] ** 2 + x[1], x @ x - 1, -x[0], x[0] - 1]

    problem = Problem(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        [-2.0, 1.0],
        constraints=constraints,
        cl=0,
        xl=[-0.5, None],
        xu=[0.5, None],
    )
    result = psqp.solve(problem)
    assert result.status == Status.INFEASIBLE


@pytest.mark.parametrize("objective", [lambda x: x @ x, lambda x: -100 * x[0], None])
def test_bounds_in_a_conflict_get_their_multipliers(objective):
    row = {"type": "ineq", "fun": lambda x: x.sum() - 3}
    result = minimize(objective, [0, 0], bounds=[(0, 1)] * 2, constraints=row)
    assert result.status == Status.INFEASIBLE
    assert [*result.multipliers, *result.bound_multipliers] == pytest.approx([-1, 1, 1], abs=1e-5)


def test_a_linear_system_takes_one_step_and_no_hessian():
    matrix = np.random.default_rng(0).normal(size=(8, 8)) * np.logspace(-4, 4, 8)[:, None]
    problem = psqp.Problem(
        lambda x: x @ x,
        np.ones(8),
        gradient=lambda x: 2 * x,
        constraints=lambda x: matrix @ (x - 3),
        jacobian=lambda x: matrix,
        hessian=lambda *given: pytest.fail("a square system needs no Hessian"),
        cl=0,
        cu=0,
    )
    result = psqp.solve(problem)
    assert result.success and result.nit == 1 and result.x == pytest.approx(3)


def test_equations_whose_first_jacobian_is_singular_get_newtons_steps():
    problem = psqp.Problem(
        None,
        [0.0, 0.0],
        constraints=lambda x: [x[0] - 2, x[0] * x[1] - 6],
        jacobian=lambda x: [[1, 0], [x[1], x[0]]],
        cl=0,
        cu=0,
    )
    result = psqp.solve(problem)
    assert result.success and result.x == pytest.approx([2, 3])


def test_flows_that_start_at_nearly_nothing_take_one_step():
    A = np.array([[1, 0, 0, 0], [0.3, -1, 0, 0], [0.7, 0, -1, 0], [0, 0.1, 0.9, -1]])
    balances = {"type": "eq", "fun": lambda x: A @ x - [3.7, 0, 0, 0], "jac": lambda x: A}
    result = minimize(None, np.full(4, 1e-20), constraints=balances)
    assert result.nit == 1 and result.x == pytest.approx([3.7, 1.11, 2.59, 2.442])


def test_a_square_system_whose_flows_start_at_nothing_leaves_its_bounds():
    def balances(x):
        flow, share, product = x
        return [flow * share - product, flow * product - 2, share * product - 0.5]

    result = psqp.solve(psqp.Problem(None, np.zeros(3), constraints=balances, cl=0, cu=0, xl=0))
    assert result.x == pytest.approx([2, 0.5, 1])


def test_a_run_that_is_cut_short_returns_no_worse_conflict_than_it_has_seen():
    def row(x):
        return (x**2 - 1) ** 2 + 0.5 * x + 0.55

    problem = psqp.Problem(None, [1.2], constraints=row, cu=0)
    results = [psqp.solve(problem, {"maxiter": limit}) for limit in range(10, 150, 7)]
    assert min(each.constr_violation for each in results) < 0.1
    for each in results:
        assert each.constr_violation <= 2 * min(entry.violation for entry in each.history) + 1e-9


def test_rows_that_agree_to_ten_digits_are_not_infeasible_in_large_units():
    rows = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    sums = 1e6 * np.array([1.0, 2.0, 3.0 + 1e-10])
    problem = Problem(
        None,
        [0.5, 0.5],
        constraints=lambda x: 1e6 * rows @ x - sums,
        jacobian=lambda x: 1e6 * rows,
        cl=0,
        cu=0,
    )
    result = solve(problem)
    assert result.success
    assert_allclose(result.x, [1, 2], rtol=1e-9)
    assert solve(problem, {"feasibility_tol": 1e-7}).status == Status.STALLED
