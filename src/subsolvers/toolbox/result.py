"""What every function of the toolbox returns."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from subsolvers.compiled import clock
from subsolvers.linalg.matrices import Array
from subsolvers.toolbox import inputs


class Status(IntEnum):
    """Why a method stopped. Only `CONVERGED` is a success."""

    CONVERGED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    ITERATION_LIMIT = 3
    TIME_LIMIT = 4
    STALLED = 5


MESSAGES = {
    Status.CONVERGED: "The stopping rule holds.",
    Status.INFEASIBLE: "No point satisfies the constraints.",
    Status.UNBOUNDED: "The objective falls without bound along `direction`.",
    Status.ITERATION_LIMIT: "The iteration limit was reached; raise `max_iterations` or `tol`.",
    Status.TIME_LIMIT: "The time limit was reached; raise `time_limit` or `tol`.",
    Status.STALLED: "Progress stopped short of `tol`; raise it, rescale, or try another method.",
}


class Record(NamedTuple):
    """One row of `Result.history`."""

    iteration: int
    objective: float
    gap: float | None  # the duality gap, where one is known
    error: float  # what the stopping rule compares with `tol`
    parameter: float | None  # the smoothing or penalty parameter, where there is a single one
    inner_iterations: int  # CG, Newton or gradient steps so far


@dataclass(frozen=True)
class Result:
    """The outcome of a convex solve. Fields that a method does not produce are None.

    Attributes:
        x, objective: The last point and its value.
        gap: The duality gap, a bound on the error in `objective`.
        multipliers, bound_multipliers: Those of the rows, and of the domain.
        z: The second block of a two-block method.
        shift: The shortest s for which lower ≤ Ax + s ≤ upper has a solution.
        direction: A unit vector along which the objective falls without bound. With `INFEASIBLE`,
            it does so on the shifted rows.
        method: The method of `solve_penalty` that ended the solve.
    """

    status: Status
    x: Array
    objective: float
    gap: float | None
    iterations: int
    history: list[Record] = field(repr=False)
    multipliers: Array | None = field(default=None, repr=False)
    bound_multipliers: Array | None = field(default=None, repr=False)
    z: Array | None = field(default=None, repr=False)
    shift: Array | None = field(default=None, repr=False)
    direction: Array | None = field(default=None, repr=False)
    method: str | None = field(default=None, repr=False)
    _caution: str = field(default="", repr=False)

    @property
    def success(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        return f"{MESSAGES[self.status]} {self._caution}".strip()


class Progress:
    """Keeps the history of one solve, and watches its tolerance and limits."""

    def __init__(self, tol: float, max_iterations: int, time_limit: float | None) -> None:
        self.tol = inputs.positive("tol", tol)
        self._max_iterations = inputs.count("max_iterations", max_iterations)
        seconds = np.inf if time_limit is None else inputs.positive("time_limit", time_limit)
        self._deadline = clock() + seconds
        self.history: list[Record] = []
        self.inner_iterations = 0

    def record(
        self,
        objective: float,
        error: float,
        gap: float | None = None,
        parameter: float | None = None,
        iterations: int = 1,
    ) -> Status | None:
        """Add a row, and return the reason to stop if there is one."""
        iteration = iterations + (self.history[-1].iteration if self.history else 0)
        self.history.append(
            Record(iteration, float(objective), gap, float(error), parameter, self.inner_iterations)
        )
        if error <= self.tol:
            return Status.CONVERGED
        if np.isnan(error):
            return Status.STALLED
        if iteration >= self._max_iterations:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if self.expired else None

    @property
    def may_continue(self) -> bool:
        return self.history[-1].iteration < self._max_iterations and not self.expired

    @property
    def expired(self) -> bool:
        return clock() > self._deadline

    def result(self, status: Status, x: Array, **more: Any) -> Result:
        last = self.history[-1]
        return Result(status, x, last.objective, last.gap, last.iteration, self.history, **more)


def ratio(part: float | np.floating, whole: float | np.floating) -> float:
    """Return part/whole for a relative error, with 0/0 = 0."""
    return 0.0 if part == 0 else float(part) / float(whole) if whole != 0 else np.inf
