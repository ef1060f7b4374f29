"""LU factors with pivoting, which do not square a matrix's condition.

Pivoting decides the fill, so only a bound on it can be foreseen. Whichever rows are chosen, L and U
lie within the Cholesky factor of MᵀM (George and Ng, 1987).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import maximum_flow
from scipy.sparse.linalg import splu

from subsolvers.compiled import direct
from subsolvers.linalg import fill
from subsolvers.linalg.matrices import Array, Csr, Indices
from subsolvers.linalg.minimum_degree import dense_degree
from subsolvers.linalg.ordering import Edges, Order
from subsolvers.linalg.packed import NO_ENTRIES, dot

DENSE = 150  # the order up to which LAPACK is faster than SuperLU
# Up to this order even a full factor takes a fraction of a second, and needs no forecast.
HARMLESS = 1000
# A pivot below this share of its column may show that the matrix is singular.
NEGLIGIBLE = 1e-14
# Such a pivot is mere rounding if it is also below this share of the terms that it is the sum of.
_CANCELLED = 1e-8
# The scale of a long row. It is then the last choice for a pivot, which would fill all other rows.
_LONG_ROW = 2.0**-26
# A symmetric order pays from this share of pivots on the diagonal, as in UMFPACK.
_NEARLY_ALL = 0.9
# A diagonal entry stays the pivot down to this share of its column's largest entry.
_THRESHOLD = 0.01

Solve = Callable[[Array], Array]


def factor(
    entries: Array, i: Indices, j: Indices, order: int, strict: bool = False
) -> Solve | None:
    """Factor the matrix with these triplets. Return None if a pivot is zero.

    If `strict`, do so too if one is mere rounding, which would send solutions along the null space.
    """
    return (_dense if _is_dense(len(entries), order) else _sparse)(entries, i, j, order, strict)


def of_symmetric(entries: Array, i: Indices, j: Indices, order: int) -> Solve | None:
    """Factor a symmetric matrix whose rows have been scaled to sums of about one.

    If nearly all pivots can be taken from the diagonal, an order for the matrix itself gives far
    less fill than one for MᵀM.
    """
    diagonal = np.abs(np.bincount(i, entries * (i == j), order))
    dominant = diagonal.all() and np.mean(diagonal > _THRESHOLD) >= _NEARLY_ALL
    if _is_dense(len(i), order) or not (dominant and dot(entries, entries) < np.inf):
        return factor(entries, i, j, order)
    graph = Csr.of(scipy.sparse.csr_array((entries, (i, j)), (order, order)))
    places = Order.by_degree(Edges.of(graph, NO_ENTRIES._replace(columns=order)), math.inf).position
    matrix = scipy.sparse.csc_array((entries, (places[i], places[j])), (order, order))
    try:
        factors = splu(matrix, "NATURAL", _THRESHOLD, 1, 1, {"SymmetricMode": True})
    except (RuntimeError, MemoryError):
        return None
    back = places.argsort()
    return lambda b: factors.solve(b[back])[places]


def forecast(i: Indices, j: Indices, order: int, budget: float) -> fill.Forecast:
    """Bound the cost of a factor with this pattern. Give up once the flops pass `budget`."""
    if order <= HARMLESS or _is_dense(len(i), order):
        return fill.dense_forecast(order, 2 * order**3 / 3)
    # Each row fills a square of MᵀM, and these flops also bound the work of forming that.
    lengths = np.bincount(i, minlength=order) * ~_long_rows(i, order)
    if (least := float(np.square(lengths, dtype=float).sum())) > budget:
        return fill.Forecast(least, math.inf, False)
    return fill.unsymmetric_forecast(_column_graph(i, j, order), budget)


def of_matrix(matrix: Any) -> Solve | None:
    """Factor one of SciPy's sparse matrices. The solver takes vectors, or matrices of columns."""
    entries = matrix.tocoo()
    i, j = (each.astype(np.int32) for each in entries.coords)
    return factor(entries.data, i, j, matrix.shape[0])


def _column_graph(i: Indices, j: Indices, order: int) -> Edges:
    """Return the pattern of MᵀM, without what the long rows bring."""
    short = ~_long_rows(i, order)[i]
    pattern = scipy.sparse.csr_array((np.ones(short.sum()), (i[short], j[short])), (order, order))
    return Edges.of(Csr.of(pattern.T @ pattern), NO_ENTRIES._replace(columns=order))


def _is_dense(entries: int, order: int) -> bool:
    return order <= DENSE or 10 * entries > order**2


def _long_rows(i: Indices, order: int) -> Any:
    return np.bincount(i, minlength=order) > dense_degree(order, len(i))


def _dense(entries: Array, i: Indices, j: Indices, order: int, strict: bool) -> Solve | None:
    transposed, sums = np.zeros((order, order)), np.zeros(order)
    _fill(transposed, i, j, entries, sums)
    factors, pivots, failure = lapack.dgetrf(transposed.T, 1)
    if failure or (strict and _cancels(factors, sums, lambda: np.tril(factors, -1))):
        return None
    return lambda b: lapack.dgetrs(factors, pivots, b)[0]


def _sparse(entries: Array, i: Indices, j: Indices, order: int, strict: bool) -> Solve | None:
    if not dot(entries, entries) < np.inf:  # SuperLU can crash where an entry overflows.
        return None
    # On a singular pattern SuperLU passes bad arguments to BLAS, which prints complaints.
    if not (np.bincount(i[i == j], minlength=order).all() or _has_matching(i, j, order)):
        return None
    long, method = _long_rows(i, order), "COLAMD"
    places: Any = np.arange(order)
    if long.any():  # SuperLU's own order would take the square of their lengths.
        places, method = Order.by_degree(_column_graph(i, j, order), math.inf).position, "NATURAL"
    scales, j = np.where(long, _LONG_ROW, 1.0), places[j]
    matrix = scipy.sparse.csc_array((entries * scales[i], (i, j)), (order, order))
    try:
        factors = splu(matrix, method, panel_size=1, relax=1)  # Supernodes are rare here.
    except (RuntimeError, MemoryError):
        return None
    if strict:
        sums = np.bincount(factors.perm_c[j], np.abs(entries), order)
        if _cancels(factors.U, sums, lambda: scipy.sparse.csc_array(factors.L)):
            return None
    return lambda b: factors.solve((scales * b.T).T)[places]


def _has_matching(i: Indices, j: Indices, order: int) -> bool:
    """Tell whether each row can be given a column of its own, by a flow from rows to columns.

    SciPy's `structural_rank` would say so too, but it takes exponential time on some chains.
    """
    nodes, source, sink = np.arange(order), np.full(order, 2 * order), np.full(order, 2 * order + 1)
    ends = np.array([np.r_[source, i, order + nodes], np.r_[nodes, order + j, sink]], np.int32)
    graph = scipy.sparse.csr_array((np.ones_like(ends[0]), tuple(ends)), (2 * order + 2,) * 2)
    return bool(maximum_flow(graph, source[0], sink[0]).flow_value == order)


def _cancels(upper: Any, sums: Any, lower: Callable[[], Any]) -> bool:
    """Tell whether a pivot is tiny beside its column's sum, and the rest of far larger terms.

    That of a tiny row is only the first.
    """
    pivots = abs(upper.diagonal())
    if not np.count_nonzero(tiny := pivots <= NEGLIGIBLE * sums):
        return False
    return bool((pivots < _CANCELLED * abs(lower() * upper.T).sum(axis=1))[tiny].any())


@direct
def _fill(transposed: Array, i: Indices, j: Indices, entries: Array, sums: Array) -> None:
    for k in range(len(entries)):
        transposed[j[k], i[k]] += entries[k]
        sums[j[k]] += abs(entries[k])
