"""The forces v of the rows' springs, from S·v = r with S = AG⁻¹Aᵀ + W⁻¹, by conjugate gradients.

G is diagonal plus low rank. The preconditioner is the user's, or a factor, or the diagonal of S.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subsolvers.compiled import clock, kernel
from subsolvers.linalg import systems
from subsolvers.linalg.low_rank import Inverse, apply_inverse
from subsolvers.linalg.matrices import Array, Csr, Jacobian, LowRank
from subsolvers.linalg.packed import dot, largest
from subsolvers.linalg.systems import WeightedSystem
from subsolvers.splitting.stacked import probes, row_squares

_ACCURACY = 1e-2  # the relative residual at which CG stops
_MAX_STEPS = 1000  # a cut-off solve still descends, and the next iteration goes on from it
_NEGLIGIBLE_WEIGHT = 1e-3  # over the curvature across its row; such a spring is left out of S
_HOPELESS_FORCE = 10.0  # ten times the cap: some row will give way, so accuracy would be wasted

_solve_factored = kernel(systems.solve)


@dataclass(slots=True)
class Budget:
    """What both CGs may spend. When it has run out, they return what they have."""

    products: int = 0  # the steps of CG so far
    most_products: float = math.inf
    deadline: float = math.inf  # on compiled.clock

    def take_step(self) -> bool:
        """Count one more step, if there is room for it."""
        allowed = self.products < self.most_products and clock() <= self.deadline
        self.products += allowed
        return allowed


class RowSystem:
    """S for one Jacobian. `factors` is where to factor it, if G is diagonal and that is cheap.

    Attributes:
        squares: The squared norms of A's rows; an operator's are estimates.
        stiff: Whether a spring is stiffer than G is across its row.
        softness: W⁻¹, and 0 for the springs that are left out.
        factored: Whether the last `weigh` made a factor.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        preconditioner: Callable[[Array], Array] | None,
        factors: WeightedSystem | None,
        budget: Budget,
    ) -> None:
        self.jacobian, self._users, self._factors = jacobian, preconditioner, factors
        self.squares, self._budget = row_squares(jacobian), budget
        self._squared = jacobian.with_data(jacobian.data**2) if isinstance(jacobian, Csr) else None

    def weigh(self, inverse: Inverse, weights: Array) -> None:
        """Take G⁻¹ and W, and fit the preconditioner to them."""
        jacobian, self._inverse = self.jacobian, inverse
        if self._squared is not None:
            reach = self._squared.matvec(inverse.diagonal)
        else:
            image = jacobian.matvec(np.sqrt(inverse.diagonal) * probes(jacobian.shape[1])[0])
            reach = self.squares * (dot(image, image) / (self.squares.sum() or 1.0))
        ratio = weights * reach
        self.stiff, self._kept = ratio > 1.0, (ratio > _NEGLIGIBLE_WEIGHT).astype(float)
        self.softness = self._kept / np.maximum(weights, np.finfo(float).tiny)
        self._jacobi = self._kept / (reach + self.softness + (1.0 - self._kept))
        self._users_scale = self._scale_of_users()
        self.factored = self._factor(self._kept * weights)

    def divide(self, vector: Array) -> Array:
        """Return G⁻¹·vector."""
        out = np.empty(len(vector))
        apply_inverse(self._inverse, vector, out)
        return out

    def solve(self, rhs: Array) -> Array:
        """Solve S·v = rhs roughly, over the rows that are kept."""
        jacobian, residual, solution = self.jacobian, self._kept * rhs, np.zeros(len(rhs))
        if not residual.any():
            return solution
        direction = self._precondition(residual)
        first = energy = dot(residual, direction)
        for _ in range(_MAX_STEPS):
            if not (energy > _ACCURACY**2 * first and self._budget.take_step()):
                break
            image = self._kept * jacobian.matvec(self.divide(jacobian.rmatvec(direction)))
            image += self.softness * direction
            curvature = dot(direction, image)
            if not curvature > 0.0:
                break
            solution += energy / curvature * direction
            if largest(solution) > _HOPELESS_FORCE:
                break
            residual -= energy / curvature * image
            scaled = self._precondition(residual)
            previous, energy = energy, dot(residual, scaled)
            direction = scaled + energy / previous * direction
        return solution

    def _scale_of_users(self) -> float:
        """Return the factor that makes the user's preconditioner invert S on a random vector."""
        if self._users is None or not self.stiff.any():
            return 0.0
        test = self.stiff * probes(len(self.stiff))[0]
        pull = self.jacobian.rmatvec(self.stiff * self._users(test))
        response = dot(self.jacobian.rmatvec(test), self.divide(pull))
        return dot(test, test) / response if response > 0.0 else 0.0

    def _factor(self, weights: Array) -> bool:
        if self._factors is None or not isinstance(self.jacobian, Csr) or not weights.any():
            return False
        self._factors.load(
            LowRank.of_diagonal(1.0 / self._inverse.diagonal), self.jacobian, 1.0, 0.0
        )
        self._weights = np.append(weights, np.zeros(self.jacobian.columns))
        return self._factors.factor(weights, 0.0)

    def _precondition(self, residual: Array) -> Array:
        if self.factored and self._factors is not None:
            step = np.zeros(self.jacobian.shape[1])
            forces = np.append(-residual, step)
            _solve_factored(self._factors.storage, self._factors.model, self._weights, step, forces)
            return self._kept * forces[: len(residual)]
        scaled = self._jacobi * residual
        if self._users is None or not self._users_scale:
            return scaled
        return np.where(self.stiff, self._users_scale * self._users(self.stiff * residual), scaled)
