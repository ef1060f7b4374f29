"""Points that pass for solutions and are none, and messages that name the cause."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special
from scipy.optimize import Bounds, LinearConstraint

import psqp
from psqp import Status, minimize


@pytest.mark.parametrize(
    ("start", "row"),
    [
        ([1, 1], {"type": "eq", "fun": lambda x: x.sum() - 4}),
        ([2, 2], LinearConstraint([1, 1], 4, 4)),
    ],
)
def test_a_maximum_on_the_rows_is_left(start, row):
    result = minimize(lambda x: np.sqrt(1 + x).sum(), start, bounds=[(0, 4)] * 2, constraints=row)
    assert result.success and result.fun == pytest.approx(1 + np.sqrt(5))


def test_a_cusp_costs_little_and_is_named():
    row = {"type": "ineq", "fun": lambda x: (1 - x[0]) ** 3 - x[1]}
    result = minimize(lambda x: -x[0], [0, 0.5], bounds=[(None, None), (0, None)], constraints=row)
    assert result.fun == pytest.approx(-1, rel=0.01) and result.nfev < 300
    assert "No multipliers exist" in result.message and "cusp" in result.message


def test_a_wrong_gradient_that_vanishes_is_named():
    result = minimize(lambda x: (x[0] - 2) ** 2, [0], jac=lambda x: 2 * (x - 1))
    assert not result.success and "gradient of the objective" in result.message


@pytest.mark.parametrize("tiny", [0.0, 1e-17])
def test_rounding_in_a_jacobian_leads_nowhere_far(tiny):
    rows, seen = np.array([[tiny, 1, -1], [tiny, 1, 1]]), []
    result = minimize(
        lambda x: seen.append(x) or (x[0] - 5) ** 2,
        [2, 2, 1],
        jac=lambda x: [2 * (x[0] - 5), 0, 0],
        constraints={"type": "eq", "fun": lambda x: rows @ x - 1, "jac": lambda x: rows},
    )
    assert result.success and result.x == pytest.approx([5, 1, 0], abs=1e-6)
    assert len(seen) <= 6 and np.abs(seen).max() < 10


@pytest.mark.parametrize("form", [lambda x: x[0] == 1, lambda x: x > 1, lambda x: [x[0], x[0] < 1]])
def test_a_comparison_is_refused_as_a_constraint(form):
    with pytest.raises(TypeError, match=r"constraints\['fun'\].*not a comparison"):
        minimize(lambda x: (x[0] - 2) ** 2, [0], constraints={"type": "eq", "fun": form})


@pytest.mark.parametrize("objective", [lambda x: x @ x, lambda x: -100 * x[0], None])
def test_bounds_in_a_conflict_get_their_multipliers(objective):
    row = {"type": "ineq", "fun": lambda x: x.sum() - 3}
    result = minimize(objective, [0, 0], bounds=[(0, 1)] * 2, constraints=row)
    assert result.status == Status.INFEASIBLE
    assert [*result.multipliers, *result.bound_multipliers] == pytest.approx([-1, 1, 1], abs=1e-5)


def test_a_peak_that_has_left_the_data_is_no_success():
    t = np.linspace(400, 500, 35)
    y = 0.38 * np.exp(-(((t - 451.5) / 4.1) ** 2) / 2)
    result = minimize(
        lambda b: ((b[0] / b[1] * np.exp(-(((t - b[2]) / b[1]) ** 2) / 2) - y) ** 2).sum(),
        [1, 10, 500],
    )
    assert result.fun < 1e-8 or (not result.success and "run off" in result.message)


def test_a_variable_that_runs_off_is_named():
    problem = psqp.Problem(
        lambda x: 1 + (x[0] - 1) ** 2 + np.exp(x[1]), [0, 0], variable_names=["span", "log_area"]
    )
    result = psqp.solve(problem)
    assert "vanishes: log_area." in result.message and result.fun == pytest.approx(1, abs=1e-5)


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
    assert result.success and result.x == pytest.approx([2, 3]) and result.nit <= 6


def test_a_huge_constant_in_the_objective_is_no_fall():
    result = minimize(lambda x: 1e30 + (x[0] - 1) ** 2, [0.0], jac=lambda x: 2 * (x - 1))
    assert result.status != Status.UNBOUNDED and result.fun == 1e30


def test_a_degenerate_minimum_of_zero_ends_before_rounding_does():
    n = 300
    steps = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n, n)).tocsr()
    powers, first = np.where(np.arange(n) % 2, 4, 2), np.eye(1, n)[0]

    def terms(x, order):
        return scipy.special.perm(powers, order) * (steps @ x - first) ** (powers - order)

    problem = psqp.Problem(
        lambda x: terms(x, 0).sum(),
        np.cos(np.arange(n)),
        gradient=lambda x: steps.T @ terms(x, 1),
        hessian=lambda x, y, weight: weight * steps.T @ sp.diags_array(terms(x, 2)) @ steps,
    )
    result = psqp.solve(problem)
    assert result.success and result.fun < 1e-8 and result.nit < 26


def test_the_large_multipliers_of_a_fine_mesh_are_no_cusp():
    """The highest curve with u'' ≥ −1 between two ends of 1 is a parabola."""
    n = 10_000
    bends = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n)).tocsr()
    ends = np.isin(np.arange(n), (0, n - 1))
    result = psqp.minimize(
        lambda x: -x.mean(),
        np.ones(n),
        jac=lambda x: np.full(n, -1 / n),
        bounds=Bounds(np.where(ends, 1, 0), np.where(ends, 1, 9)),
        constraints=LinearConstraint(bends, -1 / (n - 1) ** 2),
    )
    assert result.success and result.fun == pytest.approx(-13 / 12, rel=1e-4)
    assert "multipliers" not in result.message


def test_many_variables_that_grow_together_have_not_run_off():
    weights = np.linspace(1e-4, 1, 20_000) ** 2
    row = LinearConstraint(weights, 1e7, 1e7)
    result = psqp.minimize(
        lambda x: x @ x,
        np.ones(len(weights)),
        jac=lambda x: 2 * x,
        hess=lambda x: 2 * sp.eye_array(len(x)),
        constraints=row,
    )
    assert result.success and result.fun == pytest.approx(1e14 / (weights @ weights))
    assert "run off" not in result.message


def test_optimality_is_never_less_than_the_rounding_of_its_terms():
    rows = np.array([[1.0, 2.0**40], [0.0, 2.0**40]])
    result = psqp.minimize(
        lambda x: x[0], [0, 0], jac=lambda x: [1, 0], constraints=LinearConstraint(rows, 1, 1)
    )
    assert result.multipliers == pytest.approx([-1, 1])
    assert result.optimality >= 2.0**40 * np.finfo(float).eps


def test_flows_that_start_at_nearly_nothing_take_one_step():
    A = np.array([[1, 0, 0, 0], [0.3, -1, 0, 0], [0.7, 0, -1, 0], [0, 0.1, 0.9, -1]])
    balances = {"type": "eq", "fun": lambda x: A @ x - [3.7, 0, 0, 0], "jac": lambda x: A}
    result = minimize(None, np.full(4, 1e-20), constraints=balances)
    assert result.nit == 1 and result.x == pytest.approx([3.7, 1.11, 2.59, 2.442])


@pytest.mark.parametrize("start", [[2, 8e5, 2e4], [1, 8e5, 2.5e4], [1, 8e5, 2e4]])
def test_a_fall_by_many_orders_onto_a_plateau_is_no_success(start):
    t = np.arange(50.0, 130.0, 5.0)
    y = 0.0056 * np.exp(6181 / (t + 345))
    with np.errstate(all="ignore"):
        result = minimize(
            lambda b: ((b[0] * np.exp(b[1] / (t + b[2])) - y) ** 2).sum(), start, maxiter=60
        )
    assert not result.success or result.fun < 1


def test_a_sum_of_fourth_powers_ends_soon():
    weights = np.arange(1.0, 11.0)
    result = minimize(lambda x: weights @ x**4, np.full(10, 0.5), jac=lambda x: 4 * weights * x**3)
    assert result.success and result.fun < 1e-16 and result.nfev < 150


def test_a_slope_that_is_mere_rounding_gives_no_unit():
    t = np.linspace(-3.5, 3.5, 15)
    y = np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)

    def fit(b):
        peak = np.exp(-b[1] * (t - b[2]) ** 2 / 2)
        slopes = np.array(
            [peak, -b[0] * peak * (t - b[2]) ** 2 / 2, b[0] * b[1] * peak * (t - b[2])]
        )
        return ((b[0] * peak - y) ** 2).sum(), 2 * slopes @ (b[0] * peak - y) + [0, 0, 1e-20]

    result = minimize(fit, [0.4, 1.0, 0.0], jac=True)
    assert result.success and result.x == pytest.approx([1 / np.sqrt(2 * np.pi), 1, 0], abs=1e-5)


def test_a_start_far_beyond_the_solution_leaves_no_curvature_behind():
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    for start in np.random.default_rng(0).uniform(-1e12, 1e12, (8, 2)):
        result = minimize(himmelblau, start, bounds=[(-1e12, 1e12)] * 2)
        assert not result.success or result.fun < 1e-6


def test_a_square_system_whose_flows_start_at_nothing_leaves_its_bounds():
    def balances(x):
        flow, share, product = x
        return [flow * share - product, flow * product - 2, share * product - 0.5]

    result = psqp.solve(psqp.Problem(None, np.zeros(3), constraints=balances, cl=0, cu=0, xl=0))
    assert result.x == pytest.approx([2, 0.5, 1])
    assert {row.subsolver for row in result.history[1:]} == {"newton"}


def test_a_run_that_is_cut_short_returns_no_worse_conflict_than_it_has_seen():
    def row(x):
        return (x**2 - 1) ** 2 + 0.5 * x + 0.55

    problem = psqp.Problem(None, [1.2], constraints=row, cu=0)
    results = [psqp.solve(problem, {"maxiter": limit}) for limit in range(10, 150, 7)]
    assert min(each.constr_violation for each in results) < 0.1
    for each in results:
        assert each.constr_violation <= 2 * min(entry.violation for entry in each.history) + 1e-9
