"""Dense Cholesky factors of H + AᵀWA + diag, for few variables or heavy fill."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from subsolvers.compiled import compiled_as, routine
from subsolvers.linalg.external import linked
from subsolvers.linalg.matrices import Array, Csr, Indices, add_transposed, multiply
from subsolvers.linalg.packed import Model, assign, dot

_dpotrf, _dsyrk = linked("lapack", "dpotrf", 5), linked("blas", "dsyrk", 10)
_LAPACK_UPPER = ord("U")  # Its upper triangle by columns is our lower triangle by rows.
# LAPACK takes its arguments by address, so they are entries of an array. The last one tells whether
# the low-rank part of this model has been formed.
_TRIANGLE, _PLAIN, _ORDER, _COUNT, _FAILURE, FORMED = range(6)
_OWN_CHOLESKY = 24  # the order up to which a call of LAPACK costs more than the arithmetic
_BLOCK = 32  # long rows of A that go to BLAS together
_LONG_SHARE = 0.25  # of the variables; BLAS multiplies such a row faster, zeros and all
_ONE = np.ones(1)


class DenseFactor(NamedTuple):
    """L, with LLᵀ = H + AᵀWA + diag, in the lower triangle of an n×n array."""

    lower: Array
    low_rank: Array  # that part of H, formed once for each model
    work: Array
    block: Array  # long rows of A, times the roots of their weights
    one: Array  # the factor 1.0, for BLAS
    status: Indices

    @classmethod
    def of(cls, m: int, n: int) -> "DenseFactor":
        return cls(
            np.zeros((n, n)),
            np.zeros((n, n)),
            np.empty(m),
            np.empty((_BLOCK * (n > _OWN_CHOLESKY), n)),
            _ONE,
            np.array([_LAPACK_UPPER, ord("N"), n, 0, 0, 0], np.int32),
        )


def _add_block_by_address(factor: Any, count: int) -> None:
    status, one = factor.status, factor.one.ctypes
    order, status[_COUNT] = status[_ORDER:].ctypes, count
    triangle, plain, rows = (
        status[_TRIANGLE:].ctypes,
        status[_PLAIN:].ctypes,
        status[_COUNT:].ctypes,
    )
    _dsyrk(
        triangle,
        plain,
        order,
        rows,
        one,
        factor.block.ctypes,
        order,
        one,
        factor.lower.ctypes,
        order,
    )


@compiled_as(_add_block_by_address)
def _add_block(factor: Any, count: int) -> None:
    """Add BᵀB to the lower triangle, for the first `count` rows B of the block."""
    blas.dsyrk(1.0, factor.block[:count].T, 1.0, factor.lower.T, overwrite_c=True)


@routine
def _add_rows(factor: DenseFactor, rows: Csr, weights: Array) -> None:
    """Add AᵀWA to the lower triangle."""
    matrix, block, data, indices, count = factor.lower, factor.block, rows.data, rows.indices, 0
    for i in range(len(rows.indptr) - 1):
        start, stop = np.int64(rows.indptr[i]), np.int64(rows.indptr[i + 1])
        if weights[i] > 0.0 and stop - start > max(_OWN_CHOLESKY, _LONG_SHARE * len(matrix)):
            root = np.sqrt(weights[i])
            for j in range(len(matrix)):
                block[count, j] = 0.0
            for p in range(start, stop):
                block[count, np.uint32(indices[p])] = root * data[p]
            count += 1
        elif weights[i] != 0.0:
            for p in range(start, stop):
                row, scaled = np.uint32(indices[p]), weights[i] * data[p]
                for q in range(np.uint32(start), np.uint32(p + 1)):
                    matrix[row, np.uint32(indices[q])] += scaled * data[q]
        if count == _BLOCK or (count and i == len(rows.indptr) - 2):
            _add_block(factor, count)
            count = 0


@routine
def _form_low_rank(matrix: Array, model: Model) -> None:
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(len(row)):
            row[j] = 0.0
        # Whole blocks of 16 keep the loop vectorised.
        length = min(len(row), (i | 15) + 1)
        for k in range(len(model.signs)):
            vector, weight = model.factors[k], model.scale * model.signs[k] * model.factors[k, i]
            for j in range(length):
                row[j] += weight * vector[j]


def _cholesky_by_address(matrix: Array, status: Any) -> bool:
    order, failure = status[_ORDER:].ctypes, status[_FAILURE:].ctypes
    _dpotrf(status[_TRIANGLE:].ctypes, order, matrix.ctypes, order, failure)
    return bool(status[_FAILURE] == 0)


@compiled_as(_cholesky_by_address)
def _cholesky(matrix: Array, status: Any) -> bool:
    """Overwrite the lower triangle with its factor; False if it is not positive definite."""
    return bool(lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)[1] == 0)


@routine
def _small_cholesky(matrix: Array) -> bool:
    for i in range(len(matrix)):
        for j in range(i + 1):
            left = matrix[i, j]
            for k in range(j):
                left -= matrix[i, k] * matrix[j, k]
            if j == i and not left > 0.0:
                return False
            matrix[i, j] = left / matrix[j, j] if j < i else np.sqrt(left)
    return True


@routine
def factorize(factor: DenseFactor, model: Model, weights: Array) -> bool:
    """Factor H + AᵀWA + diag; False if that is not positive definite."""
    matrix, rows, entries = factor.lower, model.jacobian, model.entries
    n, m = len(matrix), len(rows.indptr) - 1
    if len(model.signs) and not factor.status[FORMED]:
        _form_low_rank(factor.low_rank, model)
        factor.status[FORMED] = 1
    for i in range(n):
        for j in range(i + 1):
            matrix[i, j] = factor.low_rank[i, j] if len(model.signs) else 0.0
        matrix[i, i] += weights[m + i] + model.shift
    for i in range(len(model.diagonal)):
        matrix[i, i] += model.scale * model.diagonal[i]
    for i in range(len(entries.indptr) - 1):
        for entry in range(entries.indptr[i], entries.indptr[i + 1]):
            matrix[i, entries.indices[entry]] += model.scale * entries.data[entry]
    _add_rows(factor, rows, weights)
    definite = _small_cholesky(matrix) if n <= _OWN_CHOLESKY else _cholesky(matrix, factor.status)
    return definite and np.isfinite(matrix[n - 1, n - 1])


@routine
def solve(factor: DenseFactor, model: Model, weights: Array, x: Array, v: Array) -> None:
    """Overwrite (x, v) = (r, s) with the solution of (H + diag)x + Aᵀv = r, v = W(Ax − s)."""
    matrix, rows = factor.lower, model.jacobian
    n, m = len(x), len(v)
    work = factor.work
    for i in range(m):
        work[i] = weights[i] * v[i]
    add_transposed(rows.data, rows.indices, rows.indptr, work, x)
    for i in range(n):
        x[i] = (x[i] - dot(matrix[i, :i], x)) / matrix[i, i]
    for i in range(n - 1, -1, -1):
        value = x[i] / matrix[i, i]
        x[i] = value
        for j in range(i):
            x[j] -= value * matrix[i, j]
    multiply(rows.data, rows.indices, rows.indptr, x, work)
    for i in range(m):
        work[i] = weights[i] * (work[i] - v[i])
    assign(v, work)
