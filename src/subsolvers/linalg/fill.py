"""A cheap look at how much a sparse factorisation would fill in, before anything is allocated."""

import numpy as np
import scipy.sparse

from subsolvers.linalg.matrices import Csr, LowRank

_ALWAYS_TRIED = 4000  # rows plus columns; even a full factor of this order takes only seconds
# Minimum degree can beat a band ordering by about this factor on the grids of large problems,
# and gains nothing on patterns without structure, which are the ones to keep away from.
_BAND_PESSIMISM = 100.0


def may_factor(hessian: LowRank | Csr, jacobian: Csr, budget: float) -> bool:
    """Tell whether [H Aᵀ; A −I] could be factored in `budget` flops, judging by its envelope."""
    m, n = jacobian.shape
    if m + n <= _ALWAYS_TRIED or n**3 / 3 <= budget:
        return True
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows = _pattern(jacobian)
    corner = _pattern(hessian) if isinstance(hessian, Csr) else scipy.sparse.csr_array((n, n))
    graph = scipy.sparse.block_array([[corner, rows.T], [rows, None]], format="csr")
    # Dense rows and columns go last in any good order, and would hide the band of the others.
    sparse = np.flatnonzero(np.diff(graph.indptr) <= 10 * np.sqrt(m + n))
    flops = float(m + n - len(sparse)) ** 2 * (m + n) / 3
    if len(sparse):
        graph = graph[sparse][:, sparse]
        position = np.empty(len(sparse), np.int64)
        position[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(len(sparse))
        linked = np.diff(graph.indptr) > 0
        first = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1][linked])
        flops += float(np.square(np.maximum(position[linked] - first, 0), dtype=float).sum())
    return flops <= _BAND_PESSIMISM * budget


def _pattern(matrix: Csr) -> scipy.sparse.csr_array:
    ones = np.ones(len(matrix.data), np.int8)
    return scipy.sparse.csr_array((ones, matrix.indices, matrix.indptr), shape=matrix.shape)
