"""Plateaus, valleys without an end, and objectives without a lower limit."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import psqp
from psqp import Problem, Status, minimize
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import evaluate
from psqp.sqp.parts import assemble
from psqp.sqp.stopping.rays import Rays


@pytest.mark.parametrize("hessian", [None, lambda x, y, weight: np.diag([0, 2 * weight])])
def test_a_ray_is_found_although_another_variable_swings_about_its_optimum(hessian):
    problem = Problem(
        lambda x: x[1] ** 2 - x[0], [1.0, 1.0], constraints=np.sum, cl=0, hessian=hessian
    )
    result = psqp.solve(problem)
    assert result.status == Status.UNBOUNDED


def test_a_peak_that_starts_beside_its_data_is_found():
    t = np.linspace(400, 500, 35)
    y = 0.38 * np.exp(-(((t - 451.5) / 4.1) ** 2) / 2)
    result = minimize(
        lambda b: ((b[0] / b[1] * np.exp(-(((t - b[2]) / b[1]) ** 2) / 2) - y) ** 2).sum(),
        [1, 10, 500],
    )
    assert result.success and np.abs(result.x) == pytest.approx([0.38 * 4.1, 4.1, 451.5])


def test_a_variable_that_runs_off_is_named():
    problem = psqp.Problem(
        lambda x: 1 + (x[0] - 1) ** 2 + np.exp(x[1]), [0, 0], variable_names=["span", "log_area"]
    )
    result = psqp.solve(problem)
    assert "variables: log_area." in result.message and result.fun == pytest.approx(1, abs=1e-5)


def test_a_huge_constant_in_the_objective_is_no_fall():
    result = minimize(lambda x: 1e30 + (x[0] - 1) ** 2, [0.0], jac=lambda x: 2 * (x - 1))
    assert result.status != Status.UNBOUNDED and result.fun == 1e30


def test_many_variables_that_grow_together_have_not_run_off():
    weights = np.linspace(1e-4, 1, 20_000) ** 2
    row = LinearConstraint(weights, 1e7, 1e7)
    result = psqp.minimize(
        lambda x: x @ x,
        np.ones(len(weights)),
        jac=lambda x: 2 * x,
        hess=lambda x: 2 * sp.eye_array(len(x)),
        constraints=row,
    )
    assert result.success and result.fun == pytest.approx(1e14 / (weights @ weights))
    assert "run off" not in result.message


@pytest.mark.parametrize("start", [[2, 8e5, 2e4], [1, 8e5, 2.5e4], [1, 8e5, 2e4]])
def test_a_fall_by_many_orders_onto_a_plateau_is_no_success(start):
    t = np.arange(50.0, 130.0, 5.0)
    y = 0.0056 * np.exp(6181 / (t + 345))
    with np.errstate(all="ignore"):
        result = minimize(
            lambda b: ((b[0] * np.exp(b[1] / (t + b[2])) - y) ** 2).sum(), start, maxiter=60
        )
    assert result.fun > 1 and result.status == Status.ITERATION_LIMIT


T, HALVING = np.arange(4.0), np.array([8.0, 4.0, 2.0, 1.0])
HARD_FITS = {
    "a huge f": (lambda b: b[0] * np.exp(40 * b[1] * T) - HALVING, [1, 1]),
    "a start on a plateau": (lambda b: b[0] * np.exp(-50 * b[1] * (1 + T)) - HALVING, [1, 1]),
    "a curve on one point": (lambda b: b[0] * np.exp(20 * b[1] * T) - HALVING, [1, 1]),
}


def fit(residuals, start, as_residuals):
    if as_residuals:
        return psqp.least_squares(residuals, start)
    return minimize(lambda b: (residuals(b) ** 2).sum(), start)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", HARD_FITS)
@pytest.mark.parametrize("as_residuals", [False, True])
def test_a_hard_fit_finds_its_zero(name, as_residuals):
    residuals, start = HARD_FITS[name]
    result = fit(residuals, start, as_residuals)
    assert result.success and (residuals(result.x) ** 2).sum() < 1e-8


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("as_residuals", [False, True])
def test_a_fit_that_runs_down_an_endless_valley_names_it(as_residuals):
    """The curve tends to a straight line as b₀ and −b₂ grow, and never reaches it."""
    result = fit(lambda b: b[0] * np.exp(b[1] * T) + b[2] - (10 - HALVING), [1, 1, 1], as_residuals)
    assert not result.success and "in a valley without an end" in result.message


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_peak_that_rests_on_one_data_point_is_not_the_result():
    t = np.arange(1.0, 41.0)
    y = np.exp(-(((t - 3) / 2) ** 2)) + 0.05 * (t == 30)

    def residuals(b):
        return b[0] * np.exp(-(((t - b[1]) / b[2]) ** 2)) - y

    result = psqp.least_squares(residuals, [0.05, 30.1, 0.25])
    assert result.success and np.abs(result.x) == pytest.approx([1, 3, 2], rel=1e-4)


def test_a_fall_that_only_a_violation_buys_is_no_ray():
    """The least u above all 20·xᵢ − Σx is 0, and adding a constant to x changes nothing."""
    slopes = np.hstack([20 * np.eye(20) - 1, -np.ones((20, 1))])
    problem = Problem(
        lambda z: z[-1], np.append(np.full(20, 1e3), 0.0), constraints=lambda z: slopes @ z, cu=0.0
    )
    evaluator = Evaluator(problem, options := psqp.Options(x_scale=1.0))
    state = assemble(evaluator, evaluate(evaluator, evaluator.x0), options, None, None).state
    state.penalty.replace(np.full(20, 0.05) / state.unscale)
    rays = Rays(state)
    state.replace(evaluate(evaluator, np.append(np.full(20, 1e6), -1e-4)))
    assert not rays.lead_down_for_ever()


def test_a_well_is_found_from_the_plateau_around_it():
    result = minimize(lambda x: 1 - np.exp(-((x[0] - 10) ** 2)), [0.0])
    assert result.success and result.x == pytest.approx([10], abs=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1 + np.exp(x[0]) + (x[1] - 1) ** 2,
        lambda x: 1 + np.exp(x[0] + x[1]) + (x[1] - x[0]) ** 2,
        lambda x: np.logaddexp(0, [x[0] - 2 * x[1], x[0] - x[1], -x[0] - 1.5 * x[1]]).sum(),
    ],
)
def test_a_limit_that_is_never_reached_is_no_minimum(fun):
    result = minimize(fun, [1.0, 0.0])
    assert result.status == Status.STALLED and "without an end" in result.message


@pytest.mark.parametrize(
    "line",
    [
        lambda b: b[0] * b[1] * T + b[2],
        lambda b: (b[0] + b[1]) * T + b[2],
        lambda b: b[0] * T + b[2],
    ],
)
def test_a_spare_parameter_is_no_plateau(line):
    result = minimize(lambda b: ((line(b) - [1, 3, 4, 6]) ** 2).sum(), [0.3, 2, 5])
    assert result.success and result.fun == pytest.approx(0.2)


def test_the_edge_of_a_flat_region_is_a_minimum():
    result = minimize(lambda x: 1 + max(0, x[0]) ** 2 + (x[1] - 1) ** 2, [3, 0])
    assert result.success and result.fun == pytest.approx(1, abs=1e-8)


def test_a_huge_objective_that_is_bounded_is_solved():
    row = {"type": "ineq", "fun": lambda x: 250 - x.sum()}
    result = minimize(lambda x: -x.prod(), np.ones(25), bounds=[(0, None)] * 25, constraints=row)
    assert result.success and result.x == pytest.approx(np.full(25, 10), abs=1e-3)
    row = {"type": "ineq", "fun": lambda x: 60 - x[0]}
    result = minimize(lambda x: -np.exp(x[0]), [0], constraints=row)
    assert result.success and result.x == pytest.approx([60])


def test_a_slow_fall_without_a_limit_is_unbounded():
    result = minimize(
        lambda x: -np.sqrt(x[:2]).sum(),
        [1, 1, 8],
        bounds=[(0.01, None), (0.01, None), (None, None)],
        constraints={"type": "eq", "fun": lambda x: x.sum() - 10},
    )
    assert result.status == Status.UNBOUNDED


def test_random_linear_programs_are_unbounded_when_highs_says_so():
    statuses = set()
    for seed in range(20):
        random = np.random.default_rng(seed)
        rows, costs = random.standard_normal((4, 5)), random.standard_normal(5)
        theirs = scipy.optimize.linprog(costs, rows, np.ones(4))
        result = minimize(
            lambda x, costs=costs: costs @ x,
            np.zeros(5),
            bounds=[(0, None)] * 5,
            constraints=scipy.optimize.LinearConstraint(rows, ub=1),
        )
        assert result.status == (Status.CONVERGED if theirs.success else Status.UNBOUNDED)
        statuses.add(result.status)
    assert len(statuses) == 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", [24, 27, 29, 43, 92])
def test_one_of_several_peaks_does_not_succeed_on_a_single_data_point(seed):
    random = np.random.default_rng(seed)
    count, t = random.integers(2, 4), np.linspace(0, 10, random.integers(40, 150))
    heights, places = random.uniform(1, 5, count), np.sort(random.uniform(1.5, 8.5, count))
    true = np.column_stack([heights, places, random.uniform(0.2, 0.8, count)]).ravel()

    def model(p):
        return sum(a * np.exp(-(((t - m) / s) ** 2) / 2) for a, m, s in p.reshape(-1, 3))

    data = model(true) + random.normal(0, 0.05, len(t))
    start = true * 2 ** random.uniform(-1, 1, 3 * count)
    result = minimize(lambda p: ((model(p) - data) ** 2).sum() / 2, start)
    assert not result.success or np.abs(result.x[2::3]).min() > (t[1] - t[0]) / 4


@pytest.mark.parametrize("seed", range(15, 25))
def test_a_cusp_succeeds_only_at_its_tip_although_f_is_in_tiny_units(seed):
    """This is Hock and Schittkowski's problem 13, whose solution is (1, 0)."""
    rng = np.random.default_rng(seed)
    (a, b, row), unit = 10 ** rng.uniform(-4, 4, 3), 10 ** rng.uniform(-12, -4)
    cusp = {"type": "ineq", "fun": lambda x: row * ((1 - a * x[0]) ** 3 - b * x[1]), "jac": "cs"}
    result = minimize(
        lambda x: unit * ((a * x[0] - 2) ** 2 + (b * x[1]) ** 2),
        [-2 / a, -2 / b],
        jac="cs",
        bounds=[(0, None)] * 2,
        constraints=cusp,
    )
    assert a * result.x[0] == pytest.approx(1.0, abs=1.5e-5 if result.success else 1e-2)


@pytest.mark.parametrize("seed", range(16))
def test_a_valley_without_an_end_is_no_success_on_rows_either(seed):
    """A circle is fitted to points that a straight line fits best, so its radius runs off."""
    rng, t = np.random.default_rng(seed), np.linspace(-1, 1, 5)
    data = np.array([1, -2, 0, 2, -1]) * rng.uniform(0.02, 0.1)

    def on_circle(x):
        return np.sqrt((t - x[0]) ** 2 + (data + x[3:] - x[1]) ** 2) - x[2]

    result = minimize(
        lambda x: x[3:] @ x[3:],
        np.r_[rng.normal(0, 0.2), rng.uniform(1, 3, 2), np.zeros(5)],
        jac="cs",
        constraints={"type": "eq", "fun": on_circle, "jac": "cs"},
    )
    assert not result.success and result.fun == pytest.approx(data @ data, rel=1e-3)
