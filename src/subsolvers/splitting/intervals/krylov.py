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

from subsolvers.compiled import clock
from subsolvers.linalg.low_rank import Inverse, apply_inverse
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.packed import NO_VALUES, dot, largest
from subsolvers.splitting.intervals.springs import Data, Iterate
from subsolvers.splitting.stacked import probes, row_squares
from subsolvers.subproblem import Subproblem

# A cut-off solve still descends, and the next iteration goes on from it.
_MAX_ROW_STEPS, _MAX_HESSIAN_STEPS = 1000, 200
_NEGLIGIBLE_WEIGHT = 1e-3  # over the curvature across its row; such a spring is left out of S
_HOPELESS_FORCE = 10.0  # ten times the cap: some row will give way, so accuracy would be wasted
# The weight of an equation, in units, at which W⁻¹ is nothing beside a fine grid's AG⁻¹Aᵀ.
_RIGID = 1e14
_ROW_ACCURACY, _HESSIAN_ACCURACY = 1e-2, 3e-2  # relative residuals of the two CGs
_STIFF_BOUND = 1e3  # a bound's weight, over its variable's curvature, from which it counts as stiff
_LEAST_LIKENESS = 1e-3  # of the mean curvature, for a variable on which H is flat
_TINY = 1e-300


class Krylov:
    """The products with a subproblem's matrices or operators, and the solve.

    Attributes:
        deadline: The time on `time.perf_counter` at which CG gives up.
        rigidity: The least weight of an equation that suits the preconditioner.
    """

    def __init__(self, problem: Subproblem, rho: float) -> None:
        self._problem, self._rho, self._jacobian = problem, rho, problem.jacobian
        self._m, self._n = problem.jacobian.shape
        self.deadline = math.inf
        self.rigidity = 0.0 if problem.preconditioner is None else _RIGID

    def measure(self, squares: Array, sizes: Array) -> None:
        """Fill the squared norms of A's rows and the norms of H's; an operator's are estimates."""
        hessian, jacobian = self._problem.hessian, self._jacobian
        squares[: self._m] = self._squares = row_squares(jacobian)
        self._squared = jacobian.with_data(jacobian.data**2) if isinstance(jacobian, Csr) else None
        if isinstance(hessian, LowRank):
            norms = hessian.diagonal
        elif isinstance(hessian, Csr):
            norms = np.sqrt(row_squares(hessian))
        else:
            tests = probes(self._n)
            norms = np.sqrt(sum(hessian.matvec(test) ** 2 for test in tests) / (tests**2).sum(0))
        sizes[:] = self._rho * norms + self._problem.proximal

    def curve(self, vector: Array, out: Array) -> None:
        np.multiply(vector, self._problem.proximal, out=out)
        if self._rho and vector.any():
            out += self._rho * self._problem.hessian.matvec(vector)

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
        self._weigh(data, weights, bent)
        start = self._divide(rhs + weights[m:] * stretch[m:])
        forces = self._solve_rows(self._jacobian.matvec(start) - stretch[:m])
        move = start - self._divide(self._jacobian.rmatvec(forces))
        if not data.convex and (needed := self._refine(data, weights[m:], bent, move, forces)):
            return needed
        # A soft spring's force follows from its stretch, and a stiff one's from the balance.
        stretched = weights[:m] * (self._jacobian.matvec(move) - stretch[:m])
        at.push[:m] = np.where(self._stiff, forces, stretched)
        self.curve(move, at.image)
        unbalanced = rhs - at.image - bent * move - self._jacobian.rmatvec(at.push[:m])
        stretched = weights[m:] * (move - stretch[m:])
        at.push[m:] = np.where(weights[m:] > _STIFF_BOUND * data.sizes, unbalanced, stretched)
        at.move[:] = move
        return math.nan

    def _weigh(self, data: Data, weights: Array, bent: Array) -> None:
        """Set G⁻¹, W⁻¹ and the preconditioner of S."""
        problem, m, jacobian = self._problem, self._m, self._jacobian
        hessian, extra = problem.hessian, weights[m:] + bent
        if isinstance(hessian, LowRank):
            diagonal = self._rho * hessian.diagonal + problem.proximal + extra
            self._inverse = Inverse.of(diagonal, hessian.factors, hessian.signs, self._rho)
        else:
            self._likeness = np.maximum(data.sizes, _LEAST_LIKENESS * data.sizes.mean())
            self._inverse = Inverse.of(self._likeness + extra, NO_VALUES, NO_VALUES, 0.0)
        if self._squared is not None:
            reach = self._squared.matvec(self._inverse.diagonal)
        else:
            image = jacobian.matvec(np.sqrt(self._inverse.diagonal) * probes(self._n)[0])
            reach = self._squares * (dot(image, image) / (self._squares.sum() or 1.0))
        ratio = weights[:m] * reach
        self._stiff, self._kept = ratio > 1.0, (ratio > _NEGLIGIBLE_WEIGHT).astype(float)
        self._softness = self._kept / np.maximum(weights[:m], np.finfo(float).tiny)
        self._jacobi = self._kept / (reach + self._softness + (1.0 - self._kept))
        self._users_scale = 0.0
        if problem.preconditioner is not None and self._stiff.any():
            test = self._stiff * probes(m)[0]
            pull = jacobian.rmatvec(self._stiff * problem.preconditioner(test))
            response = dot(jacobian.rmatvec(test), self._divide(pull))
            self._users_scale = dot(test, test) / response if response > 0.0 else 0.0

    def _divide(self, vector: Array) -> Array:
        """Return G⁻¹·vector."""
        out = np.empty(self._n)
        apply_inverse(self._inverse, vector, out)
        return out

    def _precondition(self, residual: Array) -> Array:
        scaled, users = self._jacobi * residual, self._problem.preconditioner
        if users is None or not self._users_scale:
            return scaled
        return np.where(self._stiff, self._users_scale * users(self._stiff * residual), scaled)

    def _solve_rows(self, rhs: Array) -> Array:
        """Solve S·v = rhs roughly, over the rows that are kept."""
        jacobian, residual, solution = self._jacobian, self._kept * rhs, np.zeros(self._m)
        direction = self._precondition(residual)
        first = energy = dot(residual, direction)
        for _ in range(_MAX_ROW_STEPS):
            if not energy > _ROW_ACCURACY**2 * first or clock() > self.deadline:
                break
            image = self._kept * jacobian.matvec(self._divide(jacobian.rmatvec(direction)))
            image += self._softness * direction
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

    def _refine(self, data: Data, held: Array, bent: Array, move: Array, forces: Array) -> float:
        """Turn the solution for G into that for H, in place; `held` are the bounds' weights.

        Returns 0, or on meeting negative curvature the shift that makes it as positive.
        """
        jacobian, softness, diagonal = self._jacobian, self._softness, 1.0 / self._inverse.diagonal
        image = np.empty(self._n)
        self.curve(move, image)
        residual = self._likeness * move - image
        # The springs' own forces lag behind the multipliers in `forces` by this much.
        lag, lag_direction = np.zeros(self._m), np.zeros(self._m)
        direction, previous = np.zeros(self._n), math.inf
        enough = _HESSIAN_ACCURACY**2 * dot(move, self._likeness * move)
        for _ in range(_MAX_HESSIAN_STEPS):
            if dot(residual, residual / diagonal) + dot(lag, softness * lag) <= enough:
                break
            change = self._solve_rows(jacobian.matvec(residual / diagonal) - softness * lag)
            forces += change
            lag += change
            residual -= jacobian.rmatvec(change)
            scaled = residual / diagonal
            energy = dot(residual, scaled) + dot(lag, softness * lag)
            if not energy > enough or clock() > self.deadline:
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
