"""The matrices of a subproblem: sparse rows, operators and diagonal-plus-low-rank Hessians."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from subsolvers.compiled import kernel

Array = NDArray[np.float64]
Indices = NDArray[np.int32]
Mask = NDArray[np.bool_]


class Csr(NamedTuple):
    """Compressed sparse rows, cheap to build and passed to kernels as it is.

    Columns are sorted within a row and do not repeat. Matrices that share their `indices` array
    have the same pattern, which lets a solver keep its symbolic analysis.
    """

    data: Array
    indices: Indices
    indptr: Indices
    columns: int

    @classmethod
    def of(cls, matrix: Any) -> Csr:
        """Convert a dense array or any SciPy sparse matrix, sharing its memory if possible."""
        rows = scipy.sparse.csr_array(matrix, dtype=np.float64)
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        return cls(
            rows.data,
            rows.indices.astype(np.int32, copy=False),
            rows.indptr.astype(np.int32, copy=False),
            int(rows.shape[1]),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indptr) - 1, self.columns

    def with_data(self, data: Array) -> Csr:
        return Csr(data, self.indices, self.indptr, self.columns)

    def matvec(self, vector: Array) -> Array:
        product = np.empty(len(self.indptr) - 1)
        multiply(self.data, self.indices, self.indptr, vector, product)
        return product

    def rmatvec(self, vector: Array) -> Array:
        product = np.zeros(self.columns)
        add_transposed(self.data, self.indices, self.indptr, vector, product)
        return product

    def to_array(self) -> Array:
        """Return a dense copy."""
        if len(self.data) == self.shape[0] * self.columns:
            return self.data.reshape(self.shape).copy()
        return np.asarray(self.to_scipy().toarray())

    def to_scipy(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.data, self.indices, self.indptr), shape=self.shape)


@kernel
def multiply(data: Array, indices: Indices, indptr: Indices, vector: Array, out: Array) -> None:
    """out = A·vector."""
    for row in range(len(out)):
        total = 0.0
        for entry in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
            total += data[entry] * vector[np.uint32(indices[entry])]
        out[row] = total


@kernel
def add_transposed(
    data: Array, indices: Indices, indptr: Indices, vector: Array, out: Array
) -> None:
    """out += Aᵀ·vector."""
    for row in range(len(vector)):
        weight = vector[row]
        if weight != 0.0:
            for entry in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
                out[np.uint32(indices[entry])] += data[entry] * weight


@dataclass(frozen=True)
class LowRank:
    """The symmetric matrix diag(diagonal) + Σ_k signs[k]·factors[k]·factors[k]ᵀ.

    `diagonal` has shape (n,), `factors` (r, n) and `signs` (r,), each sign +1 or −1.
    """

    diagonal: Array
    factors: Array
    signs: Array

    @classmethod
    def of_diagonal(cls, diagonal: Array) -> LowRank:
        return cls(diagonal, np.empty((0, len(diagonal))), np.empty(0))

    def matvec(self, vector: Array) -> Array:
        return self.diagonal * vector + (self.signs * (self.factors @ vector)) @ self.factors

    def scaled(self, factor: float, shift: float) -> LowRank:
        """Return factor·self + shift·I, for factor ≥ 0."""
        return LowRank(factor * self.diagonal + shift, np.sqrt(factor) * self.factors, self.signs)

    def inverse(self) -> LowRank:
        """Invert by Woodbury's identity: D⁻¹ − D⁻¹Fᵀ(S + FD⁻¹Fᵀ)⁻¹FD⁻¹."""
        spread = self.factors / self.diagonal
        values, vectors = np.linalg.eigh(np.diag(self.signs) + spread @ self.factors.T)
        factors = (vectors / np.sqrt(np.abs(values))).T @ spread
        return LowRank(1.0 / self.diagonal, factors, -np.sign(values))


# All of these have `matvec`, and a `Jacobian` has `rmatvec` and `shape` too.
Jacobian: TypeAlias = Csr | LinearOperator
Hessian: TypeAlias = LowRank | Csr | LinearOperator
