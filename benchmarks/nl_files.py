"""Compares psqp's reader of .nl files with two others, and times it on growing models.

    python benchmarks/nl_files.py compare FOLDER [--asl libamplsolver.so.0]
    python benchmarks/nl_files.py growth [SIZE ...]

`compare` checks limits, values and derivatives at the start and at a random point near it. The
reference is POUNCE, which reads only text, or with `--asl` the AMPL Solver Library (ASL), which
Debian has as libamplsolver0.
"""

import argparse
import ctypes
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.sparse

import psqp
from psqp.problem import as_minimisation

TOLERANCE = 1e-9  # of the largest entry, or of 1
WEIGHT = 0.7  # of the objective in the Lagrangian
LIMITS = "x0", "xl", "xu", "cl", "cu"


def evaluate(problem, x, y, v):
    """Return psqp's f, ∇f, c, J and the Hessian's product with v."""
    values = {}
    if problem.objective:
        values |= {"f": problem.objective(x), "gradient": problem.gradient(x)}
    if problem.constraints:
        values |= {"c": problem.constraints(x), "J": problem.jacobian(x)}
    if problem.hessian:
        values["hessian"] = problem.hessian(x, y, WEIGHT) @ v
    return values


class Pounce:
    def __init__(self, path):
        import pounce

        model = self.model = pounce.read_nl(str(path))
        self.limits = model.x0, model.x_l, model.x_u, model.g_l, model.g_u

    def evaluate(self, x, y, v):
        model = self.model
        entries = model.jacobian(x), model.jacobianstructure()
        return {
            "f": model.objective(x),
            "gradient": model.gradient(x),
            "c": model.constraints(x),
            "J": scipy.sparse.coo_array(entries, shape=(model.m, model.n)),
            "hessian": model.hessian_vector_product(x, v, y, WEIGHT),
        }


class Asl:
    """The library's interface for Fortran, which takes every argument by its address."""

    def __init__(self, path, library, sign):
        self.library, self.sign = ctypes.CDLL(library), sign
        self.library.objval_.restype = ctypes.c_double
        self.library.delprb_()
        stub, sizes = bytes(path), np.zeros((6, 1), np.int32)
        self.library.jac2dim_(stub, *(size.ctypes for size in sizes), len(stub))
        self.m, self.n, self.objectives, self.nonzeros = sizes[:4]
        m, n, _, nonzeros = sizes[:4, 0]
        starts, rows = np.full(n + 1, nonzeros + 1, np.int32), np.zeros(nonzeros, np.uint16)
        self.limits = [np.zeros(size) for size in (n, n, n, m, m)]
        self.call("jacinc_", self.m, self.n, self.nonzeros, starts, rows, *self.limits, np.zeros(1))
        starts = np.minimum.accumulate(starts[::-1])[::-1]  # Empty columns were left out.
        self.structure = rows.astype(np.int32) - 1, starts - 1

    def call(self, name, *arrays):
        return getattr(self.library, name)(*(array.ctypes for array in arrays))

    def evaluate(self, x, y, v):
        first, errors = np.zeros(1, np.int32), np.zeros((4, 1), np.int32)
        f, gradient, product = np.zeros(1), np.zeros(len(x)), np.zeros(len(x))
        c, entries = np.zeros(len(y)), np.zeros(self.nonzeros)
        if self.objectives:
            f[0] = self.call("objval_", self.n, x, first, errors[0])
            self.call("objgrd_", self.n, x, first, gradient, errors[1])
        if self.m:
            self.call("conval_", self.m, self.n, x, c, errors[2])
            self.call("jacval_", self.m, self.n, self.nonzeros, x, entries, errors[3])
        if errors.any():
            for array, error in zip((f, gradient, c, entries), errors, strict=True):
                array *= np.nan if error else 1
            product[:] = np.nan
        else:
            weights = np.zeros(self.objectives + 1)
            weights[0] = self.sign * WEIGHT
            self.call("hvinit_", first - 1, weights, y)
            self.call("hvcomp_", product, v, first - 1, weights, y)
        values = {"f": self.sign * f, "gradient": self.sign * gradient, "c": c, "hessian": product}
        if self.m:
            values["J"] = scipy.sparse.csc_array((entries, *self.structure), (len(y), len(x)))
        return values


def distance(ours, theirs):
    """Return the relative difference, or None if neither side is finite."""
    if scipy.sparse.issparse(ours):
        ours, theirs = ours.tocsr(), theirs.tocsr()
        arrays = ours.data, theirs.data, (ours - theirs).data
    else:
        with np.errstate(invalid="ignore"):
            arrays = ours, theirs, np.subtract(ours, theirs)
    first, second, difference = (np.abs(array).max(initial=0.0) for array in arrays)
    if not np.isfinite([first, second]).any():
        return None
    return difference / max(1.0, second) if np.isfinite(difference) else np.inf


def differences(problem, reader):
    """Return each part's largest relative difference."""
    found = {}
    for name, theirs in zip(LIMITS, reader.limits, strict=True):
        if (ours := getattr(problem, name)) is not None:
            found[name] = 0.0 if np.array_equal(*np.clip((ours, theirs), -1e19, 1e19)) else np.inf
    rng, start = np.random.default_rng(0), np.clip(problem.x0, problem.xl, problem.xu)
    y, v = rng.normal(size=len(reader.limits[-1])), rng.normal(size=len(start))
    near = start + 0.1 * (0.1 + np.abs(start)) * rng.uniform(-1, 1, len(start))
    inside = np.where((near < problem.xl) | (near > problem.xu), 2 * start - near, near)
    for point, x in {"start": start, "near": inside.clip(problem.xl, problem.xu)}.items():
        theirs = reader.evaluate(x, y, v)
        for name, ours in evaluate(problem, x, y, v).items():
            found[f"{name} ({point})"] = distance(ours, theirs[name])
    return found


def judge(path, library):
    """Return the outcome for one file, and what there is to say about it."""
    try:
        stated = psqp.from_nl(path)
    except ValueError as error:
        return "refused", str(error).removeprefix(f"{path}: ")
    if library is None and path.read_bytes()[:1] == b"b":
        return "loaded, and binary, so not compared", ""
    reader = Asl(path, library, -1 if stated.maximize else 1) if library else Pounce(path)
    problem = as_minimisation(stated)
    found = differences(problem, reader)
    if wrong := {name: size for name, size in found.items() if (size or 0) > TOLERANCE}:
        return "differ", ", ".join(f"{name} by {size:.1e}" for name, size in wrong.items())
    if unknown := [name for name, size in found.items() if size is None]:
        return "agree where finite", ", ".join(unknown)
    return "agree" if problem.hessian else "agree, without a Hessian", ""


def compare(paths, library):
    outcomes = Counter()
    for path in paths:
        outcome, note = judge(path, library)
        outcomes[outcome] += 1
        if note:
            print(f"{path.name}: {outcome}: {note}", flush=True)
    print(f"{len(paths)} files:", "; ".join(f"{count} {what}" for what, count in outcomes.items()))


def chained_rosenbrock(n):
    """Problem 5.1 of Lukšan and Vlček, in Pyomo."""
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(n), initialize=lambda _, i: 1.0 if i % 2 else -1.2)
    terms = (100 * (x[i] ** 2 - x[i + 1]) ** 2 + (x[i] - 1) ** 2 for i in range(n - 1))
    model.f = pyo.Objective(expr=sum(terms))

    @model.Constraint(range(n - 2))
    def c(_, k):
        a, b, c = x[k], x[k + 1], x[k + 2]
        return 3 * b**3 + 2 * c + pyo.sin(b - c) * pyo.sin(b + c) + 4 * b - a * pyo.exp(a - b) == 8

    return model


def growth(sizes, folder):
    """Time the load and the first call of each function. Files in `folder` are used again."""
    paths = [folder / f"chain-{n}.nl" for n in (10, *sizes)]
    for n, path in zip((10, *sizes), paths, strict=True):
        if not path.exists():
            chained_rosenbrock(n).write(str(path))
    psqp.from_nl(paths[0])  # loads the kernels
    print(f"{'variables':>10} {'MB':>6} {'load s':>7} {'µs a variable':>14} {'first calls s':>14}")
    for n, path in zip(sizes, paths[1:], strict=True):
        started = time.perf_counter()
        problem = psqp.from_nl(path)
        loaded = time.perf_counter()
        evaluate(problem, problem.x0, np.ones(n - 2), np.ones(n))
        load, calls = loaded - started, time.perf_counter() - loaded
        size = path.stat().st_size / 1e6
        print(f"{n:10} {size:6.1f} {load:7.2f} {1e6 * load / n:14.1f} {calls:14.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    checking = commands.add_parser("compare")
    checking.add_argument("paths", type=Path, nargs="+")
    checking.add_argument("--asl", help="the AMPL Solver Library, to compare with it")
    timing = commands.add_parser("growth")
    timing.add_argument("sizes", type=int, nargs="*", default=[5000, 20_000, 80_000])
    timing.add_argument("--keep", type=Path, help="a folder for the models, to use them again")
    given = parser.parse_args()
    if given.command == "compare":
        folders = [sorted(path.glob("*.nl")) if path.is_dir() else [path] for path in given.paths]
        return compare([path for folder in folders for path in folder], given.asl)
    with tempfile.TemporaryDirectory() as folder:
        return growth(given.sizes, given.keep or Path(folder))


if __name__ == "__main__":
    main()
