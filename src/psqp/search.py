"""The Armijo search on the merit function φ = ρf + violation."""

import math
from typing import NamedTuple

import numpy as np

from psqp.directions import Direction, Directions
from psqp.point import EPSILON, Point, differentiate
from psqp.state import State
from subsolvers.compiled import kernel
from subsolvers.matrices import Array
from subsolvers.model import largest

_ARMIJO = 1e-4
_MAX_TRIALS = 30
# No model is trusted for a step this many times longer than x, nor a trial point whose violation
# is this many times the current one (plus one): φ may be unbounded below out there.
_LONGEST_STEP, _VIOLATION_GROWTH = 10.0, 10.0


class Accepted(NamedTuple):
    point: Point
    length: float


def search(
    state: State, direction: Direction, directions: Directions, safeguards: bool
) -> Accepted | None:
    """Backtrack along x + αd + α²e, where e corrects a full step that the rows' curvature spoils.

    A point where a value or a derivative is not finite is rejected like any other.
    Returns None if no step gives a decrease.
    """
    evaluator, model, scaling, x = state.evaluator, state.model, state.scaling, state.point.x
    step, weight = direction.step, state.rho * scaling.objective
    merit = state.rho * model.f + model.violation
    noise = 10 * (EPSILON * state.rho * abs(model.f) + model.noise)
    size = largest(step)
    if not (direction.decrease > -noise and size > 0.0):
        return None
    length, ceiling, correction = 1.0, math.inf, None
    if safeguards and not (state.restoring and evaluator.linear):
        length = min(1.0, _LONGEST_STEP * model.x_size / size)
        ceiling = _VIOLATION_GROWTH * (model.violation + math.sqrt(evaluator.m))
    for _ in range(_MAX_TRIALS):
        move = step if correction is None else step + length * correction
        trial = np.empty(len(x))
        if not _advance(x, move, length, evaluator.xl, evaluator.xu, trial):
            return None
        f, c = evaluator.values(trial)
        violation = scaling.violation(c)
        change, expected = weight * f + violation - merit, length * direction.decrease
        finite = math.isfinite(change)
        if finite and change <= noise - _ARMIJO * expected and violation <= ceiling:
            point = differentiate(evaluator, trial, f, c)
            if point is not None:
                return Accepted(point, length)
        elif (
            safeguards
            and finite
            and length == 1.0
            and correction is None
            and violation - direction.estimate.violation > 0.5 * change
            and not evaluator.linear
        ):
            correction = directions.correct(state, direction, c)
            if 0.0 < largest(correction) <= 1.0 * size:
                continue
            correction = None
        if expected < 0.01 * noise:
            return None
        # The minimiser of the parabola through the two values and the first slope.
        parabola = 0.5 * expected / (change + expected) if finite and change > 0.0 else 0.5
        length *= min(max(parabola, 0.1), 0.5) if safeguards else 0.5
    return None


@kernel
def _advance(x: Array, step: Array, length: float, lower: Array, upper: Array, out: Array) -> bool:
    """out = x + length·step inside the bounds; False if that is x itself."""
    moved = False
    for j in range(len(x)):
        out[j] = min(max(x[j] + length * step[j], lower[j]), upper[j])
        moved |= out[j] != x[j]
    return moved
