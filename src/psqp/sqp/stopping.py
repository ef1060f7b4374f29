"""The stopping tests, the history, the callback and the best point so far."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from psqp.display import printing
from psqp.evaluation.point import Point
from psqp.options import Options
from psqp.result import Iteration, Status
from psqp.sqp.directions import Effort
from psqp.sqp.presets import Method
from psqp.sqp.scaling import LARGEST_SCALE
from psqp.sqp.state import State
from subsolvers.linalg.matrices import Array

# The KKT test is absolute for gradients below 1. If they were that small from the start, a few
# more iterations go to a test relative to the first gradient. They also serve `Options.aim`.
_POLISHING_ITERATIONS = 5
# Rows of the history below which a solution may get a second look, and the iterations for that.
_SHORT_RUN, _SECOND_LOOK_ITERATIONS = 12, 50
# Beyond these, doubles no longer resolve a step of one.
_MINUS_INFINITY, _FAR_AWAY = -1e20, 1e15


@dataclass(slots=True)
class Candidate:
    """A point that could be returned. Its multipliers are factor·weights."""

    point: Point
    weights: Array
    factor: float
    violation: float
    optimality: float

    @classmethod
    def of(cls, state: State) -> "Candidate":
        return cls(
            state.point, state.penalty.weights, state.unscale, state.violation, state.optimality
        )


class Monitor:
    """Sees every iterate, and says when the run is over.

    Attributes:
        best: The feasible point with the lowest objective, or else the least infeasible one.
        solution: The best point that has passed the KKT test, if any has.
    """

    best: Candidate

    def __init__(
        self, options: Options, method: Method, callback: Callable[..., Any] | None
    ) -> None:
        self.history: list[Iteration] = []
        self.solution: Candidate | None = None
        self.deadline = time.perf_counter() + (options.time_limit or math.inf)
        self._options, self._method, self._callback = options, method, callback
        self._rank = math.inf, math.inf, math.inf
        self._gradient_scale, self._polished, self._maxiter = 1.0, 0, method.maxiter
        self._aside: Candidate | None = None

    @property
    def met_feasible(self) -> bool:
        return self.best.violation <= self._options.feasibility_tol

    @property
    def ended_early(self) -> bool:
        """Whether the run was too short for rounding to break a symmetry, and may go on."""
        return len(self.history) < min(self._maxiter, _SHORT_RUN)

    def set_solution_aside(self) -> None:
        """Search for a better solution, for a limited number of iterations."""
        self._aside, self.solution, self._polished = self.solution, None, 0
        self._maxiter = min(self._maxiter - 1, len(self.history) + _SECOND_LOOK_ITERATIONS)

    def final_solution(self, state: State) -> Candidate | None:
        """Return the better solution. If that is the one set aside, the history returns to it."""
        first, second = self._aside, self.solution
        if first is None:
            return second
        if second is not None and second.point.f < first.point.f - self._method.tol * max(
            1.0, abs(first.point.f)
        ):
            return second
        errors = first.violation, first.optimality
        self._add(
            Iteration(
                len(self.history),
                first.point.f,
                *errors,
                state.penalty.rho,
                0.0,
                "",
                0,
                state.penalty.pop_changes(),
            )
        )
        return first

    def start(self, state: State, warm: bool) -> Status | None:
        if self._method.safeguards and not warm and state.gradient_size > 0.0:
            least = 1.0 / (LARGEST_SCALE * state.model.x_size)
            self._gradient_scale = min(1.0, max(state.gradient_size, least))
        self.best = Candidate.of(state)
        return self.record(state, 0.0, Effort())

    def record(self, state: State, length: float, effort: Effort) -> Status | None:
        """Add a row to the history, and apply every stopping test."""
        iteration, f, changes = len(self.history), state.point.f, state.penalty.pop_changes()
        row = Iteration(
            iteration,
            f,
            state.violation,
            state.optimality,
            state.penalty.rho,
            length,
            effort.subsolver,
            effort.inner_iterations,
            changes,
            effort.factorizations,
            effort.inner,
        )
        self._add(row)
        self._polished += self.solution is not None
        converged = self.converged(state)
        if self._callback is not None and iteration and _stops(self._callback, state, iteration):
            return Status.STOPPED
        if converged or self._polished >= _POLISHING_ITERATIONS:
            return Status.CONVERGED
        if (f <= _MINUS_INFINITY or state.model.x_size >= _FAR_AWAY) and self._unbounded(state):
            self.best = Candidate.of(state)
            return Status.UNBOUNDED
        if iteration >= self._maxiter:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if time.perf_counter() > self.deadline else None

    def converged(self, state: State) -> bool:
        """Keep the state's point if it is the best so far, and apply the KKT test."""
        violation, optimality, options = state.violation, state.optimality, self._options
        rank = max(violation, options.feasibility_tol), state.point.f, optimality
        if rank < self._rank:
            self.best, self._rank = Candidate.of(state), rank
        if not (violation <= options.feasibility_tol and optimality <= self._method.tol):
            return False
        if self.solution is None or optimality <= self.solution.optimality:
            self.solution = Candidate.of(state)
        relative = self._method.tol * max(state.gradient_size, self._gradient_scale)
        return optimality <= relative and max(violation, optimality) <= (options.aim or math.inf)

    def converged_with_new_multipliers(self, state: State) -> bool:
        """Test the point again after its own subproblem, which can save the last evaluation."""
        if state.violation > self._options.feasibility_tol:
            return False
        state.measure()
        return self.converged(state)

    def _add(self, row: Iteration) -> None:
        self.history.append(row)
        if self._options.verbose == 2:
            printing.print_row(row)

    def _unbounded(self, state: State) -> bool:
        """So far out, the rows can hold only to their rounding error."""
        feasible = state.violation <= self._options.feasibility_tol
        falling = state.point.f < min((row.fun for row in self.history[:-1]), default=-math.inf)
        return falling and (feasible or state.model.violation <= 100 * state.model.noise)


def _stops(callback: Callable[..., Any], state: State, iteration: int) -> bool:
    view = OptimizeResult(
        x=state.point.x.copy(),
        fun=state.point.f,
        nit=iteration,
        constr_violation=state.violation,
        optimality=state.optimality,
        multipliers=state.multipliers,
        rho=state.penalty.rho,
    )
    try:
        answer = callback(view)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)
