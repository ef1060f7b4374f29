"""The changes of phase: into restoration and out of it, and the ways to begin again."""

import math
from collections import deque
from enum import Enum

import numpy as np

from psqp.evaluation.point import Point, evaluate, nearby
from psqp.options import DEFAULT_TOL
from psqp.result import Status
from psqp.sqp.errors import row_violations
from psqp.sqp.magnitudes import FAR_LARGER, NEIGHBOURHOOD
from psqp.sqp.penalty import SATURATED
from psqp.sqp.progress import NO_GAIN, SETTLED
from psqp.sqp.recovery.infeasibility import Certificate, stationarity
from psqp.sqp.recovery.rescaling import better_sizes, is_outgrown
from psqp.sqp.scaling.scaled import Scaling
from psqp.sqp.scaling.scaler import Scaler
from psqp.sqp.state import State
from psqp.sqp.step.directions import Direction
from psqp.sqp.stopping.criteria import StoppingTest
from psqp.sqp.stopping.diagnosis import Cause, Diagnosis
from subsolvers.subproblem import NEAR_CAP


class Way(Enum):
    AFRESH = "afresh"  # at the same point, with new scaling and the other Hessian
    RESTORE = "restore"  # lowers the violation alone
    INSIDE = "inside"  # from the start, moved off its bounds
    RESTART = "restart"  # from a random point


# The ways to begin again, in order. Each is used once, and one that does not apply is passed over.
_ROUND = Way.AFRESH, Way.RESTORE, Way.AFRESH, Way.RESTORE, Way.RESTORE
WAYS = (*_ROUND, Way.INSIDE, Way.AFRESH, Way.RESTART) + (*_ROUND, Way.RESTART) * 3 + _ROUND
# The restarts' moves over the sizes: the first leaves a saddle, the others a basin.
_MOVES = 0.01, 0.3, 1.0, 3.0
# The steps within which a restart must beat a known stationary point of the violation.
_RESTART_STEPS = 100
# The share of the violation that the first restoration leaves. Restoration also damps its steps by
# this share of violation/‖x‖², or its subproblem would be nearly linear.
_RESTORED = 0.01
# The error of a point that counts as stationary once no step improves it.
_STATIONARY_WHEN_STUCK = 1e-4
# The most times that a run is rescaled because it has outgrown its scaling.
_MOST_RESCALINGS = 20


class Recovery:
    """Its methods return a status to end the run, or None to go on.

    Attributes:
        certificate: The best stationary point of the violation so far.
    """

    def __init__(
        self, state: State, scaler: Scaler, test: StoppingTest, diagnosis: Diagnosis
    ) -> None:
        self.certificate: Certificate | None = None
        self._state, self._scaler, self._test, self._diagnosis = state, scaler, test, diagnosis
        self._ways, self._restarts = deque(WAYS), 0
        self._first, self._goal = state.point, 0.0
        self._rescalings = _MOST_RESCALINGS if scaler.scales else 0
        self._failed_at, self._blocked = math.inf, 0
        self._abandoned: Point | None = None  # where the last restoration had to take over
        self._before_leaving: tuple[Scaling, Point] | None = None

    def prepare(self) -> None:
        """Restore first where the rows are linear, or where there is no objective to follow."""
        state = self._state
        first = state.evaluator.linear or state.evaluator.square
        if (first or state.errors.gradient_size == 0.0) and not self._feasible():
            self._enter(state.scaling.for_restoring())
            self._goal = 0.0 if first else math.inf
            state.penalty.damp(0.0)

    def look_from(self, point: Point, ceiling: float = math.inf) -> None:
        """Optimise once more from `point`, without restarts, and below this scaled violation."""
        self._ways, self._abandoned = deque(_ROUND), None
        self._state.explain("a second look from nearby")
        self._enter(self._scaler.at(point), point, ceiling=ceiling)

    def after_newton(self) -> bool:
        """Where Newton's step fails on a square system, take the way from inside at once.

        If it fails from there too, go back. Returns whether it has a new start.
        """
        state = self._state
        if self._before_leaving is not None:
            self._scaler.resume(self._before_leaving[0].units)
            self._enter(*self._before_leaving)
            self._before_leaving = None
        elif state.evaluator.square and Way.INSIDE in self._ways:
            self._ways.remove(Way.INSIDE)
            before = state.scaling, state.point
            self._before_leaving = before if self._from_inside() else None
        return self._before_leaving is not None

    def overturn(self) -> bool:
        """Start afresh if an audit shows that the errors were measured wrongly."""
        if overturned := not self._test.at_zero and self._diagnosis.audit():
            self._with_new_noise()
        return overturned

    def at_stationary_violation(self, direction: Direction, tolerance: float = DEFAULT_TOL) -> bool:
        state = self._state
        if not (state.restoring and state.penalty.largest_dual >= SATURATED) or self._feasible():
            return False
        promising = direction.decrease > 10 * _STATIONARY_WHEN_STUCK * state.model.violation
        return not promising and stationarity(state) <= tolerance

    def leave_stationary_violation(self) -> Status | None:
        """Confirm the point in the user's own units, then look elsewhere before giving up."""
        last_resort = self._state.evaluator.linear or Way.RESTART not in self._ways
        if self.overturn() or self._test.settle_for_violation(last_resort):
            return None
        if (found := Certificate.at(self._state)).outranks(self.certificate):
            self.certificate = found
        if self._level_rows():
            return None
        return Status.INFEASIBLE if self._state.evaluator.linear else self._begin_again(Way.RESTART)

    def resume(self) -> bool:
        """End a restoration that has met its goal, if there is an objective to follow."""
        state = self._state
        met = state.model.violation <= self._goal or self._feasible()
        if resumes := met and state.errors.gradient_size > 0.0:
            self._enter(self._scaler.at(state.point))
        return resumes

    def after_step(self, direction: Direction, length: float) -> Status | None:
        state, progress = self._state, self._test.progress
        if state.evaluator.forward_step:
            self._diagnosis.sharpen_if_blurred(length, self._test.aim)
        if not state.restoring:
            if self._is_blocked(direction, length):
                return self._begin_again(Way.RESTORE)
        elif self.resume():
            return None
        elif self.certificate is not None and progress.steps >= _RESTART_STEPS:
            violation = row_violations(state.evaluator, state.point.c).sum()
            if violation > NO_GAIN * self.certificate.violation:
                return self._begin_again(Way.RESTART)
        may_rescale = self._rescalings and not state.levelled
        if may_rescale and is_outgrown(state, self._scaler, progress.steps):
            self._rescalings -= 1
            self._rescale()
        elif progress.stuck:
            return self.when_stuck(direction)
        return None

    def when_stuck(self, direction: Direction) -> Status | None:
        """Improve what is known at the iterate, and if that brings nothing, begin again."""
        state, test, diagnosis = self._state, self._test, self._diagnosis
        if diagnosis.sharpen_differences():
            test.progress.begin()
            return None
        test.judge()  # The last step may have left a solution behind.
        if self._feasible() and not (state.restoring or test.solution or test.relaxed):
            moved = test.measure(direction.step)
            test.judge()
            if moved:
                test.progress.note(moved)
                if not test.progress.stuck:
                    return None
        if test.solution is not None and test.meets_demands:
            return Status.CONVERGED
        if self.at_stationary_violation(direction, _STATIONARY_WHEN_STUCK):
            return self.leave_stationary_violation()
        if diagnosis.examine(direction.step):
            self._with_new_noise()
            return None
        if (
            diagnosis.cause is Cause.NO_MULTIPLIERS
            and state.evaluator.uses_differences
            and self._feasible()
        ):
            return Status.STALLED  # Such multipliers magnify the differences' error without bound.
        stationary = state.errors.error < _STATIONARY_WHEN_STUCK
        if self._is_fruitless() and (test.solution or diagnosis.cause or stationary):
            return Status.STALLED
        return self._begin_again()

    def _begin_again(self, wanted: Way | None = None) -> Status | None:
        """Take the next way that applies, passing over the milder ones before `wanted`."""
        state = self._state
        may_restore = not (wanted is Way.RESTART or state.restoring or self._feasible())
        while self._ways:
            way = self._ways.popleft()
            if way in (Way.INSIDE, Way.RESTART):
                if wanted is not Way.RESTART and state.restoring and self._level_rows():
                    self._ways.extendleft((way, Way.AFRESH))
                    return None
                if self._restart() if way is Way.RESTART else self._from_inside():
                    return None
            elif way is Way.AFRESH and wanted is None:
                state.switch_hessian()
                self._rescale()
                return None
            elif way is Way.RESTORE and may_restore:
                # The first restoration only loosens the rows, and later ones go all the way.
                self._abandoned = state.point
                self._restore(_RESTORED * (len(self._ways) >= len(WAYS) - 2))
                return None
        return Status.STALLED

    def _is_blocked(self, direction: Direction, length: float) -> bool:
        """Tell whether steps in a row have left most of the violation, though f hardly counts."""
        state, model, penalty = self._state, self._state.model, self._state.penalty
        futile = (
            penalty.largest_dual >= NEAR_CAP and direction.violation > NO_GAIN * model.violation
        )
        move = state.meter.last_step if length == 1.0 else math.inf
        weak = futile and FAR_LARGER * min(penalty.rho * model.gradient_size, move) < 1.0
        self._blocked = self._blocked + 1 if weak and not self._feasible() else 0
        return self._blocked >= SETTLED

    def _is_fruitless(self) -> bool:
        """Tell whether the objective is no lower than when the run was last stuck and feasible."""
        if not self._feasible():
            return False
        f, errors = self._state.point.f, self._state.errors
        before, self._failed_at = self._failed_at, min(self._failed_at, f)
        return f > before - DEFAULT_TOL * (errors.scale + errors.gain)

    def _with_new_noise(self) -> None:
        """Drop what was learnt from the spoilt derivatives."""
        self._test.forget()
        self.certificate, self._failed_at = None, math.inf
        self._rescale()

    def _rescale(self) -> None:
        """Begin the current phase again in new units."""
        state = self._state
        state.explain("afresh")
        scaling = self._scaler.at(state.point, sizes=better_sizes(state))
        if state.restoring:
            scaling = scaling.for_restoring(state.scaling.rows if state.levelled else None)
            self._goal *= scaling.violation(state.point.c) / (state.model.violation or 1.0) or 1.0
        self._enter(scaling, levelled=state.levelled)

    def _restore(self, share: float) -> None:
        state = self._state
        self._goal = 0.0 if state.evaluator.linear else share * state.model.violation
        self._enter(state.scaling.for_restoring())

    def _level_rows(self) -> bool:
        """Go on restoring with the rows weighted as the user wrote them, if they are not yet."""
        scaling, rows = self._state.scaling, self._state.scaling.rows
        if rows.min() == rows.max():
            return False
        self._goal, level = 0.0, np.full(len(rows), np.exp(np.log(rows).mean()))
        self._enter(scaling.for_restoring(level), levelled=True)
        return True

    def _from_inside(self) -> bool:
        """Restore from the start, moved well inside its bounds, if it was near any.

        Variables that start at about zero make the Jacobian singular, and their units say nothing.
        """
        evaluator, first = self._state.evaluator, self._first.x
        margin = NEIGHBOURHOOD * np.minimum(1.0, evaluator.xu - evaluator.xl)
        x = first.clip(evaluator.xl + margin, evaluator.xu - margin)
        point = evaluate(evaluator, x) if self._state.restoring and (x != first).any() else None
        if point is not None:
            self._state.explain("from the start, moved off its bounds")
            self._abandoned, self._goal = None, 0.0
            self._enter(self._scaler.at(point, anew=True).for_restoring(), point)
        return point is not None

    def _restart(self) -> bool:
        """Begin at a random point, in turn near this one and near the first, if it is defined."""
        state, evaluator, count = self._state, self._state.evaluator, self._restarts
        restoring, sizes = state.restoring or evaluator.linear, state.scaling.variables
        self._abandoned = None
        self._restarts, centre = count + 1, self._first.x if count % 2 else state.point.x
        if count == len(_MOVES) - 1:  # The last one does not trust the units.
            sizes = np.maximum(sizes, 1.0)
        point = evaluate(evaluator, nearby(evaluator, centre, _MOVES[count], sizes, count))
        if point is not None:
            state.explain("a restart from a random point")
            self._enter(self._scaler.at(point, anew=count % 2 == 1), point)
            if restoring and not self._feasible():
                self._restore(0.0)
        return point is not None

    def _enter(
        self,
        scaling: Scaling,
        point: Point | None = None,
        levelled: bool = False,
        ceiling: float = math.inf,
    ) -> None:
        """Start a phase at `point`, or else at the current one.

        It may not go back to half of the violation from which a restoration took over.
        """
        state = self._state
        point = point or state.point
        if self._abandoned is not None and scaling.objective:
            ceiling = scaling.violation(self._abandoned.c) / 2
        if ceiling < math.inf:
            ceiling = max(ceiling, 2 * scaling.violation(point.c))
        state.begin(point, scaling, levelled, ceiling)
        if state.restoring:
            state.penalty.damp(_RESTORED * state.model.violation / state.model.x_size**2)
        self._blocked = 0
        self._test.progress.begin()

    def _feasible(self) -> bool:
        return self._test.feasible(self._state.errors)
