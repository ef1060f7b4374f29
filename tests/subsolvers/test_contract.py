"""Every subsolver of psqp against Clarabel, and under the penalty drivers."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from subsolvers import Dust, Fixed, Steering, ThesisAdal, ThesisIrwa, check_subsolver
from subsolvers.al.solver import AugmentedLagrangian
from subsolvers.automatic import Automatic
from subsolvers.coordinate_descent import CoordinateDescent
from subsolvers.dust import Demand, PenaltyDriver
from subsolvers.linalg.matrices import Csr, LowRank
from subsolvers.penalty_rules import Parameters
from subsolvers.sets.basic import Intervals
from subsolvers.splitting.adal import BlockAdal
from subsolvers.splitting.block_irwa import BlockIrwa
from subsolvers.splitting.intervals.solver import IntervalAdal, IntervalIrwa
from subsolvers.subproblem import Subproblem

KINDS = ["regular", "infeasible", "rank-deficient", "zero-row"]
RULES = {"dust": Dust, "steering": Steering, "fixed": Fixed}
HALVING = Parameters(beta_phi=0.7, beta_v=0.5, theta=0.5)
SEEDED = settings(max_examples=30, deadline=None, derandomize=True, database=None)


def one_sweep():
    return CoordinateDescent(sweeps=1)


FIRST_ORDER = [one_sweep, CoordinateDescent, IntervalIrwa, IntervalAdal]
EVERY = pytest.mark.parametrize("make", [*FIRST_ORDER, AugmentedLagrangian, Automatic])


def subproblem(g, H, A, b, sets, domain):
    values, vectors = np.linalg.eigh(H)
    factors = np.ascontiguousarray((vectors * np.sqrt(values - values[0] / 2)).T)
    hessian = LowRank(np.full(len(g), values[0] / 2), factors, np.ones(len(g)))
    return Subproblem(g, hessian, Csr.of(A), b, sets, domain)


def identity(n):
    return LowRank(np.ones(n), np.empty((0, n)), np.empty(0))


def free(n):
    return Intervals(np.full(n, -np.inf), np.full(n, np.inf))


def equations(m):
    return Intervals(np.zeros(m), np.zeros(m))


@pytest.mark.parametrize(
    ("make", "tol"),
    [
        *((make, 1e-7) for make in (*FIRST_ORDER, AugmentedLagrangian, Automatic)),
        *((make, 1e-6) for make in (BlockIrwa, BlockAdal, ThesisAdal)),
        (ThesisIrwa, 0.1),  # Its ε falls so fast that the iterates freeze.
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_our_subsolvers_pass_the_check_that_is_offered_to_users(make, tol, seed):
    assert check_subsolver(make, tol=tol, seed=seed) >= 20


@SEEDED
@given(st.integers(0, 10**6), st.sampled_from(KINDS))
def test_the_path_of_al_solves_the_problem_without_active_set_steps(reference, seed, kind):
    data, solver = reference.problem(seed, kind), AugmentedLagrangian()
    solver.start(subproblem(*data), 1.0, None)
    solver._work.state[0].wait = 5
    assert solver.advance(1e-9).primal == pytest.approx(reference.penalty(*data), abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_al_on_a_sparse_factor_agrees_with_clarabel_and_restarts_warm(reference, seed):
    rng, n, m = np.random.default_rng(seed), 150, 100
    A = sp.diags_array(rng.normal(size=(3, m)), offsets=[0, 1, 2], shape=(m, n)).toarray()
    factors = rng.normal(size=(2, n)) / 30
    hessian = LowRank(np.ones(n), factors, np.array([1.0, -1.0]))
    H = np.eye(n) + np.outer(factors[0], factors[0]) - np.outer(factors[1], factors[1])
    sets = Intervals(np.where(np.arange(m) % 2, 0.0, -np.inf), np.zeros(m))
    g, b, box = rng.normal(size=n), rng.normal(size=m), Intervals(-rng.random(n), rng.random(n))
    problem, solver = Subproblem(g, hessian, Csr.of(A), b, sets, box), AugmentedLagrangian()
    solver.start(problem, 1.0, None)
    cold = solver.advance(1e-9)
    assert cold.primal == pytest.approx(reference.penalty(g, H, A, b, sets, box), abs=1e-6)
    solver.start(replace(problem, gradient=g + 1e-6), 1.0, cold)
    assert solver.advance(1e-9).iterations < cold.iterations


def test_al_shifts_an_indefinite_hessian_only_if_the_rows_leave_it_indefinite():
    for row, shifted in ([1.0, 0.0], False), ([0.0, 1.0], True):
        hessian, solver = Csr.of(np.diag([-1.0, 2.0])), AugmentedLagrangian()
        data = np.array([0.1, 0.2]), hessian, Csr.of(np.array([row])), np.array([0.01])
        solver.start(Subproblem(*data, equations(1), free(2)), 1.0, None)
        step = (estimate := solver.advance(1e-9)).step
        assert estimate.shifted == shifted and step @ data[0] < 0
        if not shifted:
            np.testing.assert_allclose(step, [-0.01, -0.1], atol=1e-10)


def test_the_projected_gradient_of_cd_vanishes_at_either_cap():
    rows, solver = Csr.of(np.eye(2)), CoordinateDescent()
    offset = np.array([5.0, -5.0])
    solver.start(
        Subproblem(np.zeros(2), identity(2), rows, offset, equations(2), free(2)), 1.0, None
    )
    assert list(solver.advance(0.0).multipliers) == [1, -1] and solver.residual == 0


@pytest.mark.parametrize(("middle", "rho", "expected"), [(30.0, 1.0, "cd"), (2.0, 1e-6, "al")])
def test_auto_leaves_the_sweeps_only_when_they_are_slow(middle, rho, expected):
    n, rng, solver = 500, np.random.default_rng(0), Automatic()
    A = sp.diags_array([-1.0, middle, -1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    g = rng.normal(size=n)
    data = g, identity(n), Csr.of(A), np.zeros(n - 2), equations(n - 2), free(n)
    solver.start(Subproblem(*data), rho, None)
    step, basis = (
        [solver.advance(1e-12).step for _ in range(5)][-1],
        np.linalg.svd(A.toarray())[2][-2:],
    )
    assert solver.name == expected
    np.testing.assert_allclose(step, -basis.T @ basis @ g, atol=1e-4)


@pytest.mark.parametrize("make", [IntervalIrwa, IntervalAdal])
@pytest.mark.parametrize("factorize", [True, False])
@SEEDED
@given(st.integers(0, 10**6), st.sampled_from(KINDS))
def test_a_new_rho_in_mid_solve_gives_the_new_optimum(reference, make, factorize, seed, kind):
    g, H, *rest = data = reference.problem(seed, kind)
    solver = make(factorize)
    solver.start(subproblem(*data), 1.0, None)
    solver.advance(0.5)
    solver.set_rho(0.1)
    while not (last := solver.advance(1e-9)).final and last.primal - last.dual > 1e-7:
        pass
    assert last.primal == pytest.approx(reference.penalty(0.1 * g, 0.1 * H, *rest), abs=1e-6)


@pytest.mark.parametrize("factorize", [False, "rows"])
def test_cg_solves_with_a_sparse_hessian_and_keeps_to_its_budget(reference, factorize):
    g, H, A, *rest = data = reference.problem(0, "regular")
    problem, solver = Subproblem(g, Csr.of(H), Csr.of(A), *rest), IntervalAdal(factorize)
    solver.budget.most_products = 3
    solver.start(problem, 1.0, None)
    solver.advance(1e-9)
    assert solver.budget.products == 3
    solver.budget.most_products = np.inf
    outcome = drive(lambda: solver, problem, "fixed")[0]
    assert outcome.estimate.primal == pytest.approx(reference.penalty(*data), abs=1e-6)
    assert (outcome.factorizations > 0) == (factorize == "rows") and solver.budget.products > 3


def conflict(seed, pull):
    """Return a problem whose gradient, of size `pull`, leads away from its rows."""
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(6, 10)) / 3, rng.normal(size=6)
    return Subproblem(
        -pull * A.T @ np.sign(b), identity(10), Csr.of(A), b, equations(6), free(10), 1e-8
    )


def drive(make, problem, kind="dust", rho=1.0, **demand):
    initial = problem.sets.distance(problem.offset)
    driver = PenaltyDriver(make, RULES[kind](), HALVING)
    return driver.solve(problem, rho, None, Demand(1e-8, 1e-9, **demand), initial), initial


@EVERY
@pytest.mark.parametrize("seed", range(3))
def test_dust_lowers_rho_in_mid_solve_finitely_often(make, seed):
    (estimate, rho, iterations, changes, *_), initial = drive(make, conflict(seed, 30.0))
    assert [new for _, _, new in changes] == [0.5 ** (k + 1) for k in range(len(changes))]
    assert 4 <= len(changes) <= 10 and rho == changes[-1][2] and changes[-1][0] < iterations
    assert estimate.violation <= initial / 2 + 1e-8


@pytest.mark.parametrize("make", FIRST_ORDER)
def test_dust_acts_sooner_than_steering(make):
    def first_changes(kind):
        outcomes = [drive(make, conflict(seed, 0.7), kind)[0] for seed in range(20)]
        return [outcome.changes[0] for outcome in outcomes if outcome.changes]

    dust, steering = first_changes("dust"), first_changes("steering")
    assert np.mean([change[0] for change in dust]) < np.mean([change[0] for change in steering])
    assert {rule for _, rule, _ in steering} == {"steering"}


@EVERY
def test_a_fixed_rho_stays_although_the_step_adds_to_the_violation(make):
    outcome, initial = drive(make, conflict(0, 30.0), "fixed")
    assert outcome.rho == 1 and not outcome.changes and outcome.estimate.violation > initial


@EVERY
@pytest.mark.parametrize("size", [1e-3, 1e-6])
def test_rho_is_left_alone_near_a_regular_solution(make, size):
    problem, rng = conflict(0, 0.0), np.random.default_rng(1)
    multipliers = rng.uniform(-0.3, 0.3, 6)
    problem.gradient = -problem.jacobian.rmatvec(multipliers) + size * rng.normal(size=10)
    problem.offset *= size**2
    outcome = drive(make, problem)[0]
    assert outcome.rho == 1
    np.testing.assert_allclose(outcome.estimate.multipliers, multipliers, atol=1e-2)


@EVERY
def test_the_feasibility_dual_stops_dust_on_inconsistent_rows(make):
    # d = 1 and d = −1 leave a violation of 2 whatever the step, so no rho can halve it.
    rows, offset = Csr.of(np.ones((2, 1))), np.array([-1.0, 1.0])
    problem = Subproblem(np.array([0.1]), identity(1), rows, offset, equations(2), free(1), 1e-2)
    outcome = drive(make, problem)[0]
    assert outcome.rho >= 0.01 and outcome.estimate.violation == pytest.approx(2)


@pytest.mark.parametrize("make", [CoordinateDescent, IntervalIrwa, IntervalAdal])
def test_a_passed_deadline_ends_a_long_solve_after_one_short_stretch(make):
    n, rng = 20_000, np.random.default_rng(0)
    A = sp.diags_array([-1.0, 2.0, -1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    convex = Intervals(np.zeros(n - 2), np.full(n - 2, np.inf))
    problem = Subproblem(
        rng.normal(size=n), identity(n), Csr.of(A), np.zeros(n - 2), convex, free(n)
    )
    outcome = drive(make, problem, "fixed", 1e-3, deadline=-np.inf)[0]
    unlimited = drive(make, problem, "fixed", 1e-3, iterations=2 * outcome.iterations)[0]
    assert outcome.iterations < 100 and unlimited.iterations == 2 * outcome.iterations


@pytest.mark.parametrize("make", [CoordinateDescent, IntervalIrwa, IntervalAdal])
def test_dust_gives_the_feasibility_subproblem_at_most_half_the_iterations(make):
    rng = np.random.default_rng(0)
    data = rng.normal(size=10), identity(10), Csr.of(rng.normal(size=(30, 10)))
    problem = Subproblem(*data, rng.normal(size=30), equations(30), free(10), 1e-8)
    driver = PenaltyDriver(make, Dust(), HALVING, record=True)
    demand, initial = Demand(0.3, deepest_fall=0.1), np.abs(problem.offset).sum()
    outcome = driver.solve(problem, 1.0, None, demand, initial)
    assert len(outcome.trace) < outcome.iterations <= 2 * len(outcome.trace)


def test_the_fall_in_one_solve_can_be_limited():
    assert drive(AugmentedLagrangian, conflict(0, 1e6), deepest_fall=0.01)[0].rho == 0.01
