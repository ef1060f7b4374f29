"""Starts whose magnitudes say nothing true about the units."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, rosen, rosen_der

from psqp import Options, Problem, Status, minimize, solve
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import evaluate
from psqp.sqp.errors import ErrorMeter
from psqp.sqp.presets import Method
from psqp.sqp.scaling.scaler import Scaler


@pytest.mark.parametrize("jac", [None, lambda x: 1e-12 * rosen_der(x)])
@pytest.mark.parametrize("start", [-100, 1e4])
def test_a_valley_floor_far_from_the_solution_is_none(start, jac):
    result = minimize(lambda x: 1e-12 * rosen(x), [start, start], jac=jac)
    assert result.success
    assert_allclose(result.x, 1, atol=3e-3)


def test_probes_that_are_long_beside_x_certify_nothing():
    result = minimize(lambda x: 1e-12 * rosen(x), [1e6, 1e6], options={"maxiter": 200})
    assert not result.success or np.allclose(result.x, 1, atol=3e-3)


@pytest.mark.parametrize("spread", [1000, 20])
def test_map_coordinates_are_not_taken_for_noise(spread):
    origin = np.array([5e5, 4.1e6])
    beacons = origin + spread * np.array([[0, 0], [0.9, 0.1], [0.3, 0.8], [-0.2, 0.5]])
    place = origin + spread * np.array([0.4, 0.3])
    ranges = np.linalg.norm(beacons - place, axis=1)

    def misfit(x):
        return ((np.linalg.norm(beacons - x, axis=1) - ranges) ** 2).sum()

    result = minimize(misfit, origin + 0.15 * spread)
    assert result.success
    assert_allclose(result.x, place, rtol=0, atol=1e-4 * spread)


@pytest.mark.parametrize("volume", [1e-6, 1e-9, 1e-12])
def test_a_tiny_constant_in_a_row_counts(volume):
    result = minimize(
        lambda x: 2 * np.pi * x[0] * (x[0] + x[1]),
        [1, 1],
        bounds=[(0, None)] * 2,
        constraints={"type": "eq", "fun": lambda x: np.pi * x[0] ** 2 * x[1] - volume},
    )
    least = 3 * (2 * np.pi * volume**2) ** (1 / 3)
    assert result.success or volume < 1e-6
    assert not result.success or result.fun == pytest.approx(least, rel=1e-3)


def test_a_start_of_zeros_where_every_derivative_vanishes():
    result = minimize(
        lambda x: -x.prod(),
        [0, 0, 0],
        bounds=[(0, None)] * 3,
        constraints={"type": "ineq", "fun": lambda x: 6 - 2 * x @ np.roll(x, 1)},
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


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


def test_rows_that_agree_to_ten_digits_are_not_infeasible_in_large_units():
    rows = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    sums = 1e6 * np.array([1.0, 2.0, 3.0 + 1e-10])
    problem = Problem(
        None,
        [0.5, 0.5],
        constraints=lambda x: 1e6 * rows @ x - sums,
        jacobian=lambda x: 1e6 * rows,
        cl=0,
        cu=0,
    )
    result = solve(problem)
    assert result.success
    assert_allclose(result.x, [1, 2], rtol=1e-9)
    assert solve(problem, {"feasibility_tol": 1e-7}).status == Status.STALLED


def test_a_row_that_is_zero_at_the_start_does_not_shrink_the_differences():
    result = minimize(
        lambda z: 10 + 550 * z[0] - 1100 * np.log(55 * z[0] + 1),
        [0.0],
        bounds=[(0, 1)],
        constraints={"type": "ineq", "fun": lambda z: np.log(55 * z[0] + 1)},
    )
    assert result.success and result.x == pytest.approx([1])


def test_the_bias_of_forward_differences_is_no_solution():
    result = minimize(lambda x: 1e-8 * x @ x, [1e10, 1e10])
    assert result.success and np.abs(result.x).max() < 1


def test_a_restart_where_the_rows_are_enormous_excuses_no_violation():
    problem = Problem(
        None, [1.0, 2.0], constraints=np.diff, jacobian=lambda x: [-1, 1], cl=-1, cu=-1
    )
    evaluator, options = Evaluator(problem, Options()), Options()
    scaler, meter = Scaler(evaluator, options, Method.of(options)), ErrorMeter(evaluator)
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
