"""Functions that are rounded, noisy, kinked or wrongly differentiated."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import brentq, rosen, rosen_der

import psqp
from psqp import Problem, Status, minimize


def jitter(x):
    """Noise of size 1 that is a function of x."""
    return zlib.crc32(np.asarray(x).tobytes()) / 2**31 - 1


@pytest.mark.parametrize(
    "function",
    [lambda x: round((x[0] - 3) ** 2, 6), lambda x: float((np.float32(x[0]) - 3) ** 2)],
    ids=["rounded", "single precision inside"],
)
def test_a_difference_of_zero_is_not_believed(function):
    result = minimize(function, 1)
    assert result.success and result.x == pytest.approx([3], abs=3e-3)


def test_a_rounded_constraint_is_not_infeasible():
    rounded = {"type": "ineq", "fun": lambda x: np.round(x, 4) - 1}
    result = minimize(lambda x: x**2, 0, constraints=rounded)
    assert result.success and result.x == pytest.approx([1], abs=3e-4)


def test_one_rounded_variable_among_smooth_ones():
    row = {"type": "ineq", "fun": lambda x: 10 - x.sum()}
    result = minimize(
        lambda x: (round(x[0], 3) - 3) ** 2 + (x[1] - 2) ** 2, [1, 1], constraints=row
    )
    assert result.success and result.x == pytest.approx([3, 2], abs=0.03)


@pytest.mark.parametrize("start", [4.0, 4.001, 4.002, 4.003, 4.004])
@pytest.mark.parametrize("level", [1e-9, 1e-6, 1e-4])
def test_noise_limits_the_accuracy_and_the_result_says_so(level, start):
    def noisy(x):
        return 1 + (x[0] - 1) ** 2 + 3 * (x[1] - 2) ** 2 + x[0] * x[1] + level * jitter(x)

    result = minimize(noisy, [start, 4], constraints={"type": "ineq", "fun": lambda x: 30 - x @ x})
    assert result.success
    assert result.x == pytest.approx([0, 2], abs=max(10 * level**0.5, 1e-4))
    assert "noise" in result.message and f"{result.accuracy:.0e}" in result.message


def test_pure_noise_is_no_success():
    result = minimize(lambda x: jitter(x) + 1e-3 * (x @ x), [1.0, 2.0])
    assert not result.success and "noisy" in result.message


TIMES = np.arange(13.0)


COUNTS = 5000 * (1 + 0.05 * np.sin(5 * TIMES)) / (1 + (5000 / 30 - 1) * np.exp(-0.45 * TIMES))


INTEGRATORS = {
    "odeint": lambda slope: odeint(slope, 30, TIMES, tfirst=True)[:, 0],
    "solve_ivp": lambda slope: solve_ivp(slope, (0, 12), [30], t_eval=TIMES).y[0],
}


@pytest.mark.parametrize("name", INTEGRATORS)
def test_an_integrators_noise(name):
    def misfit(p):
        return ((INTEGRATORS[name](lambda t, u: p[0] * u * (1 - u / p[1])) - COUNTS) ** 2).sum()

    result = minimize(misfit, [0.2, 2000], bounds=[(0, None), (100, None)])
    assert result.success and result.x == pytest.approx([0.4528, 4645], rel=1e-2)


def test_a_solution_at_a_kink_is_reached():
    diamond = {"type": "ineq", "fun": lambda x: 1 - np.abs(x).sum()}
    result = minimize(lambda x: (x[0] - 2) ** 2 + (x[1] - 0.5) ** 2, [0, 0], constraints=diamond)
    assert result.success and result.fun == pytest.approx(1.25, abs=1e-4)


def test_a_kink_in_the_objective_is_named():
    result = minimize(
        lambda x: abs(x[0] - 1 / 3) + (x[1] - 2) ** 2 + 1,
        [3, 3],
        jac=lambda x: [np.copysign(1, x[0] - 1 / 3), 2 * (x[1] - 2)],
    )
    assert result.status == Status.STALLED and "a kink in the objective" in result.message
    assert result.x == pytest.approx([1 / 3, 2], abs=1e-2)


def test_a_wrong_derivative_is_named():
    result = minimize(rosen, [-1.2, 1], jac=lambda x: rosen_der(x) * [1, -1])
    assert result.status == Status.STALLED
    assert "gradient of the objective does not match" in result.message


def test_a_jump_is_no_noise():
    result = minimize(lambda x: (x[0] - 3) ** 2 + 20 * (x[0] > 1), [0.0])
    assert result.status == Status.STALLED and result.x == pytest.approx([1], abs=1e-2)


def test_a_step_in_a_tariff_is_no_noise():
    result = minimize(
        lambda x: 100 - 30 * x[0] + (x[1] - 1) ** 2 + 0.2 * (x[0] >= 2),
        [1.99, 0.0],
        jac=lambda x: np.array([-30, 2 * (x[1] - 1)]),
        bounds=[(0, 2.001), (None, None)],
    )
    assert result.success and result.x[1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("n", [2, 3, 5])
def test_a_norm_succeeds_at_its_zero(n):
    target = np.random.default_rng(n).standard_normal(n)
    result = minimize(lambda x: np.linalg.norm(x - target), np.zeros(n))
    assert result.success and result.x == pytest.approx(target, abs=1e-6)


def test_a_wrong_gradient_stalls_and_returns_the_best_point():
    result = psqp.solve(Problem(lambda x: x @ x, [1.0, 2.0], gradient=lambda x: -2 * x - 1))
    assert result.status == Status.STALLED and "check_derivatives" in result.message
    assert result.fun == min(row.fun for row in result.history) <= 5


def test_a_wrong_gradient_that_vanishes_is_named():
    result = minimize(lambda x: (x[0] - 2) ** 2, [0], jac=lambda x: 2 * (x - 1))
    assert not result.success and "gradient of the objective" in result.message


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


@pytest.mark.parametrize("origin", [1e3, 1e5, 1e6])
def test_the_long_steps_for_a_noisy_row_do_not_spoil_a_smooth_objective(origin):
    def fun(x):
        a, b = x - origin
        return np.exp(a) + b**4 + b**2

    row = {"type": "eq", "fun": lambda x: (x - origin).sum() - 1 + 1e-5 * jitter(x)}
    with np.errstate(over="ignore"):
        result = minimize(fun, [origin + 1, origin + 2], constraints=row)
    b = brentq(lambda b: 4 * b**3 + 2 * b - np.exp(1 - b), 0, 1)
    assert result.success and result.x - origin == pytest.approx([1 - b, b], abs=0.01)
