"""Fixed variables, singular minima, and starts whose magnitudes say nothing."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import psqp
from cutest_runs import variants
from cutest_runs.solvers.penalty_sqp import as_psqp_problem
from cutest_runs.sources import load
from cutest_runs.suites import resolve
from psqp.sqp.recovery.doubts import is_better as _is_better
from psqp.sqp.stopping.curvature import Curvature


def from_s2mpj(name):
    pytest.importorskip("optiprofiler")
    return load(resolve([name])[0], "s2mpj")


def test_the_slope_of_a_fixed_variable_does_not_shorten_the_steps():
    result = psqp.minimize(
        lambda x: 1e18 * x[1] - x[0] ** 2,
        [40.0, 0.0],
        jac=lambda x: np.array([-2 * x[0], 1e18]),
        hess=lambda x: np.diag([-2.0, 0.0]),
        bounds=[(0, 41), (0, 0)],
    )
    assert result.success and result.x[0] == 41 and result.nit <= 3


@pytest.mark.parametrize(("total", "status"), [(0.3, "CONVERGED"), (0.301, "INFEASIBLE")])
def test_a_differenced_row_of_fixed_variables_may_be_off_by_rounding(total, status):
    result = psqp.minimize(
        lambda x: (x[2] - 1) ** 2,
        [0.1, 0.2, 0.0],
        bounds=[(0.1, 0.1), (0.2, 0.2), (None, None)],
        constraints={"type": "eq", "fun": lambda x: x[0] + x[1] - total},
    )
    assert result.status.name == status


def test_a_parabola_is_solved_to_rounding():
    centre = np.array([-2.0, -3.0])
    result = psqp.minimize(
        lambda x: (x - centre) @ (x - centre) - 4, [0.0, 0.0], jac=lambda x: 2 * (x - centre)
    )
    np.testing.assert_allclose(result.x, centre, rtol=1e-11)


def test_a_large_singular_minimum_is_not_polished_without_end():
    n = 2000
    powers, start = np.resize([2, 4, 6], n), np.random.default_rng(0).uniform(2, 3, n)

    def fun(x):
        r = x - 1
        r[:-1] += np.diff(x) / 3
        slopes = powers * r ** (powers - 1)
        gradient = slopes.copy()
        gradient[:-1] -= slopes[:-1] / 3
        gradient[1:] += slopes[:-1] / 3
        return (r**powers).sum(), gradient

    result = psqp.minimize(fun, start, jac=True)
    assert result.success and result.fun < 1e-6 and result.nit < 700


def test_slight_negative_curvature_is_followed_to_the_bound():
    H = np.array([[1.0, -1.0], [-1.0, 1.0]]) - 1e-7 * np.eye(2)
    result = psqp.minimize(
        lambda x: (x[0] - x[1]) ** 2 / 2 - 5e-8 * x @ x,
        [0.5, 0.501],
        jac=lambda x: H @ x,
        hess=lambda x: H,
        bounds=[(0, 1)] * 2,
    )
    assert result.success and result.nit <= 6
    np.testing.assert_allclose(result.x, 1.0)


def test_a_start_of_almost_zero_does_not_set_the_units_for_good():
    def rows(x):
        table, sums = x[:16].reshape(4, 4), x[16:20]
        return [*(table.sum(axis=0) - sums), sums.sum() - 4, x[20] - table.diagonal().prod()]

    result = psqp.minimize(
        lambda x: -x[20],
        np.full(21, 1e-30),
        bounds=[(0, 1)] * 16 + [(1e-6, None)] * 4 + [(0, None)],
        constraints={"type": "eq", "fun": rows, "jac": "cs"},
    )
    assert result.success and result.fun == pytest.approx(-1)


@pytest.mark.parametrize("seed", range(20))
def test_values_that_are_mere_rounding_do_not_lose_the_solution(seed):
    generator = np.random.default_rng(seed)
    A, solution = generator.normal(size=(6, 5)) * np.logspace(0, 2, 5), np.arange(1.0, 6.0)
    H = A.T @ A
    b = H @ solution
    result = psqp.minimize(
        lambda x: 1e4 * (x @ H @ x - 2 * b @ x + b @ solution),
        np.ones(5),
        jac=lambda x: 2e4 * (H @ x - b),
    )
    np.testing.assert_allclose(result.x, solution, rtol=1e-4)


def test_no_step_ends_on_a_bound_that_guards_a_root():
    lowest = []
    result = psqp.minimize(
        lambda x: 4 * x[0] - x[1],
        [1.0, 1.0],
        jac=lambda x: np.array([4.0, -1.0]),
        bounds=[(1e-15, None), (None, None)],
        constraints={
            "type": "eq",
            "fun": lambda x: x[1] - np.sqrt(x[0]),
            "jac": lambda x: np.array([-0.5 / np.sqrt(x[0]), 1.0]),
        },
        callback=lambda x: lowest.append(x[0]),
    )
    assert result.success and result.fun == pytest.approx(-1 / 16, rel=1e-6)
    assert min(lowest) > 1e-6


def norm_of_residuals(seed, condition=1.0, offset=0.0, order=2):
    generator = np.random.default_rng(seed)
    n = generator.integers(2, 9)
    U, V = (np.linalg.qr(generator.normal(size=(n, n)))[0] for _ in range(2))
    A, solution = U * np.geomspace(1, condition, n) @ V, generator.normal(size=n)
    return lambda x: np.linalg.norm(A @ (x - solution), order) + offset, solution


def test_the_zero_of_a_norm_takes_about_the_calls_of_slsqp():
    ratios = []
    for seed in range(12):
        fun, solution = norm_of_residuals(seed, 5.0)
        result, theirs = (
            psqp.minimize(fun, 0 * solution),
            minimize(fun, 0 * solution, method="SLSQP"),
        )
        assert result.success
        np.testing.assert_allclose(result.x, solution, atol=1e-5)
        ratios.append(result.nfev / theirs.nfev)
    assert np.median(ratios) < 1.6


@pytest.mark.parametrize("order", [1, 2, np.inf])
@pytest.mark.parametrize("condition", [1e2, 1e5])
@pytest.mark.parametrize("offset", [0.0, -1e-3])
def test_a_steep_norm_has_no_success_far_from_its_minimum(order, condition, offset):
    for seed in range(4):
        fun, solution = norm_of_residuals(seed, condition, offset, order)
        result = psqp.minimize(fun, 0 * solution)
        assert not result.success or np.abs(result.x - solution).max() < 1e-2


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
def test_a_start_whose_square_overflows_raises_nothing():
    result = psqp.minimize(
        lambda x: np.hypot(1, x[0]),
        [1e200],
        jac=lambda x: x / np.hypot(1, x),
        hess=lambda x: np.hypot(1, x[None]) ** -3,
        options={"x_scale": "off", "maxiter": 5},
    )
    assert result.fun <= 1e200


def test_an_entry_that_is_mere_rounding_gives_no_variable_its_unit():
    A = np.array([[1.0, 0.0, 0.0, 0.0], [-1e-47, 1.0, 0.0, -1e-4], [0.0, 0.0, 1.0, 0.0]])
    A = np.vstack([A, [0.0, 0.0, -1.0, 1.0]])
    rows = LinearConstraint(A, [1, 0, 50, 0], [1, 0, 50, 0])
    result = psqp.minimize(lambda x: x[0], np.zeros(4), constraints=rows)
    assert result.success and result.memory.variable_scales.min() > 1e-12
    np.testing.assert_allclose(result.x, [1, 5e-3, 50, 50], rtol=1e-6)


def test_of_two_solutions_that_are_as_low_the_more_feasible_is_kept():
    def solution(optimality, violation):
        errors = SimpleNamespace(optimality=optimality, violation=violation)
        return SimpleNamespace(point=SimpleNamespace(f=1.0), errors=errors)

    feasible, rounded = solution(1e-20, 1e-17), solution(1e-25, 2e-6)
    assert _is_better(feasible, rounded, 1e-9) and not _is_better(rounded, feasible, 1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_a_stall_where_a_row_touches_a_bound_gets_a_second_look(seed):
    """At (0, 1) the parabola touches the bound, and f goes on falling behind that point."""
    start = np.array([0.9, -0.9]) + 1e-6 * np.random.default_rng(seed).standard_normal(2)
    parabola = {"type": "eq", "fun": lambda x: x[0] ** 2 + x[1] - 1}
    result = psqp.minimize(lambda x: x[0], start, bounds=[(-1, 1)] * 2, constraints=parabola)
    assert result.success and np.allclose(result.x, [-1, 0], atol=1e-5)


@pytest.mark.parametrize("exact", [False, True])
def test_dependent_rows_are_no_cusp(exact):
    """SPANHYD is a network with all its node balances, and its cost falls by eight decades."""
    problem = from_s2mpj("SPANHYD")
    given = variants.change_units(problem, 7)
    result = psqp.solve(as_psqp_problem(given, exact))
    x = given.to_original(result.x, result.multipliers)[0]
    assert result.success and "multipliers" not in result.message
    assert problem.objective(x) == pytest.approx(239.738, abs=1e-3)


def test_rows_with_large_terms_are_polished_in_any_units():
    problem = from_s2mpj("BATCH")
    given = variants.change_units(problem, 3)
    result = psqp.solve(as_psqp_problem(given, True))
    c = problem.constraints(given.to_original(result.x, result.multipliers)[0])
    inside = np.clip(c, problem.cl, problem.cu)
    assert result.success and c == pytest.approx(inside, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_minimum_of_f_alone_needs_no_multipliers(seed):
    """The rows' gradients vanish on the feasible set, and so does that of f at the solution."""
    start = np.array([1.0, 0.0]) + 0.1 * np.random.default_rng(seed).standard_normal(2)
    rows = {"type": "eq", "fun": lambda x: [x[0] ** 2, x[0] ** 3]}
    result = psqp.minimize(lambda x: (x[1] - 1) ** 2, start, constraints=rows)
    assert result.success and np.allclose(result.x, [0, 1], atol=1e-3)


def test_differences_follow_a_perfect_fit_to_its_zero():
    """Lanczos's three exponentials have a valley at f = 1e-15, with wrong digits in x."""
    t = np.linspace(0, 1.15, 24)

    def model(b):
        return b[::2] @ np.exp(-np.outer(b[1::2], t))

    data = model(np.array([0.0951, 1, 0.8607, 3, 1.5576, 5]))
    starts = np.outer(1 + 1e-6 * np.arange(7), [1.2, 0.3, 5.6, 5.5, 6.5, 7.6])
    fits = [psqp.minimize(lambda b: ((model(b) - data) ** 2).sum(), start) for start in starts]
    assert np.median([fit.fun for fit in fits]) < 1e-18


@pytest.mark.filterwarnings("error::RuntimeWarning:psqp")
def test_a_row_that_returns_a_huge_number_where_it_fails_gets_no_infinite_correction():
    problem = psqp.Problem(
        objective=lambda x: -x.sum(),
        gradient=lambda x: -np.ones(2),
        x0=[0.6, -0.7],
        constraints=lambda x: x @ x if x @ x < 1.02 else 1e308,
        jacobian=lambda x: 2 * x[None],
        cu=1.0,
    )
    result = psqp.solve(problem)
    assert result.success and result.fun == pytest.approx(-np.sqrt(2), rel=1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("huge", [1e308, -1e308])
def test_a_gradient_that_is_huge_at_the_probes_of_the_check_raises_nothing(huge, monkeypatch):
    probing, probe = [], Curvature.probe

    def marked_probe(*arguments):
        probing.append(True)
        return probe(*arguments)

    def gradient(x):
        return np.array([huge]) if probing and probing.pop() else 4 * (x - 1) ** 3

    monkeypatch.setattr(Curvature, "probe", marked_probe)
    result = psqp.minimize(lambda x: (x[0] - 1) ** 4, [3.3], jac=gradient)
    assert result.x[0] == pytest.approx(1, abs=0.02)
