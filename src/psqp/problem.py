"""The statement of a nonlinear program."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Problem:
    """min f(x) subject to cl ≤ c(x) ≤ cu and xl ≤ x ≤ xu.

    Attributes:
        objective: f(x), or None to look for a feasible point.
        x0: The start, shape (n,). It is moved into the bounds.
        gradient: ∇f(x); True if `objective` returns (f, ∇f); or a difference scheme, "2-point"
            (also None), "3-point" or "cs".
        constraints: c(x), shape (m,), or None.
        jacobian: J(x), shape (m, n), as an array, a sparse matrix or a `LinearOperator`; or a
            difference scheme.
        cl, cu: The limits of c. None or ±inf means no limit; a scalar serves every row.
        xl, xu: The bounds of x, likewise. No function is called outside them, except to find the
            part of a fixed variable in a conflict.
        hessian: `hessian(x, y, weight)`, the whole symmetric matrix weight·∇²f + Σ y_i·∇²c_i.
        jacobian_sparsity: The pattern of J, which makes differences cheap on large problems.
        linear: True if c is affine. J is then evaluated once, and the iterates stay feasible.
        maximize: True to maximise f. The result's `fun` and `jac` are f's, and its multipliers
            those of minimising −f.
        variable_names, constraint_names: What messages and the summary call them.
    """

    objective: Callable[..., Any] | None
    x0: ArrayLike
    _: KW_ONLY
    gradient: Callable[..., Any] | bool | str | None = None
    constraints: Callable[..., Any] | None = None
    jacobian: Callable[..., Any] | str | None = None
    cl: ArrayLike | None = None
    cu: ArrayLike | None = None
    xl: ArrayLike | None = None
    xu: ArrayLike | None = None
    hessian: Callable[..., Any] | None = None
    jacobian_sparsity: Any = None
    linear: bool = False
    maximize: bool = False
    variable_names: Sequence[str] | None = field(default=None, repr=False)
    constraint_names: Sequence[str] | None = field(default=None, repr=False)


def as_minimisation(problem: Problem) -> Problem:
    """Return `problem` itself if it minimises f, and else the problem of minimising −f."""
    if not problem.maximize:
        return problem
    parts: dict[str, Any] = {"maximize": False}
    for name in ("objective", "gradient"):
        if callable(function := getattr(problem, name)):
            parts[name] = partial(_negated, function)
    if callable(problem.hessian):
        parts["hessian"] = partial(_with_negated_weight, problem.hessian)
    return replace(problem, **parts)


def _negated(function: Callable[..., Any], x: Any) -> Any:
    returned = function(x)
    try:
        if isinstance(returned, tuple | list):  # It may be a value with its gradient.
            return type(returned)(map(np.negative, returned))
        return np.negative(returned)
    except TypeError:  # The evaluator refuses it, and names the function.
        return returned


def _with_negated_weight(hessian: Callable[..., Any], x: Any, y: Any, weight: float) -> Any:
    return hessian(x, y, -weight)
