"""The derivatives of a solution by a problem's parameters, from one factor of the KKT matrix."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from psqp.analysis.kkt import Kkt, Limits, as_sparse, sizes_of
from psqp.analysis.second_derivatives import central, lagrangian_hessian
from psqp.evaluation import arguments
from psqp.evaluation.point import evaluate
from psqp.problem import Problem
from psqp.result import Result
from subsolvers.linalg.matrices import Array

# A parameter's relative step. It is long, since the derivatives may be differences themselves.
_STEP = 1e-4
# A result with a larger relative error is not one of this problem.
_SOLVED = 1e-3
# The relative error of a differenced Hessian: of given gradients, and of differenced ones.
_ERRORS = 1e-10, 1e-6
_DEGENERATE = (
    "The active set is degenerate: {} holds without a multiplier. The solution has a kink there, "
    "and these are its derivatives on the side that leaves the limit."
)
_SINGULAR = (
    "The KKT matrix is singular: the active constraints are dependent, or the solution is not "
    "unique. Only the derivatives of fun are sure to be unique."
)


def sensitivity(make_problem: Callable[[Any], Problem], p: ArrayLike, result: Result) -> Any:
    """Return the derivatives of `x`, `fun`, `multipliers` and `bound_multipliers` by p.

    Each has the shape of the result's field followed by that of p. They hold while the active set
    stays the same. Parameters may enter the functions and the limits alike.

    Args:
        make_problem: Gives the `Problem` for a p. It is called twice more for each parameter.
        p: The parameters: a number or an array.
        result: The solution of `make_problem(p)`.
    """
    arguments.function("make_problem", make_problem)
    shape = arguments.real_array("p", p).shape
    centre = arguments.point("p", np.ravel(p))
    if not isinstance(result, Result):
        raise TypeError(f"result: expected a result of psqp, got {type(result).__name__}")
    if not result.success:
        _warn(f"The result is no solution, so its derivatives may mean nothing. {result.message}")
    x, y, z = result.x, result.multipliers, result.bound_multipliers

    def make(values: Array) -> Problem:
        problem = make_problem(values.reshape(shape).copy() if shape else float(values[0]))
        if not isinstance(problem, Problem):
            raise TypeError(f"make_problem: expected a psqp.Problem, got {type(problem).__name__}")
        if np.size(problem.x0) != len(x):
            raise ValueError(f"result: expected {np.size(problem.x0)} variables, got {len(x)}")
        return problem

    problem, n, sizes = make(centre), len(x), sizes_of(result)
    evaluator = central(replace(problem, x0=x), sizes)
    if evaluator.m != len(y):
        raise ValueError(f"result: expected {evaluator.m} constraint rows, got {len(y)}")
    if (point := evaluate(evaluator, evaluator.x0)) is None:
        raise ValueError("result: expected a point where the functions are finite")
    J, H = as_sparse(point.jacobian), lagrangian_hessian(problem, evaluator, point, y, sizes)
    values, forces = np.append(x, point.c), np.abs(point.gradient) + abs(H) @ sizes
    slope, outside = point.gradient + y @ J + z, np.abs(values - values.clip(*evaluator.limits))
    stationary = np.abs(slope) @ sizes <= _SOLVED * (forces + np.abs(y) @ abs(J)) @ sizes
    feasible = (outside <= _SOLVED * np.maximum(np.append(sizes, abs(J) @ sizes), 1.0)).all()
    if result.success and not (stationary and feasible):
        _warn("The result does not solve make_problem(p), so its derivatives may mean nothing.")
    limits = Limits.at(evaluator.limits, values, np.append(z, y), J, sizes, forces)
    if limits.weak.any():
        first = int(limits.weak.argmax())
        _warn(_DEGENERATE.format(evaluator.statement.limit(first, limits.upper[first])))

    def conditions(values: Array) -> Array:
        return _conditions(make(values), x, y, limits, sizes)

    rates = np.array([_rate(conditions, centre, k) for k in range(len(centre))]).T
    dx, slopes, gaps, df = np.split(rates, [n, 2 * n, 2 * n + len(y)])
    free, held = ~limits.active[:n], limits.active[n:]
    dy = np.zeros(gaps.shape)
    if free.any():
        if not np.isfinite((reduced := H[free][:, free]).data).all():
            raise ValueError("result: expected a point where the second derivatives are finite")
        kkt = Kkt(reduced, J[held][:, free], sizes[free])
        solution = kkt.solve(-np.vstack([slopes[free], gaps[held]]))[0]
        dx[free], dy[held] = np.split(solution, [free.sum()])
    error = 0.0 if problem.hessian else _ERRORS[evaluator.uses_differences]
    if kkt.is_singular(error) if free.any() else held.any():
        _warn(_SINGULAR)
    dz = -(slopes + H[:, free] @ dx[free] + J.T @ dy) * ~free[:, None]
    fun = evaluator.sign * (df[0] + y[held] @ gaps[held])  # the envelope theorem
    found = {"x": dx, "fun": fun, "multipliers": dy, "bound_multipliers": dz}
    return OptimizeResult({name: d.reshape(d.shape[:-1] + shape)[()] for name, d in found.items()})


def _conditions(problem: Problem, x: Array, y: Array, limits: Limits, sizes: Array) -> Array:
    """Move the variables that are at a bound with it. Return x, ∇L, c less its limit, and f."""
    n, box = len(x), arguments.limits(("xl", "xu"), problem.xl, problem.xu, len(x))
    moved = np.where(limits.active[:n], np.where(limits.upper[:n], box[1], box[0]), x)
    evaluator = central(replace(problem, x0=moved), sizes)
    if evaluator.m != len(y):
        raise ValueError(f"make_problem: expected {len(y)} rows for every p, got {evaluator.m}")
    if (point := evaluate(evaluator, evaluator.x0)) is None:
        raise ValueError("make_problem: expected functions that are finite for a p nearby")
    ends = np.where(limits.upper[n:], evaluator.cu, evaluator.cl)
    gaps = point.c - np.where(limits.active[n:], ends, 0.0)
    return np.concatenate([point.x, point.gradient + point.jacobian.rmatvec(y), gaps, [point.f]])


def _rate(function: Callable[[Array], Array], p: Array, k: int) -> Array:
    """Difference by p[k] centrally, or to second order on the one side that has a valid problem."""
    step = np.zeros(len(p))
    step[k] = _STEP * (abs(p[k]) or 1.0)
    found = {}
    for side in (1, -1):
        try:
            found[side] = function(p + side * step)
        except ValueError:
            if side < 0 and not found:
                raise
    if len(found) == 2:
        return np.asarray((found[1] - found[-1]) / (2 * step[k]))
    side, near = found.popitem()
    return np.asarray(
        (4 * near - 3 * function(p) - function(p + 2 * side * step)) / (2 * side * step[k])
    )


def _warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=3)
