"""The rows' multipliers v, from S·v = r with S = AG⁻¹Aᵀ + W⁻¹, by conjugate gradients (CG).

G is a diagonal-plus-low-rank approximation of the Hessian, and W holds the rows' weights. The
preconditioner is the user's, or a factor, or the diagonal of S.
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

# CG stops at this relative residual.
_ACCURACY = 1e-2
# CG is cut off after so many steps. Its result still descends, and the next iteration goes on from
# there.
_MAX_STEPS = 1000
# A row is left out of S if its weight is below this share of G's curvature across the row.
_NEGLIGIBLE_WEIGHT = 1e-3
# CG stops once a multiplier is this many times its cap. Some row must then leave the active set, so
# more accuracy would be wasted.
_HOPELESS_MULTIPLIER = 10.0

_solve_factored = kernel(systems.solve)


@dataclass(slots=True)
class Budget:
    """The work that CG may do, here and in `krylov`, before it must return what it has.

    Attributes:
        products, most_products: The steps of CG so far, and the limit on them.
        deadline: The time on `compiled.clock` after which no step is taken.
    """

    products: int = 0
    most_products: float = math.inf
    deadline: float = math.inf

    def take_step(self) -> bool:
        """Count one more step, if there is room for it."""
        allowed = self.products < self.most_products and clock() <= self.deadline
        self.products += allowed
        return allowed


class RowSystem:
    """The matrix S for one Jacobian. It is factored in `factors`, if that is given.

    Attributes:
        squares: The squared norms of A's rows. For an operator they are estimates.
        dominant: Whether each row's weight exceeds the curvature of G across that row.
        inverse_weights: W⁻¹, with 0 for the rows that are left out.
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
            diagonal = self._squared.matvec(inverse.diagonal)
        else:
            image = jacobian.matvec(np.sqrt(inverse.diagonal) * probes(jacobian.shape[1])[0])
            diagonal = self.squares * (dot(image, image) / (self.squares.sum() or 1.0))
        ratio = weights * diagonal
        self.dominant, self._kept = ratio > 1.0, (ratio > _NEGLIGIBLE_WEIGHT).astype(float)
        self.inverse_weights = self._kept / np.maximum(weights, np.finfo(float).tiny)
        self._jacobi = self._kept / (diagonal + self.inverse_weights + (1.0 - self._kept))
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
        first = squared_norm = dot(residual, direction)
        for _ in range(_MAX_STEPS):
            if not (squared_norm > _ACCURACY**2 * first and self._budget.take_step()):
                break
            image = self._kept * jacobian.matvec(self.divide(jacobian.rmatvec(direction)))
            image += self.inverse_weights * direction
            curvature = dot(direction, image)
            if not curvature > 0.0:
                break
            solution += squared_norm / curvature * direction
            if largest(solution) > _HOPELESS_MULTIPLIER:
                break
            residual -= squared_norm / curvature * image
            scaled = self._precondition(residual)
            previous, squared_norm = squared_norm, dot(residual, scaled)
            direction = scaled + squared_norm / previous * direction
        return solution

    def _scale_of_users(self) -> float:
        """Return the factor that makes the user's preconditioner invert S on a random vector."""
        if self._users is None or not self.dominant.any():
            return 0.0
        test = self.dominant * probes(len(self.dominant))[0]
        image = self.jacobian.rmatvec(self.dominant * self._users(test))
        response = dot(self.jacobian.rmatvec(test), self.divide(image))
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
            duals = np.append(-residual, step)
            _solve_factored(self._factors.storage, self._factors.model, self._weights, step, duals)
            return self._kept * duals[: len(residual)]
        scaled = self._jacobi * residual
        if self._users is None or not self._users_scale:
            return scaled
        return np.where(
            self.dominant, self._users_scale * self._users(self.dominant * residual), scaled
        )
