"""Dense Cholesky factors of H + AᵀWA + diag, for few variables or heavy fill."""

from typing import Any, NamedTuple

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address
from scipy.linalg import lapack

from subsolvers.compiled import compiled_as, routine
from subsolvers.linalg.matrices import Array, Indices, add_transposed, multiply
from subsolvers.linalg.packed import Model, assign, dot

# LAPACK is linked by name, because a kernel that holds an address cannot be cached on disk.
llvmlite.binding.add_symbol(
    "subsolvers_dpotrf", get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf")
)
_dpotrf: Any = types.ExternalFunction("subsolvers_dpotrf", types.void(*[types.voidptr] * 5))
_LAPACK_UPPER = ord("U")  # Its upper triangle by columns is our lower triangle by rows.
# LAPACK takes its arguments by address, so they are entries of an array. The last one tells whether
# the low-rank part of this model has been formed.
_TRIANGLE, _ORDER, _FAILURE, FORMED = range(4)
_OWN_CHOLESKY = 24  # the order up to which a call of LAPACK costs more than the arithmetic


class DenseFactor(NamedTuple):
    """L, with LLᵀ = H + AᵀWA + diag, in the lower triangle of an n×n array."""

    lower: Array
    low_rank: Array  # that part of H, formed once for each model
    work: Array
    status: Indices

    @classmethod
    def of(cls, m: int, n: int) -> "DenseFactor":
        return cls(
            np.zeros((n, n)),
            np.zeros((n, n)),
            np.empty(m),
            np.array([_LAPACK_UPPER, n, 0, 0], np.int32),
        )


@routine
def _add_outer(matrix: Array, first: int, vector: Array, weight: float) -> None:
    """Add weight·vvᵀ to the lower triangle, for v = `vector` placed from index `first` on."""
    for i in range(len(vector)):
        row, scaled = matrix[first + i, first:], weight * vector[i]
        for j in range(i + 1):
            row[j] += scaled * vector[j]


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
    data, indices = rows.data, rows.indices
    for i in range(m):
        start, stop = np.int64(rows.indptr[i]), np.int64(rows.indptr[i + 1])
        if weights[i] == 0.0 or start == stop:
            continue
        if stop - start > 16 and indices[stop - 1] - indices[start] == stop - start - 1:
            _add_outer(matrix, indices[start], data[start:stop], weights[i])
            continue
        for p in range(start, stop):
            row, scaled = np.uint32(indices[p]), weights[i] * data[p]
            for q in range(np.uint32(start), np.uint32(p + 1)):
                matrix[row, np.uint32(indices[q])] += scaled * data[q]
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
