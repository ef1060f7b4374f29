"""Solve two problems written as NumPy callbacks with 10⁴, 10⁵ and 10⁶ variables.

Each solve runs in a process of its own, so the memory is that process's peak, and is judged by a
KKT test that uses only the callbacks.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import scipy.sparse

import psqp
from cutest_runs.sources.stated import StatedProblem
from cutest_runs.verdict import judge


def banded(columns, n):
    """Return a function that puts an array of values, a row each, on the pattern `columns`."""
    m, width = columns.shape
    indices, indptr = columns.astype(np.int32).ravel(), np.arange(m + 1, dtype=np.int32) * width
    return lambda values: scipy.sparse.csr_array((values.ravel(), indices, indptr), (m, n))


def lukvle1(n):
    """The chained Rosenbrock function with trigonometric-exponential rows (Lukšan and Vlček)."""
    matrix = banded(np.arange(n - 2)[:, None] + np.arange(3), n)

    def objective(x):
        valley, miss, gradient = x[:-1] ** 2 - x[1:], x[:-1] - 1, np.zeros(n)
        gradient[:-1] = 400 * valley * x[:-1] + 2 * miss
        gradient[1:] -= 200 * valley
        return 100 * valley @ valley + miss @ miss, gradient

    def constraints(x):
        a, b, c = x[:-2], x[1:-1], x[2:]
        return 3 * b * b * b + 2 * c + np.sin(b - c) * np.sin(b + c) + 4 * b - a * np.exp(a - b) - 8

    def jacobian(x):
        a, b = x[:-2], x[1:-1]
        growth, wave = np.exp(a - b), np.sin(2 * x)
        middle = 9 * b * b + wave[1:-1] + 4 + a * growth
        return matrix(np.column_stack([-(1 + a) * growth, middle, 2 - wave[2:]]))

    start = np.where(np.arange(n) % 2, 1.0, -1.2)
    return psqp.Problem(
        objective, start, gradient=True, constraints=constraints, jacobian=jacobian, cl=0, cu=0
    )


def control(n):
    """min Σ p² + v² + u² for p' = v, v' = (1 − p²)v − p + u, p(0) = 1, v(0) = 0 and |u| ≤ 0.75.

    The Van der Pol oscillator over five seconds by Euler's method, with (p, v, u) node by node.
    The sum is not multiplied by the step, which would make the stopping test easier as n grows.
    """
    nodes = n // 3
    n, step = 3 * nodes, 5 / (nodes - 1)
    first = 3 * np.arange(nodes - 1)[:, None, None]
    matrix = banded((first + np.array([[0, 1, 2, 3], [0, 1, 2, 4]])).reshape(-1, 4), n)

    def constraints(x):
        p, v, u = x[:-3].reshape(-1, 3).T
        force = (1 - p * p) * v - p + u
        return np.column_stack([x[3::3] - p - step * v, x[4::3] - v - step * force]).ravel()

    def jacobian(x):
        p, v, _ = x[:-3].reshape(-1, 3).T
        values = np.tile([-1, -step, 0, 1, 0, 0, -step, 1], (nodes - 1, 1))
        values[:, 4], values[:, 5] = step * (2 * p * v + 1), -1 - step * (1 - p * p)
        return matrix(values)

    upper = np.tile([np.inf, np.inf, 0.75], nodes)
    lower = -upper
    lower[:2] = upper[:2] = 1, 0
    return psqp.Problem(
        lambda x: (x @ x, 2 * x),
        np.zeros(n),
        gradient=True,
        constraints=constraints,
        jacobian=jacobian,
        cl=0,
        cu=0,
        xl=lower,
        xu=upper,
    )


PROBLEMS = {"LUKVLE1": lukvle1, "control": control}


def measure(name, n, verbose):
    for subsolver in ("cd", "al"):  # Load the kernels outside the timing.
        psqp.solve(PROBLEMS[name](600), {"subsolver": subsolver, "maxiter": 10})
    problem, spent = PROBLEMS[name](n), [0.0]

    def timed(function):
        def call(x):
            start, value = time.perf_counter(), function(x)
            spent[0] += time.perf_counter() - start
            return value

        return call

    metered = {
        key: timed(getattr(problem, key)) for key in ("objective", "constraints", "jacobian")
    }
    start = time.perf_counter()
    result = psqp.solve(replace(problem, **metered), {"verbose": 2 * verbose, "time_limit": 600})
    seconds = time.perf_counter() - start
    verdict = judge(StatedProblem(name, problem), result.x, result.multipliers)
    return {
        "solved": verdict.solved,
        "iterations": result.nit,
        "inner": sum(row.inner_iterations for row in result.history),
        "seconds": seconds,
        "functions": spent[0] / seconds,
        "gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--here", action="store_true", help="one solve, in this process, as JSON")
    parser.add_argument("--verbose", action="store_true", help="with --here, print the iterations")
    args = parser.parse_args()
    if args.here:
        print(json.dumps(measure(args.problems[0], args.sizes[0], args.verbose)))
        return
    header = (
        "Problem, n, Solved, Iterations, Inner, Seconds, ms an iteration, Growth, GB, In f and c"
    )
    print("|", " | ".join(header.split(", ")), "|\n" + "|---" * 10 + "|")
    for name in args.problems:
        last = None
        for n in args.sizes:
            command = [sys.executable, __file__, "--here", "--problems", name, "--sizes", str(n)]
            row = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
            each = 1e3 * row["seconds"] / max(1, row["iterations"])
            print(
                f"| {name} | {n:,} | {'yes' if row['solved'] else 'no'} | {row['iterations']} "
                f"| {row['inner']} | {row['seconds']:.2f} | {each:.1f} "
                f"| {f'{each / last:.1f}×' if last else ''} | {row['gb']:.2f} "
                f"| {row['functions']:.0%} |",
                flush=True,
            )
            last = each


if __name__ == "__main__":
    main()
