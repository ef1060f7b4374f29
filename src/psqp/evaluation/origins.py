"""Where each variable's origin lies, as the functions see it.

The magnitude of a date or a map coordinate says nothing about its size, but the derivatives do. One
that contains a power of x − o changes by about its own value over the distance from x to o. So a
derivative over its rate of change gives that distance, in any units and for any origin.
"""

import numpy as np

from psqp.evaluation.derivatives import MOST_MEASURED
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point, evaluate
from subsolvers.linalg.matrices import Array

# An origin is far if the variable's magnitude is this many times its distance from that origin.
_FAR = 30.0
# The step over which given derivatives are compared, as a share of the magnitude.
_STEP = 1e-8
# Differenced derivatives are less accurate, and need this longer step.
_DIFFERENCED_STEP = 1e-5
# A distance of fewer steps than this is not resolved, and counts as zero.
_RESOLVED = 10.0
# A derivative counts as constant if it would not double over this many magnitudes.
_CONSTANT = 100.0


def far_origins(evaluator: Evaluator, point: Point) -> Array:
    """Return each variable's origin where that is far from zero, and zero elsewhere.

    This takes one evaluation of the derivatives for each variable. A variable that enters linearly
    has no origin of its own. If most others have a far one, its present value becomes its origin.
    """
    if evaluator.n > MOST_MEASURED:
        return np.zeros(evaluator.n)
    x, share = point.x, _DIFFERENCED_STEP if evaluator.uses_differences else _STEP
    steps = share * np.copysign(x, (evaluator.xu - x > x - evaluator.xl) - 0.5)
    moved, distances = np.clip(x + steps, evaluator.xl, evaluator.xu), np.full(len(x), np.nan)
    # The point's own differences may have had other steps, and so other errors.
    base = evaluate(evaluator, np.nextafter(x, moved)) or point
    for j in np.flatnonzero(moved != x):
        evaluator.check_time()
        other = evaluate(evaluator, np.where(np.arange(len(x)) == j, moved, x)) or base
        distances[j] = _distance(base, other, moved[j] - x[j], _CONSTANT * abs(x[j]))
    far, linear = _FAR * np.abs(distances) < np.abs(x), np.isnan(distances)
    far |= linear & (2 * far.sum() > (~linear).sum())
    return far * (x - np.where(np.abs(distances) > _RESOLVED * np.abs(steps), distances, 0.0))


def _distance(point: Point, other: Point, step: float, longest: float) -> float:
    """Return the median of the derivatives over their rates of change, or NaN if none changes."""
    # Complex entries put both Jacobians into one pattern.
    rows = (point.entries.to_scipy() + 1j * other.entries.to_scipy()).data
    slopes = np.append(point.gradient, rows.real)
    rates = (np.append(other.gradient, rows.imag) - slopes) / step
    varies = np.abs(slopes) < longest * np.abs(rates)
    distances = np.append(slopes[varies] / rates[varies], np.nan)
    return float(distances[np.abs(distances).argsort()[varies.sum() // 2]])
