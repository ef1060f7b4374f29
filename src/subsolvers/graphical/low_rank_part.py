"""Steps in the low-rank part L = FFᵀ of the latent model, at a fixed Y (sections 8.3.5, 8.3.6).

L minimises −log det(Y − L) − ⟨L, A⟩, with A = S − weight·I. As in P-SBCD, every row of F gets a
direction from its own subproblem (8.3.12) at a frozen inverse. The thesis then searches along these
directions one column at a time, and at the end shrinks each eigenvalue of L. Both are searches
among the L with columns in the span of F and the directions, and the best of those has a formula:
if the xₖ solve Ax = μY⁻¹x in that span, with xᵀY⁻¹x = 1, it is Σ max(0, 1 − 1/μₖ)·xₖxₖᵀ.
Y − L is then definite, and the rank is exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from subsolvers.graphical.covariance import Covariance
from subsolvers.linalg.matrices import Array

SPARE = 4  # vectors with μ ≤ 1 that are improved too. Without them the rank could never grow.
_MAX_STEPS = 3  # at one Y; 1 tripled the sweeps, and 10 saved none
_DEPENDENT = 1e-10  # squared share of a direction that must be new for it to be used


class LowRankPart(NamedTuple):
    """The vectors xₖ as rows, with the Y⁻¹xₖ, and the μₖ in falling order."""

    vectors: Array
    images: Array
    values: Array
    error: float  # the largest ‖(W − A)x‖/(weight·‖x‖) among the columns of F, with W = (Y − L)⁻¹

    @property
    def rank(self) -> int:
        return int((self.values > 1).sum())

    def factors(self) -> Array:
        return self.vectors[: self.rank].T * np.sqrt(1 - 1 / self.values[: self.rank])

    def inverse_factors(self) -> Array:
        """Return G with (Y − L)⁻¹ = Y⁻¹ + GGᵀ."""
        return self.images[: self.rank].T * np.sqrt(self.values[: self.rank] - 1)


def minimize(
    vectors: Array, inverse: Array, S: Covariance, weight: float, goal: float
) -> LowRankPart:
    """Improve L from the span of `vectors` until its error is at most `goal`. `inverse` is Y⁻¹."""
    vectors, new = vectors[:0], vectors
    images = forces = vectors
    for step in range(_MAX_STEPS + 1):
        new, new_images = _orthonormal(new, vectors, images, inverse)
        new_forces = new @ S.off_diagonal + new * (S.variances - weight)
        basis, forces = np.vstack([vectors, new]), np.vstack([forces, new_forces])
        values, rotation = np.linalg.eigh(basis @ forces.T)
        rank = int((values > 1).sum())
        values, rotation = values[::-1][: rank + SPARE], rotation.T[::-1][: rank + SPARE].copy()
        last_step = rotation[:, len(vectors) :] @ new
        vectors, forces = rotation @ basis, rotation @ forces
        images = rotation @ np.vstack([images, new_images])
        residuals = forces - values[:, None] * images
        errors = np.linalg.norm(residuals, axis=1) / np.linalg.norm(vectors, axis=1) / weight
        error = float(errors[:rank].max(initial=0.0))
        if step and error <= goal:
            break
        # The curvature of entry i of column k in its row's subproblem is (μₖ − 1)·Wᵢᵢ + weight.
        new = residuals / (np.maximum(values - 1, 0)[:, None] * inverse.diagonal() + weight)
        new = np.vstack([new, last_step]) if step else new
    return LowRankPart(vectors, images, values, error)


def missed_direction(
    inverse: Array, S: Covariance, weight: float, tol: float
) -> tuple[Array, float] | None:
    """Return an x with xᵀ(W − A)x < −tol·weight·‖x‖², and that quotient in place of tol.

    Adding a multiple of xxᵀ to L would lower the objective. If the Cholesky factorisation shows
    that there is no such x, return None. `inverse` is W.
    """
    gradient = inverse - S.off_diagonal
    np.fill_diagonal(gradient, gradient.diagonal() - S.variances + weight * (1 + tol))
    factor, failed = lapack.dpotrf(gradient.T)
    if not failed:
        return None
    last, x = failed - 1, np.zeros(S.size)
    factor = lapack.dpotrf(gradient[:last, :last])[0] if last else np.zeros((0, 0))
    half = solve_triangular(factor, gradient[last, :last], trans="T")
    x[:last], x[last] = -solve_triangular(factor, half), 1.0
    return x, max(tol - float(x @ gradient @ x / (weight * x @ x)), np.nextafter(tol, np.inf))


def _orthonormal(new: Array, old: Array, old_images: Array, inverse: Array) -> tuple[Array, Array]:
    """Return rows that extend `old` to a Y⁻¹-orthonormal basis of both, and their images."""
    for _ in range(2):  # The second round removes the rounding errors of the first.
        lengths = np.sqrt(np.square(new) @ inverse.diagonal())
        new = new[lengths > 0] / lengths[lengths > 0, None]
        new -= (new @ old_images.T) @ old
        squares, rotation = np.linalg.eigh((new * inverse.diagonal()) @ new.T)
        new = rotation[:, squares > _DEPENDENT].T @ new
    images = new @ inverse
    lengths = np.sqrt(np.abs(np.einsum("kj,kj->k", new, images)))
    squares, rotation = np.linalg.eigh(new @ images.T / lengths / lengths[:, None])
    rotation = (rotation / np.sqrt(np.abs(squares)) / lengths[:, None]).T[squares > _DEPENDENT]
    return rotation @ new, rotation @ images
