"""The stopping test of docs/stopping.md. Its numbers label the conditions here."""

import math
from dataclasses import dataclass

from psqp.evaluation.point import Point
from psqp.options import DEFAULT_FEASIBILITY_TOL, DEFAULT_TOL, Options
from psqp.sqp.errors import Errors
from psqp.sqp.presets import Method
from psqp.sqp.progress import Progress
from psqp.sqp.state import State
from psqp.sqp.stopping.diagnosis import Diagnosis, has_no_multipliers
from psqp.sqp.stopping.newton_check import NewtonCheck
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import largest

# The last steps converge fast, so the rows are polished to this share of their tolerance.
_POLISHED_ROWS = 0.1
# An error up to so many tolerances is nearly within it.
_NEARLY = 10.0
# Noise excuses no relative error beyond this.
_WORST_ACCURACY = 0.1


@dataclass(slots=True)
class Candidate:
    """A point that could be returned. Its multipliers are factor·weights."""

    point: Point
    weights: Array
    factor: float
    errors: Errors
    sizes: Array
    accuracy: float

    @classmethod
    def of(cls, state: State, accuracy: float | None = None) -> "Candidate":
        errors = state.errors
        if accuracy is None:
            accuracy = errors.gain / (errors.scale + errors.gain + 1e-300)
        accuracy = max(accuracy, errors.infeasibility)
        return cls(
            state.point, state.penalty.weights, state.unscale, errors, state.meter.sizes, accuracy
        )


class StoppingTest:
    """Judges the iterates, and keeps those that could be returned.

    Attributes:
        best: The feasible point with the lowest objective, or else the least infeasible one.
        solution: The most polished point that has passed, unless f has fallen since.
        meets_demands: Whether that is also within the tolerances that the user has set.
        relaxed: Set while the problem is a relaxed one, whose points are never kept.
    """

    def __init__(
        self, state: State, options: Options, method: Method, diagnosis: Diagnosis
    ) -> None:
        self._state, self._diagnosis, self._relative = state, diagnosis, method.safeguards
        self.progress, self._check = Progress(state), NewtonCheck(state)
        self._tol, self._relative_tol = method.tol, max(method.tol, DEFAULT_TOL)
        self._aim = min(
            options.aim or math.inf, method.tol if method.tol < DEFAULT_TOL else math.inf
        )
        self._allowed_excess = self._feasibility_tol = float(options.feasibility_tol)
        self._relative_feasibility = max(self._feasibility_tol, DEFAULT_FEASIBILITY_TOL)
        violation = self._feasibility_tol if options.feasibility_tol_is_set else math.inf
        self._demands = options.tol or math.inf, violation
        self.best: Candidate | None = None
        self._rank, self.relaxed = (math.inf, math.inf), False
        self.forget()

    def forget(self) -> None:
        """Drop the solution, and what was measured."""
        self.solution: Candidate | None = None
        self.meets_demands, self._shortfall, self._wait = False, math.inf, 0
        # The last point that passed: its f, the gain that was allowed there, and its accuracy.
        self._level, self._allowed, self._accuracy = -math.inf, 0.0, math.inf

    def feasible(self, errors: Errors) -> bool:
        """(1)"""
        if not self._relative:
            return errors.violation <= self._feasibility_tol
        relative = errors.infeasibility <= self._relative_feasibility
        return relative and errors.excess <= self._allowed_excess

    def settle_for_violation(self) -> bool:
        """Count a stationary violation as feasible, if it is so beside the rows' terms."""
        errors = self._state.errors
        settles = _NEARLY * errors.infeasibility <= self._relative_feasibility
        if settles := settles and not self.feasible(errors):
            self._allowed_excess = 2 * errors.excess
        return settles

    def judge(self, step: float) -> bool:
        """Keep the iterate if it is the best of a kind; True if the run can end.

        `step` is the relative length of the last step, or of the next.
        """
        state, errors, f = self._state, self._state.errors, self._state.point.f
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
        allowed = self._relative_tol * errors.scale + errors.noise
        gain = errors.gain + errors.beyond + state.evaluator.forward_step * errors.stiffness
        if not state.evaluator.has_objective or (gain <= allowed and self._is_informative()):  # (2)
            self._passes(allowed, gain / (errors.scale + 1e-300))
        elif f > self._level + self._allowed:
            return False
        return self._keep(step) or self.has_settled

    def judge_with_new_multipliers(self, step: Array) -> bool:
        """Test the iterate again after its own subproblem, which can save the last evaluation."""
        state = self._state
        if not self.feasible(state.errors):
            return False
        state.measure()
        return self.judge(largest(step) / state.model.x_size)

    @property
    def has_settled(self) -> bool:
        """Whether there is a solution, and polishing it has stopped paying."""
        if self.solution is None or not (self.meets_demands and self.progress.settled):
            return False
        evaluator = self._state.evaluator
        inexact = evaluator.noisy or evaluator.uses_differences
        return inexact or self.solution.errors.optimality <= _NEARLY * self._tol

    @property
    def is_due(self) -> bool:
        """Whether the iterate looks solved, though (2) cannot show it."""
        state, errors, progress = self._state, self._state.errors, self.progress
        if self.solution or self.relaxed or state.restoring or not self._relative:
            return False
        self._wait -= 1
        if not self.feasible(errors) or self._wait > 0:
            return False
        if errors.optimality <= self._tol and state.meter.last_step == math.inf:
            self._check.probe_stiffness()
            errors = state.errors
        if progress.settled:
            return errors.error <= math.sqrt(self._relative_tol)
        soon = errors.gain < 100 * self._relative_tol * errors.scale and errors.gain > 0.0
        return errors.error <= self._relative_tol and errors.optimality <= self._tol and not soon

    def measure(self, fallback: Array) -> float:
        """Apply (3) and (4), and move along Newton's step if that gains. Return its length."""
        state, tol, diagnosis = self._state, self._relative_tol, self._diagnosis
        diagnosis.sharpen_differences()
        errors, calls = state.errors, state.evaluator.njev
        allowed = tol * errors.scale + errors.noise
        found = self._check.measure(allowed, fallback)
        self._wait = state.evaluator.njev - calls + 1
        if found.mismatch > 0.1 and (diagnosis.examine(found.step) or diagnosis.cause):
            return 0.0
        allowed += found.unresolved
        gain, nearly = found.decrease + errors.gap + errors.beyond, errors.error <= _NEARLY * tol
        inexact = state.evaluator.noisy or state.evaluator.uses_differences
        trusted = (nearly or (found.complete and inexact)) and self._is_informative()
        softest = found.softest if _NEARLY * found.decrease >= errors.scale else 0.0
        least = max(tol * allowed, errors.noise + found.unresolved)
        length_of = abs(found.step * state.scaling.variables / state.sizes).max()
        worthwhile = length_of > (1e-2 * tol if gain > allowed else _NEARLY * tol)
        worthwhile = (worthwhile and gain > 1e-3 * allowed) or gain > allowed + tol * softest
        step = None
        if worthwhile:
            step = self._check.search(found, least if gain <= allowed else allowed)
        if step is not None:
            self._check.teach()
        if trusted and gain <= allowed + tol * softest:  # (3)
            self._passes(allowed + tol * softest, gain / (errors.scale + softest + 1e-300))
            self._level -= found.decrease * (step is not None and gain > allowed)
        elif (
            trusted
            and nearly
            and step is None
            and errors.gap + errors.beyond <= allowed
            and inexact
        ):  # (4)
            self._passes(allowed, errors.error)
        if step is None:
            return 0.0
        state.move(*step)
        return step[1]

    def _is_informative(self) -> bool:
        errors = self._state.errors
        evaluator = self._state.evaluator
        if evaluator.noisy and errors.noise > _WORST_ACCURACY * (errors.scale + errors.stiffness):
            return False
        if evaluator.noisy and evaluator.uses_differences:
            return True
        if errors.optimality <= _NEARLY * self._relative_tol:
            return True
        return errors.optimality <= 1.0 and not has_no_multipliers(errors)

    def _passes(self, allowed: float, accuracy: float) -> None:
        self._level, self._allowed, self._accuracy = self._state.point.f, allowed, accuracy

    def _keep(self, step: float) -> bool:
        """Keep a solution if it is the most polished one; True if nothing is left to polish."""
        state, errors = self._state, self._state.errors
        shortfall = max(
            errors.optimality / min(self._tol, self._aim),
            errors.infeasibility / (_POLISHED_ROWS * self._relative_feasibility),
            max(errors.error, errors.excess) / self._aim,
        )
        demanded = errors.optimality <= self._demands[0] and errors.violation <= self._demands[1]
        if (demanded, -shortfall) >= (self.meets_demands, -self._shortfall):
            self.solution = Candidate.of(state, self._accuracy)
            self.meets_demands, self._shortfall = demanded, shortfall
        return demanded and shortfall <= 1.0
