"""Kinds of problem that users report against other solvers, through `minimize` with defaults."""

import traceback

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

from psqp import Problem, Status, minimize, solve


def square(x):
    return x @ x


def equation(function):
    return {"type": "eq", "fun": function}


@pytest.mark.parametrize(
    "constraints",
    [
        [equation(lambda x: x[0] + x[1] - 1), {"type": "ineq", "fun": lambda x: x[0] - 2}],
        LinearConstraint([[1, 1], [1, 0]], [1, 2], [1, np.inf]),
    ],
)
def test_infeasible_linear_constraints_end_at_the_least_violation(constraints):
    result = minimize(square, [1, 2], bounds=[(0, None)] * 2, constraints=constraints)
    assert result.status == Status.INFEASIBLE and not result.success
    assert abs(result.x.sum() - 1) + max(2 - result.x[0], 0) == pytest.approx(1, abs=1e-5)


def test_infeasible_nonlinear_constraints():
    curves = equation(lambda x: [x[1] - np.exp(x[0]), x[0] - x[1] ** 2])
    assert minimize(lambda x: 0, [1, 1], constraints=curves).status == Status.INFEASIBLE


def test_a_start_where_the_violation_is_stationary_but_not_least():
    hyperbola = equation(lambda x: 1 + x[0] ** 2 / 9 - x[1] ** 2 / 16)
    result = minimize(square, [0, 0], constraints=hyperbola)
    assert result.success
    assert_allclose(np.abs(result.x), [0, 4], atol=1e-4)


@pytest.mark.parametrize(
    "budget", [equation(lambda x: x.sum() - 5000), LinearConstraint([1, 1], 5000, 5000)]
)
def test_a_small_gradient_with_large_variables(budget):
    result = minimize(
        lambda x: -(0.05 * x[0] ** 0.64 + 0.4 * x[1] ** 0.36),
        [2500, 2500],
        bounds=[(0, 5000)] * 2,
        constraints=budget,
    )
    assert result.success
    assert_allclose(result.x, [3901.69, 1098.31], rtol=1e-3)


def test_the_scale_of_the_start_does_not_loosen_the_stopping_test():
    result = minimize(lambda x: 1 / x, 1e-12, jac=lambda x: -1 / x**2, bounds=[(1e-12, 10)])
    assert result.success
    assert result.x == pytest.approx(10, rel=1e-4)


def test_more_dependent_equalities_than_variables():
    product = equation(lambda x: x[0] * x[1] - 20)
    result = minimize(
        rosen, [0, 0], constraints=[equation(lambda x: x.sum() - 10), product, product]
    )
    assert result.success
    assert_allclose(np.sort(result.x), [5 - 5**0.5, 5 + 5**0.5], atol=1e-5)


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_functions_that_are_undefined_outside_the_bounds(scheme):
    def inside(x):
        assert (x >= 0).all() and (x <= 1).all()
        return x

    result = minimize(
        lambda x: inside(x)[1] ** 2 - x[0] ** 2,
        [0.9, 0.5],
        jac=scheme,
        bounds=[(0, 1)] * 2,
        constraints=NonlinearConstraint(lambda x: np.sqrt(inside(x)[0]) + x[1], 0, 1.5, scheme),
    )
    assert result.success
    assert_allclose(result.x, [1, 0], atol=1e-3)


@pytest.mark.parametrize(("free", "least"), [([], 175), ([1], 150), ([0, 1], 17)])
def test_fixed_variables(free, least):
    bounds = [(-2, 5) if index in free else (5, 5) for index in range(4)]
    start = [-1, 2, 3, 4] if free else [1, 2, 3, 4]
    result = minimize(lambda x: x[0] ** 3 + x[1] ** 2 + x[2] * x[3], start, bounds=bounds)
    assert result.success
    assert result.fun == pytest.approx(least)


def test_a_finite_value_with_an_infinite_derivative():
    result = minimize(
        lambda x: x[0] * np.log(x[0]) if x[0] else 0.0,
        2,
        jac=lambda x: np.log(x) + 1 if x[0] else -np.inf,
        bounds=[(0, 2)],
    )
    assert result.success
    assert result.x == pytest.approx(1 / np.e, abs=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_a_value_that_is_not_finite_shortens_the_step(bad, place):
    def guarded(name, function):
        return lambda x: bad if name == place and x[0] < 0.29 else function(x[0])

    result = minimize(
        guarded("objective", lambda x: 50 * (x - 0.3) ** 2),
        0.5,
        constraints={"type": "ineq", "fun": guarded("constraint", lambda x: 9 - x * x)},
    )
    assert result.success
    assert result.x == pytest.approx(0.3, abs=1e-5)


def test_a_start_that_is_not_finite_is_an_evaluation_error():
    assert minimize(lambda x: np.nan, [1, 2]).status == Status.EVALUATION_ERROR


def test_aliased_arrays():
    buffer, kept = np.empty(2), []

    def gradient(x):
        buffer[:] = rosen_der(x)
        x[:] = 0
        return buffer

    start = np.array([2.0, 2.0])
    result = minimize(rosen, start, jac=gradient, callback=lambda x: kept.append((x, x.copy())))
    assert_allclose(result.x, 1, atol=1e-4)
    assert_array_equal(start, 2)
    assert kept and all(np.array_equal(*pair) for pair in kept)


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt, StopIteration, FloatingPointError])
@pytest.mark.parametrize("good_calls", [0, 1, 7])
def test_an_exception_passes_through_with_its_traceback(kind, good_calls):
    error, calls = kind("mine"), []

    def failing(x):
        if len(calls) == good_calls:
            raise error
        calls.append(x)
        return rosen(x)

    with pytest.raises(kind) as caught:
        minimize(failing, [2, 2])
    assert caught.value is error
    assert traceback.extract_tb(error.__traceback__)[-1].name == "failing"


@pytest.mark.parametrize("kind", [KeyError, StopIteration])
def test_an_exception_from_a_constraint_passes_through(kind):
    def failing(x):
        if x[0] != 2:
            raise kind
        return x[0]

    with pytest.raises(kind):
        minimize(rosen, [2, 2], constraints=[equation(np.sum), equation(failing)])


def test_the_solver_is_reentrant():
    def outer(x):
        return x @ x + minimize(lambda z: (z[0] - 1) ** 2, 0, jac=lambda z: 2 * (z - 1)).fun

    result = minimize(outer, [1, 2])
    assert result.success
    assert_allclose(result.x, 0, atol=1e-5)


def test_an_unbounded_problem_is_named():
    result = minimize(lambda x: -x[0], [0, 0], constraints=equation(lambda x: x[0] - x[1]))
    assert result.status == Status.UNBOUNDED


ORDINARY = {
    "integer x0": {"x0": np.array([3, 4])},
    "tuple x0": {"x0": (3, 4)},
    "float32 x0": {"x0": np.float32([3, 4])},
    "float32 values": {"fun": lambda x: np.float32(x @ x), "jac": lambda x: np.float32(2 * x)},
    "float32 values and differences": {"fun": lambda x: np.float32(x @ x)},
    "a value of shape (1,)": {"fun": lambda x: np.array([x @ x])},
    "a gradient of shape (1, n)": {"jac": lambda x: 2 * x[None]},
    "limits of shape (m, 1)": {
        "constraints": NonlinearConstraint(lambda x: [x.sum(), x[0]], [[2], [0]], [[9], [9]])
    },
    "None for no bound": {"bounds": [(None, None), (0, None)]},
    "inf for no bound": {"bounds": Bounds(-np.inf, np.inf)},
    "1e20 for no bound": {"bounds": [(-1e20, 1e20)] * 2},
    "a lone dict": {"constraints": {"type": "ineq", "fun": lambda x: x.sum() - 2}},
    "maxiter=1e3": {"options": {"maxiter": 1e3}},
} | {
    f"{name} Jacobian": {
        "constraints": NonlinearConstraint(
            np.sum, 2, np.inf, lambda x, name=name: scipy.sparse.coo_array([[1, 1]]).asformat(name)
        )
    }
    for name in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
}
BASE = {"fun": square, "x0": [3, 4], "constraints": NonlinearConstraint(np.sum, 2, np.inf)}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_input_gives_the_clean_result(name):
    result = minimize(**BASE | ORDINARY[name])
    assert result.success
    assert type(result.fun) is float and result.x.dtype == np.float64
    assert_allclose(result.x, [1, 1], atol=1e-3 if "float32 values" in name else 1e-5)


def test_a_scalar_start():
    assert minimize(lambda x: (x - 2) ** 2, 5).x == pytest.approx([2], abs=1e-5)


@pytest.mark.parametrize("subsolver", ["auto", "cd", "irwa", "adal", "al"])
def test_a_jacobian_whose_pattern_changes(subsolver):
    def jacobian(x):
        return scipy.sparse.csr_array(2 * x[None])  # which leaves the zeros out

    result = minimize(
        lambda x: -x.sum(),
        [1, 0, 0],
        constraints=NonlinearConstraint(square, -np.inf, 3, jacobian),
        options={"subsolver": subsolver},
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": np.ones((2, 2))}, r"x0: expected a vector, got shape \(2, 2\)"),
        ({"x0": [1, np.nan]}, "x0: expected finite numbers, got nan at index 1"),
        ({"fun": lambda x: x}, r"fun: expected one number, got shape \(2,\)"),
        ({"jac": lambda x: [1, 2, 3]}, r"jac: expected shape \(2,\), got shape \(3,\)"),
        ({"bounds": [(0, 1)] * 3}, "bounds: expected 2 pairs, one for each variable, got 3"),
        ({"bounds": (0, 1)}, r"bounds: expected Bounds or a sequence .* got \(0, 1\)"),
        ({"bounds": [(0, 1), (3, 2)]}, r"bounds \(min\): .* got 3.0 > 2.0 at index 1"),
        ({"bounds": Bounds([0, np.inf], 1)}, "bounds.lb: expected a number, .* inf at index 1"),
        ({"constraints": [equation(np.sum), square]}, r"constraints\[1\]: expected a dict"),
        ({"constraints": {"type": "<=", "fun": np.sum}}, r"\['type'\]: expected 'eq' or 'ineq'"),
        ({"constraints": [{"type": "eq"}]}, r"constraints\[0\]\['fun'\]: expected a function"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, "constraints.A: expected 2 columns"),
        ({"constraints": LinearConstraint([1, np.nan], 0)}, "constraints.A: expected finite"),
        ({"constraints": NonlinearConstraint(np.sum, 2, 1)}, "constraints.lb: .* 2.0 > 1.0"),
        (
            {"constraints": [NonlinearConstraint(np.sin, 0, [1, 1, 1])]},
            r"constraints\[0\].ub: expected shape \(2,\), got shape \(3,\)",
        ),
        (
            {"constraints": [NonlinearConstraint(np.sin, 0, 1, np.cos)]},
            r"constraints\[0\].jac: expected shape \(2, 2\), got shape \(2,\)",
        ),
        ({"hess": np.eye(2)}, "hess: expected a function"),
        ({"method": "SLSQP"}, "method: psqp.minimize is itself the method"),
        ({"callback": 3}, "callback: expected a function"),
        ({"tol": -1}, "tol: expected a positive"),
        ({"options": {"max_iter": 5}}, "unknown option 'max_iter'. Did you mean 'maxiter'"),
        ({"options": {"hessian": "exact"}}, "needs a function as hess, constraints.hess"),
        ({"options": {"warm_start": [1, 1]}}, "warm_start: expected"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**BASE | changes)


@pytest.mark.parametrize("start", [-3.0, -1.0, 0.0, 1.0])
def test_a_merit_function_that_is_unbounded_below_does_not_lead_away(start):
    problem = Problem(lambda x: -np.exp(x[0]), [start], constraints=np.arctan, cu=1.0)
    result = solve(problem)
    assert result.success and result.x == pytest.approx([np.tan(1.0)])
