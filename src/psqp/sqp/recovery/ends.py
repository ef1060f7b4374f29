"""The signs that a phase should end before it has found a solution."""

import math

from psqp.options import DEFAULT_TOL
from psqp.sqp.errors import row_violations
from psqp.sqp.magnitudes import FAR_LARGER
from psqp.sqp.penalty import SATURATED
from psqp.sqp.phase import End
from psqp.sqp.progress import NO_GAIN, SETTLED, Progress
from psqp.sqp.recovery.infeasibility import stationarity
from psqp.sqp.recovery.rescaling import is_outgrown
from psqp.sqp.scaling.scaler import Scaler
from psqp.sqp.state import State
from psqp.sqp.step.directions import Direction
from psqp.sqp.stopping.diagnosis import Diagnosis
from psqp.sqp.stopping.verdict import Verdict
from subsolvers.subproblem import NEAR_CAP

# The steps within which a restart must beat a known stationary point of the violation.
_RESTART_STEPS = 100
# The error of a point that counts as stationary once no step improves it.
STATIONARY_WHEN_STUCK = 1e-4


class NoEarlyEnds:
    """The thesis's method goes on until it converges or its search fails."""

    def begin(self) -> None:
        pass

    def after_step(self, direction: Direction, length: float) -> End | None:
        return None

    def goal_is_met(self) -> bool:
        return False

    def at_stationary_violation(self, direction: Direction, stuck: bool = False) -> bool:
        return False


class EarlyEnds(NoEarlyEnds):
    def __init__(
        self,
        state: State,
        verdict: Verdict,
        progress: Progress,
        scaler: Scaler,
        diagnosis: Diagnosis,
    ) -> None:
        self._state, self._verdict, self._progress = state, verdict, progress
        self._scaler, self._diagnosis, self._blocked = scaler, diagnosis, 0

    def begin(self) -> None:
        self._blocked = 0

    def after_step(self, direction: Direction, length: float) -> End | None:
        state, progress = self._state, self._progress
        if state.evaluator.forward_step:
            self._diagnosis.sharpen_if_blurred(length, self._verdict.aim)
        if not state.restoring:
            if self._is_blocked(direction, length):
                return End.BLOCKED
        elif self.goal_is_met():
            return End.GOAL_MET
        elif progress.steps >= _RESTART_STEPS:
            violation = row_violations(state.evaluator, state.point.c).sum()
            if violation > NO_GAIN * state.phase.to_beat:
                return End.NO_BETTER
        if state.phase.may_rescale and is_outgrown(state, self._scaler, progress.steps):
            return End.OUTGROWN
        return End.STUCK if progress.stuck else None

    def goal_is_met(self) -> bool:
        """Tell whether a restoration has done enough, and there is an objective to follow."""
        state = self._state
        met = state.model.violation <= state.phase.goal or self._verdict.feasible()
        return met and state.errors.gradient_size > 0.0

    def at_stationary_violation(self, direction: Direction, stuck: bool = False) -> bool:
        state, tolerance = self._state, STATIONARY_WHEN_STUCK if stuck else DEFAULT_TOL
        saturated = state.restoring and state.penalty.largest_dual >= SATURATED
        if not saturated or self._verdict.feasible():
            return False
        promising = direction.decrease > 10 * STATIONARY_WHEN_STUCK * state.model.violation
        return not promising and stationarity(state) <= tolerance

    def _is_blocked(self, direction: Direction, length: float) -> bool:
        """Tell whether steps in a row have left most of the violation, though f hardly counts."""
        state, model, penalty = self._state, self._state.model, self._state.penalty
        futile = (
            penalty.largest_dual >= NEAR_CAP and direction.violation > NO_GAIN * model.violation
        )
        move = state.meter.last_step if length == 1.0 else math.inf
        weak = futile and FAR_LARGER * min(penalty.rho * model.gradient_size, move) < 1.0
        self._blocked = self._blocked + 1 if weak and not self._verdict.feasible() else 0
        return self._blocked >= SETTLED
