"""Sparse LDLᵀ of [H Aᵀ; A −W⁻¹] on a fixed pattern, with the low rank of H by Woodbury.

The numeric part is ours rather than qdldl's because the Newton loops call it from compiled code,
need the signs of the pivots, and skip the rows of weight zero.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.ordering import Structure
from subsolvers.linalg.packed import Model

# Nothing is pivoted, so a variable without curvature could give a zero pivot. It gets this share
# of its diagonal in AᵀWA, which is the rounding error of forming that product anyway.
_PIVOT_FLOOR = 4e-16
_BLOCK = 512  # rows of the low-rank border that stay in cache for one product


class SparseFactor(NamedTuple):
    """K = LDLᵀ + USUᵀ, kept as L, D⁻¹, Z = L⁻¹U and (S⁻¹ + ZᵀD⁻¹Z)⁻¹."""

    structure: Structure
    values: Array
    inverse_pivots: Array
    border: Array  # Z, shape (n + m, r)
    middle: Array  # shape (r, r)
    work: Array
    block: Array

    @classmethod
    def of(cls, structure: Structure, rank: int) -> "SparseFactor":
        size = len(structure.position)
        values, border = np.empty(len(structure.row)), np.empty((size, rank))
        return cls(
            structure,
            values,
            np.empty(size),
            border,
            np.empty((rank, rank)),
            np.empty(size),
            np.empty((_BLOCK + 1, rank)),
        )


@routine
def _assemble(factor: SparseFactor, model: Model, weights: Array) -> None:
    """Put the matrix into the storage of L, and its diagonal into that of the pivots."""
    values, pivots, position = factor.values, factor.inverse_pivots, factor.structure.position
    rows, entries = model.jacobian, model.entries
    n, m = rows.columns, len(rows.indptr) - 1
    diagonal = factor.work
    for entry in range(len(values)):
        values[entry] = 0.0
    for j in range(n):
        diagonal[j] = weights[m + j] + model.shift
    for j in range(len(model.diagonal)):
        diagonal[j] += model.scale * model.diagonal[j]
    place = factor.structure.hessian_place
    for j in range(len(entries.indptr) - 1):
        for entry in range(np.uint32(entries.indptr[j]), np.uint32(entries.indptr[j + 1])):
            if entries.indices[entry] < j:
                values[place[entry]] = model.scale * entries.data[entry]
            elif entries.indices[entry] == j:
                diagonal[j] += model.scale * entries.data[entry]
    place = factor.structure.jacobian_place
    for i in range(m):
        pivots[position[n + i]] = -1.0 / weights[i] if weights[i] > 0.0 else -1.0
        if weights[i] > 0.0:
            floor = _PIVOT_FLOOR * weights[i]
            for entry in range(np.uint32(rows.indptr[i]), np.uint32(rows.indptr[i + 1])):
                values[place[entry]] = rows.data[entry]
                diagonal[np.uint32(rows.indices[entry])] += floor * rows.data[entry] ** 2
    for j in range(n):
        pivots[position[j]] = diagonal[j]


@routine
def _eliminate(factor: SparseFactor, negatives: int) -> bool:
    """Compute L row by row; False unless exactly `negatives` pivots are negative."""
    _, column_start, row, row_start, column, place, _, _ = factor.structure
    values, pivots, work = factor.values, factor.inverse_pivots, factor.work
    for k in range(len(pivots)):
        pivot = pivots[k]
        for entry in range(row_start[k], row_start[k + 1]):
            work[column[entry]] = values[place[entry]]
        for entry in range(row_start[k], row_start[k + 1]):
            j = column[entry]
            value = work[j]
            if value != 0.0:
                for above in range(column_start[j], place[entry]):
                    work[row[above]] -= values[above] * value
            values[place[entry]] = value * pivots[j]
            pivot -= value * value * pivots[j]
        negatives -= pivot < 0.0
        if negatives < 0 or not 0.0 < abs(pivot) < np.inf:
            return False
        pivots[k] = 1.0 / pivot
    return negatives == 0


@kernel
def _invert(matrix: Array) -> bool:
    """Invert a small matrix in place, by Gauss-Jordan with row pivoting."""
    size = len(matrix)
    swaps = np.empty(size, np.int64)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        swaps[k] = best
        for j in range(size):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        if not 0.0 < abs(matrix[k, k]) < np.inf:
            return False
        inverse, matrix[k, k] = 1.0 / matrix[k, k], 1.0
        for j in range(size):
            matrix[k, j] *= inverse
        for i in range(size):
            if i != k:
                weight, matrix[i, k] = matrix[i, k], 0.0
                for j in range(size):
                    matrix[i, j] -= weight * matrix[k, j]
    for k in range(size - 1, -1, -1):
        for i in range(size):
            matrix[i, k], matrix[i, swaps[k]] = matrix[i, swaps[k]], matrix[i, k]
    return True


@kernel
def _add_product(total: Array, left: Array, right: Array) -> None:
    product = np.dot(left.T, right)
    for a in range(len(total)):
        for c in range(len(total)):
            total[a, c] += product[a, c]


@kernel
def _correct(work: Array, inverse_pivots: Array, border: Array, middle: Array) -> None:
    correction = np.dot(border, np.dot(middle, np.dot(border.T, work)))
    for k in range(len(work)):
        work[k] -= inverse_pivots[k] * correction[k]


@routine
def _add_low_rank(factor: SparseFactor, model: Model) -> bool:
    position, _, _, row_start, column, place, _, _ = factor.structure
    border, middle, values, factors = factor.border, factor.middle, factor.values, model.factors
    (size, rank), n, root = border.shape, model.jacobian.columns, np.sqrt(model.scale)
    for node in range(size):
        for c in range(rank):
            border[position[node], c] = root * factors[c, node] if node < n else 0.0
    for a in range(rank):
        for c in range(rank):
            middle[a, c] = model.signs[a] if a == c else 0.0
    scaled, row = factor.block, factor.block[_BLOCK]
    for first in range(0, size, _BLOCK):
        last = min(first + _BLOCK, size)
        for k in range(first, last):
            for c in range(rank):
                row[c] = border[k, c]
            for entry in range(row_start[k], row_start[k + 1]):
                j, value = column[entry], values[place[entry]]
                if value != 0.0:
                    for c in range(rank):
                        row[c] -= value * border[j, c]
            for c in range(rank):
                border[k, c] = row[c]
                scaled[k - first, c] = row[c] * factor.inverse_pivots[k]
        _add_product(middle, border[first:last], scaled[: last - first])
    return _invert(middle)


@routine
def factorize(factor: SparseFactor, model: Model, weights: Array) -> bool:
    """Factor the matrix; False if H + AᵀWA + diag is not positive definite."""
    _assemble(factor, model, weights)
    if not _eliminate(factor, len(model.jacobian.indptr) - 1):
        return False
    return len(model.signs) == 0 or _add_low_rank(factor, model)


@routine
def solve(factor: SparseFactor, model: Model, weights: Array, x: Array, v: Array) -> None:
    """Overwrite (x, v) = (r, s) with the solution of (H + diag)x + Aᵀv = r, v = W(Ax − s)."""
    position, column_start, row, _, _, _, _, _ = factor.structure
    values, pivots, work, n = factor.values, factor.inverse_pivots, factor.work, len(x)
    for j in range(n):
        work[position[j]] = x[j]
    for i in range(len(v)):
        work[position[n + i]] = v[i] if weights[i] > 0.0 else 0.0
    for k in range(len(work)):
        value = work[k]
        for entry in range(column_start[k], column_start[k + 1]):
            work[row[entry]] -= values[entry] * value
        work[k] = value * pivots[k]
    if len(model.signs):
        _correct(work, pivots, factor.border, factor.middle)
    for k in range(len(work) - 1, -1, -1):
        value = work[k]
        for entry in range(column_start[k], column_start[k + 1]):
            value -= values[entry] * work[row[entry]]
        work[k] = value
    for j in range(n):
        x[j] = work[position[j]]
    for i in range(len(v)):
        v[i] = work[position[n + i]]
