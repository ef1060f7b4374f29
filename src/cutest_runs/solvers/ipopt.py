"""Two builds of Ipopt, and POUNCE, which share cyipopt's interface and Ipopt's options."""

from time import perf_counter
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from cutest_runs.errors import require
from cutest_runs.problem import CutestProblem
from cutest_runs.solvers import ipopt_c
from cutest_runs.solvers.contract import Limits, Outcome, history_columns

# Ipopt's return codes. An "acceptable" point (1) misses the tolerance, so it claims no success.
STATUSES = {
    0: "CONVERGED",
    1: "STALLED",
    2: "INFEASIBLE",
    3: "STALLED",
    4: "UNBOUNDED",
    5: "TIME_LIMIT",  # The callback below stops a run for no other reason.
    6: "CONVERGED",  # A feasible point of a square problem.
    -1: "ITERATION_LIMIT",
    -4: "TIME_LIMIT",
    -5: "TIME_LIMIT",
    -13: "EVALUATION_ERROR",
}
# Both read magnitudes from 1e19 as no limit.
INFINITY = 1e20


def solve_ipopt(problem: CutestProblem, limits: Limits, exact: bool) -> Outcome:
    """Run Ipopt through cyipopt."""
    return _solve(require("cyipopt", "peers"), problem, limits, exact)


def solve_casadi_ipopt(problem: CutestProblem, limits: Limits, exact: bool) -> Outcome:
    """Run the Ipopt in CasADi's wheel."""
    return _solve(ipopt_c, problem, limits, exact)


def solve_pounce(problem: CutestProblem, limits: Limits, exact: bool) -> Outcome:
    """Run POUNCE."""
    return _solve(require("pounce", "peers"), problem, limits, exact)


def _options(limits: Limits, exact: bool) -> dict[str, Any]:
    return {
        "tol": limits.tol,
        # `tol` applies after the solver's own scaling; these two hold in the problem's units.
        "constr_viol_tol": limits.feasibility_tol,
        "compl_inf_tol": limits.tol,
        "max_iter": limits.maxiter,
        "max_wall_time": float(limits.time_limit),
        "hessian_approximation": "exact" if exact else "limited-memory",
        "print_level": 0,
        "sb": "yes",
    }


def _solve(library: ModuleType, problem: CutestProblem, limits: Limits, exact: bool) -> Outcome:
    deadline = perf_counter() + limits.time_limit
    trail: list[tuple[float, ...]] = []
    last_count = 0

    def intermediate(  # POUNCE passes these by name, cyipopt by position.
        alg_mod: int,
        iter_count: int,
        obj_value: float,
        inf_pr: float,
        inf_du: float,
        *others: Any,
        **named: Any,
    ) -> bool:
        # The solver's own count returns to 0 when POUNCE starts again, and repeats itself at the
        # ends of a restoration phase. Only its other changes are iterations.
        nonlocal last_count
        if not trail or iter_count not in (0, last_count):
            trail.append((len(trail), obj_value, inf_pr, inf_du))
        last_count = iter_count
        # POUNCE may start again after a failure, so its own clock is not enough.
        return perf_counter() < deadline

    callbacks = SimpleNamespace(
        objective=problem.objective,
        gradient=problem.gradient,
        constraints=problem.constraints,
        jacobian=problem.jacobian,
        jacobianstructure=lambda: problem.jacobian_pattern,
        intermediate=intermediate,
    )
    if exact:
        callbacks.hessian = problem.hessian
        callbacks.hessianstructure = lambda: problem.hessian_pattern
    xl, xu, cl, cu = (
        np.clip(limit, -INFINITY, INFINITY)
        for limit in (problem.xl, problem.xu, problem.cl, problem.cu)
    )
    solver = library.Problem(problem.n, problem.m, callbacks, lb=xl, ub=xu, cl=cl, cu=cu)
    for name, value in _options(limits, exact).items():
        solver.add_option(name, value)
    x, info = solver.solve(problem.x0.copy())

    message = info["status_msg"]
    return Outcome(
        x,
        info["mult_g"],
        STATUSES.get(info["status"], "FAILED"),
        message.decode() if isinstance(message, bytes) else message,
        max(len(trail) - 1, info.get("iter_count", 0)),
        history=history_columns(trail),
    )
