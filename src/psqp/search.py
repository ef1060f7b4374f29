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
# No model is trusted for a step this many times longer than x.
_LONGEST_STEP = 10.0
# φ may be unbounded below where the violation is this many times its first value (plus √m).
_VIOLATION_GROWTH = 10.0
_RELAXED_STEPS = 10
_OMEGA = 2.0
_FLOOR = 0.0
_SOC = 0.5
_SOCS = 1
_RGROW = 10.0


class Accepted(NamedTuple):
    point: Point
    length: float
    hindered: bool  # the rows' curvature spoilt the full step
    fenced: bool  # a trial point lowered φ, but its violation was too large


class LineSearch:
    def __init__(self, directions: Directions, safeguards: bool) -> None:
        self._directions, self._safeguards = directions, safeguards
        self._scaling: object = None

    def run(self, state: State, direction: Direction) -> Accepted | None:
        """Backtrack along x + αd + α²e, where e corrects a full step that the rows' curvature spoils.

        A point where a value or a derivative is not finite is rejected like any other.
        Returns None if no step gives a decrease.
        """
        evaluator, model, scaling, x = state.evaluator, state.model, state.scaling, state.point.x
        step, weight, safeguards = direction.step, state.rho * scaling.objective, self._safeguards
        merit = state.rho * model.f + model.violation
        noise = 10 * (EPSILON * state.rho * abs(model.f) + model.noise)
        size = largest(step)
        if not (direction.decrease > -noise and size > 0.0):
            return None
        if scaling is not self._scaling:
            self._scaling, self._record, self._since = scaling, (model.f, model.violation), 0
            self._ceiling = _VIOLATION_GROWTH * (model.violation + math.sqrt(evaluator.m))
        if merit < state.rho * self._record[0] + self._record[1]:
            self._record, self._since = (model.f, model.violation), 0
        self._since += 1
        relaxed = safeguards and self._since <= _RELAXED_STEPS and not (state.restoring and not 1)
        length, ceiling, correction, hindered, fenced, socs = 1.0, math.inf, None, False, False, 0
        if safeguards and not (state.restoring and evaluator.linear):
            length = min(1.0, _LONGEST_STEP * model.x_size / size)
            ceiling = max(self._ceiling, model.violation)
        for _ in range(_MAX_TRIALS):
            move = step if correction is None else step + length * correction
            trial = np.empty(len(x))
            if not _advance(x, move, length, evaluator.xl, evaluator.xu, trial):
                return None
            f, c = evaluator.values(trial)
            violation = scaling.violation(c)
            change, expected = weight * f + violation - merit, length * direction.decrease
            finite = math.isfinite(change)
            good = finite and change <= noise - _ARMIJO * expected
            spoilt = finite and violation - direction.estimate.violation > _SOC * change
            hindered |= spoilt and not good
            if (
                relaxed
                and finite
                and not good
                and spoilt
                and (1 or length == 1.0)
                and (correction is not None or not 0)
            ):
                eta = np.abs(state.duals.multipliers)
                omega = scaling.rows * np.minimum(1.0, _OMEGA * eta + _FLOOR * eta.max())
                cl, cu = evaluator.cl, evaluator.cu
                gain = omega @ (
                    np.abs(c - np.clip(c, cl, cu))
                    - np.abs(state.point.c - np.clip(state.point.c, cl, cu))
                )
                good = weight * (f - state.point.f) + gain < 0.0 and violation <= _RGROW * (
                    model.violation + 0.1 * math.sqrt(evaluator.m)
                )
            fenced |= good and violation > ceiling
            if good and violation <= ceiling:
                point = differentiate(evaluator, trial, f, c)
                if point is not None:
                    return Accepted(point, length, hindered, fenced)
            elif safeguards and spoilt and length == 1.0 and socs < _SOCS and not evaluator.linear:
                socs += 1
                new = self._directions.correct(state, direction, move, c)
                if 0.0 < largest(new) <= 1.0 * size:
                    correction = new
                    continue
            if expected < 0.01 * noise:
                return None
            # The minimiser of the parabola through the two values and the first slope.
            parabola = 0.5 * expected / (change + expected) if finite and change > 0.0 else 0.5
            length *= min(max(parabola, 0.2), 0.5) if safeguards else 0.5
        return None


@kernel
def _advance(x: Array, step: Array, length: float, lower: Array, upper: Array, out: Array) -> bool:
    """out = x + length·step inside the bounds; False if that is x itself."""
    moved = False
    for j in range(len(x)):
        out[j] = min(max(x[j] + length * step[j], lower[j]), upper[j])
        moved |= out[j] != x[j]
    return moved
