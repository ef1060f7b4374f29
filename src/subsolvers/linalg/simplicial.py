"""LDLᵀ entry by entry, for light fill. It skips the zeros that rows of weight zero leave."""

from typing import NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.ordering import NO_PLACES, Elimination, Places

_u = np.uint64  # spares an index the test for wrap-around


class Columns(NamedTuple):
    """The pattern of L, without its unit diagonal. Values are stored by columns."""

    column_start: Places
    row: Places
    row_start: Places  # L by rows: each entry's column, and the place of its value
    column: Places
    place: Places


NO_COLUMNS = Columns(*[NO_PLACES] * len(Columns._fields))


def lay_out(elimination: Elimination, places: Places) -> Columns:
    """Find the pattern of L, and fill in the place of each entry of the matrix."""
    _, start, column, source, parent, counts = elimination
    column_start = np.zeros(len(counts) + 1, np.uint32)
    np.cumsum(counts, out=column_start[1:])
    pattern = _fill_pattern(start, column, source, parent, column_start, places)
    return Columns(column_start, *pattern)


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


@routine
def eliminate(layout: Columns, values: Array, pivots: Array, work: Array, negatives: int) -> bool:
    """Compute L and D⁻¹ in place, row by row; False unless `negatives` pivots are negative."""
    column_start, row, row_start, column, place = layout
    for k in range(len(work)):
        work[k] = 0.0
    for k in range(len(pivots)):
        pivot = pivots[k]
        for entry in range(row_start[k], row_start[k + 1]):
            j, own = column[entry], place[entry]
            value, work[j] = values[own] + work[j], 0.0
            above = _u(column_start[j])
            while value != 0.0 and row[above] != k:
                work[row[above]] -= values[above] * value
                above += _u(1)
            values[own] = value * pivots[j]
            pivot -= value * values[own]
        negatives -= pivot < 0.0
        if negatives < 0 or not 0.0 < abs(pivot) < np.inf:
            return False
        pivots[k] = 1.0 / pivot
    return negatives == 0


@routine
def forward(layout: Columns, values: Array, x: Array) -> None:
    """x = L⁻¹x."""
    column_start, row = layout.column_start, layout.row
    for k in range(len(x)):
        value = x[k]
        for entry in range(column_start[k], column_start[k + 1]):
            x[row[entry]] -= values[entry] * value


@routine
def backward(layout: Columns, values: Array, pivots: Array, x: Array) -> None:
    """x = L⁻ᵀD⁻¹x, for `pivots` = D⁻¹."""
    column_start, row = layout.column_start, layout.row
    for k in range(len(x) - 1, -1, -1):
        value, entry = x[_u(k)] * pivots[_u(k)], _u(column_start[_u(k + 1)])
        while entry > column_start[_u(k)]:  # The entry of x that was found last is needed last.
            entry -= _u(1)
            value -= values[entry] * x[row[entry]]
        x[_u(k)] = value


@routine
def forward_rows(
    layout: Columns, values: Array, x: Array, first: int, last: int, sums: Array
) -> None:
    """Do the rows from `first` to `last` of X = L⁻¹X, after those before them."""
    _, _, row_start, column, place = layout
    for k in range(first, last):
        for c in range(len(sums)):
            sums[c] = x[k, c]
        for entry in range(row_start[k], row_start[k + 1]):
            j, value = column[entry], values[place[entry]]
            if value != 0.0:
                for c in range(len(sums)):
                    sums[c] -= value * x[j, c]
        for c in range(len(sums)):
            x[k, c] = sums[c]
