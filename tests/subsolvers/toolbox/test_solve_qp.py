"""`solve_qp` against Clarabel, and the guarantees of Chiche and Gilbert."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from subsolvers import LowRank, Status, solve_qp

SEEDED = settings(max_examples=30, deadline=None, derandomize=True, database=None)
RANKS = st.sampled_from([0, 3, 12])


def random_qp(seed, rank, spread, n=8, m=20):
    """The limits are `spread` away from ones that a point satisfies, and keep x bounded."""
    rng = np.random.default_rng(seed)
    root, A = rng.standard_normal((rank, n)), rng.standard_normal((m, n))
    centre = A @ rng.standard_normal(n) + spread * rng.standard_normal(m)
    lower, upper = centre - rng.random(m), centre + rng.random(m)
    lower[:2] = upper[:2] = centre[:2]
    lower[-4:] = -np.inf
    return rng.standard_normal(n), root.T @ root, A, lower, upper


@SEEDED
@given(st.integers(0, 10**6), RANKS, st.sampled_from([np.asarray, sp.csc_array, aslinearoperator]))
def test_feasible(reference, seed, rank, form):
    g, H, A, lower, upper = data = random_qp(seed, rank, 0.0)
    result = solve_qp(g, form(H), form(A), lower, upper)
    assert result.success and result.gap < 1e-5 and not result.shift.any()
    assert result.objective == pytest.approx(reference.qp(*data).obj_val, abs=1e-5)
    assert g + H @ result.x + A.T @ result.multipliers == pytest.approx(0, abs=1e-6)


@SEEDED
@given(st.integers(0, 10**6), RANKS)
def test_infeasible_gives_the_closest_feasible_problem(reference, seed, rank):
    g, H, A, lower, upper = random_qp(seed, rank, 3.0)
    m, n = A.shape
    both = np.hstack([A, np.eye(m)])
    shortest = reference.qp(
        np.zeros(n + m), np.diag(1.0 * (np.arange(n + m) >= n)), both, lower, upper
    )
    result = solve_qp(g, H, A, lower, upper)
    assert result.status is Status.INFEASIBLE
    assert result.shift == pytest.approx(shortest.x[n:], abs=1e-4)
    closest = reference.qp(g, H, A, lower - result.shift - 1e-7, upper - result.shift + 1e-7)
    assert result.objective == pytest.approx(closest.obj_val, abs=1e-3, rel=1e-4)


def test_the_objective_is_minimised_over_the_shifted_rows():
    result = solve_qp([0, -3], np.eye(2), [[1, 0], [1, 0]], [1, -np.inf], [np.inf, -1])
    assert result.status is Status.INFEASIBLE
    assert result.shift == pytest.approx([1, -1]) and result.x == pytest.approx([0, 3], abs=1e-7)


def test_the_augmentation_parameter_stays_bounded_when_infeasible():
    """The classic rule would multiply it by 1/rate in every iteration until the proof."""
    result = solve_qp(*random_qp(0, 12, 3.0), rate=0.5, max_iterations=12)
    parameters = [row.parameter for row in result.history]
    assert len(parameters) == 12 and max(parameters) < 100 * parameters[0]


def unbounded_qp(seed, rank, spread):
    g, H, A, lower, upper = random_qp(seed, rank, spread)
    ray = np.linalg.qr(np.random.default_rng([seed, 2]).standard_normal((8, 1)))[0][:, 0]
    flatten = np.eye(8) - np.outer(ray, ray)
    g, H, A = flatten @ g - ray, flatten @ H @ flatten, A @ flatten
    A[-1] -= ray
    if not spread:  # Move the limits to where a point satisfies the new rows.
        values = A @ np.random.default_rng([seed, 3]).standard_normal(8)
        move = values - np.clip(values, lower, upper)
        lower, upper = lower + move, upper + move
    return (g, H, A, lower, upper), ray


@SEEDED
@given(st.integers(0, 10**6), st.sampled_from([0, 3]), st.sampled_from([0.0, 3.0]))
def test_a_ray_starts_at_a_point_of_the_closest_feasible_problem(seed, rank, spread):
    data, ray = unbounded_qp(seed, rank, spread)
    result = solve_qp(*data)
    assert result.status is (Status.INFEASIBLE if spread else Status.UNBOUNDED)
    assert result.direction == pytest.approx(ray, abs=1e-5)
    _, _, A, lower, upper = data
    values = A @ result.x + (result.shift if spread else 0.0)
    assert values == pytest.approx(np.clip(values, lower, upper), abs=1e-6)


def in_random_units(seed, g, H, A, lower, upper):
    """Return the problem in z = x/D, with rows times R and objective times F; and D, R, F."""
    rng = np.random.default_rng([seed, 1])
    D, R = 10 ** rng.uniform(-4, 4, len(g)), 10 ** rng.uniform(-4, 4, len(A))
    F = 10 ** rng.uniform(-6, 6)
    return (F * D * g, F * H * D * D[:, None], A * D * R[:, None], R * lower, R * upper), D, R, F


@SEEDED
@given(st.integers(0, 10**6), RANKS)
def test_units_do_not_change_the_solution(reference, seed, rank):
    g, H, A, _, _ = data = random_qp(seed, rank, 0.0)
    other, D, R, F = in_random_units(seed, *data)
    result = solve_qp(*other)
    assert result.success
    assert D * result.x == pytest.approx(reference.qp(*data).x, abs=1e-5)
    assert g + H @ (D * result.x) + A.T @ (R * result.multipliers / F) == pytest.approx(0, abs=1e-6)


@SEEDED
@given(st.integers(0, 10**6), RANKS)
def test_the_shift_is_the_shortest_in_the_units_given(reference, seed, rank):
    _, _, A, lower, upper = data = random_qp(seed, rank, 3.0)
    other, D, R, _ = in_random_units(seed, *data)
    result = solve_qp(*other)
    assert result.status is Status.INFEASIBLE
    shifted = A @ (D * result.x) + result.shift / R
    assert (lower - 1e-5 <= shifted).all() and (shifted <= upper + 1e-5).all()
    weights = np.append(np.zeros(8), R / np.linalg.norm(result.shift))
    both = np.hstack([A, np.eye(len(A))])
    values = A @ reference.qp(0 * weights, np.diag(weights**2), both, lower, upper).x[:8]
    assert np.linalg.norm(weights[8:] * (np.clip(values, lower, upper) - values)) > 1 - 1e-6


@SEEDED
@given(st.integers(0, 10**6), st.sampled_from([0, 3]))
def test_units_do_not_hide_a_ray(seed, rank):
    data, ray = unbounded_qp(seed, rank, 0.0)
    other, D, _, _ = in_random_units(seed, *data)
    result = solve_qp(*other)
    assert result.status is Status.UNBOUNDED
    direction = D * result.direction
    assert direction / np.linalg.norm(direction) == pytest.approx(ray, abs=1e-5)


def test_a_large_variable_does_not_hide_an_infeasible_row():
    """x₁ ≥ 1 and x₁ ≤ 0 miss each other by little beside x₀ = 1e9, but they miss."""
    rows = [[1, 0], [0, 1], [0, 1]]
    result = solve_qp([0, 0], np.eye(2), rows, [1e9, 1, -np.inf], [1e9, np.inf, 0])
    assert result.status is Status.INFEASIBLE
    assert result.shift[1:] == pytest.approx([0.5, -0.5])


def test_a_steep_variable_at_its_bound_does_not_hide_the_others():
    result = solve_qp([1e12, -6], np.diag([0, 2]), [[1, 0], [1, 1]], [0, -np.inf], [np.inf, 10])
    assert result.success and result.x == pytest.approx([0, 3], abs=1e-7)


def test_a_small_curvature_is_not_taken_for_none():
    result = solve_qp([-1, -1], np.diag([1, 1e-12]), np.eye(2), 0, None)
    assert result.success and result.x == pytest.approx([1, 1e12])


@pytest.mark.parametrize("far", [1e6, 1e12, 1e20, 1e30])
def test_limits_that_stand_for_infinity(reference, far):
    g, H, A, lower, upper = data = random_qp(2, 0, 0.0)
    limits = np.append(lower, np.full(8, -far)), np.append(upper, np.full(8, far))
    result = solve_qp(g, H, np.vstack([A, np.eye(8)]), *limits)
    assert result.success and result.x == pytest.approx(reference.qp(*data).x, abs=1e-6)


def test_a_low_rank_hessian_in_other_units(reference):
    g, _, A, lower, upper = random_qp(3, 0, 0.0)
    factors = np.random.default_rng(3).standard_normal((2, 8))
    data = g, np.eye(8) + factors.T @ factors, A, lower, upper
    (g, _, *rows), D, _, F = in_random_units(3, *data)
    result = solve_qp(g, LowRank(F * D**2, F**0.5 * D * factors, np.ones(2)), *rows)
    assert result.success and D * result.x == pytest.approx(reference.qp(*data).x, abs=1e-6)


def test_degenerate_problems():
    assert solve_qp([1, 1], None, np.eye(2), 0, None).x == pytest.approx([0, 0], abs=1e-9)
    assert solve_qp([1, 2], np.eye(2), np.zeros((0, 2)), None, None).x == pytest.approx([-1, -2])
    point = solve_qp([0, 0], None, [[1, 1]], 1, 2)
    assert point.success and 1 - 1e-7 <= point.x.sum() <= 2
    with pytest.raises(ValueError, match="lower and upper must enclose a number"):
        solve_qp([1], None, [[1]], 1, 0)
