"""Small subproblems whose solutions are known, because each is built around one."""

from typing import NamedTuple

import numpy as np

from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.sets.basic import Intervals
from subsolvers.subproblem import Subproblem

VARIABLES, ROWS = 12, 8
KINDS = ("regular", "contradictory rows", "dependent rows", "zero rows", "no rows")


class Example(NamedTuple):
    """A subproblem with its ρ and its least value, and with H_ρ and A as arrays."""

    problem: Subproblem
    rho: float
    optimum: float
    hessian: Array
    jacobian: Array

    def violation(self, step: Array) -> float:
        return self.problem.sets.distance(self.jacobian @ step + self.problem.offset)

    def value(self, step: Array) -> float:
        """Return J(d; ρ)."""
        slope = self.rho * self.problem.gradient + self.hessian @ step / 2
        return float(step @ slope) + self.violation(step)

    def dual_value(self, eta: Array, z: Array) -> float:
        """Return D(η, z; ρ)."""
        problem = self.problem
        pull = self.rho * problem.gradient + self.jacobian.T @ eta + z
        linear = problem.offset @ eta - problem.sets.support(eta) - problem.domain.support(z)
        return float(linear - pull @ np.linalg.solve(self.hessian, pull) / 2)


def example(kind: str, rho: float, rng: np.random.Generator) -> Example:
    """Draw the multipliers, take their step, and put the limits where both are optimal.

    As in psqp, B is a diagonal plus terms of both signs, and the domain holds the zero step.
    """
    n, m = VARIABLES, 0 if kind == "no rows" else ROWS
    jacobian, gradient = rng.standard_normal((m, n)) / np.sqrt(n), rng.standard_normal(n)
    factors = rng.standard_normal((3, n))
    factors *= np.array([[1.0], [2.0], [0.5]]) / np.linalg.norm(factors, axis=1, keepdims=True)
    model = LowRank(rng.uniform(0.5, 2.0, n), factors, np.array([1.0, 1.0, -1.0]))
    proximal = 1e-3 if rho else 0.5
    hessian = rho * (np.diag(model.diagonal) + factors.T * model.signs @ factors)
    hessian += proximal * np.eye(n)

    # A row is inside its limits if η = 0, beyond one if |η| = 1, and otherwise on one.
    eta = rng.choice([-1.0, 1.0], m) * rng.choice([0.0, 0.2, 0.6, 1.0], m)
    if kind in ("contradictory rows", "dependent rows"):
        jacobian[1], eta[:2] = jacobian[0], (0.3, 0.4) if kind == "dependent rows" else (1.0, -1.0)
    if kind == "zero rows":
        jacobian[:3], eta[:3] = 0.0, (1.0, -1.0, 0.0)
    pull = rho * gradient + jacobian.T @ eta
    z = np.where(rng.random(n) < 0.3, -0.3 * pull, 0.0)
    step = -np.linalg.solve(hessian, pull + z)
    while (z * step < 0).any():  # Such a bound would cut the zero step off.
        z[z * step < 0] = 0.0
        step = -np.linalg.solve(hessian, pull + z)

    offset = rng.standard_normal(m)
    limit = jacobian @ step + offset - np.trunc(eta) * rng.uniform(0.1, 1.0, m)
    below, above = rng.choice([0.0, 0.5, np.inf], (2, m))  # A width of 0 makes an equation.
    sets = Intervals(
        limit - np.where(eta < 0, 0.0, below + (eta == 0)),
        limit + np.where(eta > 0, 0.0, above + (eta == 0)),
    )
    below, above = rng.choice([0.5, np.inf], (2, n))
    domain = Intervals(
        np.where(z < 0, step, np.minimum(step, 0.0) - below),
        np.where(z > 0, step, np.maximum(step, 0.0) + above),
    )
    problem = Subproblem(gradient, model, Csr.of(jacobian), offset, sets, domain, proximal)
    unsolved = Example(problem, rho, np.nan, hessian, jacobian)
    return unsolved._replace(optimum=unsolved.value(step))
