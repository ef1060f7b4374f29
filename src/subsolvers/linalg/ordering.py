"""The elimination order of the quasi-definite matrix [H Aᵀ; A −W⁻¹], found once for a pattern.

Its nodes are the n variables, then the m rows.
"""

import logging
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Csr, Indices
from subsolvers.linalg.minimum_degree import minimum_degree

# Unsigned, so that compiled code does not test each index for wrap-around.
Places = NDArray[np.uint32]
NO_PLACES: Places = np.empty(0, np.uint32)

# Flops a node from which nested dissection is tried. It takes as long as 500,000 flops a node, and
# must repay that by saving a third of some twenty factorisations.
_WORTH_DISSECTING = 1.2e5


class Edges(NamedTuple):
    """The entries below the diagonal."""

    nodes: int
    rows: Indices
    columns: Indices
    source: Indices  # an entry of A, or nnz(A) plus an entry of H

    @classmethod
    def of(cls, hessian: Csr, jacobian: Csr) -> "Edges":
        m, n = jacobian.shape
        nodes, count = np.arange(n + m, dtype=np.int32), len(jacobian.indices)
        hessian_rows = np.repeat(nodes[: len(hessian.indptr) - 1], np.diff(hessian.indptr))
        below = np.flatnonzero(hessian.indices < hessian_rows).astype(np.int32)
        return cls(
            n + m,
            np.concatenate([np.repeat(nodes[n:], np.diff(jacobian.indptr)), hessian_rows[below]]),
            np.concatenate([jacobian.indices, hessian.indices[below]]),
            np.concatenate([np.arange(count, dtype=np.int32), count + below]),
        )


class Order(NamedTuple):
    """An order, with bounds on the size of its factor L."""

    position: Indices  # of each node; empty if the search was given up
    entries: float
    flops: float
    counted: "Elimination | None" = None  # if the bounds are its exact counts

    @classmethod
    def by_degree(cls, edges: Edges, most_entries: float) -> "Order":
        """Give up once L has more entries. What dense nodes add to it has to be counted."""
        graph, most = (edges.nodes, edges.rows, edges.columns), float(most_entries)
        position, entries, flops, dense = minimum_degree(*graph, most)
        if not (dense and len(position)):
            return cls(position, entries, flops)
        counted = Elimination.of(edges, position, most)
        kept = position if counted.entries <= most else position[:0]
        return cls(kept, counted.entries, counted.flops, counted)


class Elimination(NamedTuple):
    """An order, with the permuted matrix's lower triangle by rows."""

    position: Places
    start: Places
    column: Places
    source: Places  # as in `Edges`
    parent: Places  # the elimination tree; a root points past the end
    counts: Places  # entries in each column of L

    @classmethod
    def of(cls, edges: Edges, order: NDArray, most_entries: float = math.inf) -> "Elimination":
        """The counts are left unfinished once they pass `most_entries`."""
        position = order.astype(np.uint32)
        start, column, source = _permute(position, edges.rows, edges.columns, edges.source)
        return cls(position, start, column, source, *_count_fill(start, column, most_entries))

    @property
    def entries(self) -> float:
        return float(self.counts.sum(dtype=np.int64))

    @property
    def flops(self) -> float:
        return float(np.square(self.counts, dtype=np.float64).sum())


def eliminate(edges: Edges, order: Order) -> Elimination:
    """Count the fill of `order`, or of nested dissection if the fill is heavy and that has less."""
    elimination = order.counted or Elimination.of(edges, order.position)
    if elimination.flops < _WORTH_DISSECTING * edges.nodes or (other := _dissect(edges)) is None:
        return elimination
    return min(elimination, Elimination.of(edges, other), key=lambda each: each.flops)


def _dissect(edges: Edges) -> NDArray | None:
    """Return each node's position in a nested dissection, or None if feral gives none."""
    nodes = np.arange(edges.nodes)
    places = np.concatenate([edges.rows, nodes]), np.concatenate([edges.columns, nodes])
    lower = scipy.sparse.coo_array((np.ones(len(places[0])), places))
    try:
        import feral

        position = np.asarray(feral.analyze(feral.from_scipy(lower), ordering="metis").perm_inv)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in its Rust code is no Exception.
        logging.getLogger("psqp").info("No nested dissection, since feral raised %r", error)
        return None
    return position if np.array_equal(np.sort(position), nodes) else None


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
def _count_fill(start: Places, column: Places, most: float) -> tuple[Places, Places]:
    """Row k of L holds the nodes on the tree's paths from the matrix's entries up to k."""
    size = len(start) - 1
    parent, seen = np.empty(size, np.uint32), np.empty(size, np.uint32)
    counts, total = np.zeros(size, np.uint32), 0
    for k in range(size):
        if total > most:
            break
        parent[k], seen[k] = size, k
        for entry in range(start[k], start[k + 1]):
            node = column[entry]
            while seen[node] != k:
                if parent[node] == size:
                    parent[node] = k
                seen[node] = k
                counts[node] += 1
                node, total = parent[node], total + 1
    return parent, counts
