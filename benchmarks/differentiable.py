"""Check the derivative of a solve in JAX against further solves, and compare their costs.

    python benchmarks/differentiable.py

Each problem has 1,000 parameters. The error is that of a loss's slope in a random direction, at
ten seeded points. The costs are medians of processor time, as multiples of a solve's.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

from psqp.plugins.jax import differentiable
from subsolvers.compiled import stop_interpreting

SIZE, POINTS, STEP = 1000, 10, 1e-6
A = np.random.default_rng(0).standard_normal((SIZE, 10))


def distance(x, p):
    return jnp.sum((x - p) ** 2)


def smoothed(x, p):
    return distance(x, p) + jnp.sum(jnp.diff(x) ** 4)


def rings(x, p):
    return x[:-1] ** 2 + x[1:] ** 2


def sums(x, p):
    return x.reshape(25, 40).sum(axis=0), x.reshape(25, 40).sum(axis=1)


# The objective, the number of variables, and the constraints. Where a ring and both of its
# variables' bounds hold, they can be dependent, which makes the bounded chain degenerate. A table's
# sums always have one spare row, and the last problem states each ring twice.
PROBLEMS = {
    "regression": (lambda x, p: jnp.cosh(A @ x - p).sum(), 10, {"xl": 0}),
    "ball": (distance, SIZE, {"constraints": lambda x, p: x @ x, "cu": 1}),
    "simplex": (distance, SIZE, {"constraints": lambda x, p: x.sum(), "cl": 9, "cu": 9, "xl": 0}),
    "chain": (smoothed, SIZE, {"constraints": rings, "cu": 1}),
    "bounded chain": (smoothed, SIZE, {"constraints": rings, "cu": 1, "xl": -0.8}),
    "table": (distance, SIZE, {"constraints": sums, "cl": 0, "cu": 0, "xl": -0.8}),
    "double chain": (smoothed, SIZE, {"constraints": lambda x, p: [rings(x, p)] * 2, "cu": 1}),
}


def timed(function, p):
    started = time.process_time()
    value = jax.block_until_ready(function(p))
    return value, time.process_time() - started


def measure(objective, n, limits):
    solution, rng = differentiable(objective, np.zeros(n), **limits), np.random.default_rng(1)
    loss = jax.jit(lambda p: jnp.sin(solution(p)).sum())
    gradient, errors, costs = jax.jit(jax.grad(loss)), [], []
    for p, way in rng.standard_normal((POINTS, 2, SIZE)):
        (slopes, both), (above, solve) = timed(gradient, p), timed(loss, p + STEP * way)
        differenced = (above - loss(p - STEP * way)) / (2 * STEP)
        errors.append(abs(slopes @ way - differenced) / np.linalg.norm(slopes))
        costs.append(both / solve - 1)
    return np.max(errors), np.median(costs)


def main():
    jax.config.update("jax_enable_x64", True)
    stop_interpreting()
    print(f"{'':14} {'worst error':>12} {'cost beyond the solve':>22}")
    for name, problem in PROBLEMS.items():
        error, cost = measure(*problem)
        print(f"{name:14} {error:12.1e} {cost:22.2f}")


if __name__ == "__main__":
    main()
