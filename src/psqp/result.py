"""What a solve returns."""

from enum import IntEnum
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from psqp.statement import OfStoredNegative, Statement
from psqp.summary import Text, summary
from subsolvers.linalg.matrices import Array

_HIDDEN = "memory", "statement", "slopes", "spread"


class Status(IntEnum):
    """Why the solver stopped. Only `CONVERGED` is a success."""

    CONVERGED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    ITERATION_LIMIT = 3
    TIME_LIMIT = 4
    STALLED = 5
    EVALUATION_ERROR = 6
    STOPPED = 7


class RhoChange(NamedTuple):
    """One change of the penalty parameter."""

    inner_iteration: int
    rule: str
    rho: float


class InnerIteration(NamedTuple):
    """One estimate of a subproblem's solution, as the rule for rho saw it."""

    iteration: int  # inner iterations since the subproblem began
    gap: float  # the duality gap, relative to the best possible decrease
    r_phi: float  # the share of the best possible decrease that the step is known to give
    r_v: float  # the same for the linearised violation alone
    rho: float


class Iteration(NamedTuple):
    """One row of `Result.history`, in the user's units. Row 0 is the start."""

    iteration: int
    fun: float
    violation: float
    optimality: float
    rho: float
    step_length: float
    subsolver: str
    inner_iterations: int
    rho_changes: tuple[RhoChange, ...]
    factorizations: int = 0
    inner: tuple[InnerIteration, ...] = ()  # filled with the option `record_inner`


class Memory(NamedTuple):
    """What a warm start takes over besides x, y and rho: L-BFGS pairs, and their scaling."""

    pairs: list[tuple[Array, Array]]
    objective_scale: float
    row_scales: Array
    variable_scales: Array | None = None  # None stands for ones
    variable_sizes: Array | None = None


class Result(OptimizeResult):
    """The outcome of a solve.

    Attributes:
        x, fun, jac, constr: The solution, or else the best point met, with f, ∇f and c there.
        success, status, message: Whether the KKT conditions hold at x, and why the solver stopped.
        nit, nfev, njev, nhev: Iterations, and evaluations of values, derivatives and Hessians.
        constr_violation, optimality: The two measures of the stopping test.
        accuracy: The error in the KKT conditions in a measure that no change of units alters.
        multipliers, bound_multipliers: y and z of the Lagrangian f + yᵀc + zᵀx.
        rho: The final penalty parameter.
        history: A list of `Iteration`.
        conflict: For `INFEASIBLE`, pairs of a limit and how far it alone would have to give.
        memory, statement, slopes: The solver's own data for a warm start, and for the summary.
    """

    def summary(self, most: int = 20) -> str:
        """Return a short table: the status, the objective, and up to `most` active limits.

        A shadow price is the rate at which the objective changes as the limit is raised.
        """
        return Text(summary(self, most))

    def __setitem__(self, key: str, value: Any) -> None:
        """Give a stored maximum its own sign, once unpickling has set the entries that have one."""
        super().__setitem__(key, value)
        known = self.get("statement")
        if isinstance(known, OfStoredNegative) and self.keys() >= {"fun", "jac", "history"}:
            history = [row._replace(fun=-row.fun) for row in self.history]
            self.update(fun=-self.fun, jac=-self.jac, history=history, statement=Statement(*known))

    def __repr__(self) -> str:
        shown = OptimizeResult({key: value for key, value in self.items() if key not in _HIDDEN})
        if "history" in self:
            shown["history"] = f"[{len(self.history)} rows]"
        if isinstance(self.get("status"), Status):
            shown["status"] = f"{self.status.value} ({self.status.name})"
        return repr(shown)
