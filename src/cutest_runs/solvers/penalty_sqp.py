"""psqp itself, behind the same contract as its peers."""

from collections.abc import Mapping
from typing import Any

import psqp
from cutest_runs.problem import CutestProblem
from cutest_runs.solvers.contract import Limits, Outcome
from cutest_runs.solvers.matrices import hessian_matrix, jacobian_matrix


def as_psqp_problem(problem: CutestProblem, exact: bool) -> psqp.Problem:
    """The problem as psqp takes it, with its Hessian if `exact`."""
    constrained = problem.m > 0
    return psqp.Problem(
        problem.objective,
        problem.x0,
        gradient=problem.gradient,
        constraints=problem.constraints if constrained else None,
        jacobian=jacobian_matrix(problem) if constrained else None,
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
    shared: dict[str, Any] = {
        "tol": limits.tol,
        "feasibility_tol": limits.feasibility_tol,
        "maxiter": limits.maxiter,
        "time_limit": limits.time_limit,
    }
    result = psqp.solve(as_psqp_problem(problem, exact), psqp.Options(**{**shared, **options}))
    history = {
        "f" if name == "fun" else name: list(column)
        for name, column in zip(
            psqp.result.Iteration._fields, zip(*result.history, strict=True), strict=False
        )
        if name != "rho_changes"
    }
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
            (row.iteration, *change) for row in result.history for change in row.rho_changes
        ],
    )
