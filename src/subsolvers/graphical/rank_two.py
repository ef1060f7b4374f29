"""The update Θ + α(uwᵀ + wuᵀ) of a positive definite Θ whose inverse W is kept (section 8.1).

With `cross` = uᵀWw and `spread` = uᵀWu·wᵀWw − cross², the determinant is multiplied by
1 + 2α·cross − α²·spread. These two numbers decide how far a step may go, and what it gains.
"""

import numpy as np
from scipy.linalg import lapack

from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array

TO_BOUNDARY = 0.9  # share of the way to a singular matrix that one step may go
_SUFFICIENT = 0.1  # share of the predicted decrease that a step must achieve; Newton's gets half
_MAX_HALVINGS = 40


def invert(matrix: Array) -> tuple[Array, float] | None:
    """Return a symmetric matrix's inverse and log-determinant, or None unless it is definite."""
    if not len(matrix):
        return matrix.copy(), 0.0
    factor, failed = lapack.dpotrf(matrix.T)
    if failed or not np.isfinite(factor.diagonal()).all():
        return None
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    triangle = lapack.dpotri(factor, overwrite_c=True)[0]
    inverse = np.add(triangle, triangle.T, order="C")
    np.fill_diagonal(inverse, triangle.diagonal())
    return inverse, log_determinant


@routine
def step_bound(cross: float, spread: float) -> float:
    """Return the α > 0 at which the matrix stops being definite (Theorem 8.1.3)."""
    root = np.sqrt(cross * cross + max(spread, 0.0))
    if cross < 0:
        return 1 / (root - cross)
    return (root + cross) / spread if spread > 0 else np.inf


@routine
def armijo(slope: float, cross: float, spread: float) -> tuple[float, float]:
    """Return a step α ≤ 1 for −log det Θ plus a convex term, and the decrease that it ensures.

    `slope` is the change that a linear model of −log det predicts for α = 1, plus the true change
    of the other term. This is Algorithm 8, which halves α while the decrease is *not* sufficient.
    """
    step = min(1.0, TO_BOUNDARY * step_bound(cross, spread))
    for _ in range(_MAX_HALVINGS):
        growth = step * (2 * cross - step * spread)
        change = step * slope + (2 * step * cross - np.log1p(growth))
        if change <= _SUFFICIENT * step * slope:
            return step, -change
        step /= 2
    return 0.0, 0.0


@routine
def correction(images: Array, uu: float, uw: float, ww: float, partners: Array) -> None:
    """Fill `partners` so that the inverse after a full step is W + imagesᵀ·partners.

    `images` holds Wu and Ww, and the numbers are uᵀWu, uᵀWw and wᵀWw. The formula is Woodbury's.
    """
    scale = 1 / ((1 + uw) * (1 + uw) - uu * ww)
    for j in range(images.shape[1]):
        partners[0, j] = scale * (ww * images[0, j] - (1 + uw) * images[1, j])
        partners[1, j] = scale * (uu * images[1, j] - (1 + uw) * images[0, j])


@routine
def add_products(inverse: Array, images: Array, partners: Array) -> None:
    """Add imagesᵀ·partners, which has rank two, to `inverse`."""
    for i in range(len(inverse)):
        first, second = images[0, i], images[1, i]
        for j in range(len(inverse)):
            inverse[i, j] += first * partners[0, j] + second * partners[1, j]


@routine
def add_multiple(total: Array, factor: float, x: Array) -> None:
    for j in range(len(x)):
        total[j] += factor * x[j]
