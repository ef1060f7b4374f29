"""Sparse LDLᵀ of [H Aᵀ; A −W⁻¹] on a fixed pattern, with the low rank of H by Woodbury.

The factor is `simplicial` or `supernodal`. Both are ours, because the Newton loops call them from
compiled code and need the signs of the pivots.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.compiled import compiled_as, routine
from subsolvers.linalg import simplicial, supernodal
from subsolvers.linalg.matrices import Array, Csr
from subsolvers.linalg.ordering import Elimination, Places
from subsolvers.linalg.packed import Model, dot

# Nothing is pivoted, so a variable without curvature could give a zero pivot. It gets this share
# of its diagonal in AᵀWA, which is the rounding error of forming that product anyway.
_PIVOT_FLOOR = 4e-16
_BLOCK = 512  # rows of the low-rank border that stay in cache for one product


class Structure(NamedTuple):
    """Where the entries of L go. One of the two layouts is empty, so that kernels see one type."""

    position: Places  # of each variable, then of each row, in the elimination order
    jacobian_place: Places  # of each entry of A among the values of L
    hessian_place: Places  # likewise for the entries of H below the diagonal
    columns: simplicial.Columns
    panels: supernodal.Panels

    @classmethod
    def of(
        cls, elimination: Elimination, hessian: Csr, jacobian: Csr, blocked: bool
    ) -> "Structure":
        count = len(jacobian.indices)
        places = np.zeros(count + len(hessian.indices), np.uint32)
        columns = simplicial.NO_COLUMNS if blocked else simplicial.lay_out(elimination, places)
        panels = supernodal.lay_out(elimination, places) if blocked else supernodal.NO_PANELS
        return cls(elimination.position, places[:count], places[count:], columns, panels)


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
    def of(cls, structure: Structure) -> "SparseFactor":
        size, panels = len(structure.position), structure.panels
        values = np.empty(panels.value_start[-1] if len(panels.row) else len(structure.columns.row))
        none, structure = np.empty((0, 0)), structure._replace(panels=panels.with_own_work())
        return cls(structure, values, np.empty(size), none, none, np.empty(size), none)

    def with_rank(self, rank: int) -> "SparseFactor":
        return self._replace(
            border=np.empty((len(self.work), rank)),
            middle=np.empty((rank, rank)),
            block=np.empty((_BLOCK + 1, rank)),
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
def _invert(matrix: Array, swaps: Array) -> bool:
    """Invert a small matrix in place, by Gauss-Jordan with row pivoting."""
    size = len(matrix)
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
        best = int(swaps[k])
        for i in range(size):
            matrix[i, k], matrix[i, best] = matrix[i, best], matrix[i, k]
    return True


def _subtract_by_address(
    panels: supernodal.Panels, total: Array, left: Array, right: Array
) -> None:
    rank = len(total)
    shape = rank, rank, len(left)
    supernodal.subtract_product(
        panels, shape, (right[0], rank), (left[0], rank), (total[0], rank), 1.0
    )


@compiled_as(_subtract_by_address)
def _subtract_product(panels: supernodal.Panels, total: Array, left: Array, right: Array) -> None:
    total -= left.T @ right


@routine
def _correct(
    work: Array, inverse_pivots: Array, border: Array, middle: Array, block: Array
) -> None:
    """work −= Z(S⁻¹ + ZᵀD⁻¹Z)⁻¹ZᵀD⁻¹·work."""
    sums, weights = block[0], block[1]
    for c in range(len(sums)):
        sums[c] = 0.0
    for k in range(len(work)):
        scaled = inverse_pivots[k] * work[k]
        for c in range(len(sums)):
            sums[c] += scaled * border[k, c]
    for c in range(len(sums)):
        weights[c] = dot(middle[c], sums)
    for k in range(len(work)):
        work[k] -= dot(border[k], weights)


@routine
def _add_low_rank(factor: SparseFactor, model: Model) -> bool:
    position, _, _, columns, panels = factor.structure
    border, middle, values, factors = factor.border, factor.middle, factor.values, model.factors
    (size, rank), n, root = border.shape, model.jacobian.columns, np.sqrt(model.scale)
    for node in range(size):
        for c in range(rank):
            border[position[node], c] = root * factors[c, node] if node < n else 0.0
    for a in range(rank):
        for c in range(rank):
            middle[a, c] = model.signs[a] if a == c else 0.0
    if len(panels.row):
        supernodal.forward_rows(panels, values, border)
    scaled = factor.block
    for first in range(0, size, _BLOCK):
        last = min(first + _BLOCK, size)
        if not len(panels.row):
            simplicial.forward_rows(columns, values, border, first, last, scaled[_BLOCK])
        for k in range(first, last):
            for c in range(rank):
                scaled[k - first, c] = -border[k, c] * factor.inverse_pivots[k]
        _subtract_product(panels, middle, border[first:last], scaled[: last - first])
    return _invert(middle, scaled[_BLOCK])


@routine
def factorize(factor: SparseFactor, model: Model, weights: Array) -> bool:
    """Factor the matrix; False if H + AᵀWA + diag is not positive definite."""
    _assemble(factor, model, weights)
    columns, panels = factor.structure.columns, factor.structure.panels
    values, pivots, m = factor.values, factor.inverse_pivots, len(model.jacobian.indptr) - 1
    if len(panels.row):
        definite = supernodal.eliminate(panels, values, pivots, m)
    else:
        definite = simplicial.eliminate(columns, values, pivots, factor.work, m)
    return definite and (len(model.signs) == 0 or _add_low_rank(factor, model))


@routine
def solve(factor: SparseFactor, model: Model, weights: Array, x: Array, v: Array) -> None:
    """Overwrite (x, v) = (r, s) with the solution of (H + diag)x + Aᵀv = r, v = W(Ax − s)."""
    position, _, _, columns, panels = factor.structure
    values, pivots, work, n = factor.values, factor.inverse_pivots, factor.work, len(x)
    for j in range(n):
        work[position[j]] = x[j]
    for i in range(len(v)):
        work[position[n + i]] = v[i] if weights[i] > 0.0 else 0.0
    if len(panels.row):
        supernodal.forward(panels, values, work)
    else:
        simplicial.forward(columns, values, work)
    if len(model.signs):
        _correct(work, pivots, factor.border, factor.middle, factor.block)
    if len(panels.row):
        supernodal.backward(panels, values, pivots, work)
    else:
        simplicial.backward(columns, values, pivots, work)
    for j in range(n):
        x[j] = work[position[j]]
    for i in range(len(v)):
        v[i] = work[position[n + i]]
