"""Time a new process that imports psqp and solves HS71, with a cold kernel cache and a warm one."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

SMALL = """
import psqp
result = psqp.minimize(
    lambda x: x[0] * x[3] * x[:3].sum() + x[2], [1, 5, 5, 1], bounds=[(1, 5)] * 4,
    constraints=[{"type": "ineq", "fun": lambda x: x.prod() - 25},
                 {"type": "eq", "fun": lambda x: x @ x - 40}])
assert result.success
"""
SPARSE = """
import psqp, million
assert psqp.solve(million.control(3000)).success
"""


def seconds(program, cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    start, folder = time.perf_counter(), os.path.dirname(os.path.abspath(__file__))
    subprocess.run([sys.executable, "-c", program], check=True, env=environment, cwd=folder)
    return time.perf_counter() - start


if __name__ == "__main__":
    for name, program in {"HS71": SMALL, "sparse, n = 3,000": SPARSE}.items():
        with tempfile.TemporaryDirectory() as cache:
            cold = seconds(program, cache)
            warm = statistics.median(seconds(program, cache) for _ in range(3))
        print(f"{name}: {cold:.1f} s with a cold cache, {warm:.2f} s with a warm one (median of 3)")
