"""When each condition of docs/stopping.md is applied, and which point is kept."""

import math
from dataclasses import dataclass

from psqp.evaluation.point import Point
from psqp.options import DEFAULT_FEASIBILITY_TOL, DEFAULT_TOL, Options
from psqp.sqp.errors import Errors
from psqp.sqp.magnitudes import FAR_LARGER, NEIGHBOURHOOD
from psqp.sqp.presets import Method
from psqp.sqp.progress import Progress
from psqp.sqp.state import State
from psqp.sqp.stopping import conditions
from psqp.sqp.stopping.conditions import NEARLY, Fall
from psqp.sqp.stopping.diagnosis import Cause, Diagnosis
from psqp.sqp.stopping.newton_check import DIRECTIONS, Measurement, NewtonCheck
from subsolvers.linalg.matrices import Array


@dataclass(slots=True)
class Candidate:
    """A point that could be returned. Its multipliers are factor·weights."""

    point: Point
    weights: Array
    factor: float
    errors: Errors
    sizes: Array
    measured: float | None = None  # the relative gain with which it passed

    @classmethod
    def of(cls, state: State, measured: float | None = None) -> "Candidate":
        weights, sizes = state.penalty.weights, state.meter.sizes
        return cls(state.point, weights, state.unscale, state.errors, sizes, measured)

    @property
    def accuracy(self) -> float:
        errors = self.errors
        bound = errors.gain / (errors.scale + errors.gain + 1e-300)
        return max(bound if self.measured is None else self.measured, errors.infeasibility)


class StoppingTest:
    """Judges the iterates, and keeps those that could be returned.

    Attributes:
        best: The feasible point with the lowest objective, or else the least infeasible one.
        solution: The most polished point that has passed, unless f has fallen since.
        meets_demands: Whether that is also within the tolerances that the user has set.
        tol: The tolerance of the relative conditions. Only `optimality` has a tighter one.
        aim: The accuracy to which a solution is polished, if the user asked for one.
        at_zero: Whether the solution is the zero of a norm, below which nothing can lie.
        relaxed: Set while the problem is a relaxed one, whose points are never kept.
    """

    def __init__(
        self, state: State, options: Options, method: Method, diagnosis: Diagnosis
    ) -> None:
        self._state, self._diagnosis, self._relative = state, diagnosis, method.safeguards
        self.progress, self._check = Progress(state), NewtonCheck(state)
        self._own_tol, self.tol = method.tol, max(method.tol, DEFAULT_TOL)
        tighter = method.tol if method.tol < DEFAULT_TOL else math.inf
        self.aim = min(options.aim or math.inf, tighter)
        self._allowed_excess = self._feasibility_tol = float(options.feasibility_tol)
        self._relative_feasibility = max(self._feasibility_tol, DEFAULT_FEASIBILITY_TOL)
        violation = self._feasibility_tol if options.feasibility_tol_is_set else math.inf
        self._demands = options.tol or math.inf, violation
        self.best: Candidate | None = None
        self._rank, self.relaxed = (math.inf, math.inf), False
        self._may_be_norm, self.at_zero = self._relative and options.tol is None, False
        self.forget()

    def forget(self) -> None:
        """Drop the solution, and what was measured."""
        self.solution: Candidate | None = None
        self.meets_demands, self._shortfall, self._wait = False, math.inf, 0
        # The last point that passed: its f, the gain that was allowed there, and its accuracy.
        self._level, self._allowed, self._accuracy = -math.inf, 0.0, math.inf

    def restore(self, solution: Candidate) -> None:
        """Take back a solution that had ended the run."""
        self.solution, self.meets_demands = solution, True

    def feasible(self, errors: Errors) -> bool:
        """(1)"""
        if not self._relative:
            return errors.violation <= self._feasibility_tol
        relative = errors.infeasibility <= self._relative_feasibility
        return relative and errors.excess <= self._allowed_excess

    def settle_for_violation(self, last_resort: bool) -> bool:
        """Count a stationary violation as feasible, if it is so beside the rows' terms.

        One that is sizeable in the user's units counts only as a last resort.
        """
        errors = self._state.errors
        near = last_resort or errors.excess <= NEARLY * self._feasibility_tol
        small = NEARLY * errors.infeasibility <= self._relative_feasibility
        if settles := near and small and not self.feasible(errors):
            self._allowed_excess = 2 * errors.excess
        return settles

    def judge(self) -> bool:
        """Keep the iterate if it is the best of a kind; True if the run can end."""
        state = self._state
        errors, f = state.errors, state.point.f
        if self.relaxed:
            return state.distance <= math.sqrt(DEFAULT_TOL)
        feasible = self.feasible(errors)
        if (rank := (0.0 if feasible else errors.violation, f)) <= self._rank:
            self.best, self._rank = Candidate.of(state), rank
        if not feasible:
            return False
        if not self._relative:
            self.meets_demands = errors.optimality <= self._own_tol
            self.solution = Candidate.of(state) if self.meets_demands else None
            return self.meets_demands
        if f < self._level - NEARLY * self._allowed:
            self.forget()
        allowed = conditions.allowance(errors, self.tol)
        gain = conditions.first_order_gain(state)
        if not state.evaluator.has_objective or (gain <= allowed and self._is_sound()):  # (2)
            self._passes(allowed, gain / (errors.scale + 1e-300))
        elif f > self._level + self._allowed:
            return False
        return self._keep() or self._has_settled()

    def judge_with_new_multipliers(self) -> bool:
        """Test the iterate again after its own subproblem, which can save the last evaluation."""
        state = self._state
        if not self.feasible(state.errors):
            return False
        state.measure()
        errors = state.errors
        if errors.degenerate and errors.slopes <= self.tol * state.unscale:
            state.penalty.guess(0.0 * state.penalty.weights)  # ∇f has vanished by itself.
            state.measure()
        return self.judge()

    def step_to_zero(self, fallback: Array) -> bool:
        """Apply (5), once; True if x has moved. A norm has a kink at zero, but f² is smooth."""
        state, check, tol = self._state, self._check, self.tol
        errors, f = state.errors, state.point.f
        if not (self._may_be_norm and 0.0 < f <= tol * errors.slopes and self.progress.was_cut):
            return False
        if self.relaxed or state.restoring or state.uses_exact or not self.feasible(errors):
            return False
        found, self._may_be_norm = check.measure(0.0, fallback, squared=True), False
        if not (found.complete and found.agrees and found.decrease <= tol * found.softest / NEARLY):
            return False
        if not 0.0 <= NEARLY * check.value_along(found, 1.0) <= f:
            return False
        if not (check.value_along(found, 2.0) > 0.0 and (step := check.search(found, 0.0))):
            return False
        state.move(*step)
        if self.feasible(state.errors):
            self.at_zero = True
            self.restore(Candidate.of(state, state.point.f / errors.slopes))
        return True

    def is_due(self) -> bool:
        """Tell whether the iterate looks solved, though (2) cannot show it."""
        state, tol = self._state, self.tol
        if self.solution or self.relaxed or state.restoring or not self._relative:
            return False
        self._wait -= 1
        if not self.feasible(state.errors) or self._wait > 0:
            return False
        if state.errors.optimality <= self._own_tol and state.meter.last_step == math.inf:
            self._check.probe_stiffness()
        errors = state.errors
        # At a singular minimum of zero the steps never settle, since f keeps falling. The check
        # then waits only until it costs fewer gradients than the steps have.
        affordable = state.uses_exact or self.progress.steps > DIRECTIONS
        creeps = affordable and errors.scale < tol * errors.stiffness
        creeps &= state.evaluator.n > DIRECTIONS and errors.optimality <= NEARLY * tol
        if self.progress.settled or creeps:
            return errors.error <= math.sqrt(tol)
        if state.fits:  # The check needs no evaluation.
            return errors.error <= tol
        soon = 0.0 < errors.gain < NEARLY**2 * tol * errors.scale  # The next step will pass (2).
        return errors.error <= tol and errors.optimality <= self._own_tol and not soon

    def measure(self, fallback: Array) -> float:
        """Apply (3) and (4), and move along Newton's step if that gains. Return its length."""
        state, found = self._state, self._measure_curvature(fallback)
        if not found.agrees and self._is_misled(found):
            return 0.0
        fall = conditions.measured_fall(state, found, self.tol)
        step = self._search(found, fall)
        if fall.is_small:  # (3)
            self._passes(fall.limit, fall.relative)
            self._level -= found.decrease if step and fall.gain > fall.allowed else 0.0
        elif fall.may_be_hidden and not step:  # (4)
            self._passes(fall.allowed, state.errors.error)
        if step is None:
            return 0.0
        self._check.teach()
        state.move(*step)
        return step[1]

    def _measure_curvature(self, fallback: Array) -> Measurement:
        """Find Δ and Q, and renew S or K where the steps have not shown them."""
        state, check, tol = self._state, self._check, self.tol
        if not state.fits or state.evaluator.forward_step or check.is_ill_conditioned():
            self._diagnosis.sharpen_differences()
        calls, allowed = state.evaluator.njev, conditions.allowance(state.errors, tol)
        found = check.measure(allowed, fallback)
        settled = found.decrease <= allowed or self.progress.settled or not state.fits
        if found.sampled and NEARLY * found.decrease >= abs(state.point.f):
            check.probe_stiffness()
            state.widen_scale(check.rise_beyond_model(found))
        elif settled and not (state.errors.degenerate or self._is_sound()):
            check.probe_stiffness()  # The last steps may have met only soft directions.
        self._wait = state.evaluator.njev - calls + 1  # so that checks never cost more than steps
        return found

    def _is_misled(self, found: Measurement) -> bool:
        """Find out why the probes' values contradict their gradients. False if that is harmless."""
        state, diagnosis = self._state, self._diagnosis
        # A norm has its kink and its minimum where it is zero.
        at_zero = abs(state.point.f) < self.tol * found.softest
        if diagnosis.examine(found.step):
            return True
        if diagnosis.cause is not None:
            return not (diagnosis.cause is Cause.KINK and at_zero)
        # Probes and differences that are long beside x itself have measured another region.
        if too_long := 0.0 < state.extent < NEIGHBOURHOOD:
            state.meter.distrust_sizes()
        return too_long

    def _search(self, found: Measurement, fall: Fall) -> tuple[Point, float] | None:
        """Search along Newton's step. At a point that passes, only one that would show in x."""
        state, tol = self._state, self.tol
        length = abs(found.step * state.scaling.variables / state.sizes).max()
        if fall.gain > fall.allowed:
            shows = fall.gain > fall.limit or length > tol / NEARLY**2
            return self._check.search(found, fall.allowed) if shows else None
        least = max(tol * fall.allowed, state.errors.noise + found.unresolved)
        shows = length > NEARLY * tol and FAR_LARGER * fall.gain > fall.allowed
        return self._check.search(found, least) if shows else None

    def _is_sound(self) -> bool:
        return conditions.multipliers_are_sound(self._state, self.tol)

    def _passes(self, allowed: float, accuracy: float) -> None:
        self._level, self._allowed, self._accuracy = self._state.point.f, allowed, accuracy

    def _keep(self) -> bool:
        """Keep a solution if it is the most polished one; True if nothing is left to polish."""
        state, errors = self._state, self._state.errors
        # Differences make each step dear, so a point that meets (2) is polished only for an aim.
        enough = state.evaluator.uses_differences and errors.gain <= self._own_tol * errors.scale
        enough |= (
            state.fits
            and state.evaluator.uses_differences
            and FAR_LARGER * self._accuracy <= self._own_tol
        )
        # On equations alone the last steps converge fastest, and the rows are all that x has.
        margin = NEARLY if errors.gradient_size else NEARLY * FAR_LARGER
        shortfall = max(
            errors.optimality / (self.aim if enough else min(self._own_tol, self.aim)),
            margin * errors.infeasibility / self._relative_feasibility,
            NEARLY * errors.excess / self._allowed_excess,
            max(errors.error, errors.excess) / self.aim,
        )
        demanded = errors.optimality <= self._demands[0] and errors.violation <= self._demands[1]
        if (demanded, -shortfall) >= (self.meets_demands, -self._shortfall):
            self.solution = Candidate.of(state, self._accuracy)
            self.meets_demands, self._shortfall = demanded, shortfall
        return demanded and shortfall <= 1.0

    def _has_settled(self) -> bool:
        """Tell whether polishing the solution has stopped paying. That of the rows always pays."""
        if self.solution is None or not (self.meets_demands and self.progress.settled):
            return False
        evaluator, errors = self._state.evaluator, self.solution.errors
        inexact = evaluator.noisy or evaluator.uses_differences
        stationary = inexact or errors.optimality <= NEARLY * self._own_tol
        return stationary and NEARLY * errors.excess <= self._allowed_excess
