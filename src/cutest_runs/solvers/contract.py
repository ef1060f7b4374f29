"""What every solver is given, and what it hands back."""

from dataclasses import dataclass, field
from typing import Any

from cutest_runs.problem import Vector

# Those of psqp, and one for any other failure.
STATUSES = (
    *("CONVERGED", "INFEASIBLE", "UNBOUNDED", "ITERATION_LIMIT", "TIME_LIMIT", "STALLED"),
    *("EVALUATION_ERROR", "STOPPED", "FAILED"),
)


@dataclass(frozen=True)
class Limits:
    """The accuracy asked of a solver, and the iterations and seconds that it may spend."""

    tol: float
    maxiter: int
    time_limit: float

    @property
    def feasibility_tol(self) -> float:
        """The violation allowed: a tenth of `tol`, as in psqp's own defaults."""
        return self.tol / 10


@dataclass(frozen=True)
class Outcome:
    """A solver's own account of a solve.

    Attributes:
        x, y: The last point and the multipliers of the Lagrangian f + yᵀc.
        status: The name of the nearest `psqp.Status`, or FAILED. CONVERGED claims a success.
        message: The solver's own words.
        history: Columns of equal length, an entry an iteration, in the solver's own measures.
        inner_history: Likewise for psqp's inner iterates, if it was asked to record them.
        rho_changes: Each as (iteration, inner iteration, rule, new rho).
    """

    x: Vector
    y: Vector
    status: str
    message: str
    iterations: int
    inner_iterations: int | None = None
    rho: float | None = None
    history: dict[str, list[Any]] = field(default_factory=dict)
    rho_changes: list[tuple[int, int, str, float]] = field(default_factory=list)
    factorizations: int | None = None
    inner_history: dict[str, list[Any]] = field(default_factory=dict)


def history_columns(
    trail: list[tuple[float, ...]],
    names: tuple[str, ...] = ("iteration", "f", "violation", "optimality"),
) -> dict[str, list[Any]]:
    """Turn the tuples that a peer's callback collected into named columns."""
    return dict(zip(names, map(list, zip(*trail, strict=True)), strict=False))
