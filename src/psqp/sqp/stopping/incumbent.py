"""The points that a run could return."""

import math
from dataclasses import dataclass

import numpy as np

from psqp.evaluation.point import Point
from psqp.sqp.errors import Errors
from psqp.sqp.magnitudes import NEIGHBOURHOOD
from psqp.sqp.state import State
from psqp.sqp.stopping.conditions import NEARLY
from psqp.sqp.stopping.verdict import Pass, Verdict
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

    @property
    def box(self) -> tuple[Array, Array]:
        x = self.point.x
        return x, NEIGHBOURHOOD**2 * np.maximum(np.abs(x), self.sizes)


class Incumbent:
    """Keeps the best points so far.

    Attributes:
        best: The feasible point with the lowest objective, or else the least infeasible one.
        solution: The most polished point that has passed, unless f has fallen since.
        meets_demands: Whether that is also within the tolerances that the user has set.
        at_zero: Whether the solution is the zero of a norm, below which nothing can lie.
    """

    def __init__(self, state: State, verdict: Verdict) -> None:
        self._state, self._verdict = state, verdict
        self.best: Candidate | None = None
        self._rank, self.at_zero, self.wait = (math.inf, math.inf), False, 0
        self.forget()

    def forget(self) -> None:
        """Drop the solution."""
        self.solution: Candidate | None = None
        self.meets_demands, self._shortfall, self.wait = False, math.inf, 0
        self.passed = Pass(-math.inf, 0.0, math.inf)

    def restore(self, solution: Candidate) -> None:
        """Take back a solution that had ended the run."""
        self.solution, self.meets_demands = solution, True

    def offer(self, settled: bool) -> bool:
        """Keep the iterate if it is the best of a kind. Return True if the run can end."""
        state, verdict = self._state, self._verdict
        f, feasible = state.point.f, verdict.feasible()
        if (rank := (0.0 if feasible else state.errors.violation, f)) <= self._rank:
            self.best, self._rank = Candidate.of(state), rank
        if not feasible:
            return False
        if f < self.passed.level - NEARLY * self.passed.allowed:
            self.forget()
        self.passed = verdict.first_order() or self.passed
        if f > self.passed.level + self.passed.allowed:
            return False
        demanded, shortfall = verdict.meets_demands(), verdict.shortfall(self.passed)
        if (demanded, -shortfall) >= (self.meets_demands, -self._shortfall):
            self.solution = Candidate.of(state, self.passed.accuracy)
            self.meets_demands, self._shortfall = demanded, shortfall
        if demanded and shortfall <= 1.0:
            return True
        if self.solution is None or not (self.meets_demands and settled):
            return False
        return verdict.is_polished_enough(self.solution.errors)
