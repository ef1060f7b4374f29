"""Which phase follows which end."""

import math
from collections import deque
from dataclasses import replace
from enum import Enum

import numpy as np

from psqp.evaluation.point import Point, evaluate, nearby
from psqp.options import DEFAULT_TOL
from psqp.result import Status
from psqp.sqp.errors import ErrorMeter
from psqp.sqp.magnitudes import NEIGHBOURHOOD
from psqp.sqp.phase import End, Mode, Phase, Start
from psqp.sqp.recovery import doubts, relaxation
from psqp.sqp.recovery.ends import STATIONARY_WHEN_STUCK
from psqp.sqp.recovery.infeasibility import Certificate
from psqp.sqp.recovery.rescaling import better_sizes
from psqp.sqp.scaling.scaled import Scaling
from psqp.sqp.scaling.scaler import Scaler
from psqp.sqp.state import State
from psqp.sqp.step.equations import Newton
from psqp.sqp.stopping.diagnosis import Cause, Diagnosis
from psqp.sqp.stopping.incumbent import Candidate, Incumbent
from psqp.sqp.stopping.monitor import Monitor
from psqp.sqp.stopping.verdict import Verdict
from subsolvers.linalg.matrices import Array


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
# The share of the violation that the first restoration leaves.
_FIRST_GOAL = 0.01
# A restoration's subproblem would be nearly linear without this damping.
_RESTORING_DAMPING = 0.01
# The most times that a run is rescaled because it has outgrown its scaling.
_MOST_RESCALINGS = 20
# The fewest iterations that a second look and a relaxation may take. They may always take as many
# as the run has so far.
_LOOK_ITERATIONS, _RELAXED_ITERATIONS = 50, 500

_STATUS = {
    End.SOLVED: Status.CONVERGED,
    End.STUCK: Status.STALLED,
    End.CAME_BACK: Status.ITERATION_LIMIT,
    End.UNBOUNDED: Status.UNBOUNDED,
    End.ITERATION_LIMIT: Status.ITERATION_LIMIT,
    End.TIME_LIMIT: Status.TIME_LIMIT,
    End.STOPPED: Status.STOPPED,
}


class OnePhase:
    """The thesis's plan: the first end is that of the run."""

    recovers = False

    def __init__(self, state: State, monitor: Monitor, maxiter: int, incumbent: Incumbent) -> None:
        self._incumbent = incumbent
        self._state, self._monitor, self._maxiter = state, monitor, maxiter
        self.certificate: Certificate | None = None

    def first(self) -> Phase:
        return replace(self._state.phase, start=None, last_iteration=self._maxiter)

    def after(self, end: End) -> Phase | Status:
        return self._recorded(_STATUS[end])

    def cut_short(self, status: Status) -> Status:
        return status

    def _recorded(self, status: Status) -> Status:
        """Enter the last step in the history. A limit that it has reached is then the status."""
        if not self._monitor.has_step:
            return status
        end = self._monitor.record(not self._state.phase.relaxed and self._incumbent.offer(False))
        return status if end is None else _STATUS[end]


class Plan(OnePhase):
    recovers = True

    def __init__(
        self,
        state: State,
        monitor: Monitor,
        maxiter: int,
        scaler: Scaler,
        verdict: Verdict,
        incumbent: Incumbent,
        diagnosis: Diagnosis,
        newton: Newton,
        warm: bool,
    ) -> None:
        super().__init__(state, monitor, maxiter, incumbent)
        self._scaler, self._verdict, self._incumbent = scaler, verdict, incumbent
        self._diagnosis, self._newton, self._warm = diagnosis, newton, warm
        self._ways, self._restarts, self._first = deque(WAYS), 0, state.point
        self._rescalings = _MOST_RESCALINGS if scaler.scales else 0
        self._failed_at = math.inf
        self._abandoned: Point | None = None
        self._before_leaving: tuple[Scaling, Point] | None = None
        self._looked = warm
        self._aside: Candidate | None = None
        self._stages: deque[tuple[Array, Array]] = deque()
        self._margin, self._may_extend = 0.0, False

    def first(self) -> Phase:
        state = self._state
        phase = replace(super().first(), may_rescale=self._rescalings > 0)
        first = state.evaluator.linear or state.evaluator.square
        flat = state.errors.gradient_size == 0.0
        if (first or flat) and not self._warm and not self._verdict.feasible():
            start = Start(state.point, state.scaling.for_restoring())
            return replace(phase, mode=Mode.RESTORE, start=start, goal=0.0 if first else math.inf)
        return phase

    def after(self, end: End) -> Phase | Status:
        following = self._following(end)
        if isinstance(following, Phase):
            return following
        status = self._recorded(following)
        if not self._looked:
            self._looked = True
            return self._second_look(status) or status
        return self._after_look(status)

    def _following(self, end: End) -> Phase | Status:
        match end:
            case End.SOLVED:
                return self._overturn() or Status.CONVERGED
            case End.GOAL_MET:
                return self._phase(Mode.OPTIMISE, "restored", self._scaler.at(self._state.point))
            case End.OUTGROWN:
                self._rescalings -= 1
                return self._rescale()
            case End.MISLED:
                return self._with_new_noise()
            case End.BLOCKED:
                return self._begin_again(Way.RESTORE)
            case End.NO_BETTER:
                return self._begin_again(Way.RESTART)
            case End.STUCK:
                return Status.STALLED if self._is_hopeless() else self._begin_again()
            case End.STATIONARY_VIOLATION:
                return self._leave_stationary_violation()
            case End.NEWTON_FAILED:
                return self._after_newton()
            case _:
                return _STATUS[end]

    def cut_short(self, status: Status) -> Status:
        self._set_limits(None)
        if self._aside is not None:
            self._return_to(self._aside)
        return status

    def _second_look(self, status: Status) -> Phase | None:
        state, first, done = self._state, self._incumbent.solution, len(self._monitor.history)
        if done >= self._maxiter:
            return None
        if status == Status.STALLED:
            stuck = state.errors.degenerate and self._verdict.feasible() and not first
            if not stuck or (point := doubts.downhill(state)) is None:
                return None
            last = min(self._maxiter, done + max(done, _LOOK_ITERATIONS))
            look = self._look_from(point, NEIGHBOURHOOD)
            self._past_stall = True
            return replace(look, last_iteration=last, known=Candidate.of(state).box)
        if status != Status.CONVERGED or self._incumbent.at_zero:
            return None
        assert first is not None
        tol = self._verdict.own_tol
        self._stages = deque(relaxation.stages(state))
        point = None if self._stages else doubts.point_to_look_from(state, tol)
        if not self._stages and point is None:
            return None
        least = _RELAXED_ITERATIONS if self._stages else _LOOK_ITERATIONS
        last = min(self._maxiter - 1, done + max(done, least))
        self._aside, self._margin = first, tol * (first.errors.scale + first.errors.stiffness)
        self._incumbent.forget()
        if point is None:
            self._relaxed_goal = state.point.f - relaxation.GAIN * abs(state.point.f)
            return replace(self._next_stage(), last_iteration=last)
        self._may_extend = True
        return replace(self._look_from(point, NEIGHBOURHOOD), last_iteration=last, known=first.box)

    _past_stall = False

    def _after_look(self, status: Status) -> Phase | Status:
        state, first, best = self._state, self._aside, self._incumbent.best
        if first is None:
            ended = self._past_stall and status == Status.ITERATION_LIMIT
            return Status.STALLED if ended else status
        if state.phase.relaxed:
            if status == Status.CONVERGED and state.point.f < self._relaxed_goal:
                return self._next_stage()
            self._set_limits(None)
            status = Status.STOPPED if status == Status.STOPPED else Status.STALLED
        lower = best is not None and best.point.f < first.point.f - self._margin
        if status == Status.ITERATION_LIMIT and lower and self._may_extend:
            self._may_extend = False
            if len(self._monitor.history) < self._maxiter:
                last = self._maxiter - 1
                return replace(state.phase, start=None, last_iteration=last, known=None)
        second = self._incumbent.solution if status == Status.CONVERGED else None
        better = second and doubts.is_better(second, first, self._margin)
        if status != Status.UNBOUNDED and not better:
            self._return_to(first)
        return status if status in (Status.STOPPED, Status.UNBOUNDED) else Status.CONVERGED

    def _next_stage(self) -> Phase:
        assert self._aside is not None
        relaxed = bool(self._stages)
        self._set_limits(self._stages.popleft() if relaxed else None)
        look = self._look_from(self._state.point)
        return replace(look, relaxed=relaxed, known=None if relaxed else self._aside.box)

    def _set_limits(self, limits: tuple[Array, Array] | None) -> None:
        evaluator = self._state.evaluator
        evaluator.limit_rows(*(limits or evaluator.statement.limits[:, evaluator.n :]))

    def _return_to(self, first: Candidate) -> None:
        self._incumbent.restore(first)
        self._monitor.add_return(first)

    def _look_from(self, point: Point, ceiling: float = math.inf) -> Phase:
        self._ways, self._abandoned = deque(_ROUND), None
        reason = "a second look from nearby"
        return self._phase(Mode.OPTIMISE, reason, self._scaler.at(point), point, ceiling=ceiling)

    def _after_newton(self) -> Phase:
        state = self._state
        if self._before_leaving is not None:
            (scaling, point), self._before_leaving = self._before_leaving, None
            self._scaler.resume(scaling.units)
            return self._phase(Mode.RESTORE, "back", scaling, point, state.phase.goal)
        if state.evaluator.square and Way.INSIDE in self._ways:
            self._ways.remove(Way.INSIDE)
            if inside := self._from_inside():
                self._before_leaving = state.scaling, state.point
                self._newton.keep_turn()
                return inside
        return replace(state.phase, start=None)

    def _overturn(self) -> Phase | None:
        overturned = not self._incumbent.at_zero and self._diagnosis.audit()
        return self._with_new_noise() if overturned else None

    def _leave_stationary_violation(self) -> Phase | Status:
        state = self._state
        if overturned := self._overturn():
            return overturned
        last_resort = state.evaluator.linear or Way.RESTART not in self._ways
        if self._verdict.may_tolerate(last_resort):
            return replace(state.phase, start=None, tolerated=2 * state.errors.excess)
        if (found := Certificate.at(state)).outranks(self.certificate):
            self.certificate = found
        if levelled := self._level_rows():
            return levelled
        return Status.INFEASIBLE if state.evaluator.linear else self._begin_again(Way.RESTART)

    def _is_hopeless(self) -> bool:
        state, cause = self._state, self._diagnosis.cause
        if not self._verdict.feasible():
            return False
        if cause is Cause.NO_MULTIPLIERS and state.evaluator.uses_differences:
            return True  # Such multipliers magnify the differences' error without bound.
        f, errors = state.point.f, state.errors
        before, self._failed_at = self._failed_at, min(self._failed_at, f)
        fruitless = f > before - DEFAULT_TOL * (errors.scale + errors.gain)
        stationary = errors.error < STATIONARY_WHEN_STUCK
        return fruitless and bool(self._incumbent.solution or cause or stationary)

    def _begin_again(self, wanted: Way | None = None) -> Phase | Status:
        """Take the next way that applies, passing over the milder ones before `wanted`."""
        state = self._state
        may_restore = not (wanted is Way.RESTART or state.restoring or self._verdict.feasible())
        while self._ways:
            way = self._ways.popleft()
            if way in (Way.INSIDE, Way.RESTART):
                if wanted is not Way.RESTART and state.restoring and (phase := self._level_rows()):
                    self._ways.extendleft((way, Way.AFRESH))
                    return phase
                if phase := self._restart() if way is Way.RESTART else self._from_inside():
                    return phase
            elif way is Way.AFRESH and wanted is None:
                state.switch_hessian()
                return self._rescale()
            elif way is Way.RESTORE and may_restore:
                self._abandoned = state.point
                first = len(self._ways) >= len(WAYS) - 2 and not state.evaluator.linear
                goal = _FIRST_GOAL * first * state.model.violation
                return self._phase(Mode.RESTORE, "stuck", state.scaling.for_restoring(), goal=goal)
        return Status.STALLED

    def _with_new_noise(self) -> Phase:
        self._incumbent.forget()
        self.certificate, self._failed_at = None, math.inf
        return self._rescale()

    def _rescale(self) -> Phase:
        state = self._state
        scaling, goal = self._scaler.at(state.point, sizes=better_sizes(state)), state.phase.goal
        if state.restoring:
            scaling = scaling.for_restoring(state.scaling.rows if state.levelled else None)
            goal *= scaling.violation(state.point.c) / (state.model.violation or 1.0) or 1.0
        return self._phase(state.phase.mode, "afresh", scaling, goal=goal)

    def _level_rows(self) -> Phase | None:
        scaling, rows = self._state.scaling, self._state.scaling.rows
        if rows.min() == rows.max():
            return None
        level = np.full(len(rows), np.exp(np.log(rows).mean()))
        return self._phase(Mode.RESTORE_AS_WRITTEN, "level", scaling.for_restoring(level))

    def _from_inside(self) -> Phase | None:
        evaluator, first = self._state.evaluator, self._first.x
        margin = NEIGHBOURHOOD * np.minimum(1.0, evaluator.xu - evaluator.xl)
        x = first.clip(evaluator.xl + margin, evaluator.xu - margin)
        point = evaluate(evaluator, x) if self._state.restoring and (x != first).any() else None
        if point is None:
            return None
        self._abandoned, scaling = None, self._scaler.at(point, anew=True).for_restoring()
        return self._phase(Mode.RESTORE, "from the start, moved off its bounds", scaling, point)

    def _restart(self) -> Phase | None:
        state, evaluator, count = self._state, self._state.evaluator, self._restarts
        restoring, sizes = state.restoring or evaluator.linear, state.scaling.variables
        self._abandoned = None
        self._restarts, centre = count + 1, self._first.x if count % 2 else state.point.x
        if count == len(_MOVES) - 1:  # The last one does not trust the units.
            sizes = np.maximum(sizes, 1.0)
        point = evaluate(evaluator, nearby(evaluator, centre, _MOVES[count], sizes, count))
        if point is None:
            return None
        reason, scaling = "a restart from a random point", self._scaler.at(point, count % 2 == 1)
        (meter := ErrorMeter(evaluator)).begin(scaling.units)
        errors = meter.measure(point, np.zeros(evaluator.m), 0.0)
        if restoring and not self._verdict.feasible(errors):
            return self._phase(Mode.RESTORE, reason, scaling.for_restoring(), point)
        return self._phase(Mode.OPTIMISE, reason, scaling, point)

    def _phase(
        self,
        mode: Mode,
        reason: str,
        scaling: Scaling,
        point: Point | None = None,
        goal: float = 0.0,
        ceiling: float = math.inf,
    ) -> Phase:
        point, optimises = point or self._state.point, mode is Mode.OPTIMISE
        if self._abandoned is not None and optimises:
            ceiling = scaling.violation(self._abandoned.c) / 2
        ceiling = max(ceiling, 2 * scaling.violation(point.c))
        return replace(
            self._state.phase,
            mode=mode,
            reason=reason,
            start=Start(point, scaling, ceiling, 0.0 if optimises else _RESTORING_DAMPING),
            goal=goal,
            to_beat=self.certificate.violation if self.certificate else math.inf,
            may_rescale=self._rescalings > 0 and mode is not Mode.RESTORE_AS_WRITTEN,
        )
