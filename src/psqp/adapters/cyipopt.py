"""Problem objects written for `cyipopt.Problem`."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psqp.adapters.triplets import Triplets
from psqp.evaluation import arguments
from psqp.problem import Problem
from subsolvers.linalg.matrices import Array

IPOPTS_INFINITY = 1e19


class CyIpoptEvaluationError(ArithmeticError):
    """A callback raises this where its function is undefined. The solver tries a shorter step."""


def from_cyipopt(
    problem_obj: Any,
    x0: ArrayLike,
    *,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    cl: ArrayLike | None = None,
    cu: ArrayLike | None = None,
) -> Problem:
    """Wrap an object with cyipopt's callbacks. cyipopt itself need not be installed.

    The arguments are those of `cyipopt.Problem` and of its `solve`: `cl` or `cu` has an entry for
    each constraint, and as for Ipopt, a limit from 1e19 on means none. Missing first derivatives
    come from differences, and `intermediate` is not called. The multipliers have Ipopt's signs,
    with z = mult_x_U − mult_x_L.
    """
    problem = problem_of(problem_obj, x0, lb, ub, cl, cu)
    xl, xu = _read_limits(("lb", "ub"), problem.xl, problem.xu, np.size(problem.x0))
    if problem.constraints is None:
        return replace(problem, xl=xl, xu=xu)
    cl, cu = _read_limits(("cl", "cu"), problem.cl, problem.cu, _rows(problem.cl, problem.cu))
    return replace(problem, xl=xl, xu=xu, cl=cl, cu=cu)


def opened_limits(
    lower: ArrayLike, upper: ArrayLike, lowest: float, highest: float
) -> tuple[Array, Array]:
    """Make the limits from `lowest` and `highest` on infinite. As in Ipopt, equations stay."""
    low, high = np.asarray(lower, float), np.asarray(upper, float)
    return (
        np.where((low <= lowest) & (low < high), -np.inf, low),
        np.where((high >= highest) & (low < high), np.inf, high),
    )


def problem_of(problem_obj: Any, x0: Any, lb: Any, ub: Any, cl: Any, cu: Any) -> Problem:
    """Return the problem with its limits as they are given."""
    x0, lb, ub, cl, cu = map(_flat, (x0, lb, ub, cl, cu))
    n = len(arguments.point("x0", x0))
    m = _rows(cl, cu)
    arguments.function("problem_obj.objective", getattr(problem_obj, "objective", None))
    parts: dict[str, Any] = {"gradient": _callback(problem_obj, "gradient", n)}
    if m:
        arguments.function("problem_obj.constraints", getattr(problem_obj, "constraints", None))
        places = _structure(problem_obj, "jacobianstructure")
        parts |= {"constraints": _callback(problem_obj, "constraints", m), "cl": cl, "cu": cu}
        if jacobian := _callback(problem_obj, "jacobian", len(places[0]) if places else m * n):
            first = Triplets("problem_obj.jacobian", places or np.indices((m, n)), (m, n))
            parts["jacobian"] = partial(_matrix, first, jacobian)
        elif places:
            pattern = Triplets("problem_obj.jacobian", places, (m, n))
            parts["jacobian_sparsity"] = pattern(np.ones(len(places[0])))
    elif cl is None and cu is None and _has_rows(problem_obj, x0, lb, ub):
        raise ValueError("problem_obj.constraints: expected limits in cl or cu, got None for both")
    if getattr(problem_obj, "hessian", None) is not None:
        places = _structure(problem_obj, "hessianstructure") or np.tril_indices(n)
        hessian: Any = _callback(problem_obj, "hessian", len(places[0]))
        second = Triplets("problem_obj.hessian", places, (n, n), mirror=True)
        parts["hessian"] = partial(_matrix, second, hessian)
    return Problem(_callback(problem_obj, "objective", 1), x0, xl=lb, xu=ub, **parts)


def _read_limits(names: tuple[str, str], lower: Any, upper: Any, size: int) -> tuple[Array, Array]:
    checked = arguments.limits(names, lower, upper, size)
    return opened_limits(*checked, -IPOPTS_INFINITY, IPOPTS_INFINITY)


def _rows(cl: Any, cu: Any) -> int:
    return max(0 if limit is None else np.size(limit) for limit in (cl, cu))


def _has_rows(problem_obj: Any, x0: ArrayLike, lb: Any, ub: Any) -> bool:
    """Tell forgotten limits from the empty `constraints` method of an unconstrained model."""
    if getattr(problem_obj, "constraints", None) is None:
        return False
    start = arguments.point("x0", x0)
    values = problem_obj.constraints(
        start.clip(*arguments.limits(("lb", "ub"), lb, ub, len(start)))
    )
    return values is not None and np.size(values) > 0


def _structure(problem_obj: Any, name: str) -> tuple[Any, Any] | None:
    method = getattr(problem_obj, name, None)
    if method is None:
        return None
    rows, columns = method()
    return np.ravel(rows), np.ravel(columns)


def _callback(problem_obj: Any, name: str, size: int) -> Callable[..., Any] | None:
    method = getattr(problem_obj, name, None)
    return None if method is None else partial(_call, method, size)


def _call(method: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """Call the method, with cyipopt's way to refuse a point turned into ours, NaN."""
    try:
        return _flat(method(*arguments))
    except evaluation_errors():
        return np.full(size, np.nan)


def evaluation_errors() -> tuple[type[Exception], ...]:
    """Return our class, and cyipopt's own if that is loaded."""
    ours = CyIpoptEvaluationError
    return ours, getattr(sys.modules.get("cyipopt"), ours.__name__, ours)


def _matrix(build: Triplets, values: Callable[..., Any], *arguments: Any) -> Any:
    return build(values(*arguments))


def _flat(value: Any) -> Any:
    """cyipopt reads an array of any shape row by row. What is no array is left to the checks."""
    try:
        return np.ravel(value) if np.ndim(value) > 1 else value
    except ValueError:  # Entries of different lengths.
        return value
