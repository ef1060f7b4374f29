"""`solve_penalty` against Clarabel."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from subsolvers import (
    Ball,
    Box,
    Intervals,
    LowRank,
    Orthant,
    Point,
    Projection,
    SecondOrderCone,
    Status,
    solve_penalty,
)
from subsolvers.sets.product import Product

METHODS = pytest.mark.parametrize("method", ["irwa", "adal", "cd", "al"])
MATRIX_FREE = pytest.mark.parametrize("method", ["irwa", "adal"])


def blocks(rng):
    return [
        Point(rng.standard_normal(2)),
        Orthant(3),
        Box(-rng.random(4), rng.random(4)),
        Ball(rng.standard_normal(3), 0.5),
        SecondOrderCone(4),
        Intervals(np.array([0.0, -np.inf]), np.zeros(2)),
    ]


def block_problem(seed, rank=20):
    rng = np.random.default_rng(seed)
    root, A = rng.standard_normal((rank, 14)), rng.standard_normal((18, 14))
    g = A.T @ rng.uniform(-0.2, 0.2, 18) * (rank >= 14) + root[0]
    return g, root.T @ root / 10, A, rng.standard_normal(18), blocks(rng)


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from([0.1, 1.0, 10.0]))
def test_projections_make_an_obtuse_angle_with_the_set(seed, scale):
    rng = np.random.default_rng(seed)
    product = Product(blocks(rng))
    point, other = scale * rng.standard_normal((2, product.size))
    nearest = product.project(point)
    angles = np.add.reduceat((point - nearest) * (product.project(other) - nearest), product.starts)
    assert angles.max() <= 1e-12 and product.distance(nearest) <= 1e-12


@METHODS
@pytest.mark.parametrize("kind", ["regular", "infeasible", "zero-row", "semidefinite"])
@pytest.mark.parametrize("form", [np.asarray, sp.coo_array, aslinearoperator])
def test_intervals_in_every_form(reference, method, kind, form):
    g, H, A, b, sets, domain = data = reference.problem(7, kind)
    result, best = (
        solve_penalty(g, form(H), form(A), b, sets, domain, method=method),
        reference.penalty(*data),
    )
    assert result.success and result.objective == pytest.approx(best, abs=2e-5)
    assert result.objective - result.gap <= best + 1e-7
    assert result.history[-1].iteration == result.iterations


@METHODS
def test_the_step_rule(reference, method):
    data = reference.problem(5)
    result = solve_penalty(*data, method=method, stop="step", tol=1e-7, residual_tol=1e-8)
    assert result.success and result.objective == pytest.approx(reference.penalty(*data), abs=1e-5)
    assert solve_penalty(*data, method=method, stop="step", tol=0.1).iterations <= result.iterations


@MATRIX_FREE
@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("rank", [3, 20])
@pytest.mark.parametrize(
    "domain", [None, Box(np.full(14, -0.2), np.full(14, 0.3)), Ball(np.zeros(14), 0.5)]
)
def test_blocks_of_every_kind(reference, method, accelerated, rank, domain):
    data = block_problem(rank, rank)
    result = solve_penalty(*data, domain, method=method, accelerated=accelerated)
    best = reference.penalty(*data, domain)
    assert result.success and result.objective == pytest.approx(best, abs=5e-5)
    assert all(row.gap is None or row.objective - row.gap <= best + 1e-7 for row in result.history)
    assert domain is None or Product([domain]).distance(result.x) <= 1e-14


@MATRIX_FREE
def test_a_users_projection(reference, method):
    *data, sets = block_problem(1)
    own = [*sets[:3], Projection(3, Product([sets[3]]).project), *sets[4:]]
    result = solve_penalty(*data, own, method=method)
    assert result.success
    assert result.objective == pytest.approx(reference.penalty(*data, sets), abs=5e-5)


@pytest.mark.parametrize(
    "options", [{"relaxation": 10.0, "reduction": 0.95}, {"method": "adal", "mu": 1.0}]
)
@pytest.mark.parametrize("accelerated", [False, True])
def test_the_thesis_settings(reference, options, accelerated):
    data = reference.problem(4)
    result = solve_penalty(*data, tol=1e-2, accelerated=accelerated, factorize=False, **options)
    assert result.success and result.history[-1].inner_iterations > 0
    assert result.objective - result.gap - 1e-7 <= reference.penalty(*data) <= result.objective


@MATRIX_FREE
def test_the_result_names_the_version_that_ran(reference, method):
    g, H, A, *rest = data = reference.problem(3)
    published = {"relaxation": 10.0} if method == "irwa" else {"mu": 1.0}
    for problem, options, prefix in (
        (data, {}, ""),
        (data, {"method": f"block-{method}"}, "block-"),
        (data, {"factorize": False}, "block-"),
        (data, {"stop": "step"}, "block-"),
        ((g, H, aslinearoperator(A), *rest), {}, "block-"),
        (block_problem(1), {}, "block-"),
        (data, {"method": f"thesis-{method}"}, "thesis-"),
        (data, published, "thesis-"),
    ):
        result = solve_penalty(*problem, **{"method": method, "tol": 0.1} | options)
        assert result.success and result.method == prefix + method


@MATRIX_FREE
def test_the_block_version_finishes_where_the_compiled_one_stalls(method):
    result = solve_penalty([-0.5], None, [[1.0]], [0.0], Intervals(-np.inf, 1e120), method=method)
    assert result.success and result.method == f"block-{method}"
    assert result.x == pytest.approx([1e120])


def test_a_frozen_thesis_irwa_stalls(reference):
    result = solve_penalty(*reference.problem(4), relaxation=1e-12)
    assert result.status is Status.STALLED and result.iterations < 5000


@METHODS
@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_a_linear_problem_without_a_dual_bound(reference, method, scale):
    rng = np.random.default_rng(0)
    A, b, sets = (
        rng.standard_normal((20, 5)),
        rng.standard_normal(20),
        Intervals(*np.zeros((2, 20))),
    )
    g = 0.3 * A[0]
    result = solve_penalty(g, None, A, scale * b, sets, method=method)
    best = reference.penalty(g, np.zeros((5, 5)), A, b, sets)
    assert result.success and result.objective / scale == pytest.approx(best, rel=1e-5)


@METHODS
def test_unbounded(method):
    result = solve_penalty([1, -2], np.diag([1, 0]), [[0, 1]], [0], Intervals(0, 0), method=method)
    assert result.status is Status.UNBOUNDED
    assert result.direction == pytest.approx([0, 1], abs=1e-6)


@METHODS
def test_no_rows_and_a_solution_at_zero(method):
    free = solve_penalty([1, -2], np.eye(2), np.zeros((0, 2)), [], [], Box(-0.5, 1), method=method)
    assert free.success and free.x == pytest.approx([-0.5, 1], abs=1e-5)
    zero = solve_penalty([0.5, 0], np.eye(2), [[1, 0]], [0], Intervals(0, 0), method=method)
    assert zero.success and zero.x == pytest.approx([0, 0], abs=1e-9)


@MATRIX_FREE
def test_a_large_operator_is_never_formed(method):
    n, rng = 50_000, np.random.default_rng(0)
    A = LinearOperator((n // 2, n), lambda x: x[::2] + x[1::2], lambda y: np.repeat(y, 2))
    g = rng.uniform(-0.5, 0.5, n)
    result = solve_penalty(g, sp.eye_array(n), A, 0.0, Intervals(0, 0), method=method, tol=1e-9)
    assert result.success
    assert np.abs(result.x - (A.rmatvec(A.matvec(g)) / 2 - g)).max() < 1e-4


def test_limits_warm_starts_and_pickling(reference):
    data = reference.problem(0)
    short = pickle.loads(pickle.dumps(solve_penalty(*data, max_iterations=2)))
    assert short.status is Status.ITERATION_LIMIT and "max_iterations" in short.message
    assert solve_penalty(*data, time_limit=1e-9).status is Status.TIME_LIMIT
    cold = solve_penalty(*data, tol=1e-9)
    assert solve_penalty(*data, warm_start=cold).iterations < cold.iterations / 2


GOOD = {"g": [1, 1], "H": np.eye(2), "A": np.eye(2), "b": [0, 0], "sets": Orthant(2)}
INDEFINITE = LowRank(np.ones(2), np.array([[2.0, 0.0]]), -np.ones(1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": [1, 1, 1]}, r"g must have shape \(2,\), but has shape \(3,\)"),
        ({"b": [0, np.nan]}, "b must not hold nan"),
        ({"b": "text"}, "b must be an array of real numbers"),
        ({"A": [1, 2]}, "A must be a matrix"),
        ({"A": LinearOperator((2, 2), lambda x: x)}, "A must define rmatvec"),
        ({"H": [[1, 1], [0, 1]]}, "H must be symmetric"),
        ({"H": [[1, 2], [2, 1]]}, "H must be positive semidefinite"),
        ({"H": INDEFINITE}, "H must be positive semidefinite"),
        ({"sets": [Orthant(3)]}, "sets must have 2 entries in all, but has 3"),
        ({"sets": [Point([0]), (0, 1)]}, r"sets\[1\] must be Intervals"),
        ({"sets": Ball(0, -1)}, "sets.radius must be"),
        ({"sets": Projection(2, lambda p: p[:1])}, "Projection.project must return shape"),
        ({"domain": Box(1, 0)}, "domain.lower and domain.upper must enclose"),
        ({"method": "newton"}, "method must be one of 'irwa'"),
        ({"method": "cd"}, "method 'cd' needs sets and a domain made of intervals"),
        ({"mu": 1.0}, "mu belongs to method 'adal'"),
        ({"tol": 0}, "tol must be a positive"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve_penalty(**GOOD | change)


@pytest.mark.parametrize("method", ["irwa", "adal", "al"])
@pytest.mark.parametrize("floor", [0.0, 1.0])
def test_a_few_stiff_directions_do_not_set_the_scale(reference, method, floor):
    g, _, *rest = reference.problem(2, "semidefinite")
    factors = 300 * np.random.default_rng(0).standard_normal((2, len(g)))
    H = floor * np.eye(len(g)) + factors.T @ factors
    given = LowRank(np.ones(len(g)), factors, np.ones(2)) if floor else H
    result = solve_penalty(g, given, *rest, method=method)
    assert result.success and result.iterations < 100
    assert result.objective == pytest.approx(reference.penalty(g, H, *rest), abs=2e-5)
