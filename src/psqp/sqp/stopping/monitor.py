"""The history, the callback, and the limits that end a run."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from psqp.display import printing
from psqp.evaluation.arguments import NO_LIMIT
from psqp.options import Options
from psqp.result import Iteration
from psqp.sqp.phase import End
from psqp.sqp.state import State
from psqp.sqp.step.directions import Effort
from psqp.sqp.stopping.incumbent import Candidate
from subsolvers.compiled import clock

# Beyond this x, doubles no longer resolve a step of one.
_FAR_AWAY = 1e15
# An unbounded f has also fallen by so many times its size at the start.
_ENDLESS_FALL = 1e12


class Monitor:
    """Writes each step into the history, and applies the limits of the phase and of the run."""

    def __init__(self, state: State, options: Options, callback: Callable[..., Any] | None) -> None:
        self.history: list[Iteration] = []
        self._state, self._verbose, self._callback = state, options.verbose, callback
        self._endless = state.point.f - _ENDLESS_FALL * float(state.scaling.units.functions[-1])
        self.note_step(0.0, Effort())

    def note_step(self, length: float, effort: Effort) -> None:
        self._step, self.has_step = (length, effort), True

    def drop_step(self) -> None:
        self.has_step = False

    def record(self, solved: bool) -> End | None:
        """Add a row to the history, and return the end of the phase if that has come."""
        iteration, state = len(self.history), self._state
        self._add(state, *self._step)
        self.has_step = False
        if self._callback is not None and iteration and _stops(self._callback, state, iteration):
            return End.STOPPED
        if solved:
            return End.SOLVED
        if state.point.f < self._endless and self._unbounded(state):
            return End.UNBOUNDED
        if iteration >= state.phase.last_iteration:
            return End.ITERATION_LIMIT
        if (known := state.phase.known) and (np.abs(state.point.x - known[0]) <= known[1]).all():
            return End.CAME_BACK
        return End.TIME_LIMIT if clock() > state.evaluator.deadline else None

    def add_return(self, solution: Candidate) -> None:
        self._add(solution, 0.0, Effort(), "back to the first solution")

    def _add(self, at: State | Candidate, length: float, effort: Effort, note: str = "") -> None:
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
            printing.print_row(row, state.phase.mode.value, note or state.phase.reason)

    def _unbounded(self, state: State) -> bool:
        """Tell whether a variable without a bound has run off, with the rows holding."""
        point, evaluator, errors = state.point, state.evaluator, state.errors
        free = np.isinf(np.where(point.gradient < 0.0, evaluator.xu, evaluator.xl))
        far = point.f <= -NO_LIMIT or np.abs(point.x).max() >= _FAR_AWAY
        falling = point.f < min(evaluator.sign * row.fun for row in self.history[:-1])
        steep = not (state.restoring or errors.error < 0.01)
        return bool(far and falling and steep and free.any() and errors.infeasibility < 1e-9)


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
