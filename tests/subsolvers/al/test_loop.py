"""`al` on large subproblems, against Clarabel, and what it saves by its warm start."""

import signal
from dataclasses import replace
from signal import SIGINT

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import psqp
from subsolvers import dust
from subsolvers.al import loop, shifts
from subsolvers.al import solver as solver_module
from subsolvers.al.active_set import ActiveSet, can_improve
from subsolvers.al.elastic import FAILURE
from subsolvers.al.solver import AugmentedLagrangian
from subsolvers.dust import Demand, PenaltyDriver
from subsolvers.linalg.matrices import Csr
from subsolvers.penalty_rules import Dust, Parameters, Steering
from subsolvers.sets.basic import Intervals
from subsolvers.subproblem import Subproblem, Watch

SEEDED = settings(max_examples=8, deadline=None, derandomize=True, database=None)


def banded(seed, n=120, curvature=(0.1, 1.0), pull=1.0, offset=1.0):
    """Return a subproblem with equalities, inequalities, ranges, bounds and a fixed variable."""
    rng, m = np.random.default_rng(seed), 2 * n // 3
    A = sp.diags_array(rng.normal(size=(3, m)), offsets=[0, 1, 2], shape=(m, n))
    sets = Intervals(np.resize([0.0, -np.inf, -0.5], m), np.zeros(m))
    reach = rng.random((2, n))
    reach[:, -1] = 0.0
    hessian = Csr.of(sp.diags_array(rng.uniform(*curvature, n)))
    g, b = pull * rng.normal(size=n), offset * rng.normal(size=m)
    return Subproblem(g, hessian, Csr.of(A), b, sets, Intervals(-reach[0], reach[1]))


def optimum(reference, problem):
    H, A = (matrix.to_scipy().toarray() for matrix in (problem.hessian, problem.jacobian))
    return reference.penalty(problem.gradient, H, A, problem.offset, problem.sets, problem.domain)


def value(problem, d):
    rows = problem.jacobian.matvec(d) + problem.offset
    return problem.gradient @ d + d @ problem.hessian.matvec(d) / 2 + problem.sets.distance(rows)


def estimates(solver, problem, gap, warm=None):
    """Return every estimate, up to the first that is final or has the relative gap."""
    solver.start(problem, 1.0, warm)
    initial, seen = problem.sets.distance(problem.offset), []
    while True:
        seen.append(last := solver.advance(gap, Watch(iterations=1.0)))
        if last.final or last.primal - last.dual <= gap * (initial - last.dual) < np.inf:
            return seen


def factorizations(seen):
    return sum(estimate.factorizations for estimate in seen)


@SEEDED
@given(st.integers(0, 10**6), st.sampled_from([(0.1, 1.0), (0.0, 0.0)]))
def test_the_estimates_bracket_the_optimum_and_end_at_it(reference, seed, curvature):
    problem = banded(seed, curvature=curvature)
    best, seen = optimum(reference, problem), estimates(AugmentedLagrangian(), problem, 1e-9)
    for estimate in seen:
        assert estimate.primal == pytest.approx(value(problem, estimate.step), abs=1e-9)
        assert problem.domain.distance(estimate.step) == 0
        assert estimate.dual <= best + 1e-7 and np.abs(estimate.multipliers).max() <= 1
    assert seen[-1].primal == pytest.approx(best, abs=1e-6)


@SEEDED
@given(st.integers(0, 10**6))
def test_a_loose_gap_gives_that_share_of_the_decrease_for_less_work(reference, seed):
    problem = banded(seed)
    loose, tight = (estimates(AugmentedLagrangian(), problem, gap) for gap in (0.1, 1e-9))
    initial = problem.sets.distance(problem.offset)
    assert initial - loose[-1].primal >= 0.9 * (initial - optimum(reference, problem))
    assert factorizations(loose) < 0.7 * factorizations(tight)


def test_the_next_subproblem_goes_on_from_the_interior_point():
    problem, solver = banded(0, n=3000), AugmentedLagrangian()
    last = estimates(solver, problem, 1e-3)[-1]
    d, domain = last.step, problem.domain
    moved = replace(
        problem,
        gradient=problem.gradient + 1.05 * problem.hessian.matvec(d),
        offset=problem.offset + problem.jacobian.matvec(d),
        domain=Intervals(domain.lower - d, domain.upper - d),
    )
    warm, cold = estimates(solver, moved, 0.1, last), estimates(AugmentedLagrangian(), moved, 0.1)
    assert factorizations(warm) < factorizations(cold)


def test_a_second_order_correction_needs_no_factorisation():
    problem, solver = banded(1, pull=0.01, offset=0.0), AugmentedLagrangian()
    first, error = estimates(solver, problem, 1e-3)[-1], 1e-5 * (problem.sets.lower == 0)
    (second,) = estimates(solver, replace(problem, offset=error), 1e-3, first)
    moved = problem.jacobian.matvec(second.step - first.step)
    assert second.factorizations == 0
    assert np.abs(moved + error)[error > 0].sum() < 0.2 * error.sum()


@SEEDED
@given(st.integers(0, 10**6))
def test_an_indefinite_hessian_gives_a_descent_step_from_one_path(seed):
    problem, solver = banded(seed, curvature=(-1.0, 1.0)), AugmentedLagrangian()
    seen = estimates(solver, problem, 0.1)
    slope = problem.gradient @ seen[-1].step + seen[-1].violation
    assert seen[-1].shifted and slope < problem.sets.distance(problem.offset)
    assert factorizations(seen) <= 25


def test_dust_lowers_rho_at_inner_iterates_and_so_saves_factorisations():
    problem = banded(0, n=600, pull=300.0, offset=0.05)
    problem = replace(problem, proximal=1e-8)
    initial = problem.sets.distance(problem.offset)
    early, late = (
        PenaltyDriver(AugmentedLagrangian, rule(), Parameters(0.7, 0.5, 0.1)).solve(
            problem, 1.0, None, Demand(1e-5, 1e-9), initial
        )
        for rule in (Dust, Steering)
    )
    assert 0.09 * late.rho < early.rho <= late.rho < 1
    assert early.changes[0][0] < late.changes[0][0]
    assert early.factorizations < late.factorizations


def after_each_factorisation(monkeypatch, action):
    """Treat the problem as a large one, whose loop returns to Python after each factorisation."""
    advance = loop.advance

    def watched(*arguments):
        returned = advance(*arguments)
        for _ in range(returned[5]):
            action()
        return returned

    monkeypatch.setattr(solver_module, "_WORK_PER_CALL", 0)
    monkeypatch.setattr(loop, "advance", watched)


@pytest.mark.parametrize("gap", [0.1, 1e-9])
def test_the_deadline_is_overrun_by_at_most_one_factorisation(monkeypatch, gap):
    """Each factorisation takes a second, and an indefinite Hessian needs several for one step."""
    times = [0.0]
    after_each_factorisation(monkeypatch, lambda: times.append(times[-1] + 1.0))
    for module in (dust, solver_module):
        monkeypatch.setattr(module, "clock", lambda: times[-1])
    problem = banded(0, curvature=(-1.0, 1.0))
    initial = problem.sets.distance(problem.offset)
    for allowed in (-0.5, 0.5, 2.5, 5.5):
        driver = PenaltyDriver(AugmentedLagrangian, Dust(), Parameters(0.7, 0.05, 0.5))
        times[:] = [0.0]
        outcome = driver.solve(problem, 1.0, None, Demand(gap, deadline=allowed), initial)
        assert outcome.factorizations == times[-1] == allowed + 0.5


def test_ctrl_c_ends_a_subproblem_between_two_factorisations(monkeypatch):
    calls = []

    def interrupt_the_second():
        calls.append(None)
        if len(calls) == 2:
            signal.raise_signal(SIGINT)

    after_each_factorisation(monkeypatch, interrupt_the_second)
    solver, previous = AugmentedLagrangian(), signal.signal(SIGINT, signal.default_int_handler)
    solver.start(banded(0), 1.0, None)
    try:
        with pytest.raises(KeyboardInterrupt):
            solver.advance(1e-9)
    finally:
        signal.signal(SIGINT, previous)
    assert len(calls) == 2


@pytest.mark.parametrize("needed", [1e-4, 0.02, 1.0])
def test_a_steady_shift_takes_two_attempts_and_is_dropped_once_needless(needed):
    search = shifts.Shift.zeros()[0]

    def attempts(least):
        shifts.begin(search)
        while (shift := shifts.propose(search, True)) < least:
            search.failures += 1
        return search.failures + 1, shift

    seen = [attempts(needed) for _ in range(12)][6:]
    assert all(count <= 2 and shift <= 3.01 * needed for count, shift in seen)
    assert [attempts(0.0) for _ in range(2)][-1] == (1, 0.0)


@pytest.mark.parametrize("pull", [-1e-4, 1e-4])
def test_a_row_that_repeats_a_bound_gets_no_more_multiplier_than_it_needs(pull):
    n, gradient = 100, np.full(100, -pull)
    identity, first = Csr.of(sp.eye_array(n)), Csr.of(sp.eye_array(1, n))
    zero, box = Intervals(np.zeros(1), np.zeros(1)), Intervals(np.zeros(n), np.ones(n))
    problem = Subproblem(gradient, identity, first, np.zeros(1), zero, box)
    last = estimates(AugmentedLagrangian(), problem, 1e-4)[-1]
    assert last.multipliers[0] == pytest.approx(max(pull, 0.0), abs=1e-6)
    assert last.bound_multipliers[0] == pytest.approx(min(pull, 0.0), abs=1e-6)


def test_a_gap_of_exactly_zero_is_no_division_by_zero():
    exact = FAILURE._replace(gap_error=0.0, residual_error=5.0, error=5.0)
    assert not can_improve(ActiveSet.zeros()[0], exact)


def test_an_obstacle_problem_takes_few_factorisations_in_all():
    """A string under a load lies on a floor, and leaves it along parabolas of known energy."""
    n, load, depth = 999, 50.0, 1.0
    K = (n + 1) * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    problem = psqp.Problem(
        lambda x: x @ K @ x / 2 + load * x.sum() / (n + 1),
        np.zeros(n),
        gradient=lambda x: K @ x + load / (n + 1),
        hessian=lambda x, y, weight: weight * K,
        xl=-depth,
    )
    result, free = psqp.solve(problem), np.sqrt(2 * depth / load)
    assert result.success
    assert result.fun == pytest.approx(load * depth * (4 * free / 3 - 1), rel=1e-4)
    assert sum(row.factorizations for row in result.history) <= 30


def test_weights_that_are_not_numbers_are_not_factored_for_ever():
    search, weights = shifts.Shift.zeros()[0], np.array([1.0, np.nan])
    search.factored = True
    shifts.compare(search, weights, weights.copy())
    assert search.factored
    shifts.compare(search, weights, np.ones(2))
    assert not search.factored


@pytest.mark.parametrize("offset", [np.inf, -np.inf, np.nan])
def test_every_side_that_is_counted_gets_a_row_whatever_the_offset(offset):
    solver, problem = AugmentedLagrangian(), banded(0, n=12)
    problem.offset[:3] = offset  # An equality, an inequality and a range.
    solver.start(problem, 1.0, None)
    solver._work.side_rows[:] = 0  # An unplaced side would keep this row.
    with np.errstate(all="ignore"):
        solver.advance(1e-6)
    rows = solver._work.side_rows[: solver._work.state[0].sides]
    assert list(rows) == [3, 4, 5, 5, 6, 7, *np.repeat(np.arange(8, 19), 2)]
