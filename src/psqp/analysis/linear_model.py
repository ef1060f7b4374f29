"""The residuals' linear model at one point, with the matrices that a fit derives from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from psqp.analysis.gram import Gram
from subsolvers.linalg.matrices import Array, Csr, Jacobian

# Up to so many variables, a fit's matrices are dense.
DENSE = 300
# The rows that are reduced at a time, so that a tall matrix stays in the processor's cache.
_BLOCK = 4096
# Cholesky's factor of MᵀM serves for R if the least eigenvalue is above this, with columns of
# length 1. It then keeps ten digits.
_WELL_CONDITIONED = 1e-6


@dataclass
class LinearModel:
    """J, and the first and second derivatives of the cost by each residual.

    The second are None for a plain sum of squares, where they are all 1. The models of one fit
    share their `sparse_gram`.
    """

    jacobian: Jacobian
    forces: Array
    curvatures: Array | None
    sparse_gram: Gram

    @property
    def is_small(self) -> bool:
        return isinstance(self.jacobian, Csr) and self.jacobian.columns <= DENSE

    @cached_property
    def gradient(self) -> Array:
        return self.transposed(self.forces)

    def transposed(self, vector: Array) -> Array:
        """Return Jᵀ·vector. BLAS is twice as fast on a tall matrix without zeros."""
        J = self.jacobian
        if isinstance(J, Csr) and len(J.data) == len(vector) * J.columns > _BLOCK:
            return np.asarray(vector @ for_products(J))
        return np.asarray(J.rmatvec(vector))

    @cached_property
    def gram(self) -> Any:
        """JᵀJ with the curvatures as weights. It is a `Csr` if J is sparse and has many columns."""
        if isinstance(J := self._weighted, Csr):
            gram, self.diagonal = self.sparse_gram(J)  # That spares the diagonal its own pass.
            return gram.to_array() if self.is_small else gram
        return J.T @ J

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of `gram`. For an operator, a few random products estimate it."""
        J = self.jacobian
        if self.is_small:
            return np.asarray(self.gram.diagonal())
        if isinstance(J, Csr):
            return J.with_data(J.data**2).rmatvec(self.weigh(np.ones(len(self.forces))))
        signs = np.random.default_rng(0).standard_normal((8, len(self.forces)))
        return np.asarray(np.mean([J.rmatvec(self._roots * each) ** 2 for each in signs], axis=0))

    @cached_property
    def residuals(self) -> Array:
        """The r for which the weighted J gives the same gradient as Jᵀr."""
        return self.forces if self.curvatures is None else self.forces / (self._roots + 1e-300)

    @cached_property
    def triangle(self) -> Array:
        """R of the weighted J, with those residuals as one more column."""
        return triangle(self._weighted, self.residuals, self.gram)

    def weigh(self, values: Array) -> Array:
        return values if self.curvatures is None else self.curvatures * values

    def product(self, direction: Array) -> Array:
        """Return `gram` times a direction, by a way that does not square J's condition."""
        if self.is_small:
            return np.asarray(self.triangle[:, :-1] @ direction @ self.triangle[:, :-1])
        return np.asarray(self.jacobian.rmatvec(self.weigh(self.jacobian.matvec(direction))))

    @cached_property
    def _roots(self) -> Any:
        return 1.0 if self.curvatures is None else np.sqrt(self.curvatures)

    @cached_property
    def _weighted(self) -> Any:
        J = self.jacobian
        assert isinstance(J, Csr)
        if self.curvatures is not None:
            J = J.with_data(J.data * np.repeat(self._roots, np.diff(J.indptr)))
        return for_products(J)


def for_products(matrix: Csr) -> Any:
    """Return an array if the matrix is so full that BLAS is faster, and else the matrix."""
    size = matrix.shape[0] * matrix.shape[1]
    if len(matrix.data) == size:
        return matrix.data.reshape(matrix.shape)
    return matrix.to_array() if 4 * len(matrix.data) >= size else matrix


def triangle(matrix: Any, last: Array, gram: Any = None) -> Array:
    """Return R of the QR factors of M, which is an array or a sparse matrix with a `last` column.

    It has no more rows than columns, and ‖Ru‖ = ‖Mu‖ for every u. So it can stand in for M.
    `gram` is the product of `matrix` with itself, if that is known.
    """
    matrix = matrix.to_scipy() if isinstance(matrix, Csr) else matrix
    if len(last) > _BLOCK:
        gram, across = matrix.T @ matrix if gram is None else gram, last @ matrix
        gram = gram.toarray() if scipy.sparse.issparse(gram) else gram
        gram = np.block([[gram, across[:, None]], [across, last @ last]])
        norms = np.sqrt(gram.diagonal()) + 1e-150
        gram = gram / norms / norms[:, None]
        if np.isfinite(gram).all() and np.linalg.eigvalsh(gram)[0] > _WELL_CONDITIONED:
            return np.asarray(np.linalg.cholesky(gram).T * norms)
    R: Any = np.empty((0, matrix.shape[1] + 1))
    for first in range(0, len(last), _BLOCK):
        rows = matrix[first : first + _BLOCK]
        rows = rows.toarray() if scipy.sparse.issparse(rows) else rows
        R = np.linalg.qr(np.vstack([R, np.column_stack([rows, last[first : first + _BLOCK]])]), "r")
    return np.asarray(R)
