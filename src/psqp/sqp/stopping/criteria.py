"""The stopping test of docs/stopping.md. Its numbers label the conditions here."""

import math
from dataclasses import dataclass

from psqp.evaluation.point import Point
from psqp.options import DEFAULT_FEASIBILITY_TOL, DEFAULT_TOL, Options
from psqp.sqp.errors import Errors
from psqp.sqp.magnitudes import FAR_LARGER, NEIGHBOURHOOD, ROUNDED
from psqp.sqp.presets import Method
from psqp.sqp.progress import Progress
from psqp.sqp.state import State
from psqp.sqp.stopping.diagnosis import Cause, Diagnosis
from psqp.sqp.stopping.newton_check import DIRECTIONS, RESOLUTION, Measurement, NewtonCheck
from subsolvers.linalg.matrices import Array

# The one margin of the test: within this factor of a limit is near it, on either side.
_NEARLY = 10.0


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
        aim: The accuracy to which a solution is polished, if the user asked for one.
        at_zero: Whether the solution is the zero of a norm, below which nothing can lie.
        relaxed: Set while the problem is a relaxed one, whose points are never kept.
    """

    def __init__(
        self, state: State, options: Options, method: Method, diagnosis: Diagnosis
    ) -> None:
        self._state, self._diagnosis, self._relative = state, diagnosis, method.safeguards
        self.progress, self._check = Progress(state), NewtonCheck(state)
        self._tol, self._relative_tol = method.tol, max(method.tol, DEFAULT_TOL)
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
        near = last_resort or errors.excess <= _NEARLY * self._feasibility_tol
        small = _NEARLY * errors.infeasibility <= self._relative_feasibility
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
            self.meets_demands = errors.optimality <= self._tol
            self.solution = Candidate.of(state) if self.meets_demands else None
            return self.meets_demands
        if f < self._level - _NEARLY * self._allowed:
            self.forget()
        allowed = self._allowance()
        gain = errors.gain + errors.beyond + state.evaluator.forward_step * errors.stiffness
        if not state.evaluator.has_objective or (gain <= allowed and self._is_informative()):  # (2)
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
        if errors.degenerate and errors.slopes <= self._relative_tol * state.unscale:
            state.penalty.guess(0.0 * state.penalty.weights)  # ∇f has vanished by itself.
            state.measure()
        return self.judge()

    def step_to_zero(self, fallback: Array) -> bool:
        """Apply (5), once; True if x has moved. A norm has a kink at zero, but f² is smooth."""
        state, check, tol = self._state, self._check, self._relative_tol
        errors, f = state.errors, state.point.f
        if not (self._may_be_norm and 0.0 < f <= tol * errors.slopes and self.progress.was_cut):
            return False
        if self.relaxed or state.restoring or state.uses_exact or not self.feasible(errors):
            return False
        found, self._may_be_norm = check.measure(0.0, fallback, squared=True), False
        smooth = found.complete and _NEARLY * found.mismatch <= 1.0
        if not (smooth and found.decrease <= tol * found.softest / _NEARLY):
            return False
        if not 0.0 <= _NEARLY * check.value_along(found, 1.0) <= f:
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
        state, tol = self._state, self._relative_tol
        if self.solution or self.relaxed or state.restoring or not self._relative:
            return False
        self._wait -= 1
        if not self.feasible(state.errors) or self._wait > 0:
            return False
        if state.errors.optimality <= self._tol and state.meter.last_step == math.inf:
            self._check.probe_stiffness()
        errors = state.errors
        # At a singular minimum of zero the steps never settle, since f keeps falling. The check
        # then waits only until it costs fewer gradients than the steps have.
        affordable = state.uses_exact or self.progress.steps > DIRECTIONS
        creeps = affordable and errors.scale < tol * errors.stiffness
        creeps &= state.evaluator.n > DIRECTIONS and errors.optimality <= _NEARLY * tol
        if self.progress.settled or creeps:
            return errors.error <= math.sqrt(tol)
        if state.fits:  # The check needs no evaluation.
            return errors.error <= tol
        soon = 0.0 < errors.gain < _NEARLY**2 * tol * errors.scale  # The next step will pass (2).
        return errors.error <= tol and errors.optimality <= self._tol and not soon

    def measure(self, fallback: Array) -> float:
        """Apply (3) and (4), and move along Newton's step if that gains. Return its length."""
        state, tol, diagnosis = self._state, self._relative_tol, self._diagnosis
        if not state.fits or state.evaluator.forward_step or self._check.is_ill_conditioned():
            diagnosis.sharpen_differences()
        evaluator, calls = state.evaluator, state.evaluator.njev
        allowed = self._allowance()
        found = self._check.measure(allowed, fallback)
        if vanishing := found.sampled and _NEARLY * found.decrease >= abs(state.point.f):
            self._check.probe_stiffness()
            state.widen_scale(self._check.rise_beyond_model(found))
            allowed = self._allowance()
        settled = found.decrease <= allowed or self.progress.settled or not state.fits
        if settled and not (vanishing or state.errors.degenerate or self._is_informative()):
            self._check.probe_stiffness()  # The last steps may have met only soft directions.
        self._wait = evaluator.njev - calls + 1  # so that checks never cost more than steps
        errors, f, informative = state.errors, abs(state.point.f), self._is_informative()
        if found.sampled and errors.leverage:  # A sample excuses no large error of multipliers.
            informative &= errors.optimality <= math.sqrt(tol)
        if _NEARLY * found.mismatch > 1.0:
            # A norm has its kink and its minimum where it is zero.
            harmless = Cause.KINK if f < tol * found.softest else None
            if diagnosis.examine(found.step) or diagnosis.cause not in (None, harmless):
                return 0.0
            # Probes and differences that are long beside x itself have measured another region.
            if diagnosis.cause is None and ROUNDED < state.extent < NEIGHBOURHOOD:
                state.meter.distrust_sizes()
                return 0.0
        elif not state.fits:
            allowed += found.unresolved
        inexact = evaluator.noisy or evaluator.uses_differences
        gain, near = found.decrease + errors.gap + errors.beyond, errors.error <= _NEARLY * tol
        # With differences, a small Δ beside f can be their own error in a valley that leads on.
        vanishes = _NEARLY * gain >= (errors.scale if inexact else min(errors.scale, f))
        softest = found.softest if vanishes else 0.0
        trusted = informative and (near or (found.complete and evaluator.uses_differences))
        hidden = evaluator.noisy or (inexact and FAR_LARGER * gain <= errors.scale)
        step = self._search(found, gain, allowed, passes := gain <= allowed + tol * softest)
        if trusted and passes:  # (3)
            self._passes(allowed + tol * softest, gain / (errors.scale + softest + 1e-300))
            self._level -= found.decrease if step and gain > allowed else 0.0
        elif trusted and near and hidden and not step and gain - found.decrease <= allowed:  # (4)
            self._passes(allowed, errors.error)
        if step is None:
            return 0.0
        self._check.teach()
        state.move(*step)
        return step[1]

    def _search(
        self, found: Measurement, gain: float, allowed: float, passes: bool
    ) -> tuple[Point, float] | None:
        """Search along Newton's step. At a point that passes, only one that would show in x."""
        state, tol = self._state, self._relative_tol
        length = abs(found.step * state.scaling.variables / state.sizes).max()
        if gain > allowed:
            shows = not passes or length > tol / _NEARLY**2
            return self._check.search(found, allowed) if shows else None
        least = max(tol * allowed, state.errors.noise + found.unresolved)
        shows = length > _NEARLY * tol and FAR_LARGER * gain > allowed
        return self._check.search(found, least) if shows else None

    def _allowance(self) -> float:
        """tol·S + N"""
        return self._relative_tol * self._state.errors.scale + self._state.errors.noise

    def _is_informative(self) -> bool:
        """(0)"""
        evaluator, errors = self._state.evaluator, self._state.errors
        if evaluator.noisy and _NEARLY * errors.noise > errors.scale + errors.stiffness:
            return False
        small = errors.optimality <= _NEARLY * self._relative_tol
        if errors.degenerate:  # Such multipliers also magnify the error of differences.
            sharp = errors.leverage <= errors.usual / DEFAULT_TOL or not evaluator.uses_differences
            return small and sharp and errors.gain <= _NEARLY * self._relative_tol * errors.usual
        if evaluator.noisy and evaluator.uses_differences:
            return True
        # Steps that noise or rounding hide from f leave a slope of up to √(2NK).
        unseen = math.sqrt(2 * errors.noise * errors.stiffness)
        if evaluator.uses_differences and errors.leverage <= _NEARLY**2 * errors.usual:
            unseen = max(unseen, DEFAULT_TOL / _NEARLY * errors.stiffness)
        # Multipliers that leave more would falsify the measured curvature.
        if errors.leverage > RESOLUTION * errors.stiffness:
            unseen = min(unseen, errors.scale / _NEARLY)
        if not evaluator.uses_differences:  # The rounding of x alone leaves a slope.
            unseen = max(unseen, RESOLUTION * errors.stiffness)
        if self._state.meter.last_step > NEIGHBOURHOOD:  # K may be that of another region.
            unseen = 0.0
        cancels = errors.gain <= max(DEFAULT_TOL * errors.slopes, unseen)
        return small or (errors.optimality <= 1.0 and cancels)

    def _passes(self, allowed: float, accuracy: float) -> None:
        self._level, self._allowed, self._accuracy = self._state.point.f, allowed, accuracy

    def _keep(self) -> bool:
        """Keep a solution if it is the most polished one; True if nothing is left to polish."""
        state, errors = self._state, self._state.errors
        # Differences make each step dear, so a point that meets (2) is polished only for an aim.
        enough = state.evaluator.uses_differences and errors.gain <= self._tol * errors.scale
        enough |= (
            state.fits
            and state.evaluator.uses_differences
            and FAR_LARGER * self._accuracy <= self._tol
        )
        # On equations alone the last steps converge fastest, and the rows are all that x has.
        margin = _NEARLY if errors.gradient_size else _NEARLY * FAR_LARGER
        shortfall = max(
            errors.optimality / (self.aim if enough else min(self._tol, self.aim)),
            margin * errors.infeasibility / self._relative_feasibility,
            _NEARLY * errors.excess / self._allowed_excess,
            max(errors.error, errors.excess) / self.aim,
        )
        demanded = errors.optimality <= self._demands[0] and errors.violation <= self._demands[1]
        if (demanded, -shortfall) >= (self.meets_demands, -self._shortfall):
            self.solution = Candidate.of(state, self._accuracy)
            self.meets_demands, self._shortfall = demanded, shortfall
        return demanded and shortfall <= 1.0

    def _has_settled(self) -> bool:
        """Tell whether polishing the solution has stopped paying."""
        if self.solution is None or not (self.meets_demands and self.progress.settled):
            return False
        evaluator = self._state.evaluator
        inexact = evaluator.noisy or evaluator.uses_differences
        return inexact or self.solution.errors.optimality <= _NEARLY * self._tol
