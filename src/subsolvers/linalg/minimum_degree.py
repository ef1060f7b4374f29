"""The approximate minimum degree order of Amestoy, Davis and Duff (1996), with its fill.

Libraries hand out this order only after work in proportion to the factor, which is the very thing
that has to be foreseen. Here the time is nearly linear in the matrix.

An eliminated node becomes an *element*, which stands for the clique of its neighbours. A node that
is still a *variable* lists its elements and then its variables. Variables with the same list are
merged into one, whose `weight` is their number.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Indices

_NONE = -1
# A dense node goes last, since its updates would take the square of its degree. It has this many
# times the mean degree, with that threshold held within these multiples of √nodes.
_DENSE_DEGREE, _FEWEST_ROOTS, _MOST_ROOTS = 10.0, 0.5, 10.0


class _Graph(NamedTuple):
    start: np.ndarray  # of each node's list in the pool
    length: Indices
    elements: Indices  # how many of the list's first entries are elements
    weight: Indices  # negated while the variable is in the new element; 0 once merged
    degree: Indices  # of a variable, a bound on its neighbours; of an element, its variables
    mark: np.ndarray  # of an element, the stamp plus its variables outside the new one; 0 if gone
    parent: Indices  # the node that absorbed this one
    head: Indices  # of the list of variables with each degree
    after: Indices
    before: Indices
    bucket: Indices  # the head of the list of variables with each hash


@kernel
def minimum_degree(
    size: int, rows: Indices, columns: Indices, most_entries: float
) -> tuple[Indices, float, float, int]:
    """Order the graph with edges (rows, columns), so that each subtree of L is contiguous.

    Returns each node's position, upper bounds on the entries of L and on the sum of the squares of
    its column counts, and the number of dense nodes, which those bounds leave out. It stops, with
    no positions, once L has over `most_entries` entries.
    """
    graph = _Graph(
        start=np.zeros(size, np.int64),
        length=np.zeros(size, np.int32),
        elements=np.zeros(size, np.int32),
        weight=np.zeros(size, np.int32),
        degree=np.zeros(size, np.int32),
        mark=np.zeros(size, np.int64),
        parent=np.zeros(size, np.int32),
        head=np.zeros(size, np.int32),
        after=np.zeros(size, np.int32),
        before=np.zeros(size, np.int32),
        bucket=np.zeros(size, np.int32),
    )
    pool, pivots = np.zeros(3 * len(rows) + 2 * size, np.int32), np.zeros(size, np.int32)
    dense, used = _connect(graph, pool, rows, columns), 2 * len(rows)
    left, count, least, stamp = size - dense, 0, 0, 2
    entries = flops = 0.0
    while left > 0:
        while graph.head[least] == _NONE:
            least += 1
        if used + left > len(pool):
            old, pool = pool, np.zeros(len(pool), np.int32)
            used = _compact(graph, old, pool)
        pivot = pivots[count] = graph.head[least]
        _form_element(graph, pool, pivot, used)
        _update_degrees(graph, pool, pivot, stamp)
        stamp = _merge_twins(graph, pool, pivot, stamp + size + 1)
        width, height = graph.weight[pivot], float(graph.degree[pivot])
        left, count = left - width, count + 1
        least = min(least, _relist(graph, pool, pivot, left))
        used += graph.length[pivot]
        entries += width * (height + (width - 1) / 2)
        flops += width * (height * (height + width - 1) + (width - 1) * (2 * width - 1) / 6)
        if entries > most_entries:
            return pivots[:0], entries, flops, dense
    position = np.zeros(size, np.int32)
    _postorder(graph, pivots[:count], position)
    return position, entries, flops, dense


@routine
def dense_degree(size: int, entries: int) -> float:
    """Return the number of entries beyond which a row of a square matrix counts as dense."""
    root = size**0.5
    return float(min(max(_DENSE_DEGREE * entries / size, _FEWEST_ROOTS * root), _MOST_ROOTS * root))


@routine
def _connect(graph: _Graph, pool: Indices, rows: Indices, columns: Indices) -> int:
    """Fill in the lists, and return the number of dense nodes, which get no weight."""
    start, length, size = graph.start, graph.length, len(graph.start)
    for edge in range(len(rows)):
        length[rows[edge]] += 1
        length[columns[edge]] += 1
    end = dense = 0
    for i in range(size):
        start[i] = end = end + length[i]
        graph.parent[i] = graph.head[i] = graph.bucket[i] = _NONE
        graph.degree[i], graph.mark[i] = length[i], 1
    for edge in range(len(rows) - 1, -1, -1):
        i, j = rows[edge], columns[edge]
        start[i] -= 1
        start[j] -= 1
        pool[start[i]], pool[start[j]] = j, i
    most = dense_degree(size, 2 * len(rows))
    for i in range(size):
        if length[i] > most:
            length[i], dense = 0, dense + 1
        else:
            graph.weight[i] = 1
            _insert(graph, i)
    return dense


@routine
def _insert(graph: _Graph, i: int) -> None:
    second = graph.head[graph.degree[i]]
    graph.head[graph.degree[i]], graph.after[i], graph.before[i] = i, second, _NONE
    if second != _NONE:
        graph.before[second] = i


@routine
def _remove(graph: _Graph, i: int) -> None:
    before, after = graph.before[i], graph.after[i]
    if after != _NONE:
        graph.before[after] = before
    if before != _NONE:
        graph.after[before] = after
    else:
        graph.head[graph.degree[i]] = after


@routine
def _compact(graph: _Graph, old: Indices, pool: Indices) -> int:
    """Copy the lists that are still needed to a new pool, and return their total length."""
    used = 0
    for i in range(len(graph.start)):
        if graph.parent[i] == _NONE:
            for k in range(graph.length[i]):
                pool[used + k] = old[graph.start[i] + k]
            graph.start[i] = used
            used += graph.length[i]
    return used


@routine
def _form_element(graph: _Graph, pool: Indices, pivot: int, used: int) -> None:
    """List the pivot's variables and those of its elements from `used` on; absorb the latter."""
    weight, first, elements = graph.weight, graph.start[pivot], graph.elements[pivot]
    _remove(graph, pivot)
    weight[pivot], end, degree = -weight[pivot], used, 0
    for k in range(elements + 1):
        start, stop = first + elements, first + graph.length[pivot]
        if k < elements:
            element = pool[first + k]
            if graph.mark[element] == 0:
                continue
            start, stop = graph.start[element], graph.start[element] + graph.length[element]
            graph.parent[element], graph.mark[element] = pivot, 0
        for entry in range(start, stop):
            i = pool[entry]
            if weight[i] > 0:
                _remove(graph, i)
                degree += weight[i]
                pool[end], weight[i] = i, -weight[i]
                end += 1
    graph.start[pivot], graph.length[pivot], graph.degree[pivot] = used, end - used, degree


@routine
def _update_degrees(graph: _Graph, pool: Indices, pivot: int, stamp: int) -> None:
    """Prune the lists of the new element's variables, and count their neighbours outside it.

    A variable without any is eliminated with the pivot. The others are put in hash buckets.
    """
    start, length, elements, weight, degree, mark, parent = graph[:7]
    members = pool[start[pivot] : start[pivot] + length[pivot]]
    for i in members:
        for entry in range(start[i], start[i] + elements[i]):
            element = pool[entry]
            if mark[element] >= stamp:
                mark[element] += weight[i]
            elif mark[element] != 0:
                mark[element] = stamp + degree[element] + weight[i]
    for i in members:
        first = end = start[i]
        outside = total = 0
        for entry in range(first, first + elements[i]):
            element = pool[entry]
            if mark[element] > stamp:
                outside += mark[element] - stamp
                pool[end], end, total = element, end + 1, total + element
            elif mark[element] != 0:
                parent[element], mark[element] = pivot, 0
        middle = end
        for entry in range(first + elements[i], first + length[i]):
            j = pool[entry]
            if weight[j] > 0:
                outside += weight[j]
                pool[end], end, total = j, end + 1, total + j
        if outside == 0:
            degree[pivot] += weight[i]
            weight[pivot] += weight[i]
            parent[i], weight[i] = pivot, 0
            continue
        pool[end] = pool[middle]  # The list has lost the pivot or an element, so there is room.
        pool[middle] = pool[first]
        pool[first] = pivot
        degree[i] = min(degree[i], outside)
        elements[i], length[i] = middle - first + 1, end - first + 1
        key = graph.before[i] = total % len(start)
        graph.after[i], graph.bucket[key] = graph.bucket[key], i
    weight[pivot] = -weight[pivot]


@routine
def _merge_twins(graph: _Graph, pool: Indices, pivot: int, stamp: int) -> int:
    """Merge the new element's variables that have equal lists, and return the next stamp."""
    start, length, elements, weight, _, mark, parent, _, after, before, bucket = graph
    for member in pool[start[pivot] : start[pivot] + length[pivot]]:
        if weight[member] == 0:
            continue
        i, bucket[before[member]] = bucket[before[member]], _NONE
        while i != _NONE and after[i] != _NONE:
            for entry in range(start[i] + 1, start[i] + length[i]):
                mark[pool[entry]] = stamp
            last, j = i, after[i]
            while j != _NONE:
                same = length[j] == length[i] and elements[j] == elements[i]
                entry = start[j] + 1
                while same and entry < start[j] + length[j]:
                    same, entry = mark[pool[entry]] == stamp, entry + 1
                if same:
                    weight[i] += weight[j]
                    parent[j], weight[j], after[last] = i, 0, after[j]
                else:
                    last = j
                j = after[j]
            i, stamp = after[i], stamp + 1
    return stamp


@routine
def _relist(graph: _Graph, pool: Indices, pivot: int, left: int) -> int:
    """Put the new element's variables back in the lists by degree, and return their least."""
    weight, degree = graph.weight, graph.degree
    first = end = graph.start[pivot]
    least = left
    for entry in range(first, first + graph.length[pivot]):
        i = pool[entry]
        if weight[i] != 0:
            weight[i] = -weight[i]
            degree[i] = min(degree[i] + degree[pivot], left) - weight[i]
            _insert(graph, i)
            pool[end], end, least = i, end + 1, min(least, degree[i])
    graph.length[pivot] = end - first
    return least


@routine
def _postorder(graph: _Graph, pivots: Indices, position: Indices) -> None:
    """Give each pivot a range for its subtree, which ends with the variables merged into it."""
    weight, parent = graph.weight, graph.parent
    span, cursor, below = graph.after, graph.before, graph.bucket  # The lists are done with.
    for pivot in pivots:
        span[pivot] = weight[pivot]
    for pivot in pivots:
        if parent[pivot] != _NONE:
            span[parent[pivot]] += span[pivot]
    placed = 0
    for k in range(len(pivots) - 1, -1, -1):
        pivot = pivots[k]
        if parent[pivot] == _NONE:
            end = placed = placed + span[pivot]
        else:
            end = below[parent[pivot]]
            below[parent[pivot]] -= span[pivot]
        cursor[pivot] = below[pivot] = end - weight[pivot]
    for i in range(len(position)):
        pivot = i
        while weight[pivot] == 0 and parent[pivot] != _NONE:
            pivot = parent[pivot]
        if weight[pivot] == 0:
            position[i], placed = placed, placed + 1
        else:
            position[i] = cursor[pivot]
            cursor[pivot] += 1
