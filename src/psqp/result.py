"""What a solve returns."""

from enum import IntEnum
from typing import NamedTuple

from scipy.optimize import OptimizeResult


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


class Result(OptimizeResult):
    """The outcome of a solve.

    Attributes:
        x, fun, jac: The solution, or else the best point met, with f and ∇f there.
        success, status, message: Whether the KKT conditions hold at x, and why the solver stopped.
        nit, nfev, njev, nhev: Iterations, and evaluations of values, derivatives and Hessians.
        constr_violation, optimality: The two measures of the stopping test.
        multipliers, bound_multipliers: y and z of the Lagrangian f + yᵀc + zᵀx.
        rho: The final penalty parameter.
        history: A list of `Iteration`.
    """
