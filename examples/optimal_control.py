"""Steer a Van der Pol oscillator to rest, by trapezoidal collocation with sparse derivatives.

min ∫ p² + v² + u² dt over ten seconds, subject to p' = v, v' = (1 − p²)v − p + u, p(0) = 1,
v(0) = 0, v ≥ −0.25 and −1 ≤ u ≤ 1. The variables are p, v and u at the nodes, one after the other.
"""

import numpy as np
import scipy.sparse

import psqp

NODES = 301
STEP = 10 / (NODES - 1)


def neighbours(left, right):
    """Return the matrix that combines the values at the two ends of each interval."""
    return scipy.sparse.diags_array([left, right], offsets=[0, 1], shape=(NODES - 1, NODES)).tocsr()


change, integral = neighbours(-1.0, 1.0), neighbours(STEP / 2, STEP / 2)
weights = np.tile(integral.sum(axis=0), 3)


def defects(x):
    p, v, u = x.reshape(3, NODES)
    force = (1 - p**2) * v - p + u
    return np.concatenate([change @ p - integral @ v, change @ v - integral @ force])


def jacobian(x):
    p, v, _ = x.reshape(3, NODES)
    return scipy.sparse.block_array(
        [
            [change, -integral, None],
            [integral * (2 * p * v + 1), change - integral * (1 - p**2), -integral],
        ]
    )


lower, upper = np.repeat([-np.inf, -0.25, -1], NODES), np.repeat([np.inf, np.inf, 1], NODES)
lower[[0, NODES]] = upper[[0, NODES]] = 1, 0  # the initial state

problem = psqp.Problem(
    lambda x: weights @ x**2,
    np.zeros(3 * NODES),
    gradient=lambda x: 2 * weights * x,
    constraints=defects,
    jacobian=jacobian,
    cl=0,
    cu=0,
    xl=lower,
    xu=upper,
)
print(psqp.check_derivatives(problem))
result = psqp.solve(problem, {"verbose": 1})

print("\n   t  position  velocity  control")
for node in range(0, NODES, 30):
    p, v, u = result.x[node::NODES]
    print(f"{node * STEP:4.1f}  {p:8.4f}  {v:8.4f}  {u:7.4f}")
