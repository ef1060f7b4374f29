"""The history, the callback, and every reason to end a run after an iteration."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from psqp.display import printing
from psqp.options import Options
from psqp.result import Iteration, Status
from psqp.sqp.criteria import Candidate, Criteria
from psqp.sqp.directions import Effort
from psqp.sqp.presets import Method
from psqp.sqp.state import State
from subsolvers.compiled import clock

# Rows of the history below which a solution may get a second look, and its fewest iterations.
_SHORT_RUN, _SECOND_LOOK_ITERATIONS = 12, 50
# A run is unbounded when f or x has passed these, and f has fallen by the last number both in the
# user's units and in those of the start. Beyond them, doubles no longer resolve a step of one.
_MINUS_INFINITY, _FAR_AWAY, _ENDLESS_FALL = -1e20, 1e15, 1e12


class Monitor:
    """Sees every iterate, and says when the run is over.

    Attributes:
        criteria: The stopping test, with the best points so far.
    """

    def __init__(
        self, options: Options, method: Method, callback: Callable[..., Any] | None
    ) -> None:
        self.history: list[Iteration] = []
        self.criteria = Criteria(options, method)
        self.deadline = clock() + (options.time_limit or math.inf)
        self._verbose, self._tol, self._callback = options.verbose, method.tol, callback
        self._maxiter = method.maxiter
        self._aside: Candidate | None = None

    @property
    def may_go_on(self) -> bool:
        return len(self.history) < self._maxiter

    @property
    def ended_early(self) -> bool:
        """Whether the run was too short for rounding to break a symmetry."""
        return len(self.history) < _SHORT_RUN

    def set_solution_aside(self, iterations: int = _SECOND_LOOK_ITERATIONS) -> None:
        """Search for a better solution, for a limited number of iterations."""
        self._aside = self.criteria.solution
        self.criteria.forget()
        done = len(self.history)
        self._maxiter = min(self._maxiter - 1, done + max(done, iterations))

    def final_solution(self, state: State, status: Status) -> Candidate | None:
        """Return the better solution. If that is the one set aside, the history returns to it.

        At a limit, progress has not ended, so only a sharp solution counts.
        """
        first, criteria = self._aside, self.criteria
        second = criteria.solution if status == Status.CONVERGED or criteria.sharp else None
        if first is None:
            return second
        if second is not None and second.point.f < first.point.f - self._tol * first.errors.scale:
            return second
        self._add(state, first, 0.0, Effort())
        return first

    def start(self, state: State) -> Status | None:
        self._first_f, self._first_objective = state.point.f, state.scaling.units.functions[-1]
        return self.record(state, 0.0, Effort())

    def record(self, state: State, length: float, effort: Effort) -> Status | None:
        """Add a row to the history, and apply every stopping test."""
        iteration, criteria = len(self.history), self.criteria
        self._add(state, state, length, effort)
        converged = criteria.judge(state) or criteria.progress_has_ended(state)
        if self._callback is not None and iteration and _stops(self._callback, state, iteration):
            return Status.STOPPED
        if converged:
            return Status.CONVERGED
        if self._unbounded(state):
            return Status.UNBOUNDED
        if iteration >= self._maxiter:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if clock() > self.deadline else None

    def converged_with_new_multipliers(self, state: State) -> bool:
        """Test the point again after its own subproblem, which can save the last evaluation."""
        if not self.criteria.feasible(state.errors):
            return False
        state.measure()
        return self.criteria.judge(state)

    def _add(self, state: State, at: State | Candidate, length: float, effort: Effort) -> None:
        row = Iteration(
            len(self.history),
            at.point.f,
            at.errors.violation,
            at.errors.optimality,
            state.penalty.rho,
            length,
            effort.subsolver,
            effort.inner_iterations,
            state.penalty.pop_changes(),
            effort.factorizations,
            effort.inner,
        )
        self.history.append(row)
        if self._verbose == 2:
            printing.print_row(row)

    def _unbounded(self, state: State) -> bool:
        """Tell whether a variable without a bound has run off, with the rows holding."""
        point, evaluator = state.point, state.evaluator
        if self._first_f - point.f < _ENDLESS_FALL * self._first_objective:
            return False
        free = np.isinf(np.where(point.gradient < 0.0, evaluator.xu, evaluator.xl))
        far = point.f <= _MINUS_INFINITY or np.abs(point.x).max() >= _FAR_AWAY
        falling = point.f < min(row.fun for row in self.history[:-1])
        steep = not (state.restoring or state.errors.error < 0.01)
        return bool(far and falling and steep and free.any() and state.errors.infeasibility < 1e-9)


def _stops(callback: Callable[..., Any], state: State, iteration: int) -> bool:
    evaluator = state.evaluator
    view = OptimizeResult(
        x=state.point.x.copy(),
        fun=state.point.f,
        nit=iteration,
        nfev=evaluator.nfev,
        njev=evaluator.njev,
        nhev=evaluator.nhev,
        constr_violation=state.errors.violation,
        optimality=state.errors.optimality,
        multipliers=state.multipliers,
        rho=state.penalty.rho,
    )
    try:
        answer = callback(view)
    except StopIteration:
        return True
    return isinstance(answer, int | np.bool_ | np.integer) and bool(answer == 1)
