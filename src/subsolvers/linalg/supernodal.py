"""LDLᵀ by dense panels, for heavy fill (the left-looking method of Ng and Peyton, 1993).

A panel is a run of columns of L that share their rows, stored column by column. Nearly all the
flops are products of panels, which go to BLAS and so to as many threads as that is allowed.
"""

from typing import Any, NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.external import linked
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.ordering import NO_PLACES, Elimination, Places
from subsolvers.linalg.packed import NO_VALUES

_dgemm = linked("blas", "dgemm", 13)
_ARGUMENTS = np.dtype(
    [(name, np.float64) for name in ("alpha", "beta")]
    + [(name, np.int32) for name in ("plain", "transposed", "m", "n", "k", "lda", "ldb", "ldc")]
)

_WIDEST = 192  # columns of a panel, whose upper triangle is stored in vain
_STRIP = 8  # columns of a panel that are eliminated without BLAS
# A panel may take on stored zeros up to this number plus this share of its entries.
_FEW_ZEROS, _ZERO_SHARE = 16, 0.1
_signed: Any = np.int64  # unsigned indices would turn differences into floats
_u = np.uint64  # spares an index the test for wrap-around, which would keep loops from vectorising


class Panels(NamedTuple):
    """The pattern of L by panels, and work space. A panel's rows begin with its own columns."""

    first: Places  # column of each panel
    row_start: Places
    row: Places
    value_start: Places
    update_start: Places  # of each panel's list of the panels that have rows among its columns
    source: Places
    offset: Places  # the first of those rows, among the rows of the source
    local: Places  # work: where each row lies in the current panel
    product: Array  # work
    scaled: Array  # work
    arguments: Any  # one record of `_ARGUMENTS`, since BLAS takes them by address

    def with_own_work(self) -> "Panels":
        """Return the same pattern for another factor, which may be in another thread."""
        work = self.local, self.product, self.scaled
        return Panels._make((*self[:-4], *map(np.empty_like, work), _blas_arguments()))


def _blas_arguments() -> Any:
    arguments = np.zeros(1, _ARGUMENTS)
    arguments["alpha"], arguments["plain"], arguments["transposed"] = -1.0, ord("N"), ord("T")
    return arguments


NO_PANELS = Panels._make([*[NO_PLACES] * 8, NO_VALUES, NO_VALUES, _blas_arguments()])


def lay_out(elimination: Elimination, places: Places) -> Panels:
    """Find the panels, and fill in the place of each entry of the matrix."""
    counts, size = elimination.counts, len(elimination.counts)
    first = _partition(elimination.parent, counts)
    widths = np.diff(first).astype(np.int64)
    heights = widths + counts[first[1:] - 1]
    row_start, value_start = _starts(heights), _starts(heights * widths)
    owner = np.repeat(np.arange(len(widths), dtype=np.uint32), widths)
    row = _fill_rows(elimination, first, owner, row_start, value_start, places)
    # An update begins wherever the rows of a panel reach the columns of another.
    target, source = owner[row], np.repeat(owner[first[:-1]], heights)
    fresh = np.flatnonzero((target != source) & (target != np.roll(target, 1)))
    fresh = fresh[np.argsort(target[fresh], kind="stable")]
    return Panels(
        first,
        row_start,
        row,
        value_start,
        _starts(np.bincount(target[fresh], minlength=len(widths))),
        source[fresh],
        (fresh - row_start[source[fresh]]).astype(np.uint32),
        np.empty(size, np.uint32),
        np.empty(heights.max() * _WIDEST),
        np.empty(_WIDEST**2),
        _blas_arguments(),
    )


def _starts(sizes: np.ndarray) -> Places:
    return np.concatenate(([0], np.cumsum(sizes))).astype(np.uint32)


@kernel
def _partition(parent: Places, counts: Places) -> Places:
    """Return the first column of each panel. A column joins its child's if few zeros come of it."""
    first = np.empty(len(parent) + 1, np.uint32)
    panels = width = zeros = 0
    for j in range(len(parent)):
        joins = 0 < width < _WIDEST and parent[j - 1] == j
        if joins:
            added = width * (_signed(counts[j]) + 1 - _signed(counts[j - 1]))
            zeros += added
            joins = zeros <= _FEW_ZEROS + _ZERO_SHARE * width * (counts[j] + width / 2)
        if not joins:
            first[panels], panels, width, zeros = j, panels + 1, 0, 0
        width += 1
    first[panels] = len(parent)
    return first[: panels + 1]


@kernel
def _fill_rows(
    elimination: Elimination,
    first: Places,
    owner: Places,
    row_start: Places,
    value_start: Places,
    places: Places,
) -> Places:
    """Row k lies in the panels on the tree's paths from the matrix's entries up to k."""
    _, start, column, source, parent, _ = elimination
    row, cursor = np.empty(np.int64(row_start[-1]), np.uint32), row_start.copy()
    seen = np.empty(len(first), np.uint32)
    for k in range(len(owner)):
        panel = owner[k]
        seen[panel], row[cursor[panel]] = k, k
        cursor[panel] += 1
        for entry in range(start[k], start[k + 1]):
            home = panel = owner[column[entry]]
            while seen[panel] != k:
                seen[panel], row[cursor[panel]] = k, k
                cursor[panel] += 1
                panel = owner[parent[first[panel + 1] - 1]]
            height = row_start[home + 1] - row_start[home]
            within = (column[entry] - first[home]) * height + cursor[home] - row_start[home]
            places[source[entry]] = value_start[home] + within - 1
    return row


@routine
def _panel(layout: Panels, s: int) -> tuple[int, int, int, int]:
    """Return the first column, the width, the height and the first value of panel s."""
    first, top = _signed(layout.first[s]), _signed(layout.row_start[s])
    width, height = _signed(layout.first[s + 1]) - first, _signed(layout.row_start[s + 1]) - top
    return first, width, height, _signed(layout.value_start[s])


@routine
def subtract_product(
    layout: Panels,
    shape: tuple[int, int, int],
    left: tuple[Array, int],
    right: tuple[Array, int],
    out: tuple[Array, int],
    kept: float,
) -> None:
    """out = kept·out − left·rightᵀ, for matrices given by columns as (values, stride).

    `shape` is the rows of `out`, its columns, and the columns of the other two.
    """
    (a, a_stride), (b, b_stride), (c, c_stride), where = left, right, out, layout.arguments
    given = where[0]
    given["m"], given["n"], given["k"] = shape
    given["lda"], given["ldb"], given["ldc"], given["beta"] = a_stride, b_stride, c_stride, kept
    _dgemm(
        where["plain"].ctypes,
        where["transposed"].ctypes,
        where["m"].ctypes,
        where["n"].ctypes,
        where["k"].ctypes,
        where["alpha"].ctypes,
        a.ctypes,
        where["lda"].ctypes,
        b.ctypes,
        where["ldb"].ctypes,
        where["beta"].ctypes,
        c.ctypes,
        where["ldc"].ctypes,
    )


@routine
def _scale_rows(
    block: Array, height: int, rows: int, width: int, pivots: Array, out: Array
) -> None:
    """out = the first `rows` rows of `block`, times D."""
    for c in range(width):
        pivot = pivots[c]
        for r in range(rows):
            out[_u(c * rows + r)] = block[_u(c * height + r)] * pivot


@routine
def _apply_updates(layout: Panels, values: Array, pivots: Array, t: int) -> None:
    """Subtract from panel t what the earlier panels contribute to it."""
    row, local, product, scaled = layout.row, layout.local, layout.product, layout.scaled
    first, width, height, base = _panel(layout, t)
    for r in range(height):
        local[row[layout.row_start[t] + r]] = r
    for update in range(layout.update_start[t], layout.update_start[t + 1]):
        s, offset = _signed(layout.source[update]), _signed(layout.offset[update])
        column, depth, stride, start = _panel(layout, s)
        rows, block = row[layout.row_start[s] + offset :], values[start + offset :]
        tall, wide = stride - offset, 1
        while wide < tall and rows[wide] < first + width:
            wide += 1
        _scale_rows(block, stride, wide, depth, pivots[column:], scaled)
        left, right, shape = (block, stride), (scaled, wide), (tall, wide, depth)
        top = np.int64(local[rows[0]])
        if depth > 1 and local[rows[tall - 1]] == top + tall - 1:  # The rows have no gaps.
            target = values[base + top * height + top :], height
            subtract_product(layout, shape, left, right, target, 1.0)
            continue
        if depth > 1:
            subtract_product(layout, shape, left, right, (product, tall), 0.0)
        for c in range(wide):
            place = _u(base + (rows[c] - first) * height)
            terms, factor = (product[c * tall :], 1.0) if depth > 1 else (block, -scaled[c])
            for r in range(_u(c), _u(tall)):
                values[place + local[rows[r]]] += factor * terms[r]


@routine
def eliminate(layout: Panels, values: Array, pivots: Array, negatives: int) -> bool:
    """Compute L and D⁻¹ in place; False unless exactly `negatives` pivots are negative."""
    for t in range(len(layout.first) - 1):
        first, width, height, base = _panel(layout, t)
        for c in range(width):
            values[base + c * height + c] = pivots[first + c]
        _apply_updates(layout, values, pivots, t)
        for c in range(width):
            strip, below = c - c % _STRIP, height - c
            column = values[base + c * height + c :]
            if c == strip and c > 0:
                wide, block = min(_STRIP, width - c), values[base + c :]
                _scale_rows(block, height, wide, c, pivots[first:], layout.scaled)
                left, right = (block, height), (layout.scaled, wide)
                subtract_product(layout, (below, wide, c), left, right, (column, height), 1.0)
            for j in range(strip, c):
                earlier = values[base + j * height + c :]
                factor = earlier[0] * pivots[first + j]
                for r in range(below):
                    column[r] -= factor * earlier[r]
            pivot = pivots[first + c] = column[0]
            negatives -= pivot < 0.0
            if negatives < 0 or not 0.0 < abs(pivot) < np.inf:
                return False
            inverse = 1.0 / pivot
            for r in range(below):
                column[r] *= inverse
    for k in range(len(pivots)):
        pivots[k] = 1.0 / pivots[k]
    return negatives == 0


@routine
def forward(layout: Panels, values: Array, x: Array) -> None:
    """x = L⁻¹x."""
    part = layout.product
    for s in range(len(layout.first) - 1):
        _, width, height, base = _panel(layout, s)
        rows = layout.row[layout.row_start[s] :]
        for r in range(height):
            part[r] = x[rows[r]]
        for c in range(width):
            value, column = part[c], values[base + c * height :]
            for r in range(_u(c + 1), _u(height)):
                part[r] -= value * column[r]
        for r in range(height):
            x[rows[r]] = part[r]


@routine
def backward(layout: Panels, values: Array, pivots: Array, x: Array) -> None:
    """x = L⁻ᵀD⁻¹x, for `pivots` = D⁻¹."""
    part = layout.product
    for s in range(len(layout.first) - 2, -1, -1):
        first, width, height, base = _panel(layout, s)
        rows = layout.row[layout.row_start[s] :]
        for r in range(_u(width), _u(height)):
            part[r] = x[rows[r]]
        for c in range(width - 1, -1, -1):
            value, column = x[first + c] * pivots[first + c], values[base + c * height :]
            for r in range(_u(c + 1), _u(height)):
                value -= column[r] * part[r]
            x[first + c] = part[c] = value


@routine
def forward_rows(layout: Panels, values: Array, x: Array) -> None:
    """X = L⁻¹X, for an X of few columns."""
    rank, product = x.shape[1], layout.product
    for s in range(len(layout.first) - 1):
        first, width, height, base = _panel(layout, s)
        rows = layout.row[layout.row_start[s] :]
        direct = width if width > 1 and rank <= _WIDEST else height
        for c in range(width):
            for r in range(c + 1, direct):
                value, i = values[_u(base + c * height + r)], rows[r]
                for k in range(rank):
                    x[i, k] -= value * x[_u(first + c), k]
        if direct < height:
            left, right = (x[first], rank), (values[base + width :], height)
            shape = rank, height - width, width
            subtract_product(layout, shape, left, right, (product, rank), 0.0)
            for r in range(height - width):
                for k in range(rank):
                    x[rows[width + r], k] += product[_u(r * rank + k)]
