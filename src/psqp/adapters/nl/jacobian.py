"""The first derivatives of a tape's outputs.

One sweep backwards differentiates each shared node by the shared nodes that it uses. The chain rule
then joins these, forwards from the variables or backwards from the outputs, whichever is shorter.
"""

from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from psqp.adapters.nl.operations import SELECTING, Nodes
from psqp.adapters.nl.tape import Tape
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array


class _Graph(NamedTuple):
    """The shared nodes in an order in which each is a weighted sum of earlier ones, plus a seed.

    Attributes:
        starts, sources, weights: Its edges, as in a CSR matrix. A weight is a place among the
            sweep's derivatives.
        seeds: The unit vector that each node adds, or −1.
    """

    starts: Nodes
    sources: Nodes
    weights: Nodes
    seeds: Nodes


class Jacobian:
    """Computes the entries at `rows` and `columns`, where the objective is the last row."""

    rows: Nodes
    columns: Nodes

    def __init__(self, tape: Tape, n: int) -> None:
        self._tape, ranks = tape, tape.shared.cumsum() - 1
        size, places = int(ranks[-1]) + 1, tape.shared[tape.operands.ravel()].nonzero()[0]
        owners, inputs = ranks[places // 2 - 1] + 1, ranks[tape.operands.ravel()[places]]
        variables, outputs, weights = np.arange(n), ranks[tape.outputs], np.zeros(2 * len(ranks))
        for attempt in count():
            backwards, self._capacity = attempt % 2, (size + len(places)) * 4 ** (1 + attempt // 2)
            if backwards:
                order, last = np.argsort(-inputs, kind="stable"), size - 1
                edges = last - inputs[order], last - owners[order], places[order]
                seeded, wanted = last - outputs, last - variables
            else:
                edges, seeded, wanted = (owners, inputs, places), variables, outputs
            seeds = np.full(size, -1)
            seeds[seeded] = np.arange(len(seeded))
            self._graph = _Graph(edges[0].searchsorted(np.arange(size + 1)), *edges[1:], seeds)
            starts, labels, _ = _chain(*self._graph, weights, self._capacity)
            if len(starts):
                break
        lengths = starts[wanted + 1] - starts[wanted]
        self._places = np.arange(lengths.sum()) + (starts[wanted + 1] - lengths.cumsum()).repeat(
            lengths
        )
        own, other = np.arange(len(wanted)).repeat(lengths), labels[self._places]
        self.rows, self.columns = (other, own) if backwards else (own, other)

    def __call__(self, partials: Array) -> Array:
        """Return the entries. The `partials` of branches that are not taken become zero."""
        tape = self._tape
        weights = _sweep(tape.codes, tape.operands, tape.shared, tape.outputs, partials)
        return np.asarray(_chain(*self._graph, weights, self._capacity)[2][self._places])


@kernel
def _sweep(
    codes: Nodes, operands: Nodes, shared: NDArray[np.bool_], outputs: Nodes, partials: Array
) -> Array:
    """Return for each operand of each node the derivative of the next shared node through it."""
    used, adjoints = np.zeros(len(shared), np.bool_), np.zeros(len(shared))
    weights = np.zeros(2 * len(codes))
    for i in outputs:
        used[i] = True
    for i in range(len(codes) - 1, -1, -1):
        if not used[i] or codes[i] < 0:
            for k in range(5):
                partials[i, k] = 0.0
            continue
        for k in range(2):
            if partials[i, k] != 0.0 or not SELECTING[codes[i]]:
                weights[2 * i + k] = (1.0 if shared[i] else adjoints[i]) * partials[i, k]
                adjoints[operands[i, k]] += weights[2 * i + k]
                used[operands[i, k]] = True
    return weights


@kernel
def _chain(
    starts: Nodes, sources: Nodes, places: Nodes, seeds: Nodes, weights: Array, capacity: int
) -> tuple[Nodes, Nodes, Array]:
    """Return each node's sparse vector as a row of a CSR matrix, or no rows if they do not fit."""
    firsts, slots = np.zeros(len(starts), np.int64), np.zeros(len(starts), np.int64)
    labels, entries, end = np.empty(capacity, np.int64), np.empty(capacity), 1
    for node in range(len(seeds)):
        firsts[node] = end  # From 1 on, so that a slot of 0 is one that was never taken.
        if end + len(seeds) > capacity:
            return firsts[:0], labels, entries
        if seeds[node] >= 0:
            slots[seeds[node]], labels[end], entries[end] = end, seeds[node], 1.0
            end += 1
        for edge in range(starts[node], starts[node + 1]):
            for k in range(firsts[sources[edge]], firsts[sources[edge] + 1]):
                label = labels[k]
                if slots[label] < firsts[node]:
                    slots[label], labels[end], entries[end] = end, label, 0.0
                    end += 1
                entries[slots[label]] += weights[places[edge]] * entries[k]
    firsts[-1] = end
    return firsts, labels, entries
