"""The shortest solution of Ax = b, by LU factors with pivoting, which do not square A's condition."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from subsolvers.linalg.matrices import Array, Csr

_DENSE = 150  # the order up to which LAPACK is faster than SuperLU
# The identity in [I Aᵀ; A 0] has this weight, so that the pivots come from A.
_IDENTITY = 1e-4
# The other block of the diagonal, which admits dependent rows or columns.
_NEGLIGIBLE = 1e-14


def shortest_solver(
    matrix: Csr, rows: Any, columns: Any, row_scales: Array, weights: Array
) -> Callable[[Array], Array] | None:
    """Return b ↦ x with the least ‖x/weights‖ and Ax = b, on the rows and columns that are marked.

    The scaled rows should have entries near 1. Returns None if they are dependent.
    """
    owners = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr))
    kept = rows[owners] & columns[matrix.indices] & (matrix.data != 0.0)
    i, j = owners[kept], matrix.indices[kept]
    entries = matrix.data[kept] * row_scales[i] * weights[j]
    i, j = (rows.cumsum() - 1)[i], (columns.cumsum() - 1)[j]
    m, n = int(rows.sum()), int(columns.sum())
    first = 0 if m == n else n  # where b goes
    if first:
        own, weight = np.arange(n + m), np.array([_IDENTITY, -_NEGLIGIBLE])
        diagonal = np.repeat(weight if m < n else -weight[::-1], (n, m))
        i, j = np.concatenate((own, n + i, j)), np.concatenate((own, j, n + i))
        entries = np.concatenate((diagonal, entries, entries))
    if (factor := _factor(entries, i, j, first + m)) is None:
        return None

    def solve(b: Array) -> Array:
        right, x = np.zeros(first + m), np.zeros(len(columns))
        right[first:] = row_scales[rows] * b[rows]
        x[columns] = factor(right)[:n]
        return x * weights

    return solve


def _factor(entries: Array, i: Any, j: Any, order: int) -> Callable[[Array], Array] | None:
    if order <= _DENSE or 10 * len(entries) > order**2:
        dense = np.zeros((order, order), order="F")
        dense[i, j] = entries
        factors, pivots, failure = lapack.dgetrf(dense, overwrite_a=True)
        return None if failure else lambda b: lapack.dgetrs(factors, pivots, b)[0]
    try:
        return splu(scipy.sparse.csc_array((entries, (i, j)), (order, order))).solve  # type: ignore[no-any-return]
    except (RuntimeError, MemoryError):
        return None
