"""Uno with its filter SQP preset."""

from time import perf_counter
from typing import Any

import numpy as np

from cutest_runs.errors import require
from cutest_runs.problem import CutestProblem, Vector
from cutest_runs.solvers.contract import Limits, Outcome, history_columns

# What Uno says of the point, and failing that, of the run.
STATUSES = {
    "FEASIBLE_KKT_POINT": "CONVERGED",
    "FEASIBLE_FJ_POINT": "STALLED",
    "FEASIBLE_SMALL_STEP": "STALLED",
    "INFEASIBLE_SMALL_STEP": "STALLED",
    "INFEASIBLE_STATIONARY_POINT": "INFEASIBLE",
    "DIVERGING_ITERATE": "UNBOUNDED",
    "UNBOUNDED_OBJECTIVE": "UNBOUNDED",
    "STAGNATION": "STALLED",
    "ITERATION_LIMIT": "ITERATION_LIMIT",
    "TIME_LIMIT": "TIME_LIMIT",
    "USER_TERMINATION": "TIME_LIMIT",  # The callback below stops a run for no other reason.
    "EVALUATION_ERROR": "EVALUATION_ERROR",
}


def solve(problem: CutestProblem, limits: Limits, exact: bool) -> Outcome:
    """Run Uno."""
    unopy = require("unopy", "peers")
    deadline = perf_counter() + limits.time_limit
    trail: list[tuple[float, ...]] = []

    def must_stop(*state: Any) -> bool:
        *_, violation, stationarity, complementarity = state
        trail.append((len(trail) + 1, violation, max(stationarity, complementarity)))
        # Uno's own time limit counts CPU seconds; the others' count the wall clock.
        return perf_counter() >= deadline

    solver = unopy.UnoSolver()
    solver.set_preset("filtersqp")
    solver.set_option("logger", "SILENT")
    solver.set_option("hessian_model", "exact" if exact else "LBFGS")
    solver.set_option("primal_tolerance", limits.feasibility_tol)
    solver.set_option("dual_tolerance", limits.tol)
    solver.set_option("max_iterations", limits.maxiter)
    solver.set_termination_callback(must_stop)
    result = solver.optimize(_model(unopy, problem, exact))

    point, run = result.solution_status.name, result.optimization_status.name
    return Outcome(
        np.array(result.primal_solution[: problem.n]),
        np.array(result.constraint_dual_solution[: problem.m]),
        STATUSES.get(point) or STATUSES.get(run, "FAILED"),
        f"{run}, {point}",
        result.number_iterations,
        history=history_columns(trail, ("iteration", "violation", "optimality")),
    )


def _model(unopy: Any, problem: CutestProblem, exact: bool) -> Any:
    # Each callback also gets Uno's evaluation context.
    def objective(x: Vector, _: object) -> float:
        return problem.objective(x)

    def gradient(x: Vector, out: Vector, _: object) -> None:
        out[:] = problem.gradient(x)

    def constraints(x: Vector, out: Vector, _: object) -> None:
        out[:] = problem.constraints(x)

    def jacobian(x: Vector, out: Vector, _: object) -> None:
        out[:] = problem.jacobian(x)

    def hessian(x: Vector, weight: float, y: Vector, out: Vector, _: object) -> None:
        out[:] = problem.hessian(x, y, weight)

    # The bindings copy sequences entry by entry, which is quickest from lists.
    model = unopy.Model(
        unopy.PROBLEM_NONLINEAR, problem.n, problem.xl.tolist(), problem.xu.tolist()
    )
    model.set_objective(unopy.MINIMIZE, objective, gradient)
    if problem.m:
        rows, columns = (indices.tolist() for indices in problem.jacobian_pattern)
        lower, upper = problem.cl.tolist(), problem.cu.tolist()
        model.set_constraints(
            problem.m, constraints, lower, upper, len(rows), rows, columns, jacobian
        )
    if exact:
        rows, columns = (indices.tolist() for indices in problem.hessian_pattern)
        model.set_lagrangian_hessian(len(rows), unopy.LOWER_TRIANGLE, rows, columns, hessian)
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(problem.x0.tolist())
    return model
