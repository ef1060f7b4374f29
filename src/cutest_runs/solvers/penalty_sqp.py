"""psqp itself, behind the same contract as its peers."""

from collections.abc import Mapping
from typing import Any

import psqp
from cutest_runs.problem import CutestProblem
from cutest_runs.solvers.contract import Limits, Outcome, history_columns
from cutest_runs.solvers.matrices import hessian_matrix, jacobian_matrix
from psqp.options import DEFAULT_TOL
from psqp.result import InnerIteration, Iteration


def as_psqp_problem(problem: CutestProblem, exact: bool) -> psqp.Problem:
    """The problem as psqp takes it, with its Hessian if `exact`."""
    if problem.stated is not None:
        return problem.stated
    constrained, provides = problem.m > 0, problem.provides
    return psqp.Problem(
        problem.objective,
        problem.x0,
        gradient=problem.gradient if "gradient" in provides else None,
        constraints=problem.constraints if constrained else None,
        jacobian=jacobian_matrix(problem) if constrained and "jacobian" in provides else None,
        cl=problem.cl if constrained else None,
        cu=problem.cu if constrained else None,
        xl=problem.xl,
        xu=problem.xu,
        hessian=hessian_matrix(problem) if exact else None,
    )


def solve(
    problem: CutestProblem, limits: Limits, exact: bool, options: Mapping[str, Any]
) -> Outcome:
    """Run psqp. `options` are its own, and take precedence over `limits`."""
    shared: dict[str, Any] = {"maxiter": limits.maxiter, "time_limit": limits.time_limit}
    # At the default tolerance psqp runs as it does for a user who sets none.
    if limits.tol != DEFAULT_TOL or options.get("preset"):
        shared |= {"tol": limits.tol, "feasibility_tol": limits.feasibility_tol}
    if problem.stated is not None and not exact:
        shared["hessian"] = "lbfgs"
    result = psqp.solve(as_psqp_problem(problem, exact), psqp.Options(**{**shared, **options}))
    history = {
        "f" if name == "fun" else name: list(column)
        for name, column in zip(Iteration._fields, zip(*result.history, strict=True), strict=False)
        if name not in ("rho_changes", "inner")
    }
    if result.statement.maximize and history:  # The lab's f is the one that is minimised.
        history["f"] = [-f for f in history["f"]]
    return Outcome(
        result.x,
        result.multipliers,
        result.status.name,
        result.message,
        result.nit,
        inner_iterations=sum(history.get("inner_iterations", ())),
        rho=result.rho,
        history=history,
        rho_changes=[
            (step.iteration, *change) for step in result.history for change in step.rho_changes
        ],
        factorizations=sum(history.get("factorizations", ())),
        inner_history=_inner_history(result.history),
    )


def _inner_history(history: list[Iteration]) -> dict[str, list[Any]]:
    """The inner iterates as columns. `iteration` counts from the start of the solve, and `outer`
    is the iteration that each belongs to."""
    trail: list[tuple[float, ...]] = []
    before = 0
    for step in history:
        trail += [(before + count, *rest, step.iteration) for count, *rest in step.inner]
        before += step.inner_iterations
    return history_columns(trail, (*InnerIteration._fields, "outer"))
