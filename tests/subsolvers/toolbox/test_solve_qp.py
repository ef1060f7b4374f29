"""`solve_qp` against Clarabel, and the guarantees of Chiche and Gilbert."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from subsolvers import Status, solve_qp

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
    """The classic rule would multiply it by 1/rate in every iteration."""
    history = solve_qp(*random_qp(0, 12, 3.0), rate=0.5, tol=1e-11).history
    parameters = [row.parameter for row in history]
    assert parameters == sorted(parameters) and len(parameters) > 8
    assert parameters[-1] == parameters[-4] < 100 * parameters[0]


@SEEDED
@given(st.integers(0, 10**6), st.sampled_from([0, 3]), st.sampled_from([0.0, 3.0]))
def test_unbounded_gives_a_direction(seed, rank, spread):
    g, H, A, lower, upper = random_qp(seed, rank, spread)
    ray = np.linalg.qr(np.random.default_rng(seed).standard_normal((8, 1)))[0][:, 0]
    flatten = np.eye(8) - np.outer(ray, ray)
    g, H, A = flatten @ g - ray, flatten @ H @ flatten, A @ flatten
    A[-1] -= ray
    result = solve_qp(g, H, A, lower, upper)
    assert result.status is Status.UNBOUNDED
    assert result.direction == pytest.approx(ray, abs=1e-5)


@pytest.mark.parametrize(("cost", "length"), [(1e-6, 1.0), (1e6, 1.0), (1.0, 1e-5), (1.0, 1e5)])
@pytest.mark.parametrize("rank", [0, 12])
def test_units_do_not_matter(cost, length, rank):
    g, H, A, lower, upper = random_qp(1, rank, 0.0)
    result = solve_qp(cost * g / length, cost * H / length**2, A, length * lower, length * upper)
    assert result.success
    assert result.x / length == pytest.approx(solve_qp(g, H, A, lower, upper).x, abs=1e-6)


def test_degenerate_problems():
    assert solve_qp([1, 1], None, np.eye(2), 0, None).x == pytest.approx([0, 0], abs=1e-9)
    assert solve_qp([1, 2], np.eye(2), np.zeros((0, 2)), None, None).x == pytest.approx([-1, -2])
    point = solve_qp([0, 0], None, [[1, 1]], 1, 2)
    assert point.success and 1 - 1e-7 <= point.x.sum() <= 2
    with pytest.raises(ValueError, match="lower and upper must enclose a number"):
        solve_qp([1], None, [[1]], 1, 0)
