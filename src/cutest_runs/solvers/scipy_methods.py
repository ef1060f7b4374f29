"""SciPy's SLSQP and trust-constr."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult, minimize

from cutest_runs.problem import CutestProblem, Vector
from cutest_runs.solvers.contract import Limits, Outcome, history_columns
from cutest_runs.solvers.matrices import hessian_matrix, jacobian_matrix

# SLSQP stops on a change of f, which goes with the square of the gradient. This factor makes
# ftol 1e-10 at the default tol; tighter than that, rounding fails its line search.
FTOL_PER_TOL = 1e-4
SLSQP_STATUSES = {0: "CONVERGED", 8: "STALLED", 9: "ITERATION_LIMIT", 99: "TIME_LIMIT"}
TRUST_CONSTR_STATUSES = {0: "ITERATION_LIMIT", 3: "TIME_LIMIT"}


def solve_slsqp(problem: CutestProblem, limits: Limits, exact: bool) -> Outcome:
    """Run SLSQP, on equations e(x) = 0 and one inequality i(x) ≥ 0 for each finite limit."""
    deadline = perf_counter() + limits.time_limit
    trail: list[tuple[float, ...]] = []

    def callback(intermediate_result: OptimizeResult) -> None:
        trail.append((len(trail) + 1, intermediate_result.fun))
        if perf_counter() >= deadline:
            raise StopIteration

    equal = problem.cl == problem.cu
    equations = np.flatnonzero(equal)
    lower = np.flatnonzero(~equal & np.isfinite(problem.cl))
    upper = np.flatnonzero(~equal & np.isfinite(problem.cu))
    rows = np.concatenate([equations, lower, upper])
    signs = np.repeat([1.0, 1.0, -1.0], [equations.size, lower.size, upper.size])
    offsets = np.where(signs > 0, problem.cl[rows], problem.cu[rows])

    dense = np.zeros((problem.m, problem.n))

    def dense_jacobian(x: Vector) -> Vector:
        dense[problem.jacobian_pattern] = problem.jacobian(x)
        return dense

    # SciPy asks for the equations and the inequalities apart; one evaluation serves both.
    values, jacobian = _remember_last(problem.constraints), _remember_last(dense_jacobian)

    def constraint(kind: str, part: slice) -> dict[str, Any]:
        taken, sign, offset = rows[part], signs[part], offsets[part]
        return {
            "type": kind,
            "fun": lambda x: sign * (values(x)[taken] - offset),
            "jac": lambda x: sign[:, None] * jacobian(x)[taken],
        }

    parts = {"eq": slice(equations.size), "ineq": slice(equations.size, None)}
    result = minimize(
        problem.objective,
        problem.x0,
        jac=problem.gradient,
        method="SLSQP",
        bounds=Bounds(problem.xl, problem.xu),
        constraints=[constraint(kind, part) for kind, part in parts.items() if rows[part].size],
        callback=callback,
        options={"ftol": FTOL_PER_TOL * limits.tol, "maxiter": limits.maxiter},
    )
    # With every variable fixed SciPy returns early, without multipliers or a status.
    multipliers = result.get("multipliers", np.zeros(rows.size))
    return Outcome(
        result.x,
        np.bincount(rows, -signs * multipliers, minlength=problem.m).astype(np.float64),
        "CONVERGED" if result.success else SLSQP_STATUSES.get(result.get("status"), "FAILED"),
        result.message,
        result.get("nit", 0),
        history=history_columns(trail),
    )


def solve_trust_constr(problem: CutestProblem, limits: Limits, exact: bool) -> Outcome:
    """Run trust-constr with exact Hessians: its quasi-Newton updates are dense."""
    deadline = perf_counter() + limits.time_limit
    trail: list[tuple[float, ...]] = []

    # In place of SciPy's gtol test, which ignores complementarity: it stops on the central path,
    # however far that still is from the solution.
    def converged(state: OptimizeResult) -> bool:
        error = max(state.optimality, state.get("barrier_parameter", 0.0))
        return error <= limits.tol and state.constr_violation <= limits.feasibility_tol

    def callback(intermediate_result: OptimizeResult) -> bool:
        state = intermediate_result
        trail.append((state.nit, state.fun, state.constr_violation, state.optimality))
        return converged(state) or perf_counter() >= deadline

    # SciPy keeps the matrices that it is given, hence the copies.
    jacobian, hessian = jacobian_matrix(problem), hessian_matrix(problem)
    no_multipliers = np.zeros(problem.m)
    constraint = NonlinearConstraint(
        problem.constraints,
        problem.cl,
        problem.cu,
        jac=lambda x: jacobian(x).copy(),
        hess=lambda x, y: hessian(x, y, 0.0).copy(),
    )
    bounded = np.isfinite(problem.xl).any() or np.isfinite(problem.xu).any()
    result = minimize(
        problem.objective,
        problem.x0,
        jac=problem.gradient,
        hess=lambda x: hessian(x, no_multipliers, 1.0).copy(),
        method="trust-constr",
        bounds=Bounds(problem.xl, problem.xu) if bounded else None,
        constraints=[constraint] if problem.m else [],
        callback=callback,
        options={"gtol": 0.0, "maxiter": limits.maxiter},
    )
    return Outcome(
        result.x,
        result.v[0] if problem.m else no_multipliers,
        "CONVERGED" if converged(result) else TRUST_CONSTR_STATUSES.get(result.status, "STALLED"),
        "The tolerances are met." if converged(result) else result.message,
        result.nit,
        inner_iterations=result.cg_niter,
        history=history_columns(trail),
    )


def _remember_last(function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
    last: dict[bytes, Vector] = {}

    def remembering(x: Vector) -> Vector:
        key = x.tobytes()
        if key not in last:
            last.clear()
            last[key] = function(x)
        return last[key]

    return remembering
