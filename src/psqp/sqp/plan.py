"""Which phase follows which end."""

import math
from dataclasses import replace

import numpy as np

from psqp.evaluation.point import Point, evaluate, nearby
from psqp.result import Status
from psqp.sqp.phase import End, Mode, Phase, Start
from psqp.sqp.recovery import doubts
from psqp.sqp.recovery.infeasibility import Certificate
from psqp.sqp.recovery.rescaling import leap_to_rows, shrunk_sizes, units_are_too_long
from psqp.sqp.scaling.scaled import Scaling
from psqp.sqp.scaling.scaler import Scaler
from psqp.sqp.state import State
from psqp.sqp.step.equations import inequalities_hold
from psqp.sqp.stopping.diagnosis import Cause, Diagnosis
from psqp.sqp.stopping.incumbent import Candidate, Incumbent
from psqp.sqp.stopping.measurer import Measurer
from psqp.sqp.stopping.monitor import Monitor
from psqp.sqp.stopping.verdict import Verdict
from subsolvers.linalg.matrices import Array, Mask

# The restorations between two restarts. The run's first leaves this share of the violation.
_RESTORATIONS, _FIRST_GOAL = 3, 0.01
# A restoration's subproblem would be nearly linear without this damping.
_RESTORING_DAMPING = 0.01
# The restarts' moves as shares of the sizes. The first leaves a saddle, and the others a basin.
_RESTART_MOVES = 0.01, 0.3, 1.0, 3.0
# A run is rescaled at most this many times because it has outgrown its scaling.
_MOST_RESCALINGS = 20
# A rescaling that follows a phase without a clear fall of f counts as this many.
_IN_VAIN = 7
# The first-order error below which a feasible point that is stuck twice is given up.
_STATIONARY = 1e-4
# A second look may take as many iterations as the run has so far, and at least the first number.
# A relaxation gets the second.
_LOOK_ITERATIONS, _RELAXED_ITERATIONS = 50, 500
# A second look keeps the scaled violation below this, so that it stays near its rows.
_LOOK_CEILING = 0.1

_STATUS = {
    End.SOLVED: Status.CONVERGED,
    End.STUCK: Status.STALLED,
    End.CAME_BACK: Status.STALLED,
    End.UNBOUNDED: Status.UNBOUNDED,
    End.ITERATION_LIMIT: Status.ITERATION_LIMIT,
    End.TIME_LIMIT: Status.TIME_LIMIT,
    End.STOPPED: Status.STOPPED,
}


class OnePhase:
    """The thesis's plan, in which the first end is that of the run.

    Attributes:
        certificate: The best stationary point of the violation so far.
        plateau: The variables that were on a plateau, if a phase has ended there.
    """

    def __init__(self, state: State, maxiter: int) -> None:
        self._state, self._maxiter = state, maxiter
        self.certificate: Certificate | None = None
        self.plateau: Mask | None = None

    def first(self) -> Phase:
        return replace(self._state.phase, start=None, last_iteration=self._maxiter)

    def after(self, end: End) -> Phase | Status:
        return _STATUS[end]

    def cut_short(self, status: Status) -> Status:
        """End a run whose evaluations or time have run out in the middle of something."""
        return status


class Plan(OnePhase):
    """Restores, rescales and restarts as each end requires, and doubts some results."""

    def __init__(
        self,
        state: State,
        maxiter: int,
        scaler: Scaler,
        verdict: Verdict,
        incumbent: Incumbent,
        measurer: Measurer,
        diagnosis: Diagnosis,
        monitor: Monitor,
        may_factor: bool,
        warm: bool,
    ) -> None:
        super().__init__(state, maxiter)
        self._scaler, self._verdict, self._incumbent = scaler, verdict, incumbent
        self._measurer, self._diagnosis, self._monitor = measurer, diagnosis, monitor
        self._may_factor, self._warm, self._x0 = may_factor, warm, state.point.x
        self._first_sizes = state.sizes
        # What is left of each remedy. A warm start trusts its result, and gets no second look.
        self._rescalings = _MOST_RESCALINGS * scaler.scales
        self._restorations, self._restarts = _RESTORATIONS, list(_RESTART_MOVES)
        self._looks, self._restoring_phases = int(not warm), 0
        self._magnified = not scaler.scales
        self._stuck_at = math.inf  # the lowest f of a feasible point that was stuck
        self._rescaled_at = math.inf  # the best f at the last rescaling
        self._abandoned: Point | None = None  # where the last restoration took over
        self._doubt: doubts.Doubt | None = None

    def first(self) -> Phase:
        """Restore first if the rows are linear, the system is square, or f has no slope."""
        state = self._state
        state.begin(replace(super().first(), may_rescale=self._rescalings > 0))
        determined = state.evaluator.linear or state.evaluator.square
        if (
            self._warm
            or self._verdict.feasible()
            or (state.errors.gradient_size and not determined)
        ):
            return state.phase
        goal, scaling = 0.0 if determined else math.inf, state.scaling.for_restoring()
        phase = self._restoration("the start is infeasible", scaling, goal=goal)
        return replace(phase, start=Start(state.point, scaling))

    def after(self, end: End) -> Phase | Status:
        """Return the next phase, or the status of the run."""
        state, following = self._state, None
        match end:
            case End.SOLVED:
                following = self._audit() or self._magnify()
            case End.GOAL_MET:
                following = self._optimisation("the rows are restored", state.point)
            case End.OUTGROWN:
                following = self._rescale("the iterates have outgrown their scaling")
            case End.BLOCKED:
                reason = "the steps leave the rows violated"
                following = self._leap() or self._restore(reason) or self._restart(reason)
            case End.STUCK:
                following = self._remeasure() or self._examine() or self._begin_again()
            case End.NEWTON_FAILED:  # Its steps may have gone far along a singular direction.
                following = self._by_subproblems("Newton's method has failed", state.first)
            case End.INEQUALITY_VIOLATED:
                following = self._by_subproblems("an inequality is violated", state.point)
            case End.STATIONARY_VIOLATION:
                following = self._remeasure() or self._audit() or self._leap()
                following = following or self._tolerate() or self._look_for_feasibility()
            case End.NO_BETTER:
                following = self._restart("the last restart has found nothing better")
            case End.PLATEAU:
                following = self._leave_plateau()
        return following or self._finish(_STATUS.get(end, Status.STALLED), end)

    def cut_short(self, status: Status) -> Status:
        return self._settle(status) if self._doubt else status

    # The remedies. Each returns None if it does not apply, or is used up.

    def _audit(self) -> Phase | None:
        return self._with_new_noise() if self._diagnosis.audit() else None

    def _magnify(self) -> Phase | None:
        """Solve once more in smaller units if x is so far below them that it passes for zero."""
        state, sizes = self._state, shrunk_sizes(self._state, at_rest=True)
        if (
            sizes is None
            or self._magnified
            or state.errors.gain <= self._verdict.tol * state.errors.scale
        ):
            return None
        self._magnified = True
        self._incumbent.forget()
        scaling = self._scaler.at(state.point, sizes=sizes)
        return self._phase(Mode.OPTIMISE, "x is far below its units", scaling, state.point)

    def _remeasure(self) -> Phase | None:
        """Measure the variables' lengths, and rescale if the units are far longer."""
        self._diagnosis.measure_lengths()
        if not (self._state.phase.may_rescale and units_are_too_long(self._state, self._scaler)):
            return None
        return self._rescale("the variables' lengths are shorter than their units")

    def _rescale(self, reason: str) -> Phase:
        """Lengths shrink without end towards a kink, so a rescaling in vain counts for several."""
        state, before, best = self._state, self._rescaled_at, self._incumbent.best
        self._rescaled_at, gain = best.point.f, self._verdict.tol**0.5 * best.errors.scale
        vain = state.evaluator.lengths.known and abs(before - best.point.f) < gain
        self._rescalings -= _IN_VAIN if vain and not state.restoring else 1
        return self._rescaled(reason)

    def _leap(self) -> Phase | None:
        point = leap_to_rows(self._state)
        return self._optimisation("the rows lie far beyond the units", point) if point else None

    def _examine(self) -> Phase | None:
        """Look for noise along the step that has failed."""
        duals = self._state.penalty.duals
        return (
            self._with_new_noise()
            if self._diagnosis.examine(duals.step if duals else None)
            else None
        )

    def _with_new_noise(self) -> Phase:
        """Drop what was learnt from the spoilt derivatives."""
        self._incumbent.forget()
        self.certificate, self._stuck_at = None, math.inf
        return self._rescaled("the noise of the functions has been measured")

    def _begin_again(self) -> Phase | None:
        """Restore an infeasible point, and otherwise restart unless that has proved useless."""
        state, reason = self._state, "no step makes progress"
        if not self._verdict.feasible():
            return self._restore(reason) or self._as_written(reason) or self._restart(reason)
        errors, cause = state.errors, self._diagnosis.cause
        before, self._stuck_at = self._stuck_at, min(self._stuck_at, state.point.f)
        no_lower = state.point.f > before - self._verdict.tol * (errors.scale + errors.gain)
        explained = self._incumbent.solution or cause or errors.error < _STATIONARY
        # Huge multipliers magnify the error of differences without bound.
        hopeless = cause is Cause.NO_MULTIPLIERS and state.evaluator.uses_differences
        return None if hopeless or (no_lower and explained) else self._restart(reason)

    def _restore(self, reason: str) -> Phase | None:
        state = self._state
        if state.restoring or not self._restorations:
            return None
        loosens = not (self._restoring_phases or state.evaluator.linear)
        self._restorations, self._abandoned = self._restorations - 1, state.point
        goal = loosens * _FIRST_GOAL * state.model.violation
        return self._restoration(reason, state.scaling.for_restoring(), goal=goal)

    def _by_subproblems(self, reason: str, point: Point) -> Phase:
        start = self._state.phase.start
        assert start is not None
        phase = replace(self._state.phase, mode=Mode.RESTORE, reason=reason)
        return replace(phase, start=start._replace(point=point))

    def _tolerate(self) -> Phase | None:
        """Count a stationary violation as feasible, if it is so beside the rows' terms."""
        state = self._state
        if not self._verdict.may_tolerate(state.evaluator.linear or not self._restarts):
            return None
        reason = "the violation cannot fall further, and is small beside the rows' terms"
        return replace(state.phase, reason=reason, start=None, tolerated=2 * state.errors.excess)

    def _look_for_feasibility(self) -> Phase | None:
        """Keep the proof, confirm it in the user's units, and then look elsewhere."""
        state, reason = self._state, "the violation is stationary"
        if (found := Certificate.at(state)).outranks(self.certificate):
            self.certificate = found
        return self._as_written(reason) or (
            None if state.evaluator.linear else self._restart(reason)
        )

    def _as_written(self, reason: str) -> Phase | None:
        """Go on restoring with the rows weighted as the user wrote them, if they are not yet."""
        state, rows = self._state, self._state.scaling.rows
        if not state.restoring or rows.min() == rows.max():
            return None
        scaling = state.scaling.for_restoring(np.full(len(rows), np.exp(np.log(rows).mean())))
        return self._phase(Mode.RESTORE_AS_WRITTEN, reason, scaling, state.point)

    def _restart(self, reason: str) -> Phase | None:
        """Begin at a random point, in turn near the iterate and near the start."""
        state, evaluator, point = self._state, self._state.evaluator, None
        while point is None and self._restarts:
            count, move = len(_RESTART_MOVES) - len(self._restarts), self._restarts.pop(0)
            # The last restart takes each size to be at least 1, in case the units are too small.
            sizes = np.maximum(state.scaling.variables, not self._restarts)
            centre = (state.point.x, self._x0)[count % 2]
            point = evaluate(evaluator, nearby(evaluator, centre, move, sizes, count))
        if point is None:
            return None
        self._restorations, self._abandoned = _RESTORATIONS, None
        reason, scaling = (
            f"a restart from a random point, since {reason}",
            self._scaler.at(point, count % 2 == 1),
        )
        if (state.restoring or evaluator.linear) and scaling.violation(point.c) > 0.0:
            return self._restoration(reason, scaling.for_restoring(), point)
        return self._phase(Mode.OPTIMISE, reason, scaling, point)

    def _leave_plateau(self) -> Phase | None:
        """Put the variables that are on the plateau back to their start, once."""
        state, first, self.plateau = self._state, self.plateau is None, self._measurer.plateau()
        assert self.plateau is not None
        x = np.where(self.plateau, self._x0, state.point.x)
        point = first and (x != state.point.x).any() and evaluate(state.evaluator, x)
        return self._optimisation("x was on a plateau", point) if point else None

    def _rescaled(self, reason: str) -> Phase:
        """Begin the current phase again in new units."""
        state, mode, point = self._state, self._state.phase.mode, self._state.point
        scaling = self._scaler.at(point, sizes=shrunk_sizes(state))
        if mode is Mode.OPTIMISE:
            return self._phase(mode, reason, scaling, point)
        if mode is Mode.RESTORE_AS_WRITTEN:
            return self._phase(mode, reason, scaling.for_restoring(state.scaling.rows), point)
        ratio = scaling.violation(point.c) / (state.model.violation or 1.0) or 1.0
        return self._restoration(reason, scaling.for_restoring(), goal=ratio * state.phase.goal)

    # The second look, which follows what would otherwise be the end of the run.

    def _finish(self, status: Status, end: End) -> Phase | Status:
        state, doubt = self._state, self._doubt
        if doubt is None:
            self._looks -= 1
            may_look = self._looks >= 0 and len(self._monitor.history) < self._maxiter
            return (may_look and self._second_look(end)) or status
        if state.phase.relaxed and end is End.SOLVED and doubt.is_worth_tightening(state.point.f):
            return self._next_look(doubt, state.point, state.phase.last_iteration)
        lower = self._has_found_lower(doubt)
        if end is End.ITERATION_LIMIT and lower and state.phase.last_iteration < self._maxiter - 1:
            reason, last = "the second look has found a lower point", self._maxiter - 1
            return replace(state.phase, reason=reason, start=None, last_iteration=last, known=None)
        return self._settle(status)

    def _second_look(self, end: End) -> Phase | None:
        """Solve once more from near a doubtful solution, or past a stall without multipliers."""
        state, solution, done = self._state, self._incumbent.solution, len(self._monitor.history)
        if end is End.SOLVED and solution:
            self._doubt = doubts.doubt(
                state, solution, self._measurer.model, self._first_sizes, self._verdict.tol
            )
        if self._doubt:
            self._incumbent.forget()
            least = _RELAXED_ITERATIONS if self._doubt.stages else _LOOK_ITERATIONS
            last = min(self._maxiter - 1, done + max(done, least))
            return self._next_look(self._doubt, self._doubt.point, last)
        stalled = end is End.STUCK and state.errors.degenerate and self._verdict.feasible()
        if not stalled or solution or (point := doubts.downhill(state)) is None:
            return None
        look = self._look("a second look past a point without multipliers", point, _LOOK_CEILING)
        return replace(look, known=Candidate.of(state).box)

    def _next_look(self, doubt: doubts.Doubt, point: Point, last: int) -> Phase:
        """Solve the next relaxed problem, or else the user's."""
        relaxed = bool(doubt.stages)
        self._limit_rows(doubt.stages.pop(0) if relaxed else None)
        if relaxed:
            look = self._look(
                "a second look with wider limits on rows that have no interior", point
            )
            return replace(look, last_iteration=last, relaxed=True)
        ceiling = math.inf if self._state.phase.relaxed else _LOOK_CEILING
        look = self._look("a second look from near a doubtful solution", point, ceiling)
        return replace(look, last_iteration=last, relaxed=False, known=doubt.solution.box)

    def _look(self, reason: str, point: Point, ceiling: float = math.inf) -> Phase:
        self._restorations, self._restarts, self._abandoned = _RESTORATIONS, [], None
        return self._optimisation(reason, point, ceiling)

    def _settle(self, status: Status) -> Status:
        """Keep the better of the solution that was set aside and the second look's."""
        doubt, incumbent = self._doubt, self._incumbent
        assert doubt is not None
        self._limit_rows(None)
        beaten = incumbent.meets_demands and doubt.is_beaten_by(incumbent.solution)
        if doubt.refutable and not beaten and self._has_found_lower(doubt):
            return status
        if doubt.ran_off is not None and not (beaten or doubt.is_confirmed_by(incumbent.solution)):
            self.plateau = doubt.ran_off
            incumbent.forget()
            return Status.STALLED if status == Status.CONVERGED else status
        if not (beaten or status == Status.UNBOUNDED):
            incumbent.restore(doubt.solution)
            self._monitor.record_return(doubt.solution)
        return status if status in (Status.STOPPED, Status.UNBOUNDED) else Status.CONVERGED

    def _has_found_lower(self, doubt: doubts.Doubt) -> bool:
        return self._incumbent.best.point.f < doubt.solution.point.f - doubt.margin

    def _limit_rows(self, limits: tuple[Array, Array] | None) -> None:
        evaluator = self._state.evaluator
        evaluator.limit_rows(*(limits or evaluator.statement.limits[:, evaluator.n :]))

    # The phases themselves.

    def _optimisation(self, reason: str, point: Point, ceiling: float = math.inf) -> Phase:
        # Units from far away would hide the point's own.
        far = (np.abs(point.x - self._state.point.x) > self._state.sizes / 2).any()
        return self._phase(
            Mode.OPTIMISE, reason, self._scaler.at(point, bool(far)), point, ceiling=ceiling
        )

    def _restoration(
        self, reason: str, scaling: Scaling, point: Point | None = None, goal: float = 0.0
    ) -> Phase:
        """Take Newton's steps if only equations are violated, and otherwise solve subproblems.

        Without a degree of freedom the two take turns, as they find different basins. With more
        equations than variables the subproblems go first, since they alone can prove infeasibility.
        """
        evaluator, point = self._state.evaluator, point or self._state.point
        equations = np.count_nonzero(evaluator.cl == evaluator.cu)
        variables, self._restoring_phases = (
            np.count_nonzero(evaluator.free),
            self._restoring_phases + 1,
        )
        its_turn = equations < variables or self._restoring_phases % 2 == (equations == variables)
        newton = self._may_factor and equations and variables and its_turn
        newton = newton and inequalities_hold(point.c, evaluator.cl, evaluator.cu)
        return self._phase(Mode.EQUATIONS if newton else Mode.RESTORE, reason, scaling, point, goal)

    def _phase(
        self,
        mode: Mode,
        reason: str,
        scaling: Scaling,
        point: Point,
        goal: float = 0.0,
        ceiling: float = math.inf,
    ) -> Phase:
        """Return a phase with a new start, and with the current one's limits.

        To prevent cycling, its iterates must stay below half of the violation at which the last
        restoration began.
        """
        optimises = mode is Mode.OPTIMISE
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
