"""Time a loop of model-predictive control with warm starts: psqp, Ipopt and CasADi's sqpmethod.

All use CasADi's exact derivatives, and building those is not timed. The lab's verdict judges each
solve of the loop.
"""

import time
from dataclasses import replace

import casadi
from application_models import MODELS

import psqp
from cutest_runs.sources.stated import StatedProblem
from cutest_runs.verdict import judge

REPEATS = 3
QUIET = {"print_time": False, "print_header": False}
IPOPT = {"tol": 1e-6, "constr_viol_tol": 1e-6, "print_level": 0, "sb": "yes"}
SQPMETHOD = QUIET | {
    "print_iteration": False,
    "print_status": False,
    "qpsol": "qrqp",
    "qpsol_options": QUIET | {"print_iter": False, "print_info": False, "error_on_fail": False},
}


def by_psqp(problem, warm):
    """Return the point, its multipliers, and a warm start for the next solve."""
    result = psqp.solve(problem, warm_start=warm)
    return result.x, result.multipliers, result


def by_casadi(nlp, method, cold_options, warm_options):
    """Return a function like `by_psqp` for one of CasADi's solvers."""
    first, later = (casadi.nlpsol("peer", method, nlp, o) for o in (cold_options, warm_options))

    def solve(problem, warm):
        limits = {"lbx": problem.xl, "ubx": problem.xu, "lbg": problem.cl, "ubg": problem.cu}
        result = later(**limits, **warm) if warm else first(**limits, x0=problem.x0)
        warm = {"x0": result["x"], "lam_x0": result["lam_x"], "lam_g0": result["lam_g"]}
        return result["x"].full().ravel(), result["lam_g"].full().ravel(), warm

    return solve


def run_loop(model, solve):
    """Return the seconds of all the solves, and how many of them pass the verdict."""
    problem, warm, seconds, solved = psqp.from_casadi(model.nlp(), **model.numbers()), None, 0, 0
    for k in range(model.solves):
        started = time.perf_counter()
        x, y, warm = solve(problem, warm)
        seconds += time.perf_counter() - started
        solved += judge(StatedProblem("mpc", problem), x, y).solved
        state, cl, cu = model.follow(k, x), problem.cl.copy(), problem.cu.copy()
        cl[: len(state)] = cu[: len(state)] = state
        problem = replace(problem, cl=cl, cu=cu)
    return seconds, solved


def main():
    model, cold = MODELS["mpc"].build(), {"print_time": False, "ipopt": IPOPT}
    warm = cold | {"ipopt": IPOPT | {"warm_start_init_point": "yes", "mu_init": 1e-6}}
    solvers = {
        "psqp": by_psqp,
        "Ipopt": by_casadi(model.nlp(), "ipopt", cold, warm),
        "sqpmethod": by_casadi(model.nlp(), "sqpmethod", SQPMETHOD, SQPMETHOD),
    }
    psqp.compile()
    for name, solve in solvers.items():
        seconds, solved = min(run_loop(model, solve) for _ in range(REPEATS))
        print(f"{name}: {solved} of {model.solves} solved, in {seconds:.3f} s")


if __name__ == "__main__":
    main()
