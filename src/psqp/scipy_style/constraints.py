"""SciPy's forms of bounds and constraints."""

import reprlib
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from psqp.evaluation import arguments
from psqp.evaluation.functions import Function, Names
from subsolvers.linalg.matrices import Array

_KEYS = ("type", "fun", "jac", "hess", "args")
_UPPER_LIMITS = {"eq": 0.0, "ineq": np.inf}


class Constraint(NamedTuple):
    """A block of rows, and `hess(x, v)`, their Hessians weighted by v, as the user gave it."""

    block: Function
    hess_name: str
    hess: Any = None


def with_args(function: Any, args: tuple[Any, ...]) -> Any:
    """Append `args` to every call. What is not a function, a scheme for one, passes through."""
    if not args or not callable(function):
        return function
    return partial(_with_trailing, function, args)


def _with_trailing(function: Callable[..., Any], args: tuple[Any, ...], *leading: Any) -> Any:
    return function(*leading, *args)


def read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """Accept `Bounds`, a (min, max) pair for each variable, one pair for all, or None."""
    if isinstance(bounds, Bounds):
        return _bounds(("bounds.lb", "bounds.ub"), bounds.lb, bounds.ub, n)
    try:
        pairs = [] if bounds is None else list(bounds)
        lower, upper = [low for low, _ in pairs], [high for _, high in pairs]
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds: expected Bounds or a sequence of (min, max) pairs, got {reprlib.repr(bounds)}"
        ) from None
    if len(pairs) not in (0, 1, n):
        raise ValueError(f"bounds: expected {n} pairs, one for each variable, got {len(pairs)}")
    return _bounds(("bounds (min)", "bounds (max)"), lower or None, upper or None, n)


def _bounds(names: tuple[str, str], lower: Any, upper: Any, n: int) -> tuple[Array, Array]:
    """As in SLSQP, NaN means no bound, since pandas and NumPy make it of None."""
    sides = [lower, upper]
    for index, absent in enumerate((-np.inf, np.inf)):
        side = sides[index]
        if side is None:
            continue
        if isinstance(side, np.ndarray) and side.dtype.kind == "O":
            side = side.ravel().tolist()
        if isinstance(side, list):
            side = [absent if entry is None else entry for entry in side]
        side = sides[index] = arguments.real_array(names[index], side)
        if (missing := np.isnan(side)).any():
            message = f"{names[index]}: NaN at index {missing.argmax()} is taken as no bound"
            _warn(message)
            side[missing] = absent
    return arguments.limits(names, sides[0], sides[1], n)


def read_constraints(constraints: Any, n: int, scheme: str | None) -> list[Constraint]:
    """Accept one constraint or several. As in SLSQP, a dict without `jac` takes `scheme`."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        named = [("constraints", constraints)]
    else:
        named = [(f"constraints[{index}]", each) for index, each in enumerate(constraints)]
    read = []
    for name, constraint in named:
        if isinstance(constraint, LinearConstraint):
            read.append(_linear(name, constraint, n))
        elif isinstance(constraint, Bounds):  # differential_evolution takes and passes these.
            rows = LinearConstraint(scipy.sparse.eye_array(n), constraint.lb, constraint.ub)
            read.append(_linear(name, rows, n))
        elif isinstance(constraint, NonlinearConstraint):
            read.append(_nonlinear(name, constraint))
        elif isinstance(constraint, Mapping):
            read.append(_dictionary(name, constraint, scheme))
        else:
            raise TypeError(
                f"{name}: expected a dict, LinearConstraint or NonlinearConstraint, "
                f"got {reprlib.repr(constraint)}"
            )
    if not all(constraint.block.linear for constraint in read):
        for name, constraint in named:
            if np.any(getattr(constraint, "keep_feasible", False)):
                message = f"{name}.keep_feasible is ignored beside nonlinear constraints"
                _warn(message)
    return read


def _linear(name: str, constraint: LinearConstraint, n: int) -> Constraint:
    if scipy.sparse.issparse(constraint.A):
        matrix = scipy.sparse.csr_array(constraint.A)
        entries = matrix.data
    else:
        matrix = entries = np.asarray(constraint.A)
    if matrix.shape[1] != n:
        raise ValueError(f"{name}.A: expected {n} columns, got shape {matrix.shape}")
    if not np.isfinite(entries).all():
        raise ValueError(f"{name}.A: expected finite numbers, got NaN or inf")
    names = Names(f"{name}.A", f"{name}.A", f"{name}.lb", f"{name}.ub")
    block = Function(names, matrix.dot, lambda _: matrix, constraint.lb, constraint.ub, linear=True)
    return Constraint(block, name)


def _nonlinear(name: str, constraint: NonlinearConstraint) -> Constraint:
    parts = ("fun", "jac", "lb", "ub", "finite_diff_jac_sparsity")
    block = Function(
        Names(*(f"{name}.{part}" for part in parts)),
        *(getattr(constraint, part) for part in parts),
    )
    if constraint.finite_diff_rel_step is not None:
        block.step = arguments.steps(
            f"{name}.finite_diff_rel_step", constraint.finite_diff_rel_step
        )
    return Constraint(block, f"{name}.hess", constraint.hess)


def _dictionary(name: str, constraint: Mapping[str, Any], scheme: str | None) -> Constraint:
    for key in constraint:
        # SciPy ignores other keys, and scripts keep labels in them. A near miss deserves a word.
        meant = [known for known in _KEYS if str(key).lower().startswith(known[:3])]
        if meant and meant[0] not in constraint:
            message = f"{name}: the key {key!r} is ignored. Did you mean {meant[0]!r}?"
            _warn(message)
    kind = constraint.get("type")
    if not isinstance(kind, str) or kind.lower() not in _UPPER_LIMITS:
        raise ValueError(f"{name}['type']: expected 'eq' or 'ineq', got {kind!r}")
    names = Names(f"{name}['fun']", f"{name}['jac']", sparsity="a NonlinearConstraint's sparsity")
    arguments.function(names.function, constraint.get("fun"))
    args = constraint.get("args", ())
    args = tuple(args) if np.iterable(args) else (args,)
    jac = constraint.get("jac")
    block = Function(
        names,
        partial(_flattened, constraint["fun"], args),
        scheme if jac is None else with_args(jac, args),
        0.0,
        _UPPER_LIMITS[kind.lower()],
    )
    return Constraint(block, f"{name}['hess']", with_args(constraint.get("hess"), args))


def _flattened(function: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Any:
    """SLSQP lets a constraint return an array of any shape."""
    values = function(x, *args)
    return values.ravel() if type(values) is np.ndarray else values


def _warn(message: str) -> None:
    """Point at the first caller outside psqp."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("psqp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OptimizeWarning, stacklevel=level)
