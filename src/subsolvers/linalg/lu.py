"""The shortest solution of Ax = b, by LU factors with pivoting, which do not square A's condition.

A square A is factored itself, and any other as part of [I Aᵀ; A 0].
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from subsolvers.compiled import direct, kernel
from subsolvers.linalg.matrices import Array, Csr, Indices
from subsolvers.linalg.packed import dot

_DENSE = 150  # the order up to which LAPACK is faster than SuperLU
# The identity in [I Aᵀ; A 0] has this weight, so that the pivots come from A.
_IDENTITY = 1e-4
# The other block of the diagonal, which admits dependent rows or columns. In a square A, a pivot
# below this share of its column may show such a dependence.
_NEGLIGIBLE = 1e-14
# It does if it is also below this share of the terms that it is the sum of.
_CANCELLED = 1e-8
# The scale of a long row. It is then the last choice for a pivot, which would fill all other rows.
_LONG_ROW = 2.0**-26

Solve = Callable[[Array], Array]


class ShortestSolution:
    """Finds the x with the least ‖x/weights‖ and Ax = b, on the rows and columns that are marked.

    With more rows than columns, it finds the least ‖Ax − b‖ instead.
    """

    def __init__(self, rows: Any, columns: Any, damping: float = 0.0) -> None:
        """With `damping`, singular values below about that are passed over."""
        self._corner = max(damping**2 / _IDENTITY, _NEGLIGIBLE)
        self._m, self._n = int(np.count_nonzero(rows)), int(np.count_nonzero(columns))
        first = 0 if self._m == self._n and not damping else self._n
        self._order = first + self._m
        self._row_places, self._column_places = _places(rows, first), _places(columns, 0)

    def factor(self, matrix: Csr, row_scales: Array, weights: Array) -> bool:
        """The scaled rows should have entries near 1. Returns False if they are dependent."""
        self._row_scales, self._weights, order = row_scales, weights, self._order
        size = 2 * len(matrix.data) + order
        entries, i, j = np.empty(size), np.empty(size, np.int32), np.empty(size, np.int32)
        places = self._row_places, self._column_places
        if augmented := order > self._m:
            corners = (_IDENTITY, self._corner)[:: 1 if self._m <= self._n else -1]
            entries[: self._n], entries[self._n : order] = corners[0], -corners[1]
        count = _list_entries(
            matrix, row_scales, weights, *places, augmented * order, entries, i, j
        )
        entries, i, j = entries[:count], i[:count], j[:count]
        dense = order <= _DENSE or 10 * count > order**2
        self._solve = (_dense_lu if dense else _sparse_lu)(entries, i, j, order, not augmented)
        return self._solve is not None

    def solve(self, b: Array) -> Array:
        assert self._solve is not None
        right, x = np.zeros(self._order), np.zeros(len(self._weights))
        _scatter(b, self._row_scales, self._row_places, right)
        _gather(self._solve(right), self._weights, self._column_places, x)
        return x


def _dense_lu(entries: Array, i: Indices, j: Indices, order: int, strict: bool) -> Solve | None:
    """Return None if a pivot is zero, or, if `strict`, mere rounding.

    Such a pivot would send the solution far along the null space.
    """
    transposed, sums = np.zeros((order, order)), np.zeros(order)
    _fill(transposed, i, j, entries, sums)
    factors, pivots, failure = lapack.dgetrf(transposed.T, 1)
    if failure or (strict and _cancels(factors, sums, lambda: np.tril(factors, -1))):
        return None
    return lambda b: lapack.dgetrs(factors, pivots, b)[0]


def _sparse_lu(entries: Array, i: Indices, j: Indices, order: int, strict: bool) -> Solve | None:
    if not dot(entries, entries) < np.inf:  # SuperLU can crash where an entry overflows.
        return None
    scales = np.where(np.bincount(i, minlength=order) > 10 * order**0.5, _LONG_ROW, 1.0)
    matrix = scipy.sparse.csc_array((entries * scales[i], (i, j)), (order, order))
    # On a singular pattern SuperLU passes bad arguments to BLAS, which prints complaints.
    if not matrix.diagonal().all() and structural_rank(matrix.T) < order:
        return None
    try:
        factor = splu(matrix, panel_size=1, relax=1)  # Jacobians seldom have supernodes.
    except (RuntimeError, MemoryError):
        return None
    if strict:
        sums = np.bincount(factor.perm_c[j], np.abs(entries), order)
        if _cancels(factor.U, sums, lambda: scipy.sparse.csc_array(factor.L)):
            return None
    return lambda b: factor.solve(scales * b)


def _cancels(upper: Any, sums: Any, lower: Callable[[], Any]) -> bool:
    """Tell whether a pivot is tiny beside its column's sum, and the rest of far larger terms.

    That of a tiny row is only the first.
    """
    pivots = abs(upper.diagonal())
    if not np.count_nonzero(tiny := pivots <= _NEGLIGIBLE * sums):
        return False
    return bool((pivots < _CANCELLED * abs(lower() * upper.T).sum(axis=1))[tiny].any())


def _places(marked: Any, first: int) -> Indices:
    """Number the marked entries from `first` on, and give the others −1."""
    places = np.empty(len(marked), np.int32)
    _number(marked, first, places)
    return places


@kernel
def _number(marked: Any, first: int, places: Indices) -> None:
    for k in range(len(marked)):
        places[k], first = first if marked[k] else -1, first + marked[k]


@direct
def _list_entries(
    matrix: Csr,
    row_scales: Array,
    weights: Array,
    row_places: Indices,
    column_places: Indices,
    diagonal: int,
    entries: Array,
    i: Indices,
    j: Indices,
) -> int:
    """Fill the triplets (entries, i, j) after those of the `diagonal`, and count them."""
    count = diagonal
    for k in range(diagonal):
        i[k] = j[k] = k
    for row in range(len(row_places)):
        for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
            column = matrix.indices[entry]
            here, there = row_places[row], column_places[column]
            value = matrix.data[entry] * row_scales[row] * weights[column]
            if here >= 0 and there >= 0 and value != 0.0:
                entries[count], i[count], j[count], count = value, here, there, count + 1
                if diagonal:
                    entries[count], i[count], j[count], count = value, there, here, count + 1
    return count


@direct
def _fill(transposed: Array, i: Indices, j: Indices, entries: Array, sums: Array) -> None:
    for k in range(len(entries)):
        transposed[j[k], i[k]] = entries[k]
        sums[j[k]] += abs(entries[k])


@kernel
def _scatter(values: Array, scales: Array, places: Indices, out: Array) -> None:
    for k in range(len(places)):
        if places[k] >= 0:
            out[places[k]] = scales[k] * values[k]


@kernel
def _gather(values: Array, scales: Array, places: Indices, out: Array) -> None:
    for k in range(len(places)):
        if places[k] >= 0:
            out[k] = scales[k] * values[places[k]]
