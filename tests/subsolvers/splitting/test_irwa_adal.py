"""IRWA and ADAL for general sets, with singular Hessians, operators and tiny steps."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from subsolvers import Intervals, LowRank
from subsolvers.linalg.fill import may_factor
from subsolvers.linalg.matrices import Csr
from subsolvers.splitting.adal import BlockAdal
from subsolvers.splitting.block_irwa import BlockIrwa
from subsolvers.splitting.irwa import ThesisIrwa
from subsolvers.subproblem import Estimate, Subproblem

SOLVERS = pytest.mark.parametrize("make", [BlockIrwa, BlockAdal])
KINDS = ["regular", "infeasible", "rank-deficient", "zero-row", "semidefinite"]


def subproblem(data, operator=False, proximal=0.0):
    g, H, A, b, sets, domain = data
    jacobian = aslinearoperator(A) if operator else Csr.of(A)
    return Subproblem(g, Csr.of(H), jacobian, b, sets, domain, proximal)


def run(solver, problem, gap=1e-8, limit=2000):
    """Return every estimate up to the one that closes the gap."""
    start, estimates = problem.sets.distance(problem.offset), []
    while len(estimates) < limit:
        estimates.append(last := solver.advance(gap))
        if last.final or last.primal - last.dual <= gap * (start - last.dual) < np.inf:
            break
    return estimates


def dense_dual(data, estimate):
    g, H, A, b, sets, domain = data
    eta, z = estimate.multipliers, estimate.bound_multipliers
    r = g + A.T @ eta + z
    return -0.5 * r @ np.linalg.solve(H, r) + b @ eta - sets.support(eta) - domain.support(z)


@SOLVERS
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.booleans(), st.booleans())
def test_every_estimate_brackets_the_optimum(reference, make, seed, kind, operator, accelerated):
    g, H, A, b, sets, domain = data = reference.problem(seed, kind)
    problem, solver, best = subproblem(data, operator), make(accelerated), reference.penalty(*data)
    solver.start(problem, 1.0, None)
    for estimate in run(solver, problem):
        d = estimate.step
        assert estimate.dual <= best + 1e-7 and best - 1e-7 <= estimate.primal
        assert np.array_equal(d, domain.project(d)) and np.abs(estimate.multipliers).max() <= 1
        assert estimate.primal == pytest.approx(g @ d + d @ H @ d / 2 + sets.distance(A @ d + b))
    assert estimate.primal - estimate.dual <= 1e-6
    if kind != "semidefinite":
        assert dense_dual(data, estimate) == pytest.approx(best, abs=1e-6)


@SOLVERS
@pytest.mark.parametrize("operator", [False, True])
@pytest.mark.parametrize(("size", "rho"), [(1e-2, 1.0), (1e-8, 1.0), (1e-8, 1e-6)])
def test_tiny_steps_are_as_accurate_as_long_ones(make, operator, size, rho):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((6, 10)) / 3
    hessian = LowRank(np.ones(10), rng.standard_normal((2, 10)), np.ones(2))
    step, y = size * rng.standard_normal(10), np.array([0.5, -0.3, 0.2, 0.4, 0.0, 0.0])
    offset = -A @ step - np.array([0, 0, 0, 0, 1.0, 1.0])
    sets = Intervals(np.array([0, 0, *[-np.inf] * 4]), np.zeros(6))
    box = Intervals(-np.ones(10), np.ones(10))
    jacobian = aslinearoperator(A) if operator else Csr.of(A)
    problem = Subproblem(-hessian.matvec(step) - A.T @ y, hessian, jacobian, offset, sets, box)
    solver = make()
    solver.start(problem, rho, Estimate(0 * step, rho * y * (1 + size), 0 * step, 0, 0, 0))
    estimates = run(solver, problem, gap=1e-14, limit=300)  # Such a gap is rounding error.
    assert estimates[-1].step == pytest.approx(step, abs=1e-3 * size)
    assert estimates[-1].multipliers / rho == pytest.approx(y, abs=1e-2 * size)


@SOLVERS
def test_a_warm_start_saves_iterations(reference, make):
    problem, solver = subproblem(reference.problem(1)), make()
    solver.start(problem, 1.0, None)
    cold = run(solver, problem)
    solver.start(replace(problem, offset=problem.offset + 1e-7), 1.0, cold[-1])
    assert len(run(solver, problem, gap=1e-5)) <= len(cold) / 2


@pytest.mark.parametrize("accelerated", [False, True])
def test_the_thesis_irwa_lowers_its_smoothed_objective(reference, accelerated):
    """Lemma 4.2.2 and (4.1.1)."""
    g, H, A, b, sets, _ = reference.problem(2)
    free = Intervals(np.full(len(g), -np.inf), np.full(len(g), np.inf))
    solver = ThesisIrwa(10.0, 0.9, accelerated, factorize=None)
    solver.start(subproblem((g, H, A, b, sets, free)), 1.0, None)
    values = [(solver.advance(0.0).primal, solver.smoothed) for _ in range(200)]
    assert np.diff([smoothed for _, smoothed in values]).max() <= 1e-12
    assert values[-1][0] == pytest.approx(reference.penalty(g, H, A, b, sets), abs=1e-3)


@SOLVERS
@pytest.mark.parametrize("length", [1.0, 3.0])
def test_a_hessian_spoilt_by_rounding_still_gives_a_step(make, length):
    hessian = LowRank(np.ones(2), np.array([[length, 0.0]]), -np.ones(1))
    free = Intervals(np.full(2, -np.inf), np.full(2, np.inf))
    sets = Intervals(np.zeros(1), np.zeros(1))
    problem = Subproblem(np.array([0.0, 1.0]), hessian, Csr.of([[0, 1]]), np.ones(1), sets, free)
    solver = make()
    solver.start(problem, 1.0, None)
    last = run(solver, problem)[-1]
    assert last.final and last.step == pytest.approx([0, -1])


def test_a_pattern_without_structure_is_not_factored():
    n, rng = 20_000, np.random.default_rng(0)
    identity = LowRank(np.ones(n), np.zeros((0, n)), np.zeros(0))
    band = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    arrow = sp.vstack([band, np.ones((1, n))])
    scattered = sp.random_array((n // 2, n), density=10 / n, rng=rng)
    verdicts = [may_factor(identity, Csr.of(A), 5e8) for A in (band, arrow, scattered)]
    assert verdicts == [True, True, False]
