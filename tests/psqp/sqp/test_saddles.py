"""Stationary points that are no minimum, and the second look that leaves them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import psqp
from psqp import Problem, minimize


def test_a_saddle_reached_from_a_symmetric_start_is_left():
    problem = Problem(lambda x: x[0] * x[1], [0.5, 0.5], gradient=lambda x: x[::-1], xl=-1, xu=2)
    result = psqp.solve(replace(problem, objective=lambda x: x[0] * x[1] + 1))
    assert result.success and result.fun == pytest.approx(-1)


def test_a_second_look_that_finds_nothing_returns_to_the_first_solution():
    # The maximum of x₁x₂ on the simplex is symmetric, and the Lagrangian is not convex.
    problem = Problem(lambda x: -x[0] * x[1], [2.0, 2.0], constraints=np.sum, cl=2, cu=2)
    result = psqp.solve(problem)
    assert result.success and result.x == pytest.approx([1, 1])
    assert result.history[-1].fun == result.fun and len(result.history) == result.nit + 1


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


def test_slight_negative_curvature_is_followed_to_the_bound():
    H = np.array([[1.0, -1.0], [-1.0, 1.0]]) - 1e-7 * np.eye(2)
    result = psqp.minimize(
        lambda x: (x[0] - x[1]) ** 2 / 2 - 5e-8 * x @ x,
        [0.5, 0.501],
        jac=lambda x: H @ x,
        hess=lambda x: H,
        bounds=[(0, 1)] * 2,
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1.0)


@pytest.mark.parametrize("seed", range(5))
def test_a_point_where_a_row_touches_a_bound_is_left_behind(seed):
    """At (0, 1) the parabola touches the bound, and f goes on falling behind that point."""
    start = np.array([0.9, -0.9]) + 1e-6 * np.random.default_rng(seed).standard_normal(2)
    parabola = {"type": "eq", "fun": lambda x: x[0] ** 2 + x[1] - 1}
    result = psqp.minimize(lambda x: x[0], start, bounds=[(-1, 1)] * 2, constraints=parabola)
    assert result.success and np.allclose(result.x, [-1, 0], atol=1e-5)


def test_a_start_of_zeros_where_every_derivative_vanishes():
    result = minimize(
        lambda x: -x.prod(),
        [0, 0, 0],
        bounds=[(0, None)] * 3,
        constraints={"type": "ineq", "fun": lambda x: 6 - 2 * x @ np.roll(x, 1)},
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("n", [3, 201, 500])
def test_a_stationary_start_is_left_at_any_size(n):
    result = psqp.minimize(
        lambda x: ((x**2 - 1) ** 2).sum(), np.zeros(n), jac=lambda x: 4 * x * (x**2 - 1)
    )
    assert result.success and result.fun < 1e-8


def test_a_fit_leaves_a_start_where_its_jacobian_vanishes():
    t = np.arange(4.0)
    result = psqp.least_squares(
        lambda b: b[0] * (1 - np.exp(-b[1] * t)) - 3 * (1 - np.exp(-0.7 * t)), [0, 0]
    )
    assert result.success and result.x == pytest.approx([3, 0.7], rel=1e-4)
