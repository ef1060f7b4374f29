"""Solutions without multipliers or with a singular Hessian, and their look-alikes."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.special
from scipy.optimize import Bounds, LinearConstraint

import psqp
from psqp import Status, minimize


def test_a_cusp_is_reached_and_named():
    row = {"type": "ineq", "fun": lambda x: (1 - x[0]) ** 3 - x[1]}
    result = minimize(lambda x: -x[0], [0, 0.5], bounds=[(None, None), (0, None)], constraints=row)
    assert result.fun == pytest.approx(-1, rel=0.01)
    assert "No multipliers exist" in result.message and "cusp" in result.message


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
    assert result.success and result.fun < 1e-8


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


def test_a_sum_of_fourth_powers_reaches_its_zero():
    weights = np.arange(1.0, 11.0)
    result = minimize(lambda x: weights @ x**4, np.full(10, 0.5), jac=lambda x: 4 * weights * x**3)
    assert result.success and result.fun < 1e-16


def test_a_large_singular_minimum_is_a_success_within_the_limit():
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
    assert result.success and result.fun < 1e-6


def norm_of_residuals(seed, condition=1.0, offset=0.0, order=2):
    generator = np.random.default_rng(seed)
    n = generator.integers(2, 9)
    U, V = (np.linalg.qr(generator.normal(size=(n, n)))[0] for _ in range(2))
    A, solution = U * np.geomspace(1, condition, n) @ V, generator.normal(size=n)
    return lambda x: np.linalg.norm(A @ (x - solution), order) + offset, solution


@pytest.mark.parametrize("order", [1, 2, np.inf])
@pytest.mark.parametrize("condition", [1e2, 1e5])
def test_a_steep_norm_is_no_success_where_it_merely_passes_zero(order, condition):
    for seed in range(2):
        fun, solution = norm_of_residuals(seed, condition, -1e-3, order)
        result = psqp.minimize(fun, 0 * solution)
        assert result.status == Status.STALLED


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


@pytest.mark.parametrize("seed", range(6))
def test_the_zero_of_a_norm_is_a_success(seed):
    fun, solution = norm_of_residuals(seed, 5.0)
    result = psqp.minimize(fun, 0 * solution)
    assert result.success and result.x == pytest.approx(solution, abs=1e-6)
