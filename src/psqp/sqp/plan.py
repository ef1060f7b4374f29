"""Which phase follows which end."""

import math
from dataclasses import replace

import numpy as np

from psqp.evaluation.origins import far_origins
from psqp.evaluation.point import Point, evaluate, nearby
from psqp.result import Status
from psqp.sqp.phase import End, Mode, Phase, Start
from psqp.sqp.recovery import doubts
from psqp.sqp.recovery.infeasibility import Certificate
from psqp.sqp.recovery.rescaling import leap_to_rows, needs_fresh_units, units_are_too_long
from psqp.sqp.scaling.scaled import Scaling
from psqp.sqp.scaling.scaler import Scaler
from psqp.sqp.state import State
from psqp.sqp.step.equations import inequalities_hold
from psqp.sqp.stopping.diagnosis import Diagnosis
from psqp.sqp.stopping.incumbent import Candidate, Incumbent
from psqp.sqp.stopping.measurer import Measurer
from psqp.sqp.stopping.monitor import Monitor
from psqp.sqp.stopping.verdict import Verdict
from subsolvers.linalg.matrices import Mask

# The most restorations between two restarts.
_RESTORATIONS = 3
# The run's first restoration ends once this share of the violation is left.
_FIRST_GOAL = 0.01
# The restarts' moves as shares of the sizes. The first leaves a saddle, and the others a basin.
_RESTART_MOVES = 0.01, 0.3, 1.0, 3.0, 0.1, 1.0
# A stall at a feasible point gets no restart once so many have been taken.
_FEASIBLE_RESTARTS = 2
# A run is rescaled at most this many times because it has outgrown its scaling.
_MOST_RESCALINGS = 20
# Towards a kink the measured lengths shrink without end, and each time they ask for new units. So
# a rescaling by such lengths counts this many times, unless f has fallen since the last one.
_IN_VAIN = 7
# One solution is doubted anew in larger units at most so many times.
_ENLARGEMENTS = 2
# Rounding that hides this share of the range of f suggests that far origins inflate the terms.
_SWAMPED = 1e-4

_FAILURES = End.STUCK, End.BLOCKED, End.STATIONARY_VIOLATION, End.PLATEAU
_STATUS = {
    End.SOLVED: Status.CONVERGED,
    End.STUCK: Status.STALLED,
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

    def __init__(self, state: State) -> None:
        self._state = state
        self.certificate: Certificate | None = None
        self.plateau: Mask | None = None

    def first(self) -> Phase:
        return replace(self._state.phase, start=None)

    def after(self, end: End) -> Phase | Status:
        return _STATUS[end]

    def finish(self, status: Status) -> Status:
        """End the run. A limit on evaluations or time can ask for that in the middle of a phase."""
        return status


class Plan(OnePhase):
    """Restores, rescales and restarts as each end requires, and doubts some results."""

    def __init__(
        self,
        state: State,
        scaler: Scaler,
        verdict: Verdict,
        incumbent: Incumbent,
        measurer: Measurer,
        diagnosis: Diagnosis,
        monitor: Monitor,
        may_factor: bool,
        warm: bool,
    ) -> None:
        super().__init__(state)
        self._scaler, self._verdict, self._incumbent = scaler, verdict, incumbent
        self._measurer, self._diagnosis, self._monitor = measurer, diagnosis, monitor
        self._may_factor, self._warm, self._x0 = may_factor, warm, state.point.x
        # What is left of each remedy.
        self._rescalings = _MOST_RESCALINGS * scaler.scales
        self._restorations, self._restarts = _RESTORATIONS, list(_RESTART_MOVES)
        self._restoring_phases, self._has_failed = 0, False
        self._enlargements = _ENLARGEMENTS
        self._rescaled_at = math.inf  # the best f at the last rescaling
        self._abandoned: Point | None = None  # where the last restoration took over
        self._doubt: doubts.Doubt | None = None
        self._doubts: list[doubts.Doubt] = []  # the further ones about the same solution

    def first(self) -> Phase:
        """Restore first if the rows are linear, the system is square, or f has no slope.

        With an exact Hessian, the first step meets linear rows and lowers f at once.
        """
        state = self._state
        state.begin(replace(super().first(), may_rescale=self._rescalings > 0))
        determined = (state.evaluator.linear and not state.uses_exact) or state.evaluator.square
        flat = state.errors.gradient_size == 0.0
        if self._warm or self._verdict.feasible() or not (determined or flat):
            return state.phase
        goal, scaling = 0.0 if determined else math.inf, state.scaling.for_restoring()
        return self._restoration("the start is infeasible", scaling, goal=goal)

    def after(self, end: End) -> Phase | Status:
        """Return the next phase, or the status of the run. The first remedy that applies wins."""
        state, following = self._state, None
        if self._is_failure(end) and (following := self._recentre()):
            return following
        match end:
            case End.SOLVED:
                following = self._audit() or self._second_look() or self._tighten()
            case End.GOAL_MET:
                following = self._optimisation("the rows are restored", state.point)
            case End.OUTGROWN:
                following = self._rescaled("the iterates have outgrown their scaling")
            case End.BLOCKED:
                reason = "the steps leave the rows violated"
                following = self._leap() or self._restore(reason) or self._restart(reason)
            case End.STUCK:
                reason = "no step makes progress"
                following = self._remeasure() or self._examine()
                following = following or self._restore(reason) or self._restart_after_stall(reason)
            case End.NEWTON_FAILED:  # Its steps may have gone far along a singular direction.
                following = self._by_subproblems("Newton's method has failed", state.first)
            case End.INEQUALITY_VIOLATED:
                following = self._by_subproblems("an inequality is violated", state.point)
            case End.STATIONARY_VIOLATION:
                following = self._remeasure() or self._audit() or self._leap()
                following = following or self._tolerate() or self._look_for_feasibility()
            case End.PLATEAU:
                following = self._leave_plateau()
        if following is None and (end is End.SOLVED or end in _FAILURES):
            following = self._next_look()
        return following or self.finish(_STATUS.get(end, Status.STALLED))

    def finish(self, status: Status) -> Status:
        """Take back a solution that was set aside, unless its second look has overturned it."""
        # A limit may have come before the look that a valley needs.
        doubt = next((each for each in self._doubts if each.valley.any()), self._doubt)
        incumbent = self._incumbent
        if doubt is None:
            return status
        self._state.evaluator.limit_rows(*doubt.limits)
        if status != Status.UNBOUNDED and doubt.stands(self._found, incumbent.best):
            incumbent.restore(doubt.solution)
            self._monitor.record_return(doubt.solution)
        elif doubt.valley.any() and not doubt.is_beaten_by(self._found):
            self.plateau = doubt.valley
            incumbent.forget()
        return status

    # The remedies. Each returns None if it does not apply, or is used up.

    def _is_failure(self, end: End) -> bool:
        """Tell whether a phase has failed, or has a solution where rounding hides much of f."""
        solution, evaluator = self._incumbent.solution, self._state.evaluator
        if end is not End.SOLVED or solution is None or self._warm or evaluator.noisy:
            return end in _FAILURES
        return evaluator.m > 0 and solution.errors.noise > _SWAMPED * solution.errors.spread > 0.0

    def _recentre(self) -> Phase | None:
        """At the first failure, measure the origins. If any is far, begin the run again."""
        state, first = self._state, self._state.trail.first
        due, self._has_failed = not (self._has_failed or self._doubt), True
        if not (due and (origins := far_origins(state.evaluator, first)).any()):
            return None
        state.evaluator.lengths.origins, first = origins, replace(first, centred=first.x - origins)
        self._scaler.resume(None)
        self._incumbent.forget()
        self._rescalings, self._restoring_phases = _MOST_RESCALINGS * self._scaler.scales, 0
        reason = "the variables' origins are far from zero"
        state.begin(self._phase(Mode.OPTIMISE, reason, self._scaler.at(first), first))
        state.trail.begin(first, state.sizes)
        return self.first()

    def _audit(self) -> Phase | None:
        """Look for noise that would make the result worthless."""
        return self._with_new_noise() if self._diagnosis.audit() else None

    def _examine(self) -> Phase | None:
        """Look for noise, a kink or a wrong derivative along the step that has failed."""
        return self._with_new_noise() if self._diagnosis.examine() else None

    def _remeasure(self) -> Phase | None:
        """Let differences measure the lengths, and rescale if the units are far longer."""
        self._diagnosis.sharpen()
        if not (self._state.phase.may_rescale and units_are_too_long(self._state, self._scaler)):
            return None
        return self._rescaled("the variables' lengths are shorter than their units")

    def _leap(self) -> Phase | None:
        point = leap_to_rows(self._state)
        return self._optimisation("the rows lie far beyond the units", point) if point else None

    def _with_new_noise(self) -> Phase:
        """Drop what was learnt from the spoilt derivatives."""
        self._incumbent.forget()
        self.certificate = None
        return self._rescaled("the noise of the functions has been measured")

    def _restart_after_stall(self, reason: str) -> Phase | None:
        """A feasible stall is most often at a kink or a cusp, to which every restart leads back."""
        taken = len(_RESTART_MOVES) - len(self._restarts)
        enough = self._verdict.feasible() and taken >= _FEASIBLE_RESTARTS
        return None if enough else self._restart(reason)

    def _restore(self, reason: str) -> Phase | None:
        """Set the objective aside until the rows hold."""
        state = self._state
        if state.restoring or self._verdict.feasible() or not self._restorations:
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
        """Keep the proof, confirm it with the rows weighted as written, and then look elsewhere."""
        state, reason = self._state, "the violation is stationary"
        found = Certificate.at(state)
        self.certificate = max(self.certificate or found, found, key=Certificate.rank)
        if not found.levelled:
            scaling = state.scaling.as_written()
            return self._phase(Mode.RESTORE_AS_WRITTEN, reason, scaling, state.point)
        return None if state.evaluator.linear else self._restart(reason)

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
        reason = f"a restart from a random point, since {reason}"
        scaling = self._scaler.at(point, anew=count % 2 == 1)
        if (state.restoring or evaluator.linear) and scaling.violation(point.c) > 0.0:
            return self._restoration(reason, scaling.for_restoring(), point)
        return self._phase(Mode.OPTIMISE, reason, scaling, point)

    def _leave_plateau(self) -> Phase | None:
        """Put the variables that are on the plateau back to their start, once.

        A second look never returns to the start, since it would only repeat the first solve.
        """
        state, first = self._state, self.plateau is None and self._doubt is None
        self.plateau = self._measurer.found.plateau
        assert self.plateau is not None
        x = np.where(self.plateau, self._x0, state.point.x)
        if not (first and (x != state.point.x).any() and (point := evaluate(state.evaluator, x))):
            return None
        return self._optimisation("x was on a plateau", point)

    def _second_look(self) -> Phase | None:
        """Set a doubtful solution aside, and solve again. A warm start trusts its result.

        A look's own solution is doubted in turn if it has refuted the one before, or if it is
        the same one in larger units, in which more can be seen.
        """
        solution, earlier = self._incumbent.solution, self._doubt
        new = earlier is None or (earlier.refutable and earlier.is_beaten_by(solution))
        if earlier and earlier.sizes is not None and self._enlargements:
            new, self._enlargements = new or earlier.agrees_with(solution), self._enlargements - 1
        if self._warm or not (solution and new):
            return None
        model, tol = self._measurer.model, self._verdict.tol
        self._doubts = doubts.about(self._state, solution, model, tol, self._measurer.aside)
        self._doubt = None
        return self._next_look()

    def _next_look(self) -> Phase | None:
        """Turn to the next doubt about a solution, unless the last look has stalled below it."""
        last = self._doubt
        refuted = last and not (self._found or last.stands(None, self._incumbent.best))
        if refuted or not self._doubts:
            return None
        doubt = self._doubt = self._doubts.pop(0)
        return self._look(doubt, doubt.point)

    @property
    def _found(self) -> Candidate | None:
        return self._incumbent.solution if self._incumbent.meets_demands else None

    def _tighten(self) -> Phase | None:
        """Go from a relaxed problem to the next tighter one, while that promises a lower f."""
        state, doubt = self._state, self._doubt
        if not (doubt and state.phase.relaxed and doubt.is_worth_tightening(state.point.f)):
            return None
        return self._look(doubt, state.point)

    def _look(self, doubt: doubts.Doubt, point: Point) -> Phase:
        """Solve the next relaxed problem, or else the user's."""
        self._incumbent.forget()
        self._restorations, self._abandoned = _RESTORATIONS, None
        relaxed = bool(doubt.stages)
        self._state.evaluator.limit_rows(*(doubt.stages.pop(0) if relaxed else doubt.limits))
        reason = f"a second look, since {doubt.reason}"
        if doubt.sizes is not None:
            self._diagnosis.distrust_steps()
            scaling = self._scaler.enlarged(point, doubt.sizes)
            return self._phase(Mode.OPTIMISE, reason, scaling, point)
        look = self._optimisation(reason, point, doubt.ceiling)
        return replace(look, relaxed=relaxed)

    # The phases themselves.

    def _rescaled(self, reason: str) -> Phase:
        """Begin the current phase again in new units."""
        state, point, best = self._state, self._state.point, self._incumbent.best
        fell = abs(self._rescaled_at - best.point.f) >= self._verdict.tol**0.5 * best.errors.scale
        vain = state.evaluator.lengths.known and not (fell or state.restoring)
        self._rescalings -= _IN_VAIN if vain else 1
        self._rescaled_at = best.point.f
        scaling = self._scaler.at(point, anew=needs_fresh_units(state))
        if not state.restoring:
            return self._phase(Mode.OPTIMISE, reason, scaling, point)
        ratio = scaling.violation(point.c) / (state.model.violation or 1.0) or 1.0
        return self._restoration(reason, scaling.for_restoring(), goal=ratio * state.phase.goal)

    def _optimisation(self, reason: str, point: Point, ceiling: float = math.inf) -> Phase:
        # Units from far away would hide the point's own.
        far = (np.abs(point.x - self._state.point.x) > self._state.sizes / 2).any()
        scaling = self._scaler.at(point, anew=bool(far))
        return self._phase(Mode.OPTIMISE, reason, scaling, point, ceiling=ceiling)

    def _restoration(
        self, reason: str, scaling: Scaling, point: Point | None = None, goal: float = 0.0
    ) -> Phase:
        """Take Newton's steps if only equations are violated, and otherwise solve subproblems.

        Without a degree of freedom the two take turns, as they find different basins. With more
        equations than variables the subproblems go first, since they alone can prove infeasibility.
        """
        evaluator, point = self._state.evaluator, point or self._state.point
        equations = np.count_nonzero(evaluator.cl == evaluator.cu)
        variables = np.count_nonzero(evaluator.free)
        self._restoring_phases += 1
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
        if self._abandoned is not None and mode is Mode.OPTIMISE:
            ceiling = scaling.violation(self._abandoned.c) / 2
        ceiling = max(ceiling, 2 * scaling.violation(point.c))
        return replace(
            self._state.phase,
            mode=mode,
            reason=reason,
            start=Start(point, scaling, ceiling),
            goal=goal,
            may_rescale=self._rescalings > 0 and mode is not Mode.RESTORE_AS_WRITTEN,
        )
