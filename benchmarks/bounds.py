"""Solve CUTEst's problems with bounds only or none, by psqp and by SciPy's L-BFGS-B.

Both get S2MPJ's functions and gradients at the default sizes, and are judged by the lab's verdict.
L-BFGS-B runs with ftol = 0 and the loosest gtol that the verdict accepts.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

import psqp
from cutest_runs import sources
from cutest_runs.suites import catalogue
from cutest_runs.verdict import KKT_LIMIT, judge
from psqp.compilation import compile_for

MAXITER, REPEATS, LONG_ENOUGH = 3000, 3, 0.2


class Run(NamedTuple):
    seconds: float
    solved: bool
    success: bool
    calls: int


def by_psqp(problem, limit):
    posed = psqp.Problem(
        problem.objective, problem.x0, gradient=problem.gradient, xl=problem.xl, xu=problem.xu
    )
    return psqp.solve(posed, {"time_limit": limit, "maxiter": MAXITER})


def by_lbfgsb(problem, limit):
    deadline = time.perf_counter() + limit

    def watch(_):
        if time.perf_counter() > deadline:
            raise StopIteration

    return minimize(
        problem.objective,
        problem.x0,
        jac=problem.gradient,
        method="L-BFGS-B",
        bounds=Bounds(problem.xl, problem.xu),
        callback=watch,
        options={"ftol": 0.0, "gtol": KKT_LIMIT, "maxiter": MAXITER},
    )


def measure(solver, problem, limit):
    runs = []
    while len(runs) < REPEATS and not (runs and runs[-1].seconds > LONG_ENOUGH):
        started = time.perf_counter()
        result = solver(problem, limit)
        seconds, verdict = time.perf_counter() - started, judge(problem, result.x, np.zeros(0))
        runs.append(Run(seconds, verdict.solved, bool(result.success), result.nfev))
    return min(runs)


def compare(limit, spec):
    warnings.simplefilter("ignore")
    compile_for("auto")
    problem = sources.load(spec, "s2mpj")
    return [measure(solver, problem, limit) for solver in (by_psqp, by_lbfgsb)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--time-limit", type=float, default=10.0)
    parser.add_argument("--jobs", type=int, default=1)
    given, pairs = parser.parse_args(), []
    specs = [spec for kind in ("unconstrained", "bounds") for spec in catalogue(kind=kind)]
    with ProcessPoolExecutor(given.jobs) as pool:
        for spec, pair in zip(
            specs, pool.map(partial(compare, given.time_limit), specs), strict=True
        ):
            pairs.append(pair)
            cells = (f"{r.solved:d} {r.success:d} {r.calls:6} {r.seconds:9.5f}" for r in pair)
            print(f"{spec.label:12} {spec.n:5}", *cells, sep=" | ", flush=True)
    for name, runs in zip(("psqp", "L-BFGS-B"), zip(*pairs, strict=True), strict=True):
        solved, false = sum(r.solved for r in runs), sum(r.success > r.solved for r in runs)
        print(f"{name} solves {solved} of {len(runs)}, with {false} false successes.")
    both = [(a, b) for a, b in pairs if a.solved and a.success and b.solved and b.success]
    print(
        f"On the {len(both)} that both solve, psqp takes "
        f"{geometric_mean(a.seconds / b.seconds for a, b in both):.2f} times the time and "
        f"{geometric_mean(a.calls / b.calls for a, b in both):.2f} times the calls."
    )


if __name__ == "__main__":
    main()
