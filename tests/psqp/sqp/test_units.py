"""The same answer in any units, and no success that a choice of units could explain."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import psqp
from psqp import Options, Problem, Status, minimize

POSITIVE, FREE = (0, None), (None, None)
MIXED = np.array([1e6, 1e-6])


def equation(function):
    return {"type": "eq", "fun": function}


def at_least_zero(function):
    return {"type": "ineq", "fun": function}


# Each is the keywords of `minimize`, the solution, and the error allowed in it.
CASES = {
    "a small objective": (dict(fun=lambda x: 1e-12 * rosen(x), x0=[-1.2, 1]), [1, 1], 1e-4),
    "a small objective with a tight ftol": (
        dict(fun=lambda x: 1e-7 * (x - 2) ** 2, x0=1, ftol=1e-15),
        [2],
        1e-7,
    ),
    "large variables in a row of large terms": (
        dict(
            fun=lambda x: -np.log(x[0]) - 3 * np.log(x[1]),
            x0=[5e6, 5e6],
            bounds=[(1, 1e7)] * 2,
            constraints=equation(lambda x: x.sum() - 1e7),
        ),
        [2.5e6, 7.5e6],
        100,
    ),
    "a small variable near its bound": (
        dict(
            fun=lambda x: (x / 1e-7 - 2) ** 2,
            jac=lambda x: 2e7 * (x / 1e-7 - 2),
            x0=3e-7,
            bounds=[POSITIVE],
        ),
        [2e-7],
        1e-12,
    ),
    **{
        f"a variable of slope {slope:g} at its bound": (
            dict(
                fun=lambda x, slope=slope: slope * x[0] + (x[1] - 3) ** 2,
                x0=[0, 0],
                bounds=[POSITIVE, FREE],
            ),
            [0, 3],
            1e-5,
        )
        for slope in (1e7, 1e15)
    },
    "a big-M slack": (
        dict(
            fun=lambda x: 1e7 * x[2] + (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
            x0=[0, 0, 0],
            bounds=[FREE, FREE, POSITIVE],
            constraints=at_least_zero(lambda x: 2 + x[2] - x[0] - x[1]),
        ),
        [1.5, 0.5, 0],
        1e-5,
    ),
    "mixed units": (dict(fun=lambda x: rosen(x / MIXED), x0=[-1.2e6, 1e-6]), MIXED, 1e-4 * MIXED),
    "mixed units with a gradient": (
        dict(
            fun=lambda x: rosen(x / MIXED),
            jac=lambda x: rosen_der(x / MIXED) / MIXED,
            x0=[-1.2e6, 1e-6],
        ),
        MIXED,
        1e-5 * MIXED,
    ),
    "a row of tiny terms": (
        dict(fun=lambda x: x @ x, x0=[0, 0], constraints=equation(lambda x: 1e-9 * (x.sum() - 1))),
        [0.5, 0.5],
        1e-5,
    ),
    "a row that is tangent to a bound": (
        dict(
            fun=lambda x: x[0],
            x0=[0.9, -0.9],
            bounds=[(-1, 1)] * 2,
            constraints=equation(lambda x: x[0] ** 2 + x[1] - 1),
        ),
        [-1, 0],
        1e-5,
    ),
    "a start that is tiny by accident": (
        dict(fun=lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, x0=[1e-14, 1]),
        [1, 2],
        1e-5,
    ),
    "a tiny start far from a row": (
        dict(fun=lambda x: x @ x, x0=[1e-20] * 2, constraints=at_least_zero(lambda x: x.sum() - 2)),
        [1, 1],
        1e-5,
    ),
    "a huge variable that starts at zero": (
        dict(fun=lambda x: (x[0] / 1e12 - 1) ** 2 + (x[1] - 2) ** 2, x0=[0, 0]),
        [1e12, 2],
        [1e7, 1e-5],
    ),
    "a tiny variable that starts at zero": (
        dict(fun=lambda x: np.cosh(x[0] / 1e-9 - 1) + (x[1] - 2) ** 2, x0=[0, 0]),
        [1e-9, 2],
        [1e-13, 1e-4],
    ),
    "a start far beyond the solution's scale": (
        dict(fun=lambda x: np.log(x[0] / 1e-6) ** 2, x0=1e3, bounds=[(1e-12, None)]),
        [1e-6],
        1e-10,
    ),
    "a large constant in the objective": (
        dict(fun=lambda x: 1e8 + (x[0] - 1) ** 2 + (x[1] - 2) ** 2, x0=[0, 0]),
        [1, 2],
        1e-3,
    ),
    "a solution beyond 1e20": (
        dict(fun=lambda x: 1e10 * x[0] * (x[0] / 1e21 - 2), x0=1e18),
        [1e21],
        1e16,
    ),
    "bounds of 1e10 for none": (
        dict(fun=rosen, x0=[0, 0], bounds=[(-1e10, 1e10)] * 2),
        [1, 1],
        1e-4,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:overflow")
def test_units_do_not_change_the_answer(name):
    keywords, solution, error = CASES[name]
    result = minimize(**keywords)
    assert result.success and (np.abs(result.x - solution) <= error).all()


def convex_problem(seed, derivatives):
    """Build the KKT conditions around a chosen x, then hide it behind random units."""
    random = np.random.default_rng(seed)
    n, m = random.integers(1, 7), random.integers(1, 5)
    solution, root = random.uniform(-2, 2, n), random.standard_normal((n, n))
    hessian, rows = root @ root.T + 0.1 * np.eye(n), random.standard_normal((m, n))
    bends, y = random.uniform(0, 1, m), random.uniform(0.1, 2, m) * (random.random(m) < 0.6)
    rows *= -np.sign(rows.sum(axis=1))[:, None]  # Then solution + t·1 is strictly feasible.
    z = random.uniform(0.1, 2, n) * (random.random(n) < 0.3)
    slope, slack = z - rows.T @ y, np.where(y > 0, 0, random.uniform(0.1, 2, m))
    lower = np.where(z > 0, solution, np.where(random.random(n) < 0.5, solution - 3, -np.inf))
    start = np.where(random.random(n) < 0.3, 0, solution + random.uniform(-2, 2, n))
    D, R = 10 ** random.uniform(-6, 6, n), 10 ** random.uniform(-6, 6, m)
    F = 10 ** random.uniform(-9, 9)

    def at(function):
        return lambda v: function(D * v - solution)

    gradient = at(lambda e: F * D * (slope + hessian @ e + e**3))
    jacobian = at(lambda e: R[:, None] * (rows + 2 * np.outer(bends, e)) * D)
    problem = Problem(
        at(lambda e: F * (slope @ e + e @ hessian @ e / 2 + (e**4).sum() / 4)),
        start / D,
        gradient=gradient if derivatives else None,
        constraints=at(lambda e: R * (rows @ e + bends * (e @ e) - slack)),
        jacobian=jacobian if derivatives else None,
        cu=0,
        xl=lower / D,
    )
    return problem, D, solution


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.booleans())
def test_a_convex_problem_in_random_units_gives_its_solution_or_no_success(seed, derivatives):
    problem, units, solution = convex_problem(seed, derivatives)
    result = psqp.solve(problem)
    assert result.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
    assert result.success and np.abs(units * result.x - solution).max() < 1e-3


@pytest.mark.parametrize("derivatives", [False, True])
def test_nearly_all_convex_problems_in_random_units_are_solved(derivatives):
    results = [psqp.solve(convex_problem(seed, derivatives)[0]) for seed in range(40)]
    assert sum(result.success for result in results) >= 38


def poisson_control(k, weight):
    """min ‖y − target‖² + 1e-4·‖u‖² for −Δy = u on a k×k grid, whose solution has one mode."""
    h, line = 1 / (k + 1), sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(k, k))
    wave = np.sin(np.pi * h * np.arange(1, k + 1))
    rows = sp.hstack([sp.kronsum(line, line), -h * h * sp.eye_array(k * k)]).tocsr()
    target = np.append(np.outer(wave, wave), np.zeros(k * k))
    weights = weight * h * h * np.repeat([1, 1e-4], k * k)
    problem = Problem(
        lambda x: weights @ (x - target) ** 2,
        np.zeros(2 * k * k),
        gradient=lambda x: 2 * weights * (x - target),
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        cl=0,
        cu=0,
    )
    cost = 1e-4 * (8 * np.sin(np.pi * h / 2) ** 2 / h**2) ** 2
    return problem, weight / 4 * cost / (1 + cost)


def test_a_fine_grid_with_a_small_objective():
    problem, least = poisson_control(40, 0.01)
    result = psqp.solve(problem)
    assert result.success and result.fun == pytest.approx(least, rel=1e-5)


def test_results_callbacks_and_histories_are_in_the_users_units():
    seen, keywords = [], CASES["large variables in a row of large terms"][0]
    result = minimize(**keywords, callback=lambda x: seen.append(x))
    assert [row.fun for row in result.history[1 : len(seen) + 1]] == [
        keywords["fun"](x) for x in seen
    ]
    assert result.multipliers == pytest.approx([4e-7], rel=1e-5)
    assert_allclose(result.jac, [-4e-7, -4e-7], rtol=1e-5)


@pytest.mark.parametrize("x_scale", [MIXED, list(MIXED), "jac", None])
def test_the_user_can_give_the_scales(x_scale):
    result = minimize(lambda x: rosen(x / MIXED), [0, 0], options={"x_scale": x_scale})
    assert result.success
    assert_allclose(result.x, MIXED, rtol=1e-4)
    if np.ndim(x_scale):
        assert_allclose(result.memory.variable_scales, MIXED)


def test_scaling_can_be_turned_off_and_the_stopping_test_stays():
    result = minimize(lambda x: 1e-9 * rosen(x), [-1.2, 1], options={"x_scale": "off"})
    assert result.memory.objective_scale == 1 and (result.memory.variable_scales == 1).all()
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("x_scale", [0, [1, -1], [1, 2, 3], "Auto", np.nan])
def test_bad_scales_are_refused_by_name(x_scale):
    with pytest.raises(ValueError, match="x_scale"):
        minimize(rosen, [0, 0], options={"x_scale": x_scale})


def test_a_tolerance_that_the_user_set_holds_in_the_users_units():
    # Doubles near 1e13 lie 0.002 apart, and the square root of 2e26 is none of them.
    row = equation(lambda x: 1e-10 * (x[0] ** 2 - 2e26) + 0.3)
    keywords = dict(fun=lambda x: (x[1] - 1) ** 2, x0=[1e13, 0], constraints=row)
    unset = minimize(**keywords)
    assert unset.success and unset.x == pytest.approx([2**0.5 * 1e13, 1], rel=1e-6)
    for options in ({"feasibility_tol": 1e-7}, Options(feasibility_tol=1e-7)):
        result = minimize(**keywords, options=options)
        assert result.status == Status.STALLED and "feasibility_tol" in result.message
        assert result.x == pytest.approx(unset.x, rel=1e-6)


def test_a_tight_scipy_tolerance_is_pursued_while_progress_lasts():
    keywords = dict(fun=lambda x: 1e-3 * (x[0] - 1) ** 4, jac=lambda x: 4e-3 * (x - 1) ** 3, x0=3.3)
    plain, tight = minimize(**keywords), minimize(**keywords, tol=1e-20)
    assert plain.success and tight.success and tight.nit > plain.nit + 10
    assert tight.x == pytest.approx([1], abs=1e-5)


def test_a_limit_is_no_success():
    for maxiter in range(1, 12):
        result = minimize(lambda x: 1e-12 * rosen(x), [-1.2, 1], options={"maxiter": maxiter})
        assert result.status == Status.ITERATION_LIMIT


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_infeasible_and_unbounded_are_found_in_any_units(size):
    apart = [at_least_zero(lambda x: size * (x[0] - 2)), at_least_zero(lambda x: size * (1 - x[0]))]
    assert minimize(lambda x: x @ x, [0.0], constraints=apart).status == Status.INFEASIBLE
    assert minimize(lambda x: size * x[0], [1 / size]).status == Status.UNBOUNDED


def test_a_success_explains_an_optimality_that_only_the_units_make_large():
    """Rounding leaves 1e-3 in the slope of a variable whose unit is 1e-13."""

    def solve(unit):
        rows = equation(lambda x: [x[0] - (x[1] / unit) ** 2 - x[2] ** 2, x[1] / unit + x[2] - 3])
        rows["jac"] = lambda x: [[1, -2 * x[1] / unit**2, -2 * x[2]], [0, 1 / unit, 1]]
        return minimize(lambda x: x[0], [1, unit, 1], jac=lambda x: [1, 0, 0], constraints=rows)

    plain, tiny = solve(1.0), solve(1e-13)
    assert plain.success and tiny.success
    assert_allclose([plain.fun, tiny.fun], 4.5, rtol=1e-6)
    assert "your units" not in plain.message
    assert tiny.optimality > 1e-4 and "your units" in tiny.message
