"""The signs that a phase should end before it has found a solution."""

import math

from psqp.sqp.penalty import SATURATED
from psqp.sqp.phase import End
from psqp.sqp.progress import Progress
from psqp.sqp.recovery.infeasibility import stationarity
from psqp.sqp.recovery.rescaling import is_outgrown
from psqp.sqp.scaling.scaler import Scaler
from psqp.sqp.state import State
from psqp.sqp.step.directions import Direction
from psqp.sqp.stopping.diagnosis import Diagnosis
from psqp.sqp.stopping.measurer import Measurer
from psqp.sqp.stopping.verdict import Verdict
from subsolvers.subproblem import NEAR_CAP

# The relative error at which the violation is stationary.
_STATIONARY = 1e-6
# Once the phase is stuck, the violation is stationary at this relative error.
_STATIONARY_WHEN_STUCK = 1e-4
# The violation is not stationary while the subproblem promises to remove this share of it.
_PROMISING = 1e-3
# A step is futile if its linearised rows keep this share of the violation.
_MOST_LEFT = 0.9
# A futile step is blocked if the weight of the scaled gradient or the step itself is below this.
_NEGLIGIBLE = 1e-3
# So many blocked steps in a row end the phase.
_BLOCKED_STEPS = 3


class Ends:
    """The thesis's method goes on until it converges or its search fails."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def before_step(self, direction: Direction) -> End | None:
        return None

    def after_step(self, direction: Direction) -> End | None:
        return None if self._progress.length else End.STUCK

    def at_goal(self) -> End | None:
        return None


class EarlyEnds(Ends):
    def __init__(
        self,
        state: State,
        scaler: Scaler,
        verdict: Verdict,
        measurer: Measurer,
        diagnosis: Diagnosis,
        progress: Progress,
    ) -> None:
        super().__init__(progress)
        self._state, self._scaler, self._verdict = state, scaler, verdict
        self._measurer, self._diagnosis, self._blocked = measurer, diagnosis, 0

    def before_step(self, direction: Direction) -> End | None:
        if self._is_at_stationary_violation(direction):
            return End.STATIONARY_VIOLATION
        return End.PLATEAU if self._measurer.found.plateau is not None else None

    def after_step(self, direction: Direction) -> End | None:
        state, progress = self._state, self._progress
        self._diagnosis.sharpen_if_blurred(progress, self._verdict.aim)
        if end := self.at_goal():
            return end
        if self._is_blocked(direction):
            return End.BLOCKED
        if state.phase.may_rescale and is_outgrown(state, self._scaler, progress.steps):
            return End.OUTGROWN
        return End.STUCK if progress.exhausted else None

    def at_goal(self) -> End | None:
        """End a restoration that has done enough, if there is an objective to follow."""
        state = self._state
        waits = state.restoring and state.errors.gradient_size > 0.0
        met = waits and (state.model.violation <= state.phase.goal or self._verdict.feasible())
        return End.GOAL_MET if met else None

    def _is_at_stationary_violation(self, direction: Direction) -> bool:
        state = self._state
        tolerance = _STATIONARY_WHEN_STUCK if self._progress.stuck else _STATIONARY
        return (
            state.restoring
            and state.penalty.largest_dual >= SATURATED
            and direction.decrease <= _PROMISING * state.model.violation
            and not self._verdict.feasible()
            and stationarity(state) <= tolerance
        )

    def _is_blocked(self, direction: Direction) -> bool:
        """Tell whether steps in a row have left most of the violation, though f hardly counts.

        One step that is cut to almost nothing is enough if it was to reach linear rows. On an
        unbounded problem every later step would be cut too, and the rows would never be met.
        """
        state, model, penalty = self._state, self._state.model, self._state.penalty
        futile = penalty.largest_dual >= NEAR_CAP and not state.restoring
        futile &= direction.violation > _MOST_LEFT * model.violation
        move = state.meter.last_step if self._progress.length >= 1.0 else math.inf
        weak = futile and min(penalty.rho * model.gradient_size, move) < _NEGLIGIBLE
        self._blocked = (self._blocked + 1) * (weak and not self._verdict.feasible())
        cut = self._progress.length < _NEGLIGIBLE and not (
            state.restoring or self._verdict.feasible()
        )
        return self._blocked >= _BLOCKED_STEPS or (cut and direction.demand.violation < math.inf)
