"""The shortest solution of Ax = b, for Newton's method on equations.

Two factors can give it. LDLᵀ of [I Aᵀ; A −δI] is fast and its cost is known beforehand, but it
squares the condition of A. LU with pivoting does not, but it can fill in where rows and columns are
long. So a large system tries LDLᵀ first, and takes an affordable LU if refinement fails.
"""

import math
from typing import Any

import numpy as np

from subsolvers.compiled import direct, kernel
from subsolvers.linalg import lu
from subsolvers.linalg.matrices import Array, Csr, Indices, LowRank, Mask
from subsolvers.linalg.packed import largest
from subsolvers.linalg.systems import WeightedSystem

# δ. Refinement removes its effect on the singular values above its root. Beside it, rounding leaves
# the length of x right to about three digits.
_REGULARISATION = 1e-13
# A solution is accurate once its residual is this share of b, or A sees only this share of it.
_ACCURATE = 1e-11
# Refinement goes on while each step leaves less than this share of the residual.
_CONTRACTION = 0.1
# LU may take this many times the flops of LDLᵀ, or so many for each entry of A.
_LU_FACTOR, _LU_FLOPS = 30.0, 1e4
# For LU, the identity in [I Aᵀ; A 0] has this weight, so that the pivots come from A.
_IDENTITY = 1e-4


class ShortestSolution:
    """Finds the x with the least ‖x/weights‖ and Ax = b, on the rows and columns that are marked.

    With more rows than columns, it finds the least ‖Ax − b‖ instead. With `damping`, singular
    values below about that are passed over.
    """

    def __init__(
        self, rows: Mask, columns: Mask, system: WeightedSystem, damping: float = 0.0
    ) -> None:
        self._rows, self._columns, self._system, self._damping = rows, columns, system, damping
        self._pivoted = _Pivoted(rows, columns, damping)
        self._pivots = self._pivoted.order <= lu.DENSE
        self._may_pivot = not damping

    def factor(self, matrix: Csr, row_scales: Array, weights: Array) -> bool:
        """The scaled rows should have entries near 1. Returns False if no factor is to be had."""
        self._given = matrix, row_scales, weights
        if self._pivots:
            return self._pivoted.factor(*self._given)
        identity = LowRank.of_diagonal(np.ones(len(weights)))
        if not self._system.foresee(identity, matrix).allows(self._system.deadline):
            return False
        self._scaled = matrix.with_data(np.empty(len(matrix.data)))
        _scale(matrix, row_scales * self._rows, weights * self._columns, self._scaled.data)
        self._system.load(identity, self._scaled, 1.0, 0.0)
        factored = self._system.factor(self._rows / max(self._damping**2, _REGULARISATION), 0.0)
        return factored or (self._turns_to_pivots() and self._pivoted.factor(*self._given))

    def solve(self, b: Array) -> Array:
        """Return x, which is zero if the rows turn out to be dependent."""
        if self._pivots:
            return self._pivoted.solve(b)
        _, row_scales, weights = self._given
        x, accurate = self._refined(np.where(self._rows, b, 0.0) * row_scales)
        if accurate or not self._turns_to_pivots():
            return x * weights * self._columns
        return self.solve(b) if self._pivoted.factor(*self._given) else np.zeros(len(x))

    def _refined(self, b: Array) -> tuple[Array, bool]:
        """Solve by LDLᵀ, and again for the residual. Tell whether that has become accurate."""
        A, zeros = self._scaled, np.zeros(self._scaled.columns)
        x, residual, size, last = zeros, b, largest(b), math.inf
        while size < _CONTRACTION * last:
            x = x + self._system.solve_with_rows(zeros, residual)[0]
            residual = b - A.matvec(x)
            size, last = largest(residual), size
            if self._damping or size <= _ACCURATE * largest(b):
                return x, True
        # Where the rows contradict each other, the residual stays and is orthogonal to A.
        x = x + self._system.solve_with_rows(zeros, residual)[0]
        return x, largest(A.rmatvec(b - A.matvec(x))) <= _ACCURATE * size

    def _turns_to_pivots(self) -> bool:
        """Use LU from now on, if it is affordable. That is asked only once."""
        if self._may_pivot:
            budget = max(_LU_FACTOR * self._system.cost, _LU_FLOPS * len(self._scaled.data))
            cost = lu.forecast(*self._pivoted.triplets(*self._given)[1:], budget)
            self._pivots = cost.flops <= budget and cost.allows(self._system.deadline)
        self._may_pivot = False
        return self._pivots


class _Pivoted:
    """Finds the shortest solution by LU: of a square A itself, and otherwise of [I Aᵀ; A 0]."""

    def __init__(self, rows: Mask, columns: Mask, damping: float) -> None:
        # The other block of the diagonal, which admits dependent rows or columns.
        self._corner = max(damping**2 / _IDENTITY, lu.NEGLIGIBLE)
        self._m, self._n = int(np.count_nonzero(rows)), int(np.count_nonzero(columns))
        first = 0 if self._m == self._n and not damping else self._n
        self.order = first + self._m
        self._row_places, self._column_places = _places(rows, first), _places(columns, 0)

    def triplets(
        self, matrix: Csr, row_scales: Array, weights: Array
    ) -> tuple[Array, Indices, Indices, int]:
        size, order = 2 * len(matrix.data) + self.order, self.order
        entries, i, j = np.empty(size), np.empty(size, np.int32), np.empty(size, np.int32)
        places = self._row_places, self._column_places
        if augmented := order > self._m:
            corners = (_IDENTITY, self._corner)[:: 1 if self._m <= self._n else -1]
            entries[: self._n], entries[self._n : order] = corners[0], -corners[1]
        count = _list_entries(
            matrix, row_scales, weights, *places, augmented * order, entries, i, j
        )
        return entries[:count], i[:count], j[:count], order

    def factor(self, matrix: Csr, row_scales: Array, weights: Array) -> bool:
        self._row_scales, self._weights = row_scales, weights
        self._solve = lu.factor(*self.triplets(matrix, row_scales, weights), self.order == self._m)
        return self._solve is not None

    def solve(self, b: Array) -> Array:
        assert self._solve is not None
        right, x = np.zeros(self.order), np.zeros(len(self._weights))
        _scatter(b, self._row_scales, self._row_places, right)
        _gather(self._solve(right), self._weights, self._column_places, x)
        return x


@direct
def _scale(matrix: Csr, rows: Array, columns: Array, data: Array) -> None:
    for i in range(len(rows)):
        for entry in range(np.uint32(matrix.indptr[i]), np.uint32(matrix.indptr[i + 1])):
            data[entry] = matrix.data[entry] * rows[i] * columns[np.uint32(matrix.indices[entry])]


def _places(marked: Any, first: int) -> Indices:
    """Number the marked entries from `first` on, and give the others −1."""
    places = np.empty(len(marked), np.int32)
    _number(marked, first, places)
    return places


@kernel
def _number(marked: Any, first: int, places: Indices) -> None:
    for k in range(len(marked)):
        places[k], first = first if marked[k] else -1, first + marked[k]


@direct
def _list_entries(
    matrix: Csr,
    row_scales: Array,
    weights: Array,
    row_places: Indices,
    column_places: Indices,
    diagonal: int,
    entries: Array,
    i: Indices,
    j: Indices,
) -> int:
    """Fill the triplets (entries, i, j) after those of the `diagonal`, and count them."""
    count = diagonal
    for k in range(diagonal):
        i[k] = j[k] = k
    for row in range(len(row_places)):
        for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
            column = matrix.indices[entry]
            here, there = row_places[row], column_places[column]
            value = matrix.data[entry] * row_scales[row] * weights[column]
            if here >= 0 and there >= 0 and value != 0.0:
                entries[count], i[count], j[count], count = value, here, there, count + 1
                if diagonal:
                    entries[count], i[count], j[count], count = value, there, here, count + 1
    return count


@kernel
def _scatter(values: Array, scales: Array, places: Indices, out: Array) -> None:
    for k in range(len(places)):
        if places[k] >= 0:
            out[places[k]] = scales[k] * values[k]


@kernel
def _gather(values: Array, scales: Array, places: Indices, out: Array) -> None:
    for k in range(len(places)):
        if places[k] >= 0:
            out[k] = scales[k] * values[places[k]]
