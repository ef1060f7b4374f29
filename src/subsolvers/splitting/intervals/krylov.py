"""The linear system of an iteration, solved by conjugate gradients (CG) from products alone.

With W the rows' weights and W_z those of the bounds, the system is

    (H + W_z)s + Aᵀv = r,    A·s − W⁻¹v = t

Large weights would make H + AᵀWA too ill-conditioned for CG. So a diagonal-plus-low-rank
approximation G replaces H + W_z, and CG solves for v with S = AG⁻¹Aᵀ + W⁻¹, whose conditioning is
that of the active rows alone. For a quasi-Newton Hessian G is exact, and that is the whole solve.

For any other Hessian, that solve is the preconditioner of a second CG (Gould, Hribar and Nocedal,
2001). The second CG moves along the active rows, and so meets only the negative curvature that
matters.
"""

import math

import numpy as np

from subsolvers.linalg.low_rank import Inverse
from subsolvers.linalg.matrices import Array, Csr, Hessian, LowRank
from subsolvers.linalg.packed import NO_VALUES, dot
from subsolvers.linalg.systems import WeightedSystem
from subsolvers.splitting.intervals.row_system import Budget, RowSystem
from subsolvers.splitting.intervals.state import Data, Iterate
from subsolvers.splitting.stacked import probes, row_squares
from subsolvers.subproblem import Subproblem

# CG stops once its residual is this share of the first move.
_ACCURACY = 3e-2
# CG is cut off after so many steps. Its result still descends, and the next iteration goes on from
# there.
_MAX_STEPS = 200
# A bound's weight dominates if it is this many times the curvature of its variable.
_DOMINANT_BOUND = 1e3
# Each diagonal entry of G is at least this share of the mean curvature, since H may be flat.
_LEAST_DIAGONAL = 1e-3
_TINY = 1e-300


class Krylov:
    """The products with a subproblem's matrices or operators, and the solve."""

    def __init__(self, problem: Subproblem, factors: WeightedSystem | None, budget: Budget) -> None:
        self._hessian, self._jacobian = problem.hessian, problem.jacobian
        self._m: int
        self._n: int
        self._m, self._n = problem.jacobian.shape
        self.rows = RowSystem(problem.jacobian, problem.preconditioner, factors, budget)
        self._budget = budget
        self._norms = _row_norms(problem.hessian, self._n)

    def serves(self, problem: Subproblem) -> bool:
        """Tell whether a subproblem has the same matrices, which need not be measured again."""
        return problem.hessian is self._hessian and problem.jacobian is self._jacobian

    def load(self, rho: float, proximal: float, squares: Array, sizes: Array) -> None:
        """Take H = ρB + proximal·I; fill the squared norms of A's rows and the norms of H's."""
        self._rho, self._proximal = rho, proximal
        squares[: self._m], sizes[:] = self.rows.squares, rho * self._norms + proximal

    def multiply_hessian(self, vector: Array, out: Array) -> None:
        np.multiply(vector, self._proximal, out=out)
        if self._rho and vector.any():
            out += self._rho * self._hessian.matvec(vector)

    def evaluate_rows(self, vector: Array, out: Array) -> None:
        out[: self._m], out[self._m :] = self._jacobian.matvec(vector), vector

    def add_transposed(self, duals: Array, out: Array) -> None:
        out += self._jacobian.rmatvec(duals[: self._m])
        out += duals[self._m :]

    def solve_system(self, data: Data, at: Iterate) -> float:
        """Solve in place, as `loop.solve_system` says."""
        m, shift = self._m, float(at.status[0]["shift"])
        rhs, targets, weights = at.move, at.dual_move, at.weights
        shift_diagonal = shift * data.sizes
        self._inverse = self._invert_approximation(data, weights[m:] + shift_diagonal)
        self.rows.weigh(self._inverse, weights[:m])
        at.status[0]["factorizations"] += self.rows.factored
        start = self.rows.divide(rhs + weights[m:] * targets[m:])
        duals = self.rows.solve(self._jacobian.matvec(start) - targets[:m])
        move = start - self.rows.divide(self._jacobian.rmatvec(duals))
        if not data.convex and (
            needed := self._refine(data, weights[m:], shift_diagonal, move, duals)
        ):
            return needed
        # A small weight gives its multiplier as W(As − t). A dominant weight would magnify the
        # error of s, so its multiplier comes from the first equation.
        weighted = weights[:m] * (self._jacobian.matvec(move) - targets[:m])
        at.dual_move[:m] = np.where(self.rows.dominant, duals, weighted)
        self.multiply_hessian(move, at.image)
        dual_error = (
            rhs - at.image - shift_diagonal * move - self._jacobian.rmatvec(at.dual_move[:m])
        )
        weighted = weights[m:] * (move - targets[m:])
        at.dual_move[m:] = np.where(
            weights[m:] > _DOMINANT_BOUND * data.sizes, dual_error, weighted
        )
        at.move[:] = move
        return math.nan

    def _invert_approximation(self, data: Data, extra: Array) -> Inverse:
        """Return G⁻¹, where `extra` is what the bounds and the shift add to the diagonal of H."""
        hessian = self._hessian
        if isinstance(hessian, LowRank):
            diagonal = self._rho * hessian.diagonal + self._proximal + extra
            return Inverse.of(diagonal, hessian.factors, hessian.signs, self._rho)
        self._approximation = np.maximum(data.sizes, _LEAST_DIAGONAL * data.sizes.mean())
        return Inverse.of(self._approximation + extra, NO_VALUES, NO_VALUES, 0.0)

    def _refine(
        self, data: Data, held: Array, shift_diagonal: Array, move: Array, duals: Array
    ) -> float:
        """Turn the solution for G into that for H, in place; `held` are the bounds' weights.

        Returns 0. If CG meets negative curvature, returns the shift of H that reverses its sign.
        """
        jacobian, inverse_weights = self._jacobian, self.rows.inverse_weights
        diagonal = 1.0 / self._inverse.diagonal
        image = np.empty(self._n)
        self.multiply_hessian(move, image)
        residual = self._approximation * move - image
        # `lag` is the amount by which the multipliers in `duals` exceed W(As − t).
        lag, lag_direction = np.zeros(self._m), np.zeros(self._m)
        direction, previous = np.zeros(self._n), math.inf
        enough = _ACCURACY**2 * dot(move, self._approximation * move)
        for _ in range(_MAX_STEPS):
            if dot(residual, residual / diagonal) + dot(lag, inverse_weights * lag) <= enough:
                break
            change = self.rows.solve(jacobian.matvec(residual / diagonal) - inverse_weights * lag)
            duals += change
            lag += change
            residual -= jacobian.rmatvec(change)
            scaled = residual / diagonal
            squared_norm = dot(residual, scaled) + dot(lag, inverse_weights * lag)
            if not (squared_norm > enough and self._budget.take_step()):
                break
            direction = scaled + squared_norm / previous * direction
            lag_direction, previous = lag + squared_norm / previous * lag_direction, squared_norm
            self.multiply_hessian(direction, image)
            image += (held + shift_diagonal) * direction
            curvature = dot(direction, image) + dot(lag_direction, inverse_weights * lag_direction)
            if math.isnan(curvature):
                return math.inf
            if not curvature > 0.0:
                size = dot(direction, data.sizes * direction)
                return (dot(direction, shift_diagonal * direction) - 2 * curvature) / size or _TINY
            move += squared_norm / curvature * direction
            residual -= squared_norm / curvature * image
            lag -= squared_norm / curvature * lag_direction
        return 0.0


def _row_norms(hessian: Hessian, n: int) -> Array:
    """Return the norms of H's rows, without a low-rank part. An operator's are estimates."""
    if isinstance(hessian, LowRank):
        return hessian.diagonal
    if isinstance(hessian, Csr):
        return np.sqrt(row_squares(hessian))
    squares = sum(hessian.matvec(test) ** 2 for test in probes(n))
    return np.sqrt(squares / (probes(n) ** 2).sum(axis=0))
