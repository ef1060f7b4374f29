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
from cutest_runs import sources, suites
from cutest_runs.solvers.penalty_sqp import as_psqp_problem
from cutest_runs.verdict import judge
from psqp.scaling import Scaling


def unscaled(evaluator, point):
    return Scaling(evaluator, 1.0, np.ones(evaluator.m))


WITHOUT = {
    "nothing": None,
    "scaling": ("psqp.scaling.Scaling.at", unscaled),
    "a lower first rho": ("psqp.state._FEW_ROWS", math.inf),
    "rho's recovery": ("psqp.safeguards._MAX_RISES", 0),
    "the rows' curvature in DUST": ("psqp.directions._ROWS_CURVATURE", 0.0),
    "the second-order correction": (
        "psqp.directions.Directions.correct",
        lambda self, state, direction, c: 0 * direction.step,
    ),
    "the watchdog": ("psqp.search._WATCHDOG_STEPS", 0),
    "the fence": ("psqp.search._VIOLATION_GROWTH", 1e100),
    "damping": ("psqp.safeguards._SHORT_STEP", 0.0),
    "fresh starts": ("psqp.recovery._FRESH_STARTS", 0),
    "restarts": ("psqp.recovery._KICKS", ()),
    "the second look": ("psqp.monitor._SHORT_RUN", 0),
}


def outcomes(job):
    """Return (solved, infeasible with reason, lowest objective, evaluations) for each variant."""
    spec, source, seconds = job
    problem, best, rows = sources.load(spec, source), spec.best_objective, []
    for change in WITHOUT.values():
        with patch(*change) if change else contextlib.nullcontext(), np.errstate(all="ignore"):
            result = psqp.solve(as_psqp_problem(problem, False), {"time_limit": seconds})
        verdict = judge(problem, result.x, result.multipliers, best)
        lowest = verdict.solved and (best is None or verdict.f <= best + 1e-6 * max(1, abs(best)))
        infeasible = best is None and result.status == psqp.Status.INFEASIBLE
        rows.append((verdict.solved, infeasible, lowest, result.nfev))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=["small"])
    parser.add_argument("--source", default="auto")
    parser.add_argument("--time-limit", type=float, default=1.0)
    args = parser.parse_args()
    source = sources.choose(args.source)
    jobs = [(spec, source, args.time_limit) for spec in suites.resolve(args.problems)]
    with multiprocessing.Pool() as pool:
        table = np.array(pool.map(outcomes, jobs, chunksize=4), float)
    common = table[:, :, 0].all(axis=1)
    print("| Without | Solved | Found infeasible | Lowest known objective | Evaluations |")
    print("|---|---|---|---|---|")
    for k, name in enumerate(WITHOUT):
        counts = " | ".join(f"{count:.0f}" for count in table[:, k, :3].sum(axis=0))
        print(f"| {name} | {counts} | {np.exp(np.log(table[common, k, 3]).mean()):.1f} |")
