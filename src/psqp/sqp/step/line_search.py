"""The search along a step, on the merit function φ = ρf + violation.

A trial passes by Armijo's rule. While the run makes progress it may also pass one of two weaker
tests, since φ rejects good steps along curved rows: the Maratos effect.
"""

import math
from typing import NamedTuple

import numpy as np

from psqp.evaluation.point import Point, differentiate
from psqp.sqp.magnitudes import EPSILON, FAR_LARGER
from psqp.sqp.progress import NO_GAIN, PATIENCE, Progress
from psqp.sqp.scaling.scaled import Linearization, Scaling
from psqp.sqp.scaling.units import Units
from psqp.sqp.state import State
from psqp.sqp.step.directions import Direction, Directions
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array

# The share of the promised decrease that a trial must achieve, which is Armijo's usual value.
_ARMIJO = 1e-4
_MAX_TRIALS = 30
# A rejected length is multiplied by at least this, or by half of this while restoring.
LEAST_CUT = 0.2
# No step may make x, or the violation, this many times larger than it has been.
_MOST_GROWTH = 10.0
# A change this many times what the model promised is not the model's doing.
_UNFORESEEN = 100.0


class Step(NamedTuple):
    """An accepted point, and what the search met on the way."""

    point: Point
    model: Linearization
    length: float
    curved: bool  # the rows' curvature spoilt a trial
    unbounded: bool  # a trial lowered φ by going above the ceiling on the violation


class LineSearch:
    """Backtracks along x + αd + α²e, where e corrects for curved rows or residuals.

    At each length, e is improved while that halves the violation. A step that is too long for any
    correction would otherwise be cut until the rows' curvature hardly shows.
    A point where a value or a derivative is not finite, or nearly so, is rejected like any other.
    """

    def __init__(self, directions: Directions, progress: Progress, safeguards: bool) -> None:
        self._directions, self._progress, self._safeguards = directions, progress, safeguards
        self._scaling: Scaling | None = None
        self._units: Units | None = None
        self._reach = self._funnel = 0.0

    def run(self, state: State, direction: Direction, polishing: bool) -> Step | None:
        """Return the accepted step, or None if there is none. Polishing gets three trials."""
        evaluator, model, scaling, x = state.evaluator, state.model, state.scaling, state.point.x
        rho, step = state.penalty.rho, direction.step
        merit, noise = rho * model.f + model.violation, EPSILON * rho * abs(model.f) + model.noise
        noise = 10 * noise + (evaluator.noisy and 3 * rho * scaling.objective * evaluator.noise[0])
        if not (direction.decrease > -noise and direction.size > 0.0):
            return None
        self._follow(state)
        guarded = self._safeguards and not (state.restoring and evaluator.linear)
        lenient = guarded and self._progress.idle < PATIENCE
        length = min(1.0, _MOST_GROWTH * self._reach / direction.size) if guarded else 1.0
        correctable = guarded and not evaluator.linear
        correction, uncorrected, curved, unbounded = None, math.inf, False, False
        for _ in range(3 if polishing else _MAX_TRIALS):
            move = step if correction is None else step + length * correction
            trial = np.empty(len(x))
            if not _advance(x, move, length, scaling.variables, evaluator.limits, trial):
                return None
            f, c = evaluator.values(trial)
            violation, expected = scaling.violation(c), length * direction.decrease
            change = rho * scaling.objective * f + violation - merit
            finite = math.isfinite(change)
            good = finite and change <= noise - _ARMIJO * expected
            if spoilt := finite and not good and violation - direction.violation > change / 2:
                curved, good = True, lenient and _lowers_weighted_merit(state, f, c, violation)
            if lenient and finite and not (good or state.restoring):
                good = self._enters_funnel(state, direction, length, f, violation)
            if good and violation > max(state.ceiling, model.violation):
                good, unbounded = False, change < 0.0
            if good and (point := differentiate(evaluator, trial, f, c)):
                new = scaling.linearize(point)
                if not (guarded and _is_singular(state, trial, new)):
                    return Step(point, new, length, curved, unbounded)
            miss = change + expected if state.fits else violation
            bent = finite if state.fits else correctable and spoilt
            if bent and not good and miss < uncorrected / 2:
                better = self._directions.correct(state, direction, move, length, trial)
                if better is not None:
                    correction, uncorrected = better, miss
                    continue
            if _UNFORESEEN * expected < noise:
                return None
            # The minimiser of the parabola through the two values and the first slope.
            cut = 0.5 * expected / (change + expected) if guarded and 0 < change < math.inf else 0.5
            length *= min(max(cut, LEAST_CUT / (1 + state.restoring)), 0.5)
            uncorrected = math.inf
        return None

    def _follow(self, state: State) -> None:
        """Update the largest x so far, and the funnel: a limit on the violation that only falls."""
        scaling, model = state.scaling, state.model
        if scaling is not self._scaling:
            self._reach = self._reach if scaling.units is self._units else 0.0
            self._funnel = max(math.sqrt(len(model.c)), model.violation / NO_GAIN**2)
            self._scaling, self._units = scaling, scaling.units
        self._reach = max(self._reach, model.x_size)
        if self._progress.settled:
            self._funnel /= 2

    def _enters_funnel(
        self, state: State, direction: Direction, length: float, f: float, violation: float
    ) -> bool:
        """Accept a trial within the funnel that lowers f or the violation (Kiessling et al.)."""
        model, promised, share = state.model, -length * direction.slope, 1 - NO_GAIN
        fall = model.f - state.scaling.objective * f
        lowers_f = fall >= share * promised > _ARMIJO * model.violation * model.violation
        lowers_violation = violation <= (1 - share * length) * model.violation > 0.0
        lowers_violation &= -fall <= _UNFORESEEN * max(1.0, abs(model.f), abs(promised))
        if accepted := (lowers_f or lowers_violation) and violation <= NO_GAIN * self._funnel:
            grows = violation > model.violation
            self._funnel = NO_GAIN * self._funnel if grows else (self._funnel + violation) / 2
        return accepted


def _is_singular(state: State, x: Array, model: Linearization) -> bool:
    """Tell whether a step onto a bound has made the rows steeper by an order.

    Such a bound guards a logarithm or a root, whose linear model there holds for no distance.
    """
    if model.entry_size <= FAR_LARGER * max(1.0, state.model.entry_size):
        return False
    evaluator = state.evaluator
    return bool((((x == evaluator.xl) | (x == evaluator.xu)) & (x != state.point.x)).any())


def _lowers_weighted_merit(state: State, f: float, c: Array, violation: float) -> bool:
    """Weigh each row by twice its multiplier, as little as still makes the step a descent.

    φ weighs every row like the one with the largest multiplier.
    """
    assert state.penalty.duals is not None
    if violation > _MOST_GROWTH * state.model.violation + math.sqrt(len(c)):
        return False
    weights = np.minimum(1.0, 2 * np.abs(state.penalty.duals.multipliers))
    objective = state.penalty.rho * state.scaling.objective * (f - state.point.f)
    return objective + state.scaling.weighted_change(state.point.c, c, weights) < 0.0


@direct
def _advance(
    x: Array, step: Array, length: float, variables: Array, limits: Array, out: Array
) -> bool:
    """Set out = x + length·step·variables, inside the bounds; False if that is x itself.

    A step as long as the room to a bound ends exactly on it.
    """
    lower, upper, moved = limits[0], limits[1], False
    for j in range(len(x)):
        move = length * step[j]
        out[j] = min(max(x[j] + move * variables[j], lower[j]), upper[j]) + 0.0
        if move <= (lower[j] - x[j]) / variables[j]:
            out[j] = lower[j]
        elif move >= (upper[j] - x[j]) / variables[j]:
            out[j] = upper[j]
        moved |= out[j] != x[j]
    return moved
