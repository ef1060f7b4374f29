"""The history, the callback, and the limits that end a run."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from psqp.display import printing
from psqp.evaluation.arguments import NO_LIMIT
from psqp.options import Options
from psqp.result import Iteration, Status
from psqp.sqp.magnitudes import NEIGHBOURHOOD
from psqp.sqp.state import State
from psqp.sqp.step.directions import Effort
from psqp.sqp.stopping.criteria import Candidate
from subsolvers.compiled import clock

# Beyond this x, doubles no longer resolve a step of one.
_FAR_AWAY = 1e15
# An unbounded f has also fallen by so many times its size at the start.
_ENDLESS_FALL = 1e12


class Monitor:
    """Sees every iterate.

    Attributes:
        last_iteration: The iteration at which the run stops, which a second look brings forward.
        known: A solution at whose neighbourhood it also stops, with that status.
    """

    def __init__(
        self, state: State, options: Options, maxiter: int, callback: Callable[..., Any] | None
    ) -> None:
        self.history: list[Iteration] = []
        self._state, self._verbose, self._callback = state, options.verbose, callback
        self.maxiter = self.last_iteration = maxiter
        self.known: Candidate | None = None
        self._endless = state.point.f - _ENDLESS_FALL * float(state.scaling.units.functions[-1])

    def record(self, length: float, effort: Effort, converged: bool) -> Status | None:
        """Add a row to the history, and return the status if the run ends there."""
        iteration, state = len(self.history), self._state
        self.add(state, length, effort)
        if self._callback is not None and iteration and _stops(self._callback, state, iteration):
            return Status.STOPPED
        if converged:
            return Status.CONVERGED
        if state.point.f < self._endless and self._unbounded(state):
            return Status.UNBOUNDED
        if iteration >= self.last_iteration or (self.known and _is_near(state, self.known)):
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if clock() > state.evaluator.deadline else None

    def add(self, at: State | Candidate, length: float, effort: Effort, note: str = "") -> None:
        state, penalty = self._state, self._state.penalty
        row = Iteration(
            len(self.history),
            state.evaluator.sign * at.point.f,
            at.errors.violation,
            at.errors.optimality,
            penalty.rho,
            length,
            effort.subsolver,
            effort.inner_iterations,
            penalty.pop_changes(),
            effort.factorizations,
            effort.inner,
        )
        self.history.append(row)
        if self._verbose == 2:
            printing.print_row(
                row, "restore" if state.restoring else "optimise", note or state.reason
            )
            state.explain("")

    def _unbounded(self, state: State) -> bool:
        """Tell whether a variable without a bound has run off, with the rows holding."""
        point, evaluator, errors = state.point, state.evaluator, state.errors
        free = np.isinf(np.where(point.gradient < 0.0, evaluator.xu, evaluator.xl))
        far = point.f <= -NO_LIMIT or np.abs(point.x).max() >= _FAR_AWAY
        falling = point.f < min(evaluator.sign * row.fun for row in self.history[:-1])
        steep = not (state.restoring or errors.error < 0.01)
        return bool(far and falling and steep and free.any() and errors.infeasibility < 1e-9)


def _is_near(state: State, known: Candidate) -> bool:
    x = known.point.x
    return bool(
        (np.abs(state.point.x - x) <= NEIGHBOURHOOD**2 * np.maximum(np.abs(x), known.sizes)).all()
    )


def _stops(callback: Callable[..., Any], state: State, iteration: int) -> bool:
    evaluator = state.evaluator
    view = OptimizeResult(
        x=state.point.x.copy(),
        fun=evaluator.sign * state.point.f,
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
