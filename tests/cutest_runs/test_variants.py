"""Perturbed, rescaled and infeasible variants, and other units, on a small problem."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cutest_runs.problem import CutestProblem
from cutest_runs.variants import change_units, make_infeasible, perturb, rescale, shift

seeds = given(st.integers(0, 2**40))
quick = settings(derandomize=True, max_examples=30, deadline=None)
X, Y = np.array([2.0, 3.0, 5.0, 7.0]), np.array([11.0, 13.0])


class Toy(CutestProblem):
    """f = x₁², c = (x₂², x₃x₄), from a start on, outside, far from and fixed by its bounds."""

    jacobian_pattern = np.array([0, 1, 1]), np.array([1, 2, 3])
    hessian_pattern = np.array([0, 1, 3]), np.array([0, 1, 2])

    def __init__(self, name="TOY"):
        lower, upper = [0, 1, -1e20, 4], [1e20, 2, 1e20, 4]
        super().__init__(name, [0, -5, 300, 4], lower, upper, [-1e20, 2], [1e19, 2])

    def objective(self, x):
        return x[0] ** 2

    def gradient(self, x):
        return np.array([2 * x[0], 0, 0, 0])

    def constraints(self, x):
        return np.array([x[1] ** 2, x[2] * x[3]])

    def jacobian(self, x):
        return np.array([2 * x[1], x[3], x[2]])

    def hessian(self, x, y, weight=1.0):
        first, second = y
        return np.array([2 * weight, 2 * first, second])


@quick
@seeds
def test_a_perturbed_start_is_near_and_within_the_bounds(seed):
    problem = Toy()
    start = perturb(problem, seed).x0
    assert 0 < start[0] <= 0.1 and 1 < start[1] <= 1.1 and 0 < abs(start[2] - 300) <= 30
    assert start[3] == 4
    assert_array_equal(problem.x0, [0, -5, 300, 4])


@quick
@seeds
def test_rescaling_multiplies_functions_derivatives_and_limits(seed):
    scaled = rescale(Toy(), seed)
    s, (a, b) = scaled.objective_scale, scaled.row_scales
    assert all(1e-3 <= factor <= 1e3 for factor in (s, a, b))
    assert_allclose([scaled.objective(X), scaled.gradient(X)[0]], [4 * s, 4 * s])
    assert_allclose(scaled.constraints(X), [9 * a, 35 * b])
    assert_allclose(scaled.jacobian(X), [6 * a, 7 * b, 5 * b])
    assert_allclose(scaled.hessian(X, Y, 0.5), [s, 22 * a, 13 * b])
    assert_allclose([scaled.cl, scaled.cu], [[-np.inf, 2 * b], [1e19 * a, 2 * b]])


@quick
@seeds
def test_other_units_pose_the_same_problem(seed):
    toy = Toy()
    changed = change_units(toy, seed)
    s, (a, b), d = changed.objective_scale, changed.row_scales, changed.units
    assert 1e-6 <= s <= 1e6 and all(1e-4 <= factor <= 1e4 for factor in (a, b, *d))
    z = X / d
    assert_allclose(d * [changed.x0, changed.xl, changed.xu], [toy.x0, toy.xl, toy.xu])
    assert_allclose([changed.objective(z), *changed.constraints(z)], [4 * s, 9 * a, 35 * b])
    assert_allclose(changed.jacobian(z), [6 * a * d[1], 7 * b * d[2], 5 * b * d[3]])
    curvatures = [s * d[0] ** 2, 22 * a * d[1] ** 2, 13 * b * d[2] * d[3]]
    assert_allclose(changed.hessian(z, Y, 0.5), curvatures)
    # The gradient of the Lagrangian is the original's, in other units.
    x, y = changed.to_original(z, Y)
    pull = CutestProblem.constraint_gradient(changed, z, Y)
    assert_allclose(changed.constraint_gradient(z, Y), pull)
    expected = toy.gradient(x) + toy.constraint_gradient(x, y)
    assert_allclose(changed.gradient(z) + pull, s * d * expected)
    assert d[1] * changed.xl[1] >= 1 and d[1] * changed.xu[1] <= 2
    assert changed.xl[3] == changed.x0[3] == changed.xu[3]


@quick
@seeds
def test_a_shift_moves_the_variables_and_f_and_nothing_else(seed):
    toy = Toy()
    moved = shift(toy, seed)
    x = np.array([2.0, 1.5, 5.0, 4.0])
    z = x + moved.origin
    assert all(1 <= abs(constant) <= 1e5 for constant in (moved.constant, *moved.origin))
    assert_allclose([moved.x0, moved.xl] - moved.origin, [toy.x0, toy.xl], atol=1e-10)
    assert_allclose([moved.objective(z) - moved.constant, *moved.constraints(z)], [4, 2.25, 20])
    assert_allclose(moved.jacobian(z), [3, 4, 5])
    assert_allclose(moved.gradient(z), [4, 0, 0, 0])
    assert_allclose(moved.hessian(z, Y, 0.5), [1, 22, 13])
    assert (moved.to_original(moved.xl, Y)[0] >= toy.xl).all()


def test_draws_differ_between_seeds_and_problems_but_not_between_processes():
    draws = {rescale(Toy(name), seed).objective_scale for name in "AB" for seed in (0, 1)}
    assert len(draws) == 4
    script = f"import runpy; t = runpy.run_path({__file__!r}); "
    script += "print(t['rescale'](t['Toy'](), 3).objective_scale)"
    environment = os.environ | {"PYTHONHASHSEED": "random"}
    other = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert float(other) == rescale(Toy(), 3).objective_scale


@pytest.mark.parametrize("seed", [-1, 0.5, None])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(ValueError, match="seed must be"):
        perturb(Toy(), seed)


def test_the_infeasible_variant_adds_two_rows():
    problem = make_infeasible(Toy())
    assert_array_equal([problem.cl[2:], problem.cu[2:]], [[-np.inf, 1], [0, np.inf]])
    assert_array_equal(problem.constraints(X), [9, 35, 2, 2])
    assert_array_equal(problem.jacobian_pattern, [[0, 1, 1, 2, 3], [1, 2, 3, 0, 0]])
    assert_array_equal(problem.jacobian(X), [6, 7, 5, 1, 1])
    assert_array_equal(problem.hessian(X, np.append(Y, [17, 19]), 2.0), [4, 22, 13])
