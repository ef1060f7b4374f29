"""Switch off one safeguard at a time, and count what a suite loses.

Safeguards are not options, so this script reaches into psqp's modules. The limit is on iterations,
so that the counts do not depend on the machine's speed.
"""

import argparse
import contextlib
import io
import math
from dataclasses import replace
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from application_models import MODELS
from pool import in_processes

import psqp
from cutest_runs import sources, suites, variants
from cutest_runs.solvers.penalty_sqp import as_psqp_problem
from cutest_runs.sources.stated import StatedProblem
from cutest_runs.verdict import judge
from psqp.compilation import compile_for
from psqp.sqp.scaling.scaler import Scaler

# The tests that hold users' models and hard cases, and the applications that solve quickly.
TESTS = Path(__file__).parents[1] / "tests" / "psqp"
USERS = "test_users_models.py", "sqp/test_hard_cases.py", "sqp/test_accuracy.py"
APPLICATIONS = "opf30", "opf118", "goddard", "racecar", "laptime", "glider", "gibbs", "mpcc"
APPLICATION_ITERATIONS = 400


def constant(name, value):
    return lambda: patch(f"psqp.sqp.{name}", value)


def nowhere(*arguments):
    return None


def unscaled(evaluator, options):
    return Scaler(evaluator, replace(options, x_scale="off"))


# The names are those of docs/method.md.
WITHOUT = {
    "Nothing": contextlib.nullcontext,
    "Scaling": constant("parts.Scaler", unscaled),
    "Rescaling": constant("plan._MOST_RESCALINGS", 0),
    "Newton's step": constant("step.equations._DAMPINGS", ()),
    "First ρ": constant("penalty._FEW_ROWS", math.inf),
    "Recovery": constant("step.adaptation._MOST_RISES", 0),
    "Diagonal": constant("hessians.diagonal.CLEARLY_BETTER", math.inf),
    "Correction": constant("step.directions.Directions.correct", nowhere),
    "Watchdog": constant("step.line_search._LENIENT_STEPS", 0),
    "Damping": constant("step.adaptation._DEEP_CUT", 0.0),
    "Restoration": constant("plan._RESTORATIONS", 0),
    "Restarts": constant("plan._RESTART_MOVES", ()),
    "Second look": constant("plan.Plan._second_look", nowhere),
    "Relaxation": constant("recovery.relaxation._STAGES", ()),
}


def outcomes(spec, args):
    """Return (solved, found infeasible, lowest objective, evaluations, inner) for each variant."""
    problem, best, rows = sources.load(spec, args.source), spec.best_objective, []
    posed = problem if args.units is None else variants.change_units(problem, args.units)
    for name in args.without:
        with WITHOUT[name](), np.errstate(all="ignore"):
            result = psqp.solve(as_psqp_problem(posed, args.exact), {"maxiter": args.maxiter})
        answer = result.x, result.multipliers
        verdict = judge(
            problem, *(answer if posed is problem else posed.to_original(*answer)), best
        )
        lowest = verdict.solved and (best is None or verdict.f <= best + 1e-6 * max(1, abs(best)))
        infeasible = best is None and result.status == psqp.Status.INFEASIBLE
        inner = 1 + sum(entry.inner_iterations for entry in result.history)
        rows.append((verdict.solved, infeasible, lowest, result.nfev, inner))
    return rows


def on_suite(args):
    specs = [
        spec
        for spec in suites.resolve(args.problems)
        if (spec.n or 0) + (spec.m or 0) <= args.largest
    ]
    table = np.array(in_processes(outcomes, [(spec, args) for spec in specs], args.jobs), float)
    common = table[:, :, 0].all(axis=1)
    print(f"{len(specs)} problems\n")
    print("| Without | Solved | Found infeasible | Lowest known objective | Evaluations | Inner |")
    print("|---" * 6 + "|")
    for k, name in enumerate(args.without):
        counts = [f"{count:.0f}" for count in table[:, k, :3].sum(axis=0)]
        means = [f"{mean:.1f}" for mean in np.exp(np.log(table[common, k, 3:]).mean(axis=0))]
        print("|", " | ".join([name, *counts, *means]), "|")


def is_solved(problem, result):
    return judge(StatedProblem("model", problem), result.x, result.multipliers).solved


def model_outcomes(name, files):
    """Return the failures among the hard cases, and (solved, iterations) for each model."""
    reports, runs = [], []

    class Listener:
        def pytest_runtest_logreport(self, report):
            reports.append(report.failed)

    with WITHOUT[name](), np.errstate(all="ignore"), contextlib.redirect_stdout(io.StringIO()):
        pytest.main([str(TESTS / file) for file in USERS], [Listener()])
        for entry, hessian in product(map(MODELS.get, APPLICATIONS), ("exact", "lbfgs")):
            model = entry.build()
            problem = psqp.from_casadi(model.nlp(), **model.numbers())
            result = psqp.solve(problem, {"hessian": hessian, "maxiter": APPLICATION_ITERATIONS})
            low = result.fun <= entry.best + entry.slack * abs(entry.best)
            runs.append((is_solved(problem, result) and low, 1 + result.nit))
        for path in files:
            problem = psqp.from_nl(path)
            result = psqp.solve(problem, {"maxiter": APPLICATION_ITERATIONS})
            runs.append((is_solved(problem, result), 1 + result.nit))
    return sum(reports), runs


def on_models(args):
    work = [(name, args.models) for name in args.without]
    failures, runs = zip(*in_processes(model_outcomes, work, args.jobs, fresh=True), strict=True)
    print("| Without | Hard cases lost | Models solved | Iterations |\n" + "|---" * 4 + "|")
    for name, lost, table in zip(args.without, failures, np.array(runs), strict=True):
        iterations = np.exp(np.log(table[:, 1]).mean())
        print(f"| {name} | {lost} | {table[:, 0].sum()} | {iterations:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=["small"])
    parser.add_argument("--models", nargs="*", metavar="NL", help="hard cases, applications, files")
    parser.add_argument("--source", default="s2mpj", type=sources.choose)
    parser.add_argument("--maxiter", type=int, default=200)
    parser.add_argument("--largest", type=int, default=150, help="the most variables plus rows")
    parser.add_argument("--units", type=int, metavar="SEED")
    parser.add_argument("--exact", action="store_true", help="use exact Hessians")
    parser.add_argument("--without", nargs="+", choices=WITHOUT, default=list(WITHOUT))
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    compile_for("auto")
    (on_suite if args.models is None else on_models)(args)
