"""Time the waits of a new process: for the compiler, and for differences of a slow function.

    python benchmarks/startup.py [MODEL.nl]

Each wait for the compiler is timed with an empty cache of kernels, and then with a full one.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np
from scipy.optimize import rosen

import psqp

SMALL = """
import psqp
result = psqp.minimize(
    lambda x: x[0] * x[3] * x[:3].sum() + x[2], [1, 5, 5, 1], bounds=[(1, 5)] * 4,
    constraints=[{"type": "ineq", "fun": lambda x: x.prod() - 25},
                 {"type": "eq", "fun": lambda x: x @ x - 40}])
assert result.success
"""


def seconds(program, cache):
    environment, start = {**os.environ, "NUMBA_CACHE_DIR": cache}, time.perf_counter()
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
    return time.perf_counter() - start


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


def main():
    programs = {"HS71": SMALL, "psqp compile": "import psqp; psqp.compile()"}
    for path in sys.argv[1:]:
        programs[path] = f"import psqp; assert psqp.solve(psqp.from_nl({path!r})).success"
    for name, program in programs.items():
        with tempfile.TemporaryDirectory() as cache:
            cold = seconds(program, cache)
            warm = statistics.median(seconds(program, cache) for _ in range(3))
        print(f"{name}: {cold:.1f} s with an empty cache, and {warm:.2f} s after that", flush=True)
    psqp.minimize(rosen, np.zeros(20), maxiter=6)
    compare_workers()


if __name__ == "__main__":
    main()
