"""Time the waits of a new process, for `make bench`. As a script, time `workers` instead."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import rosen

import psqp

SMALL = """
from {package} import minimize
result = minimize(
    lambda x: x[0] * x[3] * x[:3].sum() + x[2], [1, 5, 5, 1], bounds=[(1, 5)] * 4,
    constraints=[dict(type="ineq", fun=lambda x: x.prod() - 25),
                 dict(type="eq", fun=lambda x: x @ x - 40)])
assert result.success
"""
LARGE = f"""
import runpy, psqp
shaped = runpy.run_path({str(Path(__file__).with_name("shape_problems.py"))!r})["shaped"]
assert psqp.solve(shaped("banded", "inequalities", 5000)).success
"""
PROGRAMS = {
    "small": ("Solves HS71", SMALL.format(package="psqp")),
    "slsqp": ("Solves it by SLSQP", SMALL.format(package="scipy.optimize")),
    "large": ("Solves a banded problem of 5,000 variables", LARGE),
    "compile": ("Runs `psqp compile`", "import psqp; psqp.compile()"),
}


def seconds(program, cache):
    environment, start = {**os.environ, "NUMBA_CACHE_DIR": cache}, time.perf_counter()
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
    return time.perf_counter() - start


def waits(program):
    """Return the seconds with an empty cache of kernels, and their median in three later runs."""
    with tempfile.TemporaryDirectory() as cache:
        first = seconds(program, cache)
        return first, statistics.median(seconds(program, cache) for _ in range(3))


def slow(x):
    """Keeps a core busy for 50 ms."""
    end = time.process_time() + 0.05
    while time.process_time() < end:
        pass
    return rosen(x)


def compare_workers():
    runs = []
    for workers in (1, 2):
        start = time.perf_counter()
        result = psqp.minimize(slow, np.zeros(20), maxiter=6, workers=workers)
        runs.append((time.perf_counter() - start, [row.fun for row in result.history]))
    (alone, first), (both, second) = runs
    same = "the same" if first == second else "OTHER"
    print(f"A function of 50 ms: two workers are {alone / both:.2f}× faster, with {same} iterates")


if __name__ == "__main__":
    psqp.minimize(rosen, np.zeros(20), maxiter=6)
    compare_workers()
