"""Starts that misstate the variables' sizes: rounded zeros, and values that are far too large."""

import math

import numpy as np
import pytest
import scipy.optimize

import psqp
from psqp import Options, Problem, Status
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import evaluate
from psqp.sqp.parts import assemble
from psqp.sqp.progress import Progress
from psqp.sqp.scaling.tiny_starts import at_zero
from psqp.sqp.stopping.rays import Rays


def projection(seed, derivatives):
    """Return a problem that starts at the point which it projects onto a surface.

    The last coordinate of that point is a rounded zero, and has no slope there in any function.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 8))
    point, normal = rng.normal(size=n), rng.uniform(0.5, 2, n)
    point[-1], normal[-1] = 10 ** rng.uniform(-18, -8), 0.0
    level = normal @ point + rng.uniform(1, 2)

    def surface(x):
        return normal @ x + x[-1] * (x[0] - point[0])

    def jacobian(x):
        return normal + np.r_[x[-1], np.zeros(n - 2), x[0] - point[0]]

    return Problem(
        lambda x: ((x - point) ** 2).sum(),
        point,
        gradient=(lambda x: 2 * (x - point)) if derivatives else None,
        constraints=surface,
        jacobian=jacobian if derivatives else None,
        cl=level,
        cu=level,
    )


@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_a_variable_that_starts_at_a_rounded_zero_finds_its_size(seed, derivatives):
    problem = projection(seed, derivatives)
    surface = scipy.optimize.NonlinearConstraint(problem.constraints, problem.cl, problem.cu)
    peer = scipy.optimize.minimize(
        problem.objective, problem.x0 + 0.1, constraints=surface, tol=1e-12
    )
    result = psqp.solve(problem)
    assert peer.success and result.success
    assert result.fun == pytest.approx(peer.fun, rel=1e-5)


def flows(seed, derivatives):
    """Return a convex network problem that starts at tiny flows, and its least cost.

    Only the first node has a supply, so the other nodes' balances hold nothing but tiny values.
    """
    rng = np.random.default_rng([3, seed])
    nodes, arcs = 6, 14
    tails = np.r_[np.arange(nodes), rng.integers(0, nodes, arcs - nodes)]
    heads = tails + np.r_[np.ones(nodes, int), rng.integers(1, nodes + 1 - tails[nodes:])]
    balance = (np.eye(nodes + 1)[tails] - np.eye(nodes + 1)[heads]).T[:nodes]
    supply, costs, bends = np.eye(nodes)[0], rng.uniform(1, 2, arcs), rng.uniform(1, 3, arcs)

    def cost(x):
        return costs @ x + bends @ x**2

    problem = Problem(
        cost,
        10 ** rng.uniform(-18, -8) * rng.uniform(0.5, 2, arcs),
        gradient=(lambda x: costs + 2 * bends * x) if derivatives else None,
        constraints=lambda x: balance @ x,
        jacobian=(lambda x: balance) if derivatives else None,
        cl=supply,
        cu=supply,
        xl=0,
    )
    rows = scipy.optimize.LinearConstraint(balance, supply, supply)
    peer = scipy.optimize.minimize(
        cost, np.ones(arcs), bounds=[(0, None)] * arcs, constraints=rows, tol=1e-12
    )
    return problem, peer.fun


@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_tiny_first_flows_stand_for_zero(seed, derivatives):
    problem, least = flows(seed, derivatives)
    evaluator = Evaluator(problem, Options())
    assert not at_zero(evaluator, evaluate(evaluator, evaluator.x0)).x.any()
    result = psqp.solve(problem)
    assert result.success and result.fun == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("derivatives", [False, True])
def test_flows_in_units_that_are_far_too_small_succeed_only_at_the_least_cost(derivatives):
    """The first six arcs, which form one path, have fair units."""
    successes = 0
    for seed in range(15):
        problem, least = flows(seed, derivatives)
        result = psqp.solve(problem, {"x_scale": np.r_[np.ones(6), problem.x0[6:]]})
        successes += result.success
        assert not result.success or result.fun == pytest.approx(least, rel=1e-5), seed
    assert successes >= 8


def test_the_growth_of_tiny_variables_is_no_curve_without_an_end():
    """f falls along a round row while a variable that does not matter grows by 1e15."""
    problem = Problem(
        lambda x: -x[0] - x[1],
        [0.6, -0.8, 1e-30],
        gradient=lambda x: [-1.0, -1.0, 0.0],
        constraints=lambda x: x @ x,
        jacobian=lambda x: 2 * x,
        cu=1,
    )
    evaluator = Evaluator(problem, options := Options(x_scale=[1e-2, 1e-2, 1e-30]))
    state = assemble(evaluator, evaluate(evaluator, evaluator.x0), options, None, None).state
    rays = Rays(state)
    for step, angle in enumerate(np.linspace(-0.8, 0.4, 7), 1):
        x = np.array([np.cos(angle), np.sin(angle), 1e-30 * 2e3**step])
        state.penalty.replace(np.array([0.5]) / state.unscale)
        state.replace(evaluate(evaluator, x))
        assert not rays.lead_down_for_ever()


def test_a_tiny_limit_shows_that_tiny_values_are_true():
    problem = Problem(np.sum, [1e-9, 3e-9], constraints=np.prod, cl=1e-14, xl=0)
    evaluator = Evaluator(problem, Options())
    assert at_zero(evaluator, evaluate(evaluator, evaluator.x0)).x.tolist() == [1e-9, 3e-9]
    result = psqp.solve(problem)
    assert result.success and result.x == pytest.approx([1e-7, 1e-7], rel=1e-5, abs=0)


def test_a_saddle_is_left_although_its_variable_has_a_tiny_size():
    """The saddle at (0, 3, 0) has f = 9. The minima are at (±√2, 1, ±√2)."""
    result = psqp.solve(
        Problem(
            lambda x: x[0] ** 2 + x[1] ** 2 + (x[2] - 1e-17) ** 2,
            [0.0, 0.0, 1e-17],
            constraints=lambda x: x[1] + x[0] * x[2],
            cl=3,
            cu=3,
        )
    )
    assert result.success and result.fun == pytest.approx(5.0)


def from_afar(seed):
    """Return a convex program whose minimum is zero, from a start where f is enormous."""
    rng = np.random.default_rng(seed)
    n, m = 12, 5
    solution, rows = rng.normal(size=n), rng.normal(size=(m, n))
    slope = -rows.T @ rng.uniform(0.1, 1, m)
    start = (solution + rng.normal(size=n)) * np.where(rng.random(n) < 0.5, 30.0, 1.0)
    return Problem(
        lambda x: (np.cosh(x - solution) - 1).sum() + slope @ (x - solution),
        start,
        gradient=lambda x: np.sinh(x - solution) + slope,
        constraints=lambda x: rows @ (x - solution),
        jacobian=lambda x: rows,
        cu=0,
    )


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
@pytest.mark.parametrize("seed", range(20))
def test_a_convex_program_is_solved_after_its_objective_has_fallen_by_many_orders(seed):
    result = psqp.solve(from_afar(seed))
    assert result.status == Status.CONVERGED and result.fun == pytest.approx(0.0, abs=1e-5)


def test_huge_multipliers_hide_no_gain():
    """The point (3, −2) is on the row, and has f = 13 where the minimum is 0.5."""
    problem = Problem(
        lambda x: x @ x,
        [3.0, -2.0],
        gradient=lambda x: 2 * x,
        constraints=np.sum,
        jacobian=np.ones_like,
        cl=1,
        cu=1,
    )
    evaluator = Evaluator(problem, options := Options())
    parts = assemble(evaluator, evaluate(evaluator, evaluator.x0), options, None, None)
    parts.state.penalty.replace(np.array([1e25]))
    parts.state.measure()
    progress = Progress(parts.state)
    progress.note(0.0)
    passed = parts.verdict.on(parts.measurer.measure_if_due(progress, None))
    assert passed is None and parts.measurer.found.lower.point.f == pytest.approx(0.5)


def test_the_curvature_is_not_measured_without_the_multipliers():
    """At (0, 3, 0) f itself curves upwards, and the row's curvature makes the point a saddle."""
    problem = Problem(
        lambda x: x @ x,
        [0.0, 3.0, 0.0],
        gradient=lambda x: 2 * x,
        constraints=lambda x: x[1] + x[0] * x[2],
        jacobian=lambda x: [x[2], 1.0, x[0]],
        cl=3,
        cu=3,
    )
    evaluator = Evaluator(problem, options := Options())
    parts = assemble(evaluator, evaluate(evaluator, evaluator.x0), options, None, None)
    progress = Progress(parts.state)
    progress.note(0.0)
    parts.measurer.measure_if_due(progress, None)
    assert parts.measurer.model.curvature.y == pytest.approx([-6.0])


@pytest.mark.parametrize("tiny", [1e-18, 1e-12, 1e-8])
def test_a_decay_is_fitted_from_a_tiny_amplitude_and_rate(tiny):
    """With both at zero, the best constant is a saddle."""
    t = np.linspace(0, 4, 40)
    data = 1.3 * np.exp(-0.8 * t) + 0.7
    fit = psqp.least_squares(
        lambda p: p[0] * np.exp(-p[1] * t) + p[2] - data,
        [tiny, tiny / 100, 0.7],
        bounds=(0, np.inf),
    )
    assert fit.success and fit.x == pytest.approx([1.3, 0.8, 0.7])


def test_a_variable_with_a_tiny_unit_is_moved_off_its_bound():
    """The first variable's unit is set far too small, and it lowers f only through the row."""
    problem = Problem(
        lambda x: x[0] ** 2 + x[1] ** 2,
        [1e-15, 1.0],
        gradient=lambda x: 2 * x,
        constraints=np.sum,
        jacobian=np.ones_like,
        cl=2,
        cu=2,
        xl=0,
    )
    result = psqp.solve(problem, {"x_scale": [1e-15, 1.0]})
    assert result.success and result.x == pytest.approx([1.0, 1.0], rel=1e-5)


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
def test_a_gradient_that_overflows_in_its_units_is_scaled():
    result = psqp.solve(
        Problem(lambda x: np.cosh(x[0]), [708.0], gradient=np.sinh), {"maxiter": 30}
    )
    assert result.fun < np.cosh(700.0)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("amplitude", [1e-17, 1e-14, 1e-11])
@pytest.mark.parametrize("unit", [1e-2, 1.0, 1e2])
def test_a_tiny_amplitude_inflates_no_other_unit(amplitude, unit):
    """The slopes by the rate and the midpoint are as tiny as the amplitude."""
    t = np.linspace(0, 4, 40)

    def curve(p):
        return p[0] / (1 + np.exp(-p[1] * unit * (t - p[2])))

    truth = [1.2, 1.1 / unit, 0.9]
    fit = psqp.least_squares(lambda p: curve(p) - curve(truth), [amplitude, 1 / unit, 1.0])
    assert fit.success and fit.x == pytest.approx(truth)


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_smooth_function_is_no_noise_in_units_that_are_far_too_large():
    t = np.linspace(0, 4, 40)

    def curve(p):
        return p[0] / (1 + np.exp(-p[1] * (t - p[2])))

    data = curve([1.2, 1.1, 0.9])
    fit = psqp.least_squares(lambda p: curve(p) - data, [0.85, 2.0, 0.4], x_scale=[1, 1e9, 1e10])
    assert not fit.success or fit.x == pytest.approx([1.2, 1.1, 0.9])


def test_a_function_is_not_called_at_the_zero_that_its_start_avoids():
    problem = Problem(
        lambda x: sum(each * math.log(each) for each in x),
        [1e-17, 0.5],
        gradient=lambda x: [math.log(each) + 1 for each in x],
    )
    evaluator = Evaluator(problem, Options())
    assert at_zero(evaluator, evaluate(evaluator, evaluator.x0)).x.tolist() == [0.0, 0.5]


def test_the_one_unsolved_variable_is_found_among_many_with_tiny_units():
    """Each row ties a tiny variable to an ordinary one, and only the last row has a gain."""
    target, scales = np.append(np.ones(10), np.zeros(10)), np.repeat([1.0, 1e-12], 10)
    rows, limits = np.hstack([np.eye(10), np.eye(10)]), np.append(np.ones(9), 2.0)
    target[10:19] = 1e-7
    problem = Problem(
        lambda x: 1 + ((x - target) ** 2).sum(),
        np.append(limits, np.zeros(10)),
        gradient=lambda x: 2 * (x - target),
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        cl=limits,
        cu=limits,
    )
    result = psqp.solve(problem, {"x_scale": scales * np.append(np.ones(19), 1e-10)})
    assert result.success and result.fun == pytest.approx(1.5)


@pytest.mark.parametrize("unit", [1e-7, 1e-10, 1e-14])
def test_a_true_tiny_value_is_kept_although_a_constant_dwarfs_its_effect(unit):
    problem = Problem(
        lambda x: 1e8 + np.cosh(x[0] / unit - 1),
        [1.5 * unit],
        gradient=lambda x: np.sinh(x / unit - 1) / unit,
    )
    evaluator = Evaluator(problem, Options())
    assert at_zero(evaluator, evaluate(evaluator, evaluator.x0)).x == evaluator.x0
    result = psqp.solve(problem)
    assert result.success and result.x / unit == pytest.approx([1.0], rel=1e-3)
