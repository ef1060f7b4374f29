"""Solve real Pyomo models with psqp and with Ipopt, and time a tiny one through Pyomo.

    python benchmarks/flowsheets.py files FOLDER [--time-limit 10]
    python benchmarks/flowsheets.py tiny

`files` takes a folder of .nl files. Ipopt is the one in CasADi's wheel, with its default scaling,
on the functions of POUNCE's compiled reader. Both use exact Hessians and a tolerance of 1e-6, and a
model is solved by a success with a violation of at most 1e-6. `tiny` needs POUNCE's executable.
"""

import argparse
import time
from pathlib import Path
from statistics import geometric_mean
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pounce

import psqp
from cutest_runs.solvers import ipopt_c
from subsolvers.linalg import recent

FEASIBLE, LONG_ENOUGH, REPEATS = 1e-6, 1.0, 3


class Run(NamedTuple):
    solved: bool
    f: float
    iterations: int
    solving: float
    in_all: float


def by_psqp(path, limit):
    recent.forget()
    started = time.perf_counter()
    problem = psqp.from_nl(path)
    loaded = time.perf_counter()
    result = psqp.solve(problem, {"time_limit": limit})
    return result.success, result.x, result.nit, started, loaded, time.perf_counter()


def by_ipopt(path, limit):
    started, counts = time.perf_counter(), [0]
    model = pounce.read_nl(str(path))
    names = "objective gradient constraints jacobian jacobianstructure hessian hessianstructure"
    functions = SimpleNamespace(
        **{name: getattr(model, name) for name in names.split()},
        intermediate=lambda _, count, *others: counts.append(count),
    )
    loaded, limits = time.perf_counter(), (model.x_l, model.x_u, model.g_l, model.g_u)
    solver = ipopt_c.Problem(model.n, model.m, functions, *limits)
    options = {"tol": 1e-6, "constr_viol_tol": FEASIBLE, "max_wall_time": limit}
    for name, value in (options | {"print_level": 0, "sb": "yes"}).items():
        solver.add_option(name, value)
    x, info = solver.solve(np.array(model.x0))
    return info["status"] in (0, 6), x, counts[-1], started, loaded, time.perf_counter()


def measure(solver, path, limit):
    """Return the fastest of a few runs, judged by POUNCE's functions."""
    model, runs = pounce.read_nl(str(path)), []
    for _ in range(REPEATS):
        try:
            success, x, iterations, started, loaded, ended = solver(path, limit)
        except ValueError:
            return Run(False, np.nan, 0, np.nan, np.nan)
        values = np.append(x, model.constraints(x))
        inside = values.clip(np.append(model.x_l, model.g_l), np.append(model.x_u, model.g_u))
        solved = success and (abs(values - inside) <= FEASIBLE * np.maximum(1, abs(inside))).all()
        runs.append(
            Run(bool(solved), model.objective(x), iterations, ended - loaded, ended - started)
        )
        if ended - started > LONG_ENOUGH:
            break
    return min(runs, key=lambda run: run.in_all)


def files(paths, limit):
    psqp.compile()
    pairs = []
    for path in paths:
        pairs.append([measure(solver, path, limit) for solver in (by_psqp, by_ipopt)])
        cells = (
            f"{'solved' if run.solved else 'FAILED'} {run.f:13.7g} {run.iterations:5} "
            f"{run.solving:8.4f} {run.in_all:8.4f}"
            for run in pairs[-1]
        )
        print(f"{path.stem:32}", " | ".join(cells), flush=True)
    ours, theirs = (sum(run.solved for run in runs) for runs in zip(*pairs, strict=True))
    both = [(a, b) for a, b in pairs if a.solved and b.solved]
    speeds = [b.solving / a.solving for a, b in both]
    print(
        f"Of {len(pairs)}, psqp solves {ours} and Ipopt {theirs}. On the {len(both)} that both do:",
        f"Ipopt's time over psqp's: {geometric_mean(speeds):.2f} for the solve, at least "
        f"{min(speeds):.2f}; {geometric_mean(b.in_all / a.in_all for a, b in both):.2f} in all",
        f"Iterations: psqp {sum(a.iterations for a, _ in both)}, "
        f"Ipopt {sum(b.iterations for _, b in both)}; psqp takes over 3 times Ipopt's on "
        f"{sum(a.iterations > 3 * max(b.iterations, 1) for a, b in both)}",
        sep="\n",
    )


def tiny(solves=20):
    """Time the solves of HS71, the first ones of this process included."""
    import pyomo.environ as pyo

    started = time.perf_counter()
    import psqp.plugins.pyomo  # noqa: F401

    print(f"Importing the plugin: {time.perf_counter() - started:.2f} s")
    executable = Path(pounce.__file__).with_name("bin") / "pounce"
    solvers = {"psqp": pyo.SolverFactory("psqp")}
    solvers["POUNCE"] = pyo.SolverFactory("asl:pounce", executable=str(executable))
    for name, solver in [*solvers.items()] * 2:
        started = time.perf_counter()
        for _ in range(solves):
            model = pyo.ConcreteModel()
            x = model.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
            model.f = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
            model.product = pyo.Constraint(expr=pyo.prod(x.values()) >= 25)
            model.sphere = pyo.Constraint(expr=sum(each**2 for each in x.values()) == 40)
            pyo.assert_optimal_termination(solver.solve(model))
        print(
            f"{name:7} {solves} solves: {time.perf_counter() - started:.3f} s, f = {model.f():.6f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    folder = commands.add_parser("files")
    folder.add_argument("paths", type=Path, nargs="+")
    folder.add_argument("--time-limit", type=float, default=10.0)
    commands.add_parser("tiny")
    given = parser.parse_args()
    if given.command == "tiny":
        return tiny()
    folders = [sorted(path.glob("*.nl")) if path.is_dir() else [path] for path in given.paths]
    return files([path for folder in folders for path in folder], given.time_limit)


if __name__ == "__main__":
    main()
