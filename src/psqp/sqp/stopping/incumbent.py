"""The points that a run could return."""

import math
from dataclasses import dataclass

from psqp.evaluation.point import Point
from psqp.sqp.errors import Errors
from psqp.sqp.progress import Progress
from psqp.sqp.state import State
from psqp.sqp.stopping.verdict import Pass, Verdict
from subsolvers.linalg.matrices import Array

# A pass lapses once f has fallen by this many times the gain that was allowed.
_REFUTED = 10.0


@dataclass(slots=True)
class Candidate:
    """A point that could be returned. Its multipliers are factor·weights."""

    point: Point
    weights: Array
    factor: float
    errors: Errors
    sizes: Array
    measured: float = math.inf  # the relative gain with which it passed

    @classmethod
    def of(cls, state: State, measured: float = math.inf) -> "Candidate":
        weights = state.penalty.weights
        return cls(state.point, weights, state.unscale, state.errors, state.sizes, measured)

    @property
    def accuracy(self) -> float:
        errors = self.errors
        bound = errors.gain / (errors.scale + errors.gain + 1e-300)
        return max(min(bound, self.measured), errors.infeasibility)


class Incumbent:
    """Keeps the best points so far.

    Attributes:
        best: The feasible point with the lowest objective, or else the least infeasible one.
        solution: The most polished point that has passed, unless f has fallen since.
        meets_demands: Whether that is also within the tolerances that the user has set.
    """

    def __init__(self, state: State, verdict: Verdict) -> None:
        self._state, self._verdict, self._rank = state, verdict, (math.inf, math.inf)
        self.best = Candidate.of(state)
        self.forget()
        self.remember()

    def forget(self) -> None:
        """Drop the solution."""
        self.solution: Candidate | None = None
        self._passed: Pass | None = None
        self.meets_demands, self._shortfall = False, math.inf

    def restore(self, solution: Candidate) -> None:
        """Take back a solution that had ended the run."""
        self.solution, self.meets_demands = solution, True

    def remember(self) -> None:
        """Keep the iterate if it is the best so far. Points of a relaxed problem never are."""
        state, passed = self._state, self._passed
        violation = 0.0 if self._verdict.feasible() else state.errors.violation
        if (violation, state.point.f) <= self._rank and not state.phase.relaxed:
            self.best, self._rank = Candidate.of(state), (violation, state.point.f)
        if passed and not violation and state.point.f < passed.f - _REFUTED * passed.allowed:
            self.forget()

    def has_passed(self) -> bool:
        """Tell whether an earlier point has passed, and f is now no higher than it was there."""
        passed = self._passed
        return passed is not None and self._state.point.f <= passed.f + passed.allowed

    def offer(self, passed: Pass | None, progress: Progress) -> bool:
        """Keep the iterate if it is the most polished solution. Return True if the run can end."""
        verdict = self._verdict
        self._passed = passed if passed and passed.final else self._passed
        if self._passed is None or not (verdict.feasible() and self.has_passed()):
            return progress.stuck and self.meets_demands
        demanded, shortfall = verdict.meets_demands(), verdict.shortfall()
        if (demanded, -shortfall) >= (self.meets_demands, -self._shortfall):
            self.solution = Candidate.of(self._state, self._passed.accuracy)
            self.meets_demands, self._shortfall = demanded, shortfall
        assert self.solution is not None
        will_do = progress.settled and verdict.will_do_once_settled(self.solution.errors)
        return self.meets_demands and (self._shortfall <= 1.0 or will_do or progress.stuck)
