"""Count the right and wrong successes on the tests' ill-conditioned convex problems.

A point is right if its objective and its rows are within 1e-4 of the solution's, in the units in
which the least curvature is 1.
"""

import argparse
import runpy
from itertools import product
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from pool import in_processes

import psqp

TEST = Path(__file__).parents[1] / "tests" / "psqp" / "sqp" / "test_conditioning.py"
convex_problem = runpy.run_path(str(TEST))["convex_problem"]


def outcome(seed, rows, derivatives):
    problem, error = convex_problem(seed, rows, derivatives)
    with np.errstate(all="ignore"):
        result = psqp.solve(problem)
    return result.success, error(result.x) < 1e-4, result.nfev


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1100), metavar=("FROM", "TO"))
    seeds = range(*parser.parse_args().seeds)
    print(
        "| Rows | Derivatives | Right success | Wrong success | Right, no success | Evaluations |"
    )
    print("|---" * 6 + "|")
    for rows, derivatives in product((False, True), (True, False)):
        runs = in_processes(outcome, [(seed, rows, derivatives) for seed in seeds])
        kinds = [
            [seed for seed, run in zip(seeds, runs, strict=True) if run[:2] == kind]
            for kind in ((True, True), (True, False), (False, True), (False, False))
        ]
        cells = [f"{len(kinds[0])} of {len(seeds)}", len(kinds[1]), len(kinds[2])]
        cells.append(f"{geometric_mean(run[2] for run in runs):.0f}")
        print("|", rows, "|", derivatives, "|", " | ".join(map(str, cells)), "|", *kinds[1:])


if __name__ == "__main__":
    main()
