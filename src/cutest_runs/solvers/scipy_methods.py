"""SciPy's SLSQP and trust-constr."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import BFGS, Bounds, NonlinearConstraint, OptimizeResult, minimize

from cutest_runs.problem import CutestProblem, Vector
from cutest_runs.solvers.contract import Limits, Outcome, history_columns
from cutest_runs.solvers.matrices import hessian_matrix, jacobian_matrix

# SLSQP stops on a change of f, which goes with the square of the gradient, and `ftol` also bounds
# its violation. This factor makes ftol 1e-8 at the default tol, the loosest that keeps its count.
FTOL_PER_TOL = 1e-2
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

    # SciPy asks for the equations and the inequalities apart; one evaluation serves both. Its
    # differences go through x and its n neighbours for the one, and then again for the other.
    differenced = "jacobian" not in problem.provides
    values = _remember(problem.constraints, problem.n + 1 if differenced else 1)
    jacobian = None if differenced else _remember(_dense_jacobian(problem), 1)

    def constraint(kind: str, part: slice) -> dict[str, Any]:
        taken, sign, offset = rows[part], signs[part], offsets[part]
        return {
            "type": kind,
            "fun": lambda x: sign * (values(x)[taken] - offset),
            "jac": jacobian and (lambda x: sign[:, None] * jacobian(x)[taken]),
        }

    parts = {"eq": slice(equations.size), "ineq": slice(equations.size, None)}
    result = minimize(
        problem.objective,
        problem.x0,
        jac=problem.gradient if "gradient" in problem.provides else None,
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
    """Run trust-constr with exact Hessians where there are any: its BFGS updates are dense."""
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
    jacobian = jacobian_matrix(problem) if "jacobian" in problem.provides else None
    hessian = hessian_matrix(problem) if exact else None
    no_multipliers = np.zeros(problem.m)
    constraint = NonlinearConstraint(
        problem.constraints,
        problem.cl,
        problem.cu,
        jac=(lambda x: jacobian(x).copy()) if jacobian else "2-point",
        hess=(lambda x, y: hessian(x, y, 0.0).copy()) if hessian else BFGS(),
    )
    bounded = np.isfinite(problem.xl).any() or np.isfinite(problem.xu).any()
    result = minimize(
        problem.objective,
        problem.x0,
        jac=problem.gradient if "gradient" in problem.provides else "2-point",
        hess=(lambda x: hessian(x, no_multipliers, 1.0).copy()) if hessian else BFGS(),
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


def _dense_jacobian(problem: CutestProblem) -> Callable[[Vector], Vector]:
    dense = np.zeros((problem.m, problem.n))

    def jacobian(x: Vector) -> Vector:
        dense[problem.jacobian_pattern] = problem.jacobian(x)
        return dense

    return jacobian


def _remember(function: Callable[[Vector], Vector], points: int) -> Callable[[Vector], Vector]:
    """`function`, which is not called again at any of the last `points` that it was called at."""
    known: dict[bytes, Vector] = {}

    def remembering(x: Vector) -> Vector:
        key = x.tobytes()
        if key not in known:
            if len(known) == points:
                del known[next(iter(known))]
            known[key] = function(x)
        return known[key]

    return remembering
