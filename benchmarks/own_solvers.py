"""Solvers that the lab lacks, in the form in which it takes a user's own."""

import time
import tracemalloc
from dataclasses import replace

import numpy as np
from scipy import optimize

import psqp
from cutest_runs import Outcome
from cutest_runs.solvers import penalty_sqp
from cutest_runs.verdict import KKT_LIMIT
from subsolvers.linalg import recent

NO_MULTIPLIERS = np.zeros(0)


def lbfgsb(problem, limits):
    """Run SciPy's L-BFGS-B with ftol = 0 and the loosest gtol that the verdict accepts."""
    deadline = time.perf_counter() + limits.time_limit

    def watch(_):
        if time.perf_counter() > deadline:
            raise StopIteration

    result = optimize.minimize(
        problem.objective,
        problem.x0,
        jac=problem.gradient,
        method="L-BFGS-B",
        bounds=optimize.Bounds(problem.xl, problem.xu),
        callback=watch,
        options={"ftol": 0.0, "gtol": KKT_LIMIT, "maxiter": limits.maxiter},
    )
    status = "CONVERGED" if result.success else "FAILED"
    return Outcome(result.x, NO_MULTIPLIERS, status, result.message, result.get("nit", 0))


def psqp_fit(problem, limits):
    if problem.stated is None:
        # This is the lab's untimed toy problem, so a fit's kernels are loaded now.
        psqp.least_squares(lambda p: p**2 - 2, problem.x0)
        return penalty_sqp.solve(problem, limits, True, {})
    fit = problem.stated
    result = psqp.least_squares(fit.residuals, fit.x0, fit.slopes, time_limit=limits.time_limit)
    return Outcome(result.x, NO_MULTIPLIERS, result.status, result.message, result.nit)


def scipy_fit(problem, limits):
    """Run SciPy's `least_squares` at its defaults. It has no time limit, so the lab enforces it."""
    fit = problem.stated
    result = optimize.least_squares(fit.residuals, fit.x0, fit.slopes)
    status = "CONVERGED" if result.success else "FAILED"
    return Outcome(result.x, NO_MULTIPLIERS, status, result.message, result.njev)


def traced(problem, limits):
    """Run psqp, and give the peak of its memory in bytes as the message."""

    def solve():
        if hasattr(problem.stated, "residuals"):
            return psqp_fit(problem, limits)
        return penalty_sqp.solve(problem, limits, True, {})

    solve()  # Loading kernels and modules would otherwise count as the solve's memory.
    recent.forget()
    tracemalloc.start()
    try:
        return replace(solve(), message=str(tracemalloc.get_traced_memory()[1]))
    finally:
        tracemalloc.stop()
