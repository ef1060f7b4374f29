"""Infeasible, unbounded or solved, as HiGHS tells; and limits that are huge but finite."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import subsolvers as ss
from subsolvers import Status

HUGE = pytest.mark.parametrize("huge", [1e12, 1e20, 1e30])
METHODS = pytest.mark.parametrize("method", ["irwa", "adal", "cd", "al"])


def random_program(seed):
    """Return g, R with H = RᵀR, A and the limits. Small whole numbers make all verdicts common."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 9), rng.integers(1, 12)
    A = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < rng.choice([0.3, 0.6, 1.0]))
    root, g = rng.integers(-2, 3, (rng.choice([0, 0, 1, 2, n]), n)), rng.integers(-3, 4, n)
    limit, kind = rng.integers(-4, 5, m), rng.choice(4, m, p=[0.4, 0.4, 0.1, 0.1])
    lower = np.where(kind == 0, -np.inf, limit)
    upper = np.where(kind == 1, np.inf, limit + 2 * (kind == 3))
    return 1.0 * g, 1.0 * root, 1.0 * A, lower, upper


def highs(g, A, lower, upper, box=None):
    rows, limits = np.vstack([A, -A]), np.append(upper, -lower)
    kept = np.isfinite(limits)
    return linprog(g, rows[kept], limits[kept], bounds=box or (None, None))


def has_ray(g, root, A, lower, upper):
    cone = [
        np.append(np.where(np.isfinite(side), 0, side), 0 * root[:, 0]) for side in (lower, upper)
    ]
    return highs(g, np.vstack([A, root]), *cone, box=(-1, 1)).fun < -1e-7


def verdict(g, root, A, lower, upper):
    if not highs(0 * g, A, lower, upper).success:
        return Status.INFEASIBLE
    return Status.UNBOUNDED if has_ray(g, root, A, lower, upper) else Status.CONVERGED


def test_an_infeasible_problem_with_a_ray_is_infeasible():
    result = ss.solve_qp([0, -1], None, [[1, 0], [1, 0]], [1, -np.inf], [np.inf, -1])
    assert result.status is Status.INFEASIBLE and result.shift == pytest.approx([1, -1])
    assert result.direction == pytest.approx([0, 1]) and result.x[0] == pytest.approx(0, abs=1e-7)


def test_a_ray_is_no_verdict_while_feasibility_is_open():
    rows = [[1, 0], [1, 0]]
    result = ss.solve_qp([0, -1], None, rows, [1, -np.inf], [np.inf, 0.999], max_iterations=1)
    assert result.status is Status.ITERATION_LIMIT and result.direction is None


def test_solve_qp_agrees_with_highs_on_every_verdict():
    seen = set()
    for seed in range(80):
        g, root, A, lower, upper = data = random_program(seed)
        result = ss.solve_qp(g, root.T @ root, A, lower, upper)
        assert result.status is verdict(*data), seed
        assert (result.direction is not None) == has_ray(*data), seed
        values = A @ result.x + (result.shift if result.status is Status.INFEASIBLE else 0.0)
        assert values == pytest.approx(np.clip(values, lower, upper), abs=1e-6), seed
        assert result.objective == pytest.approx(g @ result.x + np.sum((root @ result.x) ** 2) / 2)
        seen.add((result.status, has_ray(*data)))
    assert len(seen) == 4


@HUGE
def test_solve_qp_reads_a_huge_limit_as_infinity_where_it_does_not_bind(huge):
    for seed in range(40):
        g, root, A, lower, upper = data = random_program(seed)
        if not has_ray(*data):
            clean = ss.solve_qp(g, root.T @ root, A, lower, upper)
            result = ss.solve_qp(g, root.T @ root, A, lower.clip(-huge), upper.clip(None, huge))
            assert result.status is clean.status, seed
            assert result.objective == pytest.approx(clean.objective, abs=1e-5), seed


@pytest.mark.parametrize("huge", [1e12, 1e20, 1e30, 1e100, 1e300])
def test_solve_qp_stops_at_a_huge_limit_and_keeps_the_small_ones(huge):
    result = ss.solve_qp([-1, -3], np.diag([0, 1]), np.eye(2), 0, [huge, 2])
    assert result.success and result.x == pytest.approx([huge, 2], rel=1e-7)
    assert result.multipliers == pytest.approx([1, 1])


@HUGE
def test_solve_qp_meets_a_huge_equation(huge):
    result = ss.solve_qp([0, 0], np.eye(2), [[1, 1]], 2 * huge, 2 * huge)
    assert result.success and result.x == pytest.approx([huge, huge])


@HUGE
def test_a_huge_limit_on_the_ray_does_not_hide_a_conflict(huge):
    rows = [[1, -1], [1, -1], [1, 1]]
    result = ss.solve_qp([-1, -1], None, rows, [1, -huge, -huge], [huge, -1, huge])
    assert result.status is Status.INFEASIBLE and result.shift == pytest.approx(
        [1, -1, 0], abs=1e-6
    )


def test_solve_qp_claims_nothing_wrong_where_only_huge_limits_bound_the_problem():
    """Seen from so far, the other limits are 0 and H is a row. That LP gives the optimum."""
    solved = 0
    for seed in range(80):
        g, root, A, lower, upper = data = random_program(seed)
        if verdict(*data) is Status.UNBOUNDED:
            result = ss.solve_qp(g, root.T @ root, A, lower.clip(-1e20), upper.clip(None, 1e20))
            sides = [np.where(np.isfinite(side), 0, np.sign(side)) for side in (lower, upper)]
            sides = [np.append(side, 0 * root[:, 0]) for side in sides]
            afar = highs(g, np.vstack([A, root]), *sides)
            if result.success:
                assert result.objective == pytest.approx(1e20 * afar.fun, rel=1e-5), seed
            assert result.status is not (Status.UNBOUNDED if afar.success else Status.CONVERGED)
            assert result.status is not Status.INFEASIBLE
            solved += result.success
    assert solved > 0


@METHODS
@pytest.mark.parametrize("huge", [1e12, 1e20, 1e300])
def test_solve_penalty_reads_a_huge_limit_as_infinity(reference, method, huge):
    for seed in range(3):
        _, _, A, b, sets, _ = reference.problem(seed)
        g, free = 0.3 * A[0], np.full(A.shape[1], np.inf)
        best = reference.penalty(g, np.diag(0 * g), A, b, sets, ss.Intervals(-free, free))
        written = ss.Intervals(sets.lower.clip(-huge), sets.upper)
        result = ss.solve_penalty(g, None, A, b, written, ss.Box(-huge, huge), method=method)
        assert result.success and result.objective == pytest.approx(best, abs=1e-4)


@METHODS
@pytest.mark.parametrize("huge", [1e12, 1e20, 1e120])
def test_solve_penalty_stops_at_a_huge_limit(method, huge):
    row = ss.solve_penalty([-0.5], None, [[1]], 0, ss.Intervals(0, huge), method=method)
    assert row.success and row.x == pytest.approx([huge], rel=1e-5)
    near, domain = ss.Intervals(1, 2), ss.Box([0, -1e200], [huge, 1e200])
    bound = ss.solve_penalty([-2, 0], None, [[0, 1]], 0, near, domain, method=method)
    assert bound.success and bound.x[0] == pytest.approx(huge, rel=1e-5) and bound.x[0] <= huge


@METHODS
def test_a_slope_that_outweighs_a_huge_soft_limit_is_still_unbounded(method):
    result = ss.solve_penalty([-2], None, [[1]], 0, ss.Intervals(0, 1e20), method=method)
    assert result.status is Status.UNBOUNDED and result.direction == pytest.approx([1])


@pytest.mark.parametrize("method", ["irwa", "adal"])
@pytest.mark.parametrize("radius", [1e20, 1e300])
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_huge_ball_holds_and_is_harmless(method, radius):
    ball = ss.Ball(0, radius)
    edge = ss.solve_penalty([-3, 4], None, [[0, 0]], 0, ss.Point(0), ball, method=method)
    assert edge.success and edge.x / radius == pytest.approx([0.6, -0.8], abs=1e-3)
    inner = ss.solve_penalty([0.3, 0], None, np.eye(2), [1, 2], ss.Point(0), ball, method=method)
    assert inner.success and inner.x == pytest.approx([-1, -2], abs=1e-4)


@HUGE
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_the_lasso_reads_a_huge_limit_as_infinity(huge, form):
    rows = form(np.array([[1.0, 0], [0, 1], [0, -1]]))
    result = ss.constrained_lasso(np.eye(2), [5, 3], rows, [huge, 2, huge], weight=0.5)
    assert result.success and result.x == pytest.approx([4.5, 2], abs=1e-4)
    assert result.z == pytest.approx([huge, 0, huge], abs=1e-4, rel=1e-9)
    assert result.multipliers == pytest.approx([0, 0.5, 0], abs=1e-4)


@HUGE
def test_the_lasso_stops_at_a_huge_limit_and_keeps_the_small_ones(huge):
    result = ss.constrained_lasso(np.eye(2), [3 * huge, 3], np.eye(2), [huge, 2], weight=0.0)
    assert result.success and result.x == pytest.approx([huge, 2], rel=1e-4)


@HUGE
def test_ripadm_meets_a_limit_that_forces_a_huge_solution(huge):
    squares = ss.Function(lambda z: z @ z / 2, lambda z: z)
    result = ss.ripadm([[-1, -1]], [-2 * huge], g_smooth=squares)
    assert result.success and result.z == pytest.approx([huge, huge], rel=1e-4)


@HUGE
def test_a_huge_box_changes_nothing_for_the_methods_that_project(huge):
    rng = np.random.default_rng(0)
    D, d, lower = rng.normal(size=(30, 6)), rng.normal(size=30), np.tile([0.1, -np.inf], 3)
    fit = ss.Function.least_squares(D, d)
    for solve in (
        lambda box: ss.l1_regression(D, d, domain=box),
        lambda box: ss.irls(np.eye(6), 0, smooth=fit, domain=box),
        lambda box: ss.girwa([fit, ss.Function.indicator(box)], np.zeros(6)),
        lambda box: ss.solve_composite(fit, ss.Function.indicator(box), np.eye(6)),
    ):
        result, clean = solve(ss.Box(lower.clip(-huge), huge)), solve(ss.Box(lower, np.inf))
        assert result.success and result.x == pytest.approx(clean.x, abs=1e-4)


@HUGE
def test_irls_stops_at_a_huge_limit(huge):
    pull = ss.Function(lambda x: (x[0] - 3 * huge) ** 2 / 2, lambda x: x - 3 * huge)
    result = ss.irls([[1]], -1, smooth=pull, domain=ss.Box(-huge, huge))
    assert result.success and result.x == pytest.approx([huge]) and result.x[0] <= huge
