"""BFGS with all its pairs, on a square root of the matrix, which rounding keeps definite."""

import numpy as np

from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.packed import dot


class DenseBfgs:
    """B = FᵀF, which goes on from an L-BFGS matrix whose memory is full."""

    def __init__(self, first: LowRank) -> None:
        n = len(first.diagonal)
        with np.errstate(all="ignore"):
            matrix = np.diag(first.diagonal) + first.factors.T * first.signs @ first.factors
        least = 1e-16 * first.diagonal
        if not np.isfinite(matrix).all():  # Pairs from where the functions overflow are dropped.
            matrix, least = np.eye(n), np.ones(n)
        scales = np.sqrt(np.maximum(matrix.diagonal(), least) + 1e-300)
        values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
        self._root = np.ascontiguousarray((vectors * np.sqrt(np.abs(values) + 1e-16)).T * scales)
        indices, indptr = np.tile(np.arange(n, dtype=np.int32), n), np.arange(n + 1, dtype=np.int32)
        self.matrix = Csr(matrix.ravel(), indices, n * indptr, n)

    def update(self, step: Array, change: Array, damping: float) -> bool:
        """Overwrite `change` with its damped form, and learn it. False if the pair is useless."""
        if learnt := _update(self._root, step, change, damping):
            self.matrix = self.matrix.with_data((self._root.T @ self._root).ravel())
        return learnt


@kernel
def _update(root: Array, step: Array, change: Array, damping: float) -> bool:
    """F += u·(y/√(sᵀy) − Fᵀu)ᵀ with u = Fs/‖Fs‖, after Powell's damping of y."""
    n = len(step)
    image, product = np.empty(n), np.zeros(n)
    for i in range(n):
        image[i] = dot(root[i], step)
        for j in range(n):
            product[j] += image[i] * root[i, j]
    expected, observed = dot(image, image), dot(step, change)
    if observed < damping * expected:
        share = (1.0 - damping) * expected / (expected - observed)
        for j in range(n):
            change[j] = share * change[j] + (1.0 - share) * product[j]
        observed = damping * expected
    if not (0.0 < expected * observed < np.inf and np.isfinite(dot(change, change))):
        return False
    for i in range(n):
        for j in range(n):
            root[i, j] += image[i] * (
                change[j] / np.sqrt(expected * observed) - product[j] / expected
            )
    return True
