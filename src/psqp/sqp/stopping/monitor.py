"""The history, the log, the callback, and the limits that end a phase."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from psqp.display import printing
from psqp.options import Options
from psqp.result import Iteration
from psqp.sqp.phase import End, Phase
from psqp.sqp.state import State
from psqp.sqp.step.directions import Effort
from psqp.sqp.stopping.incumbent import Candidate
from psqp.sqp.stopping.rays import Rays
from subsolvers.compiled import clock


class Monitor:
    """Sees every iterate."""

    def __init__(self, state: State, options: Options, maxiter: int, callback: Any) -> None:
        self.history: list[Iteration] = []
        self._state, self._logs, self._callback = state, options.verbose == 2, callback
        self._rays, self._maxiter = Rays(state), maxiter
        self._add(state, 0.0, Effort())

    def announce(self, phase: Phase) -> None:
        self._note(f"{phase.mode.value}: {phase.reason}")

    def record(self, length: float, effort: Effort) -> End | None:
        """Add a step to the history, and show it to the callback. Then try the way on as a ray.

        That needs the step's multipliers, which the start of another phase would forget.
        """
        self._add(self._state, length, effort)
        stops = self._callback and _stops(self._callback, self._state, len(self.history) - 1)
        if stops:
            return End.STOPPED
        return End.UNBOUNDED if self._rays.lead_down_for_ever() else None

    def record_return(self, solution: Candidate) -> None:
        """End the history at the solution that was set aside."""
        self._note("back to the first solution, since the second look found no better")
        del self.history[self._maxiter :]  # The limit leaves no room for one more entry.
        self._add(solution, 0.0, Effort())

    def limit(self) -> End | None:
        if len(self.history) > self._maxiter:
            return End.ITERATION_LIMIT
        return End.TIME_LIMIT if clock() > self._state.evaluator.deadline else None

    def _note(self, text: str) -> None:
        if self._logs:
            printing.print_note(text)

    def _add(self, at: State | Candidate, length: float, effort: Effort) -> None:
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
        if self._logs:
            printing.print_row(row)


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
