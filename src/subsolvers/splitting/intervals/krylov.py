"""The springs' system by conjugate gradients, which need only products with the matrices.

    (H + W_z)s + Aᵀv = r,    A·s − W⁻¹v = t

CG on H + AᵀWA would pay for stiff weights by their square root. So G, a diagonal-plus-low-rank
likeness of H + W_z, is put in its place, and CG solves for v with S = AG⁻¹Aᵀ + W⁻¹, whose
conditioning is that of the active rows alone. That is the whole solve for a quasi-Newton Hessian.
For any other, it is the preconditioner of a second CG (Gould, Hribar and Nocedal, 2001), which
moves along the active rows, and so meets just the negative curvature that matters.
"""

import math

import numpy as np

from subsolvers.linalg.low_rank import Inverse
from subsolvers.linalg.matrices import Array, Csr, Hessian, LowRank
from subsolvers.linalg.packed import NO_VALUES, dot
from subsolvers.linalg.systems import WeightedSystem
from subsolvers.splitting.intervals.row_system import Budget, RowSystem
from subsolvers.splitting.intervals.springs import Data, Iterate
from subsolvers.splitting.stacked import probes, row_squares
from subsolvers.subproblem import Subproblem

_ACCURACY = 3e-2  # the residual at which CG stops, relative to the first move
_MAX_STEPS = 200  # a cut-off solve still descends, and the next iteration goes on from it
_STIFF_BOUND = 1e3  # a bound's weight, over its variable's curvature, from which it counts as stiff
_LEAST_LIKENESS = 1e-3  # of the mean curvature, for a variable on which H is flat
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

    def curve(self, vector: Array, out: Array) -> None:
        np.multiply(vector, self._proximal, out=out)
        if self._rho and vector.any():
            out += self._rho * self._hessian.matvec(vector)

    def evaluate_rows(self, vector: Array, out: Array) -> None:
        out[: self._m], out[self._m :] = self._jacobian.matvec(vector), vector

    def add_pull(self, forces: Array, out: Array) -> None:
        out += self._jacobian.rmatvec(forces[: self._m])
        out += forces[self._m :]

    def balance(self, data: Data, at: Iterate) -> float:
        """Solve in place, as `stretch.balance` says."""
        m, shift = self._m, float(at.status[0]["shift"])
        rhs, stretch, weights = at.move, at.push, at.weights
        bent = shift * data.sizes
        self._inverse = self._invert_likeness(data, weights[m:] + bent)
        self.rows.weigh(self._inverse, weights[:m])
        at.status[0]["factorizations"] += self.rows.factored
        start = self.rows.divide(rhs + weights[m:] * stretch[m:])
        forces = self.rows.solve(self._jacobian.matvec(start) - stretch[:m])
        move = start - self.rows.divide(self._jacobian.rmatvec(forces))
        if not data.convex and (needed := self._refine(data, weights[m:], bent, move, forces)):
            return needed
        # A soft spring's force follows from its stretch, and a stiff one's from the balance.
        stretched = weights[:m] * (self._jacobian.matvec(move) - stretch[:m])
        at.push[:m] = np.where(self.rows.stiff, forces, stretched)
        self.curve(move, at.image)
        unbalanced = rhs - at.image - bent * move - self._jacobian.rmatvec(at.push[:m])
        stretched = weights[m:] * (move - stretch[m:])
        at.push[m:] = np.where(weights[m:] > _STIFF_BOUND * data.sizes, unbalanced, stretched)
        at.move[:] = move
        return math.nan

    def _invert_likeness(self, data: Data, extra: Array) -> Inverse:
        """Return G⁻¹, where `extra` is what the bounds and the shift add to the diagonal of H."""
        hessian = self._hessian
        if isinstance(hessian, LowRank):
            diagonal = self._rho * hessian.diagonal + self._proximal + extra
            return Inverse.of(diagonal, hessian.factors, hessian.signs, self._rho)
        self._likeness = np.maximum(data.sizes, _LEAST_LIKENESS * data.sizes.mean())
        return Inverse.of(self._likeness + extra, NO_VALUES, NO_VALUES, 0.0)

    def _refine(self, data: Data, held: Array, bent: Array, move: Array, forces: Array) -> float:
        """Turn the solution for G into that for H, in place; `held` are the bounds' weights.

        Returns 0, or on meeting negative curvature the shift that makes it as positive.
        """
        jacobian, softness, diagonal = (
            self._jacobian,
            self.rows.softness,
            1.0 / self._inverse.diagonal,
        )
        image = np.empty(self._n)
        self.curve(move, image)
        residual = self._likeness * move - image
        # The springs' own forces lag behind the multipliers in `forces` by this much.
        lag, lag_direction = np.zeros(self._m), np.zeros(self._m)
        direction, previous = np.zeros(self._n), math.inf
        enough = _ACCURACY**2 * dot(move, self._likeness * move)
        for _ in range(_MAX_STEPS):
            if dot(residual, residual / diagonal) + dot(lag, softness * lag) <= enough:
                break
            change = self.rows.solve(jacobian.matvec(residual / diagonal) - softness * lag)
            forces += change
            lag += change
            residual -= jacobian.rmatvec(change)
            scaled = residual / diagonal
            energy = dot(residual, scaled) + dot(lag, softness * lag)
            if not (energy > enough and self._budget.take_step()):
                break
            direction = scaled + energy / previous * direction
            lag_direction, previous = lag + energy / previous * lag_direction, energy
            self.curve(direction, image)
            image += (held + bent) * direction
            curvature = dot(direction, image) + dot(lag_direction, softness * lag_direction)
            if math.isnan(curvature):
                return math.inf
            if not curvature > 0.0:
                size = dot(direction, data.sizes * direction)
                return (dot(direction, bent * direction) - 2 * curvature) / size or _TINY
            move += energy / curvature * direction
            residual -= energy / curvature * image
            lag -= energy / curvature * lag_direction
        return 0.0


def _row_norms(hessian: Hessian, n: int) -> Array:
    """Return the norms of H's rows, without a low-rank part. An operator's are estimates."""
    if isinstance(hessian, LowRank):
        return hessian.diagonal
    if isinstance(hessian, Csr):
        return np.sqrt(row_squares(hessian))
    squares = sum(hessian.matvec(test) ** 2 for test in probes(n))
    return np.sqrt(squares / (probes(n) ** 2).sum(axis=0))
