"""A second look at a KKT point that may be a saddle.

Steps built from gradients keep every symmetry of the start, and never leave a bound whose
multiplier is zero, so they can end where a move that they cannot see would lower the objective.
And where a row is tangent to a bound, an exploding multiplier can balance any gradient.
"""

import numpy as np

from psqp.evaluation.point import Point, evaluate, nearby
from psqp.sqp.state import State
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array

# Breaking the symmetry of a large problem costs far more than its first solve did.
_MOST_VARIABLES = 200
_MOVE = 0.3  # relative to x
_SAME = 1e-9
_EXPLODED = 1e4  # the leverage of a multiplier that has no finite limit
_NEGLIGIBLE = 1e-6  # of the gradient


def point_to_look_from(state: State, first_x: Array, short_run: bool) -> Point | None:
    """Return a point near the solution if that is degenerate, and not plainly convex, else None."""
    evaluator, point = state.evaluator, state.point
    errors, sizes = state.errors, np.maximum(np.abs(point.x), state.scaling.variables)
    unmoved = evaluator.has_objective and point.x is first_x
    if evaluator.n > _MOST_VARIABLES or evaluator.linear or not (errors.gradient_size or unmoved):
        return None
    if errors.leverage > _EXPLODED:
        downhill = point.x - _MOVE * sizes * np.sign(point.gradient)
        return evaluate(evaluator, np.clip(downhill, evaluator.xl, evaluator.xu))
    if not short_run:
        return None
    y = state.multipliers
    slope = point.gradient + point.jacobian.rmatvec(y)
    negligible = _NEGLIGIBLE * errors.scale
    if not _degenerate(point.x, first_x, slope, sizes, evaluator.xl, evaluator.xu, negligible):
        return None
    other = evaluate(evaluator, nearby(evaluator, point.x, _MOVE, sizes, seed=0))
    if other is None:
        return None
    # Where the Lagrangian's slope grows along every coordinate of the move, assume convexity.
    bends = (other.gradient + other.jacobian.rmatvec(y) - slope) * (other.x - point.x)
    return other if bends.min() < -_NEGLIGIBLE * np.abs(bends).max() else None


@kernel
def _degenerate(
    x: Array, first_x: Array, slope: Array, sizes: Array, xl: Array, xu: Array, negligible: float
) -> bool:
    """Look for a variable without a multiplier that is at a bound, unmoved, or equal to another."""
    for j in range(len(x)):
        if xl[j] < xu[j] and abs(slope[j]) * sizes[j] <= negligible:
            near = _SAME * sizes[j]
            if min(x[j] - xl[j], xu[j] - x[j], abs(x[j] - first_x[j])) <= near:
                return True
            for k in range(j):
                if abs(x[j] - x[k]) <= near and first_x[j] == first_x[k]:
                    return True
    return False
