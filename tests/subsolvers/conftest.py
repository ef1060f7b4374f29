"""Clarabel as the independent solver, and seeded random problems."""

from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
import scipy.sparse as sp

from subsolvers import Ball, Box, Intervals, Orthant, Point, SecondOrderCone


def conic(P, q, constraints):
    """Minimise ½vᵀPv + qᵀv with Mv + c in each (cone, M, c); return Clarabel's solution."""
    constraints = [row for row in constraints if len(row[2])]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    return clarabel.DefaultSolver(
        sp.csc_matrix(np.triu(P)),
        np.asarray(q, float),
        sp.csc_matrix(np.vstack([-M for _, M, _ in constraints])),
        np.concatenate([c for _, _, c in constraints]),
        [cone(len(c)) for cone, _, c in constraints],
        settings,
    ).solve()


def membership(part, M):
    """Return the conic constraints that put Mv in the set."""
    if isinstance(part, SecondOrderCone):
        return [(clarabel.SecondOrderConeT, M, np.zeros(len(M)))]
    if isinstance(part, Ball):
        offset = np.append(part.radius, -part.center)
        return [(clarabel.SecondOrderConeT, np.vstack([0 * M[0], M]), offset)]
    if isinstance(part, Point):
        part = Box(part.value, part.value)
    if isinstance(part, Orthant):
        part = Box(np.full(part.size, -np.inf), np.zeros(part.size))
    fixed = part.lower == part.upper
    low, high = np.isfinite(part.lower) & ~fixed, np.isfinite(part.upper) & ~fixed
    return [
        (clarabel.ZeroConeT, M[fixed], -part.lower[fixed]),
        (clarabel.NonnegativeConeT, M[low], -part.lower[low]),
        (clarabel.NonnegativeConeT, -M[high], part.upper[high]),
    ]


def size_of(part):
    return getattr(part, "size", None) or len(next(iter(vars(part).values())))


def penalty_optimum(g, H, A, b, sets, domain=None):
    """Solve the exact penalty problem in (x, p, t), with ‖A_i·x + b_i − p_i‖ ≤ t_i."""
    (m, n), parts, sizes = A.shape, sets if isinstance(sets, list) else [sets], []
    for part in parts:
        sizes += [1] * part.size if isinstance(part, Intervals) else [size_of(part)]
    x, p, t = np.split(np.eye(n + m + len(sizes)), [n, n + m])
    constraints = [] if domain is None else membership(domain, x)
    ends = np.cumsum([size_of(part) for part in parts])
    for part, rows in zip(parts, np.split(p, ends[:-1]), strict=True):
        constraints += membership(part, rows)
    for bound, rows in zip(t, np.split(np.arange(m), np.cumsum(sizes)[:-1]), strict=True):
        M = np.vstack([bound, A[rows] @ x - p[rows]])
        constraints.append((clarabel.SecondOrderConeT, M, np.append(0.0, b[rows])))
    solution = conic(x.T @ H @ x, g @ x + t.sum(axis=0), constraints)
    assert "Solved" in str(solution.status)
    return solution.obj_val


def qp_solution(g, H, A, lower, upper):
    return conic(H, g, membership(Box(lower, upper), A))


def interval_problem(seed, kind="regular", n=12, m=8):
    """Return (g, H, A, b, sets, domain) with equations, inequalities, a range and bounds."""
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((n // 3 if kind == "semidefinite" else n, n))
    H = root.T @ root / n + (0.0 if kind == "semidefinite" else 0.1) * np.eye(n)
    A, b = rng.standard_normal((m, n)), rng.standard_normal(m)
    lower, upper = np.where(np.arange(m) < 3, 0.0, -np.inf), np.zeros(m)
    lower[-1] = -0.5
    if kind in ("infeasible", "rank-deficient"):
        A[1], b[1] = 2 * A[0], 2 * b[0] + (kind == "infeasible")
    if kind == "zero-row":
        A[[0, 4, 5]], b[[0, 4, 5]] = 0.0, [0.5, 1.0, -1.0]
    reach = np.where(rng.random((2, n)) < 0.5, rng.random((2, n)), 3.0)
    if kind != "semidefinite":
        reach[reach == 3.0] = np.inf
    return rng.standard_normal(n), H, A, b, Intervals(lower, upper), Intervals(-reach[0], reach[1])


@pytest.fixture(scope="session")
def reference():
    return SimpleNamespace(
        conic=conic, penalty=penalty_optimum, qp=qp_solution, problem=interval_problem
    )
