"""The search along a step, on the merit function φ = ρf + violation."""

import math
from functools import partial

import numpy as np

from psqp.evaluation.point import differentiate, far_values
from psqp.sqp.magnitudes import EPSILON
from psqp.sqp.progress import Progress
from psqp.sqp.state import State, Step
from psqp.sqp.step.basin import Basin
from psqp.sqp.step.directions import Direction, Directions
from psqp.sqp.step.trials import MOST_GROWTH, STRIDE, Trial, advance
from subsolvers.linalg.matrices import Array

# The share of the promised decrease that a trial must achieve, which is Armijo's usual value.
_ARMIJO = 1e-4
_MOST_TRIALS = 30
# A search ends once even this many times the promised decrease would be lost in noise.
_HOPELESS = 100.0
# A rejected length is multiplied by at least this, or by half of this while restoring.
_LEAST_CUT = 0.2
# The weaker tests may accept a trial until so many steps are idle.
_LENIENT_STEPS = 10
# A weighted merit function may accept this factor on the violation.
_WEIGHTED_GROWTH = 10.0
# The funnel narrows by this factor. A trial in it must achieve the rest, which is a tenth, of the
# fall of f or of the violation that the model promises.
_FUNNEL_SHARE = 0.9
# A trial in the funnel may raise f by this many times its size, or its promised change.
_FUNNEL_RISE = 100.0
# A step is lengthened if f falls by this share of what its linear model promises.
_STRAIGHT = 0.95
# A step is lengthened again for as long as φ falls by this share of its linear model's fall.
_STILL_FALLING = 0.6
# The longest step, as a multiple of the subproblem's.
_LONGEST = 1e6
# A step may be longer than the subproblem's only up to this violation over the rows' terms.
_NEARLY_FEASIBLE = 1e-3


class Backtracking:
    """The thesis's search halves the step until Armijo's rule holds.

    A point where a value or a derivative is not finite is rejected like any other.
    """

    def __init__(self, state: State) -> None:
        self._state = state

    def run(self, direction: Direction) -> Step | None:
        """Return the accepted step, or None if there is none."""
        noise, length = self._noise(), 1.0
        for _ in range(_MOST_TRIALS):
            if direction.decrease <= -noise or not (trial := self._trial(direction.step, length)):
                break
            good = trial.change <= noise - _ARMIJO * length * direction.decrease
            if good and (point := differentiate(self._state.evaluator, *trial[:3])):
                return Step(point, length)
            if _HOPELESS * length * direction.decrease < noise:
                break
            length /= 2
        return None

    def _noise(self) -> float:
        """Return the change of φ that rounding and noise can cause."""
        state, rho = self._state, self._state.penalty.rho
        measured = 3 * rho * state.scaling.objective * float(state.evaluator.noise[0])
        return 10 * (EPSILON * rho * abs(state.model.f) + state.model.noise) + measured

    def _trial(self, move: Array, length: float) -> Trial | None:
        """Evaluate x + length·move. Return None if that is x itself."""
        state = self._state
        evaluator, model, scaling, x = state.evaluator, state.model, state.scaling, state.point.x
        trial = np.empty(len(x))
        if not advance(x, move, length, scaling.variables, evaluator.limits, trial):
            return None
        f, c = far_values(evaluator, trial) if length > 1.0 else evaluator.values(trial)
        violation, fall = scaling.violation(c), model.f - scaling.objective * f
        change = violation - model.violation - state.penalty.rho * fall
        return Trial(trial, f, c, violation, fall, change if math.isfinite(change) else math.nan)


class LineSearch(Backtracking):
    """Backtracks along x + αd + α²e, where e corrects for curved rows or residuals.

    φ rejects good steps along curved rows, which is the Maratos effect. So e is improved at each
    length while that halves the violation, and two weaker tests may accept a trial while the phase
    makes progress. A long step is shortened until it stays in its basin, and a step along which f
    hardly curves is lengthened.
    """

    def __init__(self, state: State, directions: Directions, progress: Progress) -> None:
        super().__init__(state)
        self._directions, self._progress = directions, progress
        self._largest_x, self._basin = 0.0, Basin(state)
        # The funnel is a limit on the violation that only falls.
        self._funnel = max(math.sqrt(state.evaluator.m), state.model.violation / _FUNNEL_SHARE**2)

    def run(self, direction: Direction) -> Step | None:
        state, noise, step = self._state, self._noise(), direction.step
        if not (direction.decrease > -noise and direction.size > 0.0):
            return None
        self._largest_x = max(self._largest_x, state.model.x_size)
        self._funnel /= 1 + self._progress.settled
        length = min(1.0, max(MOST_GROWTH * self._largest_x / direction.size, direction.trusted))
        correction, uncorrected, curved, unbounded = np.zeros(len(step)), math.inf, False, False
        for count in range(_MOST_TRIALS):
            move = step + length * correction
            if (trial := self._trial(move, length)) is None:
                return None
            expected = length * direction.decrease
            good = trial.change <= noise - _ARMIJO * expected
            spoilt = not good and trial.violation - direction.violation > trial.change / 2
            good, curved = (
                good or self._is_excused(direction, length, trial, spoilt),
                curved or spoilt,
            )
            if good and trial.violation > max(state.ceiling, state.model.violation):
                good, unbounded = False, trial.change < 0.0
            if good and self._may_leap(step, correction, length, trial):
                length /= STRIDE
                continue
            if good and not count:
                length, trial = self._lengthened(direction, length, trial)
            if good and (point := differentiate(state.evaluator, *trial[:3])):
                self._basin.note(length * step)
                return Step(point, length, curved, unbounded)
            correctable = state.fits or (spoilt and not state.evaluator.linear)
            if correctable and not good and trial.violation < uncorrected / 2:
                better = self._directions.correct(state, direction, move, length, trial.x)
                if better is not None:
                    correction, uncorrected = better, trial.violation
                    continue
            if _HOPELESS * expected < noise:
                return None
            # The minimiser of the parabola through the two values and the first slope.
            cut = 0.5 * expected / (trial.change + expected) if trial.change > 0.0 else 0.5
            length *= min(max(cut, _LEAST_CUT / (1 + state.restoring)), 0.5)
            uncorrected = math.inf
        return None

    def _is_excused(self, direction: Direction, length: float, trial: Trial, spoilt: bool) -> bool:
        """Apply the two weaker tests to a trial that Armijo's rule rejects."""
        state = self._state
        if self._progress.idle >= _LENIENT_STEPS or math.isnan(trial.change):
            return False
        weighted = spoilt and _lowers_weighted_merit(state, trial.f, trial.c, trial.violation)
        return weighted or (not state.restoring and self._enters_funnel(direction, length, trial))

    def _enters_funnel(self, direction: Direction, length: float, trial: Trial) -> bool:
        """Accept a trial within the funnel that lowers f or the violation (Kiessling et al.)."""
        model, promised, share = self._state.model, -length * direction.slope, 1 - _FUNNEL_SHARE
        violation, narrower = trial.violation, _FUNNEL_SHARE * self._funnel
        lowers_f = trial.fall >= share * promised > _ARMIJO * model.violation * model.violation
        lowers_violation = violation <= (1 - share * length) * model.violation > 0.0
        lowers_violation &= -trial.fall <= _FUNNEL_RISE * max(1.0, abs(model.f), abs(promised))
        if accepted := (lowers_f or lowers_violation) and violation <= narrower:
            grows = violation > model.violation
            self._funnel = narrower if grows else (self._funnel + violation) / 2
        return accepted

    def _may_leap(self, step: Array, correction: Array, length: float, trial: Trial) -> bool:
        nearer = partial(self._trial, step + length / STRIDE * correction, length / STRIDE)
        return self._basin.may_leave(length * step, trial, nearer, self._noise())

    def _lengthened(self, direction: Direction, length: float, trial: Trial) -> tuple[float, Trial]:
        """Go on along a step on which f falls as its linear model does, while no limit is met."""
        model, promised = self._state.model, -length * direction.slope
        straight = (
            trial.fall >= _STRAIGHT * promised > 0.0 and trial.change < -_HOPELESS * self._noise()
        )
        violation = max(model.violation, trial.violation)
        # The full step meets the linearised rows, so a longer one violates them on the other side.
        near = self._state.errors.infeasibility <= _NEARLY_FEASIBLE
        while straight and (longer := STRIDE * length) <= max(1.0, near * _LONGEST):
            move, expected = longer * direction.step, longer * direction.decrease
            # A violation of this size is negligible beside the fall.
            allowed = (1 - _STRAIGHT) * length * direction.decrease
            rows = model.sets.distance(model.c + model.jacobian.matvec(move))
            within = max(violation, rows + model.room.distance(move)) <= allowed
            if not (
                within
                and (further := self._trial(direction.step, longer))
                and further.change <= -_STILL_FALLING * expected
                and further.violation <= allowed
            ):
                break
            length, trial = longer, further
        return length, trial


def _lowers_weighted_merit(state: State, f: float, c: Array, violation: float) -> bool:
    """Weigh each row by twice its multiplier, as little as still makes the step a descent.

    φ weighs every row like the one with the largest multiplier.
    """
    assert state.penalty.duals is not None
    near = violation <= _WEIGHTED_GROWTH * state.model.violation + math.sqrt(len(c))
    weights = np.minimum(1.0, 2 * np.abs(state.penalty.duals.multipliers))
    objective = state.penalty.rho * state.scaling.objective * (f - state.point.f)
    return near and objective + state.scaling.weighted_change(state.point.c, c, weights) < 0.0
