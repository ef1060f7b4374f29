"""A CVXPY problem as the user wrote it, of which CVXPY passes only part to a nonlinear solver."""

from typing import Any

import numpy as np
import scipy.sparse
from cvxpy import Constant, Expression
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from psqp.plugins.outcomes import Rows
from psqp.plugins.settings import Settings
from subsolvers.linalg.matrices import Array

_REFUSED = "integer", "boolean", "symmetric", "PSD", "NSD", "complex", "imag", "hermitian"
_SMOOTH = Equality, Inequality, NonNeg, NonPos, Zero


def refuse_what_is_not_smooth(problem: Any) -> None:
    """Raise ValueError for the first variable or constraint that psqp cannot honour."""
    for variable in problem.variables():
        for attribute in _REFUSED:
            if variable.attributes[attribute]:  # True, or the indices that it holds for
                raise ValueError(
                    f"variable {variable.name()}: psqp cannot honour {attribute}. It takes real, "
                    "continuous variables with bounds, signs or a pattern"
                )
    for constraint in problem.constraints:
        if not isinstance(constraint, _SMOOTH):
            raise ValueError(
                f"constraint {constraint}: psqp cannot honour {type(constraint).__name__}. State "
                "it with ==, <= or >="
            )


def as_comparison(constraint: Any) -> Any:
    """Return it as == or <=, which are all that CVXPY passes on, with the same dual."""
    if isinstance(constraint, Zero):
        return Equality(constraint.expr, Constant(0), constraint.id)
    if isinstance(constraint, NonPos):
        return Inequality(constraint.expr, Constant(0), constraint.id)
    if isinstance(constraint, NonNeg):
        return Inequality(Constant(0), constraint.expr, constraint.id)
    return constraint


def bounds_of(variable: Any) -> Array:
    """Return the lower bounds above the upper ones, also where a parameter gives them."""
    lower, upper = (_flat(side, variable.shape) for side in variable.get_bounds())
    low, high = variable.attributes["bounds"] or (None, None)
    if isinstance(low, Expression):
        lower = np.maximum(lower, _flat(low.value, variable.shape))
    if isinstance(high, Expression):
        upper = np.minimum(upper, _flat(high.value, variable.shape))
    return np.array([lower, upper])


def rows_of(problem: Any, settings: Settings) -> Rows:
    """Return the constraints, and the bounds, at the values that the variables hold."""
    values, limits, parts = [], [], []
    with np.errstate(all="ignore"):
        for constraint in problem.constraints:
            comparison = as_comparison(constraint)
            left, right = (_flat(side.value, comparison.shape) for side in comparison.args)
            lower = right if isinstance(comparison, Equality) else np.full_like(right, -np.inf)
            values.append(left)
            limits.append(np.array([lower, right]))
            parts += [constraint] * len(left)
    for variable in problem.variables():
        values.append(_flat(variable.value, variable.shape))
        limits.append(settings.limits(*bounds_of(variable)))
        parts += [variable] * variable.size
    return Rows(np.hstack(values), np.hstack(limits), lambda k: str(parts[k]))


def _flat(value: Any, shape: tuple[int, ...]) -> Array:
    dense = value.toarray() if scipy.sparse.issparse(value) else value
    return np.broadcast_to(np.asarray(dense, float), shape).ravel(order="F")
