"""Symbolic analysis of the quasi-definite matrix [H Aᵀ; A −W⁻¹], done once for a pattern."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Csr

# Unsigned, so that compiled code does not test each index for wrap-around.
Places = NDArray[np.uint32]


class Structure(NamedTuple):
    """Where the entries of L go. Nodes are the n variables, then the m rows."""

    position: Places  # of each node in the elimination order
    column_start: Places  # L by columns, without its unit diagonal
    row: Places
    row_start: Places  # L by rows: each entry's column, and its place in the column storage
    column: Places
    place: Places
    jacobian_place: Places  # of each entry of A in the column storage
    hessian_place: Places  # likewise for the entries of H below the diagonal


class Elimination(NamedTuple):
    """A fill-reducing order, with the permuted matrix's lower triangle by rows."""

    position: Places
    start: Places
    column: Places
    source: Places  # an entry of A, or nnz(A) plus an entry of H
    parent: Places  # the elimination tree; a root points past the end
    counts: Places  # entries in each column of L

    @property
    def flops(self) -> float:
        return float(np.square(self.counts, dtype=np.float64).sum())


def eliminate(hessian: Csr, jacobian: Csr) -> Elimination:
    """Order the nodes by approximate minimum degree and count the fill."""
    import qdldl
    from scipy.sparse import csc_matrix

    m, n = jacobian.shape
    size, nodes = n + m, np.arange(n + m, dtype=np.int32)
    hessian_rows = np.repeat(nodes[: len(hessian.indptr) - 1], np.diff(hessian.indptr))
    below = np.flatnonzero(hessian.indices < hessian_rows).astype(np.int32)
    rows = np.concatenate([np.repeat(nodes[n:], np.diff(jacobian.indptr)), hessian_rows[below]])
    columns = np.concatenate([jacobian.indices, hessian.indices[below]])
    count = len(jacobian.indices)
    source = np.concatenate([np.arange(count, dtype=np.int32), count + below])
    # qdldl gives its ordering only with a factorisation, so it gets an identity on our pattern.
    values = np.concatenate([np.zeros(len(rows)), np.ones(size)])
    places = np.concatenate([columns, nodes]), np.concatenate([rows, nodes])
    order = qdldl.Solver(csc_matrix((values, places), (size, size)), upper=True).factors()[2]
    position = np.empty(size, np.uint32)
    position[order] = nodes
    start, column, source = _permute(position, rows, columns, source)
    return Elimination(position, start, column, source, *_count_fill(start, column))


def lay_out(elimination: Elimination, hessian: Csr, jacobian: Csr) -> Structure:
    """Find the pattern of L, by columns and by rows."""
    position, start, column, source, parent, counts = elimination
    if counts.sum(dtype=np.int64) >= 2**31:
        raise MemoryError("the sparse factor is too large; use the subsolver cd, irwa or adal")
    column_start = np.zeros(len(counts) + 1, np.uint32)
    np.cumsum(counts, out=column_start[1:])
    count = len(jacobian.indices)
    places = np.zeros(count + len(hessian.indices), np.uint32)
    pattern = _fill_pattern(start, column, source, parent, column_start, places)
    return Structure(position, column_start, *pattern, places[:count], places[count:])


@kernel
def _permute(
    position: Places, rows: NDArray, columns: NDArray, source: NDArray
) -> tuple[Places, Places, Places]:
    size = len(position)
    start = np.zeros(size + 2, np.uint32)
    for entry in range(len(rows)):
        start[max(position[rows[entry]], position[columns[entry]]) + 2] += 1
    for k in range(size):
        start[k + 2] += start[k + 1]
    column, moved = np.empty(len(rows), np.uint32), np.empty(len(rows), np.uint32)
    for entry in range(len(rows)):
        first, second = position[rows[entry]], position[columns[entry]]
        slot = max(first, second) + 1
        column[start[slot]], moved[start[slot]] = min(first, second), source[entry]
        start[slot] += 1
    return start[: size + 1], column, moved


@kernel
def _count_fill(start: Places, column: Places) -> tuple[Places, Places]:
    """Row k of L holds the nodes on the tree's paths from the matrix's entries up to k."""
    size = len(start) - 1
    parent, seen = np.empty(size, np.uint32), np.empty(size, np.uint32)
    counts = np.zeros(size, np.uint32)
    for k in range(size):
        parent[k], seen[k] = size, k
        for entry in range(start[k], start[k + 1]):
            node = column[entry]
            while seen[node] != k:
                if parent[node] == size:
                    parent[node] = k
                seen[node] = k
                counts[node] += 1
                node = parent[node]
    return parent, counts


@kernel
def _fill_pattern(
    start: Places,
    column: Places,
    source: Places,
    parent: Places,
    column_start: Places,
    places: Places,
) -> tuple[Places, Places, Places, Places]:
    size, total = len(parent), np.int64(column_start[-1])
    row, seen = np.empty(total, np.uint32), np.empty(size, np.uint32)
    row_start, cursor = np.zeros(size + 2, np.uint32), column_start.copy()
    for k in range(size):
        seen[k] = k
        row_start[k + 2] = row_start[k + 1]
        for entry in range(start[k], start[k + 1]):
            node = column[entry]
            while seen[node] != k:
                seen[node], row[cursor[node]] = k, k
                cursor[node] += 1
                row_start[k + 2] += 1
                node = parent[node]
            places[source[entry]] = cursor[column[entry]] - 1
    by_row, place = np.empty(total, np.uint32), np.empty(total, np.uint32)
    for j in range(size):
        for entry in range(column_start[j], column_start[j + 1]):
            slot = row[entry] + 1
            by_row[row_start[slot]], place[row_start[slot]] = j, entry
            row_start[slot] += 1
    return row, row_start[: size + 1], by_row, place
