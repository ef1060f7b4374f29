"""Points that look solved by the first-order errors, and what the measurement makes of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, rosen, rosen_der

import psqp
from psqp import Problem, minimize
from psqp.sqp.stopping.curvature import Curvature


def test_large_variables_with_a_tiny_gradient_are_not_taken_for_solved():
    result = psqp.solve(
        Problem(lambda x: (x[0] / 1e9 - 1) ** 2, [1e10], gradient=lambda x: 2e-9 * (x / 1e9 - 1))
    )
    assert result.success and result.x == pytest.approx([1e9], rel=1e-4)


def test_optimality_is_never_less_than_the_rounding_of_its_terms():
    rows = np.array([[1.0, 2.0**40], [0.0, 2.0**40]])
    result = psqp.minimize(
        lambda x: x[0], [0, 0], jac=lambda x: [1, 0], constraints=LinearConstraint(rows, 1, 1)
    )
    assert result.multipliers == pytest.approx([-1, 1])
    assert result.optimality >= 2.0**40 * np.finfo(float).eps


def test_a_start_far_beyond_the_solution_leaves_no_curvature_behind():
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    for start in np.random.default_rng(0).uniform(-1e12, 1e12, (8, 2)):
        result = minimize(himmelblau, start, bounds=[(-1e12, 1e12)] * 2)
        assert result.success and result.fun < 1e-6


@pytest.mark.parametrize(("total", "status"), [(0.3, "CONVERGED"), (0.301, "INFEASIBLE")])
def test_a_differenced_row_of_fixed_variables_may_be_off_by_rounding(total, status):
    result = psqp.minimize(
        lambda x: (x[2] - 1) ** 2,
        [0.1, 0.2, 0.0],
        bounds=[(0.1, 0.1), (0.2, 0.2), (None, None)],
        constraints={"type": "eq", "fun": lambda x: x[0] + x[1] - total},
    )
    assert result.status.name == status


def test_a_parabola_is_solved_to_rounding():
    centre = np.array([-2.0, -3.0])
    result = psqp.minimize(
        lambda x: (x - centre) @ (x - centre) - 4, [0.0, 0.0], jac=lambda x: 2 * (x - centre)
    )
    np.testing.assert_allclose(result.x, centre, rtol=1e-11)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("huge", [1e308, -1e308])
def test_a_gradient_that_is_huge_at_the_probes_of_the_check_raises_nothing(huge, monkeypatch):
    probing, probe = [], Curvature.probe

    def marked_probe(*arguments):
        probing.append(True)
        return probe(*arguments)

    def gradient(x):
        return np.array([huge]) if probing and probing.pop() else 4 * (x - 1) ** 3

    monkeypatch.setattr(Curvature, "probe", marked_probe)
    result = psqp.minimize(lambda x: (x[0] - 1) ** 4, [3.3], jac=gradient)
    assert result.x[0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("jac", [None, lambda x: 1e-12 * rosen_der(x)])
@pytest.mark.parametrize("start", [-100, 1e4])
def test_a_valley_floor_far_from_the_solution_is_none(start, jac):
    result = minimize(lambda x: 1e-12 * rosen(x), [start, start], jac=jac)
    assert result.success
    assert_allclose(result.x, 1, atol=3e-3)


def test_probes_that_are_long_beside_x_certify_nothing():
    result = minimize(lambda x: 1e-12 * rosen(x), [1e6, 1e6], options={"maxiter": 200})
    assert result.status == psqp.Status.ITERATION_LIMIT and np.abs(result.x - 1).max() > 1


@pytest.mark.parametrize("volume", [1e-6, 1e-9, 1e-12])
def test_a_tiny_constant_in_a_row_counts(volume):
    result = minimize(
        lambda x: 2 * np.pi * x[0] * (x[0] + x[1]),
        [1, 1],
        bounds=[(0, None)] * 2,
        constraints={"type": "eq", "fun": lambda x: np.pi * x[0] ** 2 * x[1] - volume},
    )
    least = 3 * (2 * np.pi * volume**2) ** (1 / 3)
    assert result.success and result.fun == pytest.approx(least, rel=1e-3)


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
