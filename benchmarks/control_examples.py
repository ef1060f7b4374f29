"""Run the examples of opty or rockit as their authors wrote them, with Ipopt and with psqp.

    python benchmarks/control_examples.py opty CLONE/examples-gallery [NAME ...]
    python benchmarks/control_examples.py rockit CLONE/examples [NAME ...]

Each run has a process and a copy of the folder to itself, without opty's stored solutions. psqp
gets the two lines of `replace_ipopt`, and nothing else. With `--ipopt PYTHON`, Ipopt runs in
another environment, so that this one can be without it. Run `psqp compile` first.

A call is one of the objective, the constraints, or a derivative. The seconds are those within the
solves. An example is solved if its last solve is a success and violates no limit by more than 1e-6.
"""

import argparse
import contextlib
import json
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

import numpy as np

FEASIBLE = 1e-6  # the largest violation of a solution, relative to its limit or to 1
SAME = 1e-4  # the relative difference up to which two objectives are the same
PATTERNS = {"opty": "*/plot_*.py", "rockit": "*.py"}
HOSTS = {"opty": "cyipopt", "rockit": "casadi"}
COLUMNS = "calls", "iterations", "seconds"


def violation(values, lower, upper):
    nearest = np.clip(values, lower, upper)
    return float((np.abs(values - nearest) / np.maximum(1, np.abs(nearest))).max(initial=0))


def watch_opty(report, time_limit):
    """Count the calls that either solver makes of opty's own methods."""
    from opty import Problem

    calls, solve = [0], Problem.solve

    def counted(method):
        def call(*arguments):
            calls[0] += 1
            return method(*arguments)

        return call

    def timed(problem, *arguments, **keywords):
        problem.add_option("max_wall_time", time_limit)
        calls[0], before, started = 0, len(problem.obj_value), time.perf_counter()
        x, info = solve(problem, *arguments, **keywords)
        seconds, made = time.perf_counter() - started, calls[0]
        rows = problem.constraints(x), problem._low_con_bounds, problem._upp_con_bounds
        worst = max(violation(*rows), violation(x, problem.lower_bound, problem.upper_bound))
        counts = made, len(problem.obj_value) - before - 1, seconds
        report(info["status"] in (0, 1), info["status"], info["obj_val"], worst, counts)
        return x, info

    for name in ("objective", "gradient", "constraints", "jacobian"):
        setattr(Problem, name, counted(getattr(Problem, name)))
    Problem.solve = timed


def watch_rockit(report, time_limit):
    """Read the counts from the statistics of each `Opti.solve`.

    A function from `to_function` has no statistics, so one solve at its creation stands for it.
    """
    from casadi import Opti

    solve, solver, to_function = Opti.solve, Opti.solver, Opti.to_function

    def limited(opti, name, options=None, *more):
        solver(opti, name, {**(options or {}), "ipopt.max_wall_time": time_limit}, *more)

    def timed(opti):
        started = time.perf_counter()
        try:
            return solve(opti)
        finally:
            seconds, stats, at = time.perf_counter() - started, opti.stats(), opti.debug
            names = "f", "g", "grad_f", "jac_g", "hess_l"
            calls = sum(stats.get(f"n_call_nlp_{name}", 0) for name in names)
            worst = violation(*(np.ravel(at.value(each)) for each in (at.g, at.lbg, at.ubg)))
            counts = calls, stats["iter_count"], seconds
            report(stats["success"], stats["return_status"], at.value(at.f), worst, counts)

    def after_a_solve(opti, *arguments):
        with contextlib.suppress(RuntimeError):
            timed(opti)
        return to_function(opti, *arguments)

    Opti.solve, Opti.solver, Opti.to_function = timed, limited, after_a_solve


def run_here(package, solver, script, log, time_limit):
    """Run one example in this process, and add a line to the log for each solve."""

    def report(success, status, objective, worst, counts):
        row = {"solved": bool(success and worst <= FEASIBLE), "status": status, "f": objective}
        with open(log, "a") as file:
            print(json.dumps(row | dict(zip(COLUMNS, counts, strict=True))), file=file)

    if solver == "psqp":
        import_module(f"psqp.plugins.{HOSTS[package]}").replace_ipopt()
    {"opty": watch_opty, "rockit": watch_rockit}[package](report, float(time_limit))
    np.random.seed(0)  # Some examples draw their start or their data.
    sys.argv, sys.path[0] = [script], "."
    runpy.run_path(script, run_name="__main__")


def run(python, package, solver, script, time_limit):
    """Return the sums over an example's solves, the last one's outcome, and the script's error."""
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "examples"), Path(folder, "solves")
        shutil.copytree(script.parent, copy, ignore=shutil.ignore_patterns("*solution*.csv"))
        log.touch()
        command = [python, Path(__file__).resolve(), "--here", package, solver, script.name, log]
        try:
            done = subprocess.run(
                [*command, str(time_limit)],
                cwd=copy,
                env=os.environ | {"MPLBACKEND": "Agg"},
                capture_output=True,
                text=True,
                timeout=10 * time_limit,
            )
            error = (done.stderr.strip().splitlines() or ["killed"])[-1] if done.returncode else ""
        except subprocess.TimeoutExpired:
            error = "the script ran out of time"
        rows = [json.loads(line) for line in log.read_text().splitlines()]
    last = rows[-1] if rows else {"solved": False, "status": "no solve", "f": np.nan}
    return last | {name: sum(row[name] for row in rows) for name in COLUMNS} | {"error": error}


def cells(row):
    outcome = "solved" if row["solved"] else str(row["status"])[:12]
    counts = f"{row['calls']:6} {row['iterations']:5} {row['seconds']:7.2f}"
    return f"{outcome:12} {row['f']:12.6g} {counts}"


def summarise(pairs):
    both = [(a, b) for a, b in pairs if a["solved"] and b["solved"]]
    theirs, ours = (sum(pair[k]["solved"] for pair in pairs) for k in (0, 1))
    print(f"Of {len(pairs)}, Ipopt solves {theirs}, psqp {ours}, and both {len(both)}.")
    gaps = np.array([(b["f"] - a["f"]) / max(abs(a["f"]), SAME) for a, b in both])
    print(f"psqp's objective is lower on {sum(gaps < -SAME)}, and higher on {sum(gaps > SAME)}.")
    for name in COLUMNS if both else ():
        values = np.array([[a[name], b[name]] for a, b in both], float)
        ratios = values[(values > 0).all(axis=1)]
        mean = np.exp(np.log(ratios[:, 1] / ratios[:, 0]).mean())
        totals = "Ipopt {:.6g}, psqp {:.6g}".format(*values.sum(axis=0))
        print(f"{name}, where both solve: {totals}; geometric mean of psqp over Ipopt {mean:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("package", choices=PATTERNS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a part of an example's path")
    parser.add_argument("--ipopt", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for each solve")
    given = parser.parse_args()
    scripts = sorted(given.folder.glob(PATTERNS[given.package]))
    scripts = [s for s in scripts if any(name in str(s) for name in given.names or [""])]
    if not scripts:
        parser.error(f"no example of {given.package} in {given.folder}")
    heads = (f"{name:12} {'objective':>12}  calls iter. seconds" for name in ("Ipopt", "psqp"))
    print(f"{'':40}", " | ".join(heads))
    pairs = []
    for script in scripts:
        pythons = {"Ipopt": given.ipopt, "psqp": sys.executable}
        rows = {k: run(v, given.package, k, script, given.time_limit) for k, v in pythons.items()}
        print(f"{script.stem.removeprefix('plot_'):40}", " | ".join(map(cells, rows.values())))
        for solver, row in rows.items():
            if row["error"]:
                print(f"    With {solver} the script ended: {row['error'][:150]}")
        sys.stdout.flush()
        pairs.append(tuple(rows.values()))
    summarise(pairs)


if __name__ == "__main__":
    run_here(*sys.argv[2:]) if sys.argv[1:2] == ["--here"] else main()
