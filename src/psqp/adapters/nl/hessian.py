"""The Hessian of a weighted sum of a tape's outputs, by edge pushing (Gower and Mello, 2012).

Going backwards, each node is replaced by its operands in a symmetric matrix over all nodes, and
adds its own second derivatives. The matrix's lower triangle is kept as a linked list for each row.
"""

import numpy as np

from psqp.adapters.nl.operations import CURVED, Nodes
from psqp.adapters.nl.tape import Tape
from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array

_END = 0  # of a list; the entry of that index is never used
# The first entry of each row, and last of the free ones; each entry's successor, column and value.
Lists = tuple[Nodes, Nodes, Nodes, Array]


class Hessian:
    """Computes one triangle's entries, at `rows` and `columns`.

    Raises:
        MemoryError: If it has more than `most_entries`.
    """

    def __init__(self, tape: Tape, n: int, most_entries: float = np.inf) -> None:
        self._tape, self._n, self._capacity = tape, n, 4 * len(tape.codes)
        zeros = np.zeros((len(tape.codes), 5)), np.zeros(len(tape.outputs))
        while (found := self._push(*zeros))[0] < 0 and self._capacity < 2 * most_entries:
            self._capacity = int(min(4 * self._capacity, 2 * most_entries))
        count, self.rows, self.columns, _ = found
        if not 0 <= count <= most_entries:
            raise MemoryError(f"the Hessian has more than {most_entries:.0e} entries")

    def __call__(self, partials: Array, weights: Array) -> Array:
        return self._push(partials, weights)[-1]

    def _push(self, partials: Array, weights: Array) -> tuple[int, Nodes, Nodes, Array]:
        tape, adjoints = self._tape, np.zeros(len(self._tape.shared))
        adjoints[tape.outputs] = weights
        return _push(tape.codes, tape.operands, partials, adjoints, self._n, self._capacity)


@kernel
def _push(
    codes: Nodes, operands: Nodes, partials: Array, adjoints: Array, n: int, capacity: int
) -> tuple[int, Nodes, Nodes, Array]:
    """Return the number of entries, or −1 if the lists outgrow the capacity, and the entries."""
    heads, slots = np.zeros(len(codes) + 1, np.int64), np.zeros(len(codes), np.int64)
    links, columns = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    values, free, fresh = np.empty(capacity), 0, 1
    lists = heads, links, columns, values
    for i in range(len(codes) - 1, n - 1, -1):
        length, merged = _merge(lists, i, slots)
        free, needed = free + merged, 2 * length + 3
        if free + capacity - fresh < needed:
            for row in range(i):
                free += _merge(lists, row, slots)[1]
            if free + capacity - fresh < needed + capacity // 2:
                return -1, links[:0], columns[:0], values[:0]
        while free < needed:
            links[fresh], heads[-1] = heads[-1], fresh
            free, fresh = free + 1, fresh + 1
        own, has_own = 0.0, False
        while heads[i] != _END:
            entry = heads[i]
            j, value = columns[entry], values[entry]
            heads[i], links[entry], heads[-1], free = links[entry], heads[-1], entry, free + 1
            if j == i:
                own, has_own = value, True
                continue
            for k in range(2):
                free -= _add(lists, operands[i, k], j, _times(value, partials[i, k]), True)
        for k in range(3):  # the pairs aa, ab and bb
            first, second = k // 2, (k + 1) // 2
            if has_own or CURVED[codes[i], k]:
                value = _times(own, partials[i, first] * partials[i, second])
                value += _times(adjoints[i], partials[i, 2 + k])
                free -= _add(lists, operands[i, first], operands[i, second], value, k == 1)
        for k in range(2):
            adjoints[operands[i, k]] += _times(adjoints[i], partials[i, k])
    count = 0
    for i in range(n):
        count += _merge(lists, i, slots)[0]
    rows, others, entries = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    count = 0
    for i in range(n):
        entry = heads[i]
        while entry != _END:
            rows[count], others[count], entries[count] = i, columns[entry], values[entry]
            entry, count = links[entry], count + 1
    return count, rows, others, entries


@routine
def _times(weight: float, derivative: float) -> float:
    """A function with the weight zero counts for nothing, though its derivative be infinite."""
    return weight * derivative if weight != 0.0 else 0.0


@routine
def _add(lists: Lists, i: int, j: int, value: float, mirrored: bool) -> int:
    """Add the value at (i, j), and at (j, i) too if `mirrored`. Return the entries taken."""
    if i < 0 or j < 0:
        return 0
    (heads, links, columns, values), row = lists, max(i, j)
    entry = heads[-1]
    heads[-1], links[entry], heads[row] = links[entry], heads[row], entry
    columns[entry], values[entry] = min(i, j), 2.0 * value if mirrored and i == j else value
    return 1


@routine
def _merge(lists: Lists, row: int, slots: Nodes) -> tuple[int, int]:
    """Add up a row's entries in each column. Return the numbers that remain and that were freed."""
    (heads, links, columns, values), length, freed = lists, 0, 0
    entry, last = heads[row], _END
    while entry != _END:
        following, slot = links[entry], slots[columns[entry]]
        if slot == _END:
            slots[columns[entry]], last, length = entry, entry, length + 1
        else:
            values[slot] += values[entry]
            links[last], links[entry], heads[-1], freed = following, heads[-1], entry, freed + 1
        entry = following
    entry = heads[row]
    while entry != _END:
        slots[columns[entry]], entry = _END, links[entry]
    return length, freed
