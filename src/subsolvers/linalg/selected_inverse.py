"""The diagonal of the inverse of a quasi-definite matrix, at the cost of about two factorisations.

With K = LDLᵀ and Z = K⁻¹, Z = D⁻¹L⁻¹ + (I − Lᵀ)Z. From the last column backwards, that gives the
entries of Z on the pattern of L from others on that pattern (Takahashi, Fagan and Chin, 1973).
"""

import numpy as np

from subsolvers.compiled import kernel
from subsolvers.linalg import fill, ordering, sparse
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.ordering import Places
from subsolvers.linalg.packed import NO_ENTRIES, Model
from subsolvers.linalg.systems import factorize_kernel

_BYTES = 28.0  # for each entry of L: three indices, its value and that of Z


def inverse_diagonal(rows: Csr, row_weights: Array, diagonal: Array) -> Array | None:
    """Return the diagonal of (AᵀWA + diag)⁻¹, or None if no factor exists or fits in memory."""
    n, edges = rows.columns, ordering.Edges.of(NO_ENTRIES, rows)
    order = ordering.Order.by_degree(edges, fill.free_memory() / _BYTES)
    if not len(order.position):
        return None
    structure = sparse.Structure.of(ordering.eliminate(edges, order), NO_ENTRIES, rows, False)
    factor = sparse.SparseFactor.of(structure)
    model = Model.of(LowRank.of_diagonal(np.zeros(n)), rows, 1.0, 0.0)
    if not factorize_kernel(factor, model, np.concatenate([row_weights, diagonal])):
        return None
    found = _invert(*structure.columns[:2], factor.values, factor.inverse_pivots)
    return np.asarray(found[structure.position[:n]])


@kernel
def _invert(start: Places, row: Places, values: Array, inverse_pivots: Array) -> Array:
    below, diagonal = np.zeros(len(values)), inverse_pivots.copy()
    for j in range(len(diagonal) - 1, -1, -1):
        first, last = np.int64(start[j]), np.int64(start[j + 1])
        for p in range(first, last):
            k = row[p]
            below[p] -= diagonal[k] * values[p]
            # Column k holds all the later rows of column j, in the same order.
            place = np.int64(start[k])
            for q in range(p + 1, last):
                while row[place] != row[q]:
                    place += 1
                below[q] -= below[place] * values[p]
                below[p] -= below[place] * values[q]
        for p in range(first, last):
            diagonal[j] -= values[p] * below[p]
    return diagonal
