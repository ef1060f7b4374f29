"""Switch off one safeguard at a time, and count what a suite loses.

Safeguards are not options, so this script reaches into psqp's modules.
"""

import argparse
import contextlib
import math
import multiprocessing
from unittest.mock import patch

import numpy as np

import psqp
from cutest_runs import sources, suites, variants
from cutest_runs.execution.warmup import warm_up
from cutest_runs.solvers import parse_solver
from cutest_runs.solvers.penalty_sqp import as_psqp_problem
from cutest_runs.verdict import judge
from psqp.sqp.scaling import Scaling


def unscaled(evaluator, point):
    return Scaling(evaluator, 1.0, np.ones(evaluator.m))


WITHOUT = {
    "nothing": None,
    "scaling": ("psqp.sqp.scaling.Scaling.at", unscaled),
    "first-rho": ("psqp.sqp.penalty._FEW_ROWS", math.inf),
    "recovery": ("psqp.sqp.adaptation._MAX_RISES", 0),
    "correction": (
        "psqp.sqp.directions.Directions.correct",
        lambda self, state, direction, c: 0 * direction.step,
    ),
    "watchdog": ("psqp.sqp.line_search._WATCHDOG_STEPS", 0),
    "fence": ("psqp.sqp.line_search._TOO_GOOD", 1e300),
    "damping": ("psqp.sqp.adaptation._SHORT_STEP", 0.0),
    "fresh-starts": ("psqp.sqp.recovery._FRESH_STARTS", 0),
    "restarts": ("psqp.sqp.recovery._KICKS", ()),
    "second-look": ("psqp.sqp.stopping._SHORT_RUN", 0),
}


def outcomes(job):
    """Return (solved, found infeasible, lowest objective, evaluations, inner) for each variant."""
    spec, args = job
    problem, best, rows = sources.load(spec, args.source), spec.best_objective, []
    if args.rescale is not None:
        problem = variants.rescale(problem, args.rescale)
        best = best and best * problem.objective_scale
    for name in args.without:
        change = patch(*WITHOUT[name]) if WITHOUT[name] else contextlib.nullcontext()
        with change, np.errstate(all="ignore"):
            options = {"time_limit": args.time_limit}
            result = psqp.solve(as_psqp_problem(problem, args.exact), options)
        verdict = judge(problem, result.x, result.multipliers, best)
        lowest = verdict.solved and (best is None or verdict.f <= best + 1e-6 * max(1, abs(best)))
        infeasible = best is None and result.status == psqp.Status.INFEASIBLE
        inner = 1 + sum(row.inner_iterations for row in result.history)
        rows.append((verdict.solved, infeasible, lowest, result.nfev, inner))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=["small"])
    parser.add_argument("--source", default="auto", type=sources.choose)
    parser.add_argument("--time-limit", type=float, default=0.5)
    parser.add_argument("--rescale", type=int, metavar="SEED")
    parser.add_argument("--exact", action="store_true", help="use exact Hessians")
    parser.add_argument("--without", nargs="+", choices=WITHOUT, default=list(WITHOUT))
    args = parser.parse_args()
    jobs = [(spec, args) for spec in suites.resolve(args.problems)]
    warm_up(parse_solver("psqp"))
    with multiprocessing.Pool() as pool:
        table = np.array(pool.map(outcomes, jobs, chunksize=1), float)
    common = table[:, :, 0].all(axis=1)
    print("| Without | Solved | Found infeasible | Lowest known objective | Evaluations | Inner |")
    print("|---" * 6 + "|")
    for k, name in enumerate(args.without):
        counts = [f"{count:.0f}" for count in table[:, k, :3].sum(axis=0)]
        means = [f"{mean:.1f}" for mean in np.exp(np.log(table[common, k, 3:]).mean(axis=0))]
        print("|", " | ".join([name, *counts, *means]), "|")
