"""Newton's method on the dual of the latent model, for few variables on which sweeps are slow.

Moving Y and L together changes only the penalties. Where the variances are large beside the
weights, that valley is nearly flat, and sweeps creep along it. The dual has no such valley:

    maximise log det(S + Z)  with  |Zᵢⱼ| ≤ sparsity_weight  and  Z + rank_weight·I ⪰ 0.

Y and L are the multipliers of the two limits, which a logarithmic barrier of weight μ gives.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from subsolvers.graphical import rank_two
from subsolvers.graphical.covariance import Covariance
from subsolvers.linalg.matrices import Array

_BARRIERS = np.logspace(0, -13, 14)
_CENTRED = 1e-2  # the squared Newton decrement, over μ, at which μ falls
_MOST_STEPS = 50  # for one μ, and halvings of one step
_FLOPS_A_SWEEP = 1e7  # what a factor does in the time of a small sweep, which is mostly Python's


def sweeps_worth(size: int) -> float:
    """Return the sweeps that cost about as much as `sparse_part`."""
    return 100 * (1 + (size**2 / 2) ** 3 / 3 / _FLOPS_A_SWEEP)


def sparse_part(
    S: Covariance, weights: tuple[float, float], penalize_diagonal: bool, late: Callable[[], bool]
) -> Array | None:
    """Return Y, as accurately as rounding allows; or None if time runs out."""
    dual = _Dual(S, *weights, penalize_diagonal)
    z, Y = dual.start, None
    for mu in _BARRIERS:
        for _ in range(_MOST_STEPS):
            if late():
                return None
            try:
                step, decrement = dual.newton(z, mu)
            except LinAlgError:
                return Y
            if decrement <= _CENTRED * mu:
                break
            z = dual.search(z, step, mu)
        else:
            return Y
        Y = dual.sparse(z, step, mu)
    return Y


class _Dual:
    """In the units of correlations. The variables z are the free entries of Z's lower triangle."""

    def __init__(self, S: Covariance, sparsity: float, rank: float, diagonal: bool) -> None:
        self._units = np.outer(S.deviations, S.deviations)
        self._i, self._j = i, j = np.tril_indices(S.size, 0 if diagonal else -1)
        self._counts, self._limits = np.where(i == j, 1.0, 2.0), sparsity / self._units[i, j]
        # Z plus each of these must be definite.
        self._shifts = S.off_diagonal / self._units + np.eye(S.size), np.diag(rank / S.variances)
        largest = np.abs(S.off_diagonal).sum(axis=0).max()
        shrinkage = min(1.0, min(sparsity, rank) / (largest + 1e-300)) / 2
        self.start = -shrinkage * (S.off_diagonal / self._units)[i, j]

    def newton(self, z: Array, mu: float) -> tuple[Array, float]:
        """Return the step on the barrier function, and the square of its decrement."""
        i, j, counts = self._i, self._j, self._counts
        above, below = 1 / (self._limits - z), 1 / (self._limits + z)
        gradient = mu * counts * (above - below)
        hessian = np.diag(mu * counts * (above**2 + below**2))
        for weight, W in zip((1.0, mu), self._inverses(z), strict=True):
            gradient -= weight * counts * W[i, j]
            pairs = W[i][:, i] * W[j][:, j] + W[i][:, j] * W[j][:, i]
            hessian += weight / 2 * np.outer(counts, counts) * pairs
        step = -cho_solve(cho_factor(hessian), gradient)
        return step, float(-gradient @ step)

    def search(self, z: Array, step: Array, mu: float) -> Array:
        """Halve the step until it ends inside the limits and still leads downhill."""
        for length in 0.5 ** np.arange(_MOST_STEPS):
            trial = z + length * step
            if (np.abs(trial) < self._limits).all() and len(inverses := self._inverses(trial)) == 2:
                force = (inverses[0] + mu * inverses[1])[self._i, self._j]
                if (
                    mu * 2 * trial / (self._limits**2 - trial**2) - force
                ) * self._counts @ step < 0:
                    return trial
        return z

    def sparse(self, z: Array, step: Array, mu: float) -> Array:
        """Return (S + Z)⁻¹ + L in the user's units, with zeros where Z is inside its limits."""
        (precision, _), L = self._inverses(z + step), self._inverses(z)[1]
        Y, i, j = precision + mu * (L - L @ self._matrix(step) @ L), self._i, self._j
        inside = (1 - np.abs(z) / self._limits > np.abs(Y[i, j])) & (i != j)
        Y[i[inside], j[inside]] = 0.0
        return np.asarray((np.tril(Y) + np.tril(Y, -1).T) / self._units)

    def _matrix(self, z: Array) -> Array:
        Z = np.zeros(self._units.shape)
        Z[self._i, self._j] = Z[self._j, self._i] = z
        return Z

    def _inverses(self, z: Array) -> list[Array]:
        """Return the inverses of those of the two matrices that are definite."""
        found = (rank_two.invert(shift + self._matrix(z)) for shift in self._shifts)
        return [each[0] for each in found if each is not None]
