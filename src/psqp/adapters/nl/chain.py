"""The derivatives of all quantities by the variables, carried forward through the stages."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse

from psqp.adapters.nl.elements import Positions, joined
from psqp.adapters.nl.graph import Graph
from subsolvers.linalg.matrices import Array


class Chain:
    """Computes the sparse matrix Z = ∂quantities/∂x, for the variables and the inner stages.

    A quantity's row of Z is the sum of its inputs' rows, each times a partial derivative. Which
    entry is added to which is worked out once, so the cost is that of the products alone.
    """

    def __init__(self, graph: Graph) -> None:
        n = self._n = graph.n
        self._shape = graph.size, n
        # Entries are stored as they are computed: the variables' first, then stage by stage.
        starts, lengths = np.arange(graph.size), (np.arange(graph.size) < n).astype(np.intp)
        columns, stored = np.arange(n), n
        self._steps: list[tuple[Positions, Positions, Positions]] = []
        for stage in graph.inner:
            counts = lengths[stage.inputs]
            terms = np.arange(len(counts)).repeat(counts)
            sources = _ranges(starts[stage.inputs], counts)
            keys = stage.owners[terms].astype(np.int64) * n + columns[sources]
            keys, targets = np.unique(keys, return_inverse=True)
            owners, firsts, sizes = np.unique(keys // n, return_index=True, return_counts=True)
            starts[owners], lengths[owners] = stored + firsts, sizes
            self._steps.append((terms, sources, stored + targets))
            if stored + len(keys) > len(columns):  # Doubling keeps the copies linear in all.
                columns = np.resize(columns, 2 * (stored + len(keys)))
            columns[stored : stored + len(keys)] = keys % n
            stored += len(keys)
        self._order = _ranges(starts, lengths)
        self._structure = columns[self._order], joined([np.zeros(1, np.intp), lengths.cumsum()])

    def __call__(
        self, partials: Sequence[Array], times: Callable[[Array, Array], Array]
    ) -> scipy.sparse.csr_array:
        """Return Z, given each inner stage's partial derivatives and the product to use."""
        data = np.zeros(len(self._order))
        data[: self._n] = 1.0
        for factors, (terms, sources, targets) in zip(partials, self._steps, strict=True):
            np.add.at(data, targets, times(factors[terms], data[sources]))
        return scipy.sparse.csr_array((data[self._order], *self._structure), shape=self._shape)


def reach(graph: Graph) -> Array:
    """Return for each quantity a limit on the variables that it depends on, without forming Z."""
    counts = (np.arange(graph.size) < graph.n).astype(float)
    for stage in graph.inner:
        pairs = np.unique(stage.owners.astype(np.int64) * graph.size + stage.inputs)
        owners, inputs = np.divmod(pairs, graph.size)
        np.add.at(counts, owners, counts[inputs])
        counts[owners] = np.minimum(counts[owners], graph.n)
    return counts


def _ranges(starts: Positions, lengths: Positions) -> Positions:
    """Return the ranges with these starts and lengths, one after another."""
    return np.arange(lengths.sum()) + (starts - lengths.cumsum() + lengths).repeat(lengths)
