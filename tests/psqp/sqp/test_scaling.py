"""The fit of the units, from starts and derivatives whose magnitudes mislead."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import psqp
from cutest_runs import variants
from cutest_runs.solvers.penalty_sqp import as_psqp_problem
from cutest_runs.sources import load
from cutest_runs.suites import resolve
from cutest_runs.verdict import judge
from psqp import Options, Problem, from_casadi, minimize, solve
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import evaluate
from psqp.sqp.errors import ErrorMeter
from psqp.sqp.scaling.scaler import Scaler


@pytest.mark.parametrize("tiny", [0.0, 1e-17])
def test_rounding_in_a_jacobian_leads_nowhere_far(tiny):
    rows, seen = np.array([[tiny, 1, -1], [tiny, 1, 1]]), []
    result = minimize(
        lambda x: seen.append(x) or (x[0] - 5) ** 2,
        [2, 2, 1],
        jac=lambda x: [2 * (x[0] - 5), 0, 0],
        constraints={"type": "eq", "fun": lambda x: rows @ x - 1, "jac": lambda x: rows},
    )
    assert result.success and result.x == pytest.approx([5, 1, 0], abs=1e-6)
    assert np.abs(seen).max() < 10


def test_a_slope_that_is_mere_rounding_gives_no_unit():
    t = np.linspace(-3.5, 3.5, 15)
    y = np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)

    def fit(b):
        peak = np.exp(-b[1] * (t - b[2]) ** 2 / 2)
        slopes = np.array(
            [peak, -b[0] * peak * (t - b[2]) ** 2 / 2, b[0] * b[1] * peak * (t - b[2])]
        )
        return ((b[0] * peak - y) ** 2).sum(), 2 * slopes @ (b[0] * peak - y) + [0, 0, 1e-20]

    result = minimize(fit, [0.4, 1.0, 0.0], jac=True)
    assert result.success and result.x == pytest.approx([1 / np.sqrt(2 * np.pi), 1, 0], abs=1e-5)


def from_s2mpj(name):
    pytest.importorskip("optiprofiler")
    return load(resolve([name])[0], "s2mpj")


def test_the_slope_of_a_fixed_variable_does_not_shorten_the_steps():
    result = psqp.minimize(
        lambda x: 1e18 * x[1] - x[0] ** 2,
        [40.0, 0.0],
        jac=lambda x: np.array([-2 * x[0], 1e18]),
        hess=lambda x: np.diag([-2.0, 0.0]),
        bounds=[(0, 41), (0, 0)],
    )
    assert result.success and result.x[0] == 41


def test_a_start_of_almost_zero_does_not_set_the_units_for_good():
    def rows(x):
        table, sums = x[:16].reshape(4, 4), x[16:20]
        return [*(table.sum(axis=0) - sums), sums.sum() - 4, x[20] - table.diagonal().prod()]

    result = psqp.minimize(
        lambda x: -x[20],
        np.full(21, 1e-30),
        bounds=[(0, 1)] * 16 + [(1e-6, None)] * 4 + [(0, None)],
        constraints={"type": "eq", "fun": rows, "jac": "cs"},
    )
    assert result.success and result.x[16:20].sum() == pytest.approx(4)


@pytest.mark.parametrize("seed", range(20))
def test_values_that_are_mere_rounding_do_not_lose_the_solution(seed):
    generator = np.random.default_rng(seed)
    A, solution = generator.normal(size=(6, 5)) * np.logspace(0, 2, 5), np.arange(1.0, 6.0)
    H = A.T @ A
    b = H @ solution
    result = psqp.minimize(
        lambda x: 1e4 * (x @ H @ x - 2 * b @ x + b @ solution),
        np.ones(5),
        jac=lambda x: 2e4 * (H @ x - b),
    )
    np.testing.assert_allclose(result.x, solution, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
def test_a_start_whose_square_overflows_raises_nothing():
    result = psqp.minimize(
        lambda x: np.hypot(1, x[0]),
        [1e200],
        jac=lambda x: x / np.hypot(1, x),
        hess=lambda x: np.hypot(1, x[None]) ** -3,
        options={"x_scale": "off", "maxiter": 5},
    )
    assert result.fun <= 1e200


def test_an_entry_that_is_mere_rounding_gives_no_variable_its_unit():
    A = np.array([[1.0, 0.0, 0.0, 0.0], [-1e-47, 1.0, 0.0, -1e-4], [0.0, 0.0, 1.0, 0.0]])
    A = np.vstack([A, [0.0, 0.0, -1.0, 1.0]])
    rows = LinearConstraint(A, [1, 0, 50, 0], [1, 0, 50, 0])
    result = psqp.minimize(lambda x: x[0], np.zeros(4), constraints=rows)
    assert result.success and result.memory.variable_scales.min() > 1e-12
    np.testing.assert_allclose(result.x, [1, 5e-3, 50, 50], rtol=1e-6)


def test_rows_with_large_terms_are_polished_in_any_units():
    problem = from_s2mpj("BATCH")
    given = variants.change_units(problem, 3)
    result = psqp.solve(as_psqp_problem(given, True))
    c = problem.constraints(given.to_original(result.x, result.multipliers)[0])
    inside = np.clip(c, problem.cl, problem.cu)
    assert result.success and c == pytest.approx(inside, rel=1e-5, abs=1e-5)


def test_a_start_that_is_zero_but_for_rounding_freezes_no_variable():
    target = np.array([3.0, 4.0])
    problem = Problem(
        lambda x: (x - target) @ (x - target),
        [1.0, np.sin(np.pi)],
        gradient=lambda x: 2 * (x - target),
        constraints=lambda x: [x @ x],
        jacobian=lambda x: [2 * x],
        cl=1,
        cu=1,
    )
    result = solve(problem)
    assert result.success
    assert_allclose(result.x, [0.6, 0.8], atol=1e-6)


def test_a_restart_where_the_rows_are_enormous_excuses_no_violation():
    problem = Problem(
        None, [1.0, 2.0], constraints=np.diff, jacobian=lambda x: [-1, 1], cl=-1, cu=-1
    )
    evaluator, options = Evaluator(problem, Options()), Options()
    scaler, meter = Scaler(evaluator, options), ErrorMeter(evaluator)
    scaler.at(evaluate(evaluator, evaluator.x0))
    far = evaluate(evaluator, np.array([1e20, 1e20]))
    meter.begin(scaler.at(far, anew=True).units)
    assert meter.measure(far, np.zeros(1), 1.0).excess == pytest.approx(1, abs=1e-3)


def test_large_boundary_values_leave_a_mesh_in_one_unit():
    n = 300
    x0 = np.where(np.arange(n) % 100 == 0, 1e3, 0.0)
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)).tocsr()
    result = minimize(
        lambda x: (x @ x / 2, x),
        x0,
        jac=True,
        constraints=LinearConstraint(steps, -1e3, 1e3),
        maxiter=0,
    )
    assert np.ptp(result.memory.variable_scales) == 0


@pytest.mark.parametrize("exact", [False, True])
def test_dependent_rows_are_no_cusp(exact):
    """SPANHYD is a network with all its node balances, and its cost falls by eight decades."""
    problem = from_s2mpj("SPANHYD")
    given = variants.change_units(problem, 7)
    result = psqp.solve(as_psqp_problem(given, exact))
    x = given.to_original(result.x, result.multipliers)[0]
    assert result.success and "multipliers" not in result.message
    assert problem.objective(x) == pytest.approx(239.738, abs=1e-3)


def test_a_term_that_is_the_rounding_of_a_zero_leaves_the_units_alone():
    """A vehicle that heads north moves east by v·cos(π/2), which rounding makes 6e-17·v."""

    def units(cosine):
        steps = sp.eye_array(20, 21, k=1) - sp.eye_array(20, 21)
        speeds = sp.eye_array(20)
        jacobian = sp.block_array([[steps, None, -cosine * speeds], [None, steps, -speeds]]).tocsr()
        problem = Problem(
            lambda z: z[-20:].sum(),
            np.ones(62),
            gradient=lambda z: np.repeat([0.0, 1.0], [42, 20]),
            constraints=lambda z: jacobian @ z,
            jacobian=lambda z: jacobian,
            cl=0.0,
            cu=0.0,
        )
        evaluator = Evaluator(problem, Options())
        return Scaler(evaluator, Options()).at(evaluate(evaluator, evaluator.x0)).variables

    assert_allclose(units(np.cos(np.pi / 2)), units(0.0))


def test_a_pole_far_from_the_origin_is_no_noise_that_excuses_a_violation():
    shifted = variants.shift(from_s2mpj("WOMFLET"), 21)
    result = solve(as_psqp_problem(variants.without_derivatives(shifted), False))
    assert result.success and result.constr_violation < 1e-6


@pytest.mark.parametrize(("name", "published"), [("HS93", 135.075961), ("DISCS", 12.00008)])
def test_products_and_squares_are_solved_far_from_their_origins(name, published):
    problem = from_s2mpj(name)
    shifted = variants.shift(problem, 31)
    result = solve(as_psqp_problem(shifted, False))
    verdict = judge(problem, *shifted.to_original(result.x, result.multipliers), published)
    assert result.success and verdict.solved


def test_a_zero_on_degenerate_rows_is_not_followed_until_it_underflows():
    result = solve(as_psqp_problem(from_s2mpj("BT13"), False))
    assert result.success and result.fun == pytest.approx(0, abs=1e-8)
    assert 1e-60 < np.abs(result.x).max() < 1e-4 or not result.x.any()


def test_a_mesh_that_starts_at_zero_keeps_its_units():
    """A mass with a bounded force moves by 30 in the least time, which is 2·√30."""
    casadi, nodes = pytest.importorskip("casadi"), 401
    place, speed, force = (casadi.SX.sym(name, nodes) for name in "xvu")
    time = casadi.SX.sym("T")
    steps = [
        casadi.diff(state) - time / (nodes - 1) * (rate[1:] + rate[:-1]) / 2
        for state, rate in ((place, speed), (speed, force))
    ]
    upper = np.r_[0, [np.inf] * (nodes - 2), 30, 0, [np.inf] * (nodes - 2), 0, [1] * nodes, np.inf]
    lower = np.r_[-upper[:-1], 0]
    lower[nodes - 1] = 30
    nlp = {"x": casadi.vertcat(place, speed, force, time), "f": time, "g": casadi.vertcat(*steps)}
    start = np.append(np.zeros(3 * nodes), 1)
    problem = from_casadi(nlp, x0=start, lbx=lower, ubx=upper, lbg=0, ubg=0)
    evaluator = Evaluator(problem, Options())
    units = Scaler(evaluator, Options()).at(evaluate(evaluator, evaluator.x0)).variables
    assert np.median(units) == 1.0
    result = solve(problem)
    assert result.success and result.fun == pytest.approx(2 * np.sqrt(30), rel=1e-4)


def test_the_rounding_of_a_zero_in_a_long_start_sets_no_unit():
    """A path runs between ends that rows fix at zero, and starts as an earlier solve left it."""
    n = 300
    rows = sp.vstack([sp.eye_array(1, n), sp.eye_array(1, n, k=n - 1)]).tocsr()
    start = np.r_[1e-22, np.sin(np.linspace(0, np.pi, n))[1:-1], -3e-25]
    problem = Problem(
        lambda x: np.cosh(x - 1).sum(),
        start,
        gradient=lambda x: np.sinh(x - 1),
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        cl=0,
        cu=0,
    )
    evaluator = Evaluator(problem, Options())
    units = Scaler(evaluator, Options()).at(evaluate(evaluator, evaluator.x0)).variables
    assert units.min() > 1e-12
