"""The stopping tests, the history, the callback and the best point so far."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from psqp import printing
from psqp.method import Method
from psqp.options import Options
from psqp.point import Point
from psqp.residuals import Residuals
from psqp.result import Iteration, Status
from psqp.state import State
from subsolvers.matrices import Array

# The KKT test is absolute for gradients below 1. If they were that small from the start, a few
# more iterations go to a test that is relative to the first gradient, down to this size.
_LEAST_GRADIENT_SCALE, _POLISHING_ITERATIONS = 1e-3, 5
_MINUS_INFINITY, _FAR_AWAY = -1e20, 1e15


class Candidate(NamedTuple):
    """A point that could be returned."""

    point: Point
    multipliers: Array
    residuals: Residuals


class Monitor:
    """Sees every iterate, and says when the run is over."""

    def __init__(
        self, options: Options, method: Method, callback: Callable[..., Any] | None
    ) -> None:
        self.history: list[Iteration] = []
        self.best: Candidate | None = None
        self.solution: Candidate | None = None
        self.deadline = time.perf_counter() + (options.time_limit or math.inf)
        self._options, self._method, self._callback = options, method, callback
        self._gradient_scale, self._polished = 1.0, 0

    @property
    def met_feasible(self) -> bool:
        best = self.best
        return best is not None and best.residuals.violation <= self._options.feasibility_tol

    def start(self, state: State, warm: bool) -> Status | None:
        if self._method.safeguards and not warm and state.residuals.gradient_size > 0.0:
            size = max(state.residuals.gradient_size, _LEAST_GRADIENT_SCALE)
            self._gradient_scale = min(1.0, size)
        return self.record(state, 0.0, "", 0)

    def record(self, state: State, length: float, subsolver: str, inner: int) -> Status | None:
        """Add a row to the history, and apply every stopping test."""
        residuals, iteration = state.residuals, len(self.history)
        row = Iteration(
            iteration,
            state.point.f,
            residuals.violation,
            residuals.optimality,
            state.rho,
            length,
            subsolver,
            inner,
            tuple(state.rho_changes),
        )
        state.rho_changes.clear()
        self.history.append(row)
        if self._options.verbose == 2:
            printing.print_row(row)
        self._polished += self.solution is not None
        converged = self.converged(state)
        if iteration and self._callback is not None and self._stopped(state, self._callback):
            return Status.STOPPED
        if converged or self._polished >= _POLISHING_ITERATIONS:
            return Status.CONVERGED
        if self._unbounded(state):
            self.best = Candidate(state.point, state.multipliers, residuals)
            return Status.UNBOUNDED
        if iteration >= self._method.maxiter:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if time.perf_counter() > self.deadline else None

    def converged(self, state: State) -> bool:
        """Keep the state's point if it is the best so far, and apply the KKT test."""
        violation, optimality, size = residuals = state.residuals
        candidate = Candidate(state.point, state.multipliers, residuals)
        if self.best is None or self._rank(candidate) < self._rank(self.best):
            self.best = candidate
        if violation > self._options.feasibility_tol or optimality > self._method.tol:
            return False
        if self.solution is None or optimality <= self.solution.residuals.optimality:
            self.solution = candidate
        if max(violation, optimality) > (self._options.aim or math.inf):
            return False
        return optimality <= self._method.tol * max(size, self._gradient_scale)

    def _rank(self, candidate: Candidate) -> tuple[float, float, float]:
        violation, optimality, _ = candidate.residuals
        return max(violation, self._options.feasibility_tol), candidate.point.f, optimality

    def _unbounded(self, state: State) -> bool:
        """At such sizes the rows can hold only to their rounding error."""
        model = state.model
        if state.point.f > _MINUS_INFINITY and model.x_size < _FAR_AWAY:
            return False
        feasible = state.residuals.violation <= self._options.feasibility_tol
        falling = state.point.f < self.history[0].fun
        return falling and (feasible or model.violation <= 100 * model.noise)

    def _stopped(self, state: State, callback: Callable[..., Any]) -> bool:
        view = OptimizeResult(
            x=state.point.x.copy(),
            fun=state.point.f,
            nit=len(self.history) - 1,
            constr_violation=state.residuals.violation,
            optimality=state.residuals.optimality,
            multipliers=state.multipliers.copy(),
            rho=state.rho,
        )
        try:
            answer = callback(view)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)
