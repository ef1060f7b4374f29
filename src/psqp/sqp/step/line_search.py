"""The Armijo search on the merit function φ = ρf + violation."""

import math
from dataclasses import dataclass

import numpy as np

from psqp.evaluation.point import Point, differentiate
from psqp.sqp.progress import Progress
from psqp.sqp.scaling.scaled import EPSILON, Linearization, Scaling
from psqp.sqp.scaling.units import Units
from psqp.sqp.state import State
from psqp.sqp.step.directions import Direction, Directions
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import dot, largest

_ARMIJO = 1e-4
_MAX_TRIALS = 30
_LEAST_CUT, _THESIS_CUT = 0.2, 0.5  # factors on the step length after a rejected trial
_LONGEST_STEP = 10.0  # no model is trusted for a step this many times longer than x has ever been
# Away from the rows φ may be unbounded below. The sign is a trial that adds to a sizeable
# violation, yet gains this many times what the model promised.
_TOO_GOOD, _SIZEABLE = 100.0, 0.01
_VIOLATION_GROWTH = 10.0  # the most, beyond √m, in a step that raises φ
_WATCHDOG_STEPS = 10  # that may pass without a new lowest φ


@dataclass(slots=True)
class Step:
    """An accepted point, and what the search met on the way."""

    point: Point
    length: float
    hindered: bool  # the rows' curvature spoilt a trial
    fenced: bool  # a trial was too good to be true


class LineSearch:
    """Backtracks along x + αd + α²e, where e corrects a full step that curved rows spoil.

    A point where a value or a derivative is not finite is rejected like any other.
    """

    def __init__(self, directions: Directions, progress: Progress, safeguards: bool) -> None:
        self._directions, self._safeguards = directions, safeguards
        self._scaling: Scaling | None = None
        self._units: Units | None = None
        self._reach = 0.0
        self._progress, self._funnel = progress, 0.0

    def run(self, state: State, direction: Direction, polishing: bool) -> Step | None:
        """Return the accepted step, or None if there is none."""
        evaluator, model, scaling, x = state.evaluator, state.model, state.scaling, state.point.x
        merit, size = state.penalty.rho * model.f + model.violation, largest(direction.step)
        noise = 10 * (EPSILON * state.penalty.rho * abs(model.f) + model.noise)
        if evaluator.noisy:
            noise += 3 * state.penalty.rho * scaling.objective * evaluator.noise[0]
        if not (direction.decrease > -noise and size > 0.0):
            return None
        self._reach = max(self._reach if scaling.units is self._units else 0.0, model.x_size)
        self._units = scaling.units
        guarded = self._safeguards and not (state.restoring and evaluator.linear)
        lenient = guarded and self._progress.idle < _WATCHDOG_STEPS
        if scaling is not self._scaling:
            self._scaling, self._funnel = (
                scaling,
                max(math.sqrt(evaluator.m), 1.25 * model.violation),
            )
        if self._progress.settled:
            self._funnel /= 2
        length = min(1.0, _LONGEST_STEP * self._reach / size) if guarded else 1.0
        correctable = guarded and length == 1.0 and not evaluator.linear
        correction, hindered, fenced = None, False, False
        for _ in range(3 if polishing else _MAX_TRIALS):
            move = direction.step if correction is None else direction.step + length * correction
            trial = np.empty(len(x))
            if not _advance(x, move, length, scaling.variables, evaluator.limits, trial):
                return None
            f, c = evaluator.values(trial)
            violation, expected = scaling.violation(c), length * direction.decrease
            change = state.penalty.rho * scaling.objective * f + violation - merit
            finite = math.isfinite(change)
            good = finite and change <= noise - _ARMIJO * expected
            spoilt = finite and violation - direction.violation > 0.5 * change
            if spoilt and not good:
                hindered, good = True, lenient and _lowers_weighted_merit(state, f, c, violation)
            if lenient and finite and not (good or state.restoring):
                good = self._enters_funnel(
                    model, direction.step, length, scaling.objective * f, violation
                )
            if (
                guarded
                and -change > _TOO_GOOD * expected
                and violation > max(_SIZEABLE, model.violation)
            ):
                good, fenced = False, True
            if good and (point := differentiate(evaluator, trial, f, c)):
                return Step(point, length, hindered, fenced)
            if correctable and spoilt and not good:
                correction, correctable = self._directions.correct(state, direction, c), False
                if 0.0 < largest(correction) <= size:
                    continue
                correction = None
            if expected < 0.01 * noise:
                return None
            # The minimiser of the parabola through the two values and the first slope.
            cut = 0.5 * expected / (change + expected) if finite and change > 0.0 else 0.5
            length *= (
                min(max(cut, (0.1 if state.restoring else _LEAST_CUT)), 0.5)
                if guarded
                else _THESIS_CUT
            )
            correctable = False
        return None

    def _enters_funnel(
        self, model: Linearization, step: Array, length: float, f: float, violation: float
    ) -> bool:
        """Accept a trial that lowers f or the violation, and keeps the latter below a falling limit."""
        promised = -length * dot(model.gradient, step)
        lowers_f = model.f - f >= 0.1 * promised > 1e-4 * model.violation**2
        lowers_violation = violation <= (1 - 0.1 * length) * model.violation > 0.0
        if accepted := (lowers_f or lowers_violation) and violation <= 0.9 * self._funnel:
            self._funnel = (
                0.9 * self._funnel
                if violation > model.violation
                else (self._funnel + violation) / 2
            )
        return accepted


def _lowers_weighted_merit(state: State, f: float, c: Array, violation: float) -> bool:
    """Weigh each row by twice its multiplier, as little as still makes the step a descent.

    φ weighs every row like the one with the largest multiplier, which rejects good steps.
    """
    assert state.penalty.duals is not None
    if violation > _VIOLATION_GROWTH * state.model.violation + math.sqrt(len(c)):
        return False
    weights = np.minimum(1.0, 2 * np.abs(state.penalty.duals.multipliers))
    objective = state.penalty.rho * state.scaling.objective * (f - state.point.f)
    return objective + state.scaling.weighted_change(state.point.c, c, weights) < 0.0


@kernel
def _advance(
    x: Array, step: Array, length: float, variables: Array, limits: Array, out: Array
) -> bool:
    """Set out = x + length·step·variables, inside the bounds; False if that is x itself.

    A step as long as the room to a bound ends exactly on it.
    """
    lower, upper, moved = limits[0], limits[1], False
    for j in range(len(x)):
        move = length * step[j]
        out[j] = min(max(x[j] + move * variables[j], lower[j]), upper[j])
        if move <= (lower[j] - x[j]) / variables[j]:
            out[j] = lower[j]
        elif move >= (upper[j] - x[j]) / variables[j]:
            out[j] = upper[j]
        moved |= out[j] != x[j]
    return moved
