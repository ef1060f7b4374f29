"""Linear dependence among limits, and the freedom that it leaves to their multipliers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import qr
from scipy.optimize import linprog

from subsolvers.linalg import lu
from subsolvers.linalg.matrices import Array, Csr, LowRank, Mask
from subsolvers.linalg.systems import WeightedSystem

# The relative error of a gradient that comes from differences, or from a point that is not exact.
_SLOPE_ERROR = 1e-6
# The least singular value of k independent rows may fall as 1/k², as a chain's does. The
# tolerance follows it from this many rows on, down to the rounding of a factor.
_FEW_ROWS, _FACTOR_ROUNDING = 100, 1e-12
# The least tolerance that a factor of rows·rowsᵀ resolves.
_SQUARED_TOLERANCE = 1e-6
_BALANCINGS, _FILTERINGS = 10, 4
# A random block needs this many more columns than a space has dimensions, to be sure to span it.
_SPARE_COLUMNS = 8
_MOST_ENTRIES = 20_000_000  # of such a block
# Multipliers that can grow to this many times the largest one have no limit.
_BOUNDLESS = 1e4
# A move of the multipliers that gains less than this share of its length follows only errors.
_LEAST_GAIN = 3e-5


def null_combinations(rows: Any, tolerance: float) -> Array | None:
    """Return orthonormal columns u with ‖uᵀ·rows‖ ≲ tolerance, or None if they are too many.

    With t for the tolerance, t²(rows·rowsᵀ + t²I)⁻¹ keeps those combinations and damps all others.
    It is applied to random vectors. For a large matrix a fast factor with a larger t goes first.
    Only if that keeps more than it should does one follow that does not square the condition.
    """
    (m, n), eye, system = rows.shape, scipy.sparse.eye_array, WeightedSystem()
    if not (m and n):
        return np.eye(m) if m * m <= _MOST_ENTRIES else None
    shift = max(tolerance, _SQUARED_TOLERANCE) ** 2
    if m + n > lu.HARMLESS:
        system.load(LowRank.of_diagonal(np.zeros(m)), Csr.of(rows.T), 1.0, 0.0)
        if system.factor(np.ones(n), shift):
            found = _kept(lambda block: shift * np.transpose([*map(system.solve, block.T)]), m, n)
            if found is not None and (np.linalg.norm(rows.T @ found, axis=0) <= tolerance).all():
                return found
    blocks = [[tolerance * eye(m), rows], [rows.T, -tolerance * eye(n)]]
    if (solve := lu.of_matrix(scipy.sparse.block_array(blocks))) is None:
        return None
    return _kept(lambda block: tolerance * solve(np.pad(block, [(0, n), (0, 0)]))[:m], m, n)


def _kept(damp: Callable[[Array], Array], m: int, n: int) -> Array | None:
    """Return a basis of the vectors that `damp` keeps, from ever wider random blocks."""
    width = max(m - n, 0) + 2 * _SPARE_COLUMNS
    while (m + n) * width <= max(_MOST_ENTRIES, (m + n) * 2 * _SPARE_COLUMNS):
        block = np.random.default_rng(0).standard_normal((m, width))
        for _ in range(_FILTERINGS):
            block = damp(block)
        vectors, values, _ = np.linalg.svd(block, full_matrices=False)
        if (kept := values > 0.5).sum() + _SPARE_COLUMNS <= width:
            return np.asarray(vectors[:, kept])
        width *= 2
    return None


def dependencies(rows: Any, sizes: Array) -> tuple[Array | None, Any, Array]:
    """Return combinations of the rows that vanish, the row that each one makes spare, and scales.

    The combinations are of the rows times those scales, in which all rows have the same length.
    Each holds its spare row once and no other spare row, so most of its entries are zero.
    """
    m, (scales, columns) = rows.shape[0], _balance(rows, sizes)
    tolerance = max(_SLOPE_ERROR / max(1.0, m / _FEW_ROWS) ** 2, _FACTOR_ROUNDING)
    basis = null_combinations((rows * scales[:, None] * columns).tocsr(), tolerance)
    if basis is None or not basis.size:
        return basis, np.empty(0, int), scales
    spare = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    basis = np.linalg.solve(basis[spare].T, basis.T).T
    return np.where(np.abs(basis) > _SLOPE_ERROR, basis, 0.0), spare, scales


class Multipliers:
    """All multipliers that satisfy the KKT conditions at a point. An index counts x and then c.

    Attributes:
        open: The limits whose multiplier is not unique, as they are dependent.
        known: False if the dependent limits were too many to find. All are then `open`.
    """

    def __init__(self, J: Any, sizes: Array, w: Array, lower: Mask, upper: Mask) -> None:
        """`w` is one choice. `lower` and `upper` mark the limits that hold, both for equations."""
        n, holds = len(sizes), lower | upper
        rows = without_vanishing(J[holds[n:]], sizes)
        basis, spare, scales = dependencies(rows[:, ~holds[:n]], sizes[~holds[:n]])
        self._w, self.known, self.open = w, basis is not None, holds
        if basis is None:
            return
        basis = scipy.sparse.csr_array(basis * scales[:, None])
        # The bounds' multipliers take up what the rows' leave.
        left, terms = (rows.T @ basis)[holds[:n]], (abs(rows.T) @ abs(basis))[holds[:n]]
        moves = scipy.sparse.vstack([-left * (abs(left) > _SLOPE_ERROR * terms), basis], "csr")
        spare_sizes = (abs(rows) @ sizes * scales)[spare]
        moves = (moves * _balance(moves, 1 / np.where(spare_sizes, spare_sizes, 1.0))[1]).tocsr()
        lengths = np.sqrt(moves.power(2).sum(axis=1))
        self.open = np.zeros(len(w), bool)
        self.open[holds] = lengths > 0.0
        self._moves = moves[lengths > 0.0]
        self._signs = (1.0 * upper - lower)[self.open]
        self._lengths = lengths[lengths > 0.0]

    def is_indifferent(self, rates: Array, errors: Array) -> bool:
        """Tell whether wᵀ·rates is the same for all multipliers, to these errors of the rates."""
        if not self.known:
            return False
        rates, errors = rates[self.open], errors[self.open]
        allowed = (errors + _SLOPE_ERROR * np.abs(rates)) @ abs(self._moves)
        return bool((np.abs(rates @ self._moves) <= allowed).all())

    def highest(self, rates: Array, within: float = _BOUNDLESS) -> tuple[Array, bool]:
        """Return the multipliers that maximise wᵀ·rates, and whether that has a maximum.

        It is the rate at which f changes if the values leave their limits at these rates.
        Without a maximum, they cannot be brought back. The multipliers move by at
        most `within` times the largest one, and are NaN if the search fails.
        """
        w, at = self._w.copy(), self.open
        if not self.known:
            return np.where(at, np.nan, w), True
        if not (costs := rates[at] @ self._moves).any():
            return w, True
        room = np.abs(w[at]) / self._lengths
        unit = float(np.median(room[room > 0.0])) if room.any() else 1.0
        box = within * max(room.max() / unit, 1.0)
        costs, falls = costs / np.abs(costs).max(), self._moves * -self._signs[:, None]
        found = linprog(  # The unknowns are the positive and the negative parts of the move.
            np.append(-costs, costs) + _LEAST_GAIN,
            scipy.sparse.hstack([falls, -falls]) / self._lengths[:, None],
            np.maximum(self._signs * w[at], 0.0) / self._lengths / unit,
            bounds=(0.0, box),
            method="highs-ds",
        )
        if not found.success:
            return np.where(at, np.nan, w), True
        move = unit * np.subtract(*found.x.reshape(2, -1))
        moved, terms = w[at] + self._moves @ move, np.abs(w[at]) + abs(self._moves) @ np.abs(move)
        w[at] = np.where(np.abs(moved) > _SLOPE_ERROR * terms, moved, 0.0)
        return w, bool(np.abs(found.upper.marginals).max() <= _LEAST_GAIN)


def _balance(matrix: Any, columns: Array) -> tuple[Array, Array]:
    """Return factors on the rows and the columns that even out their lengths, from a guess."""
    squares = matrix.power(2)
    for _ in range(_BALANCINGS):
        norms = np.sqrt(squares @ columns**2)
        rows = 1 / np.where(norms > 0.0, norms, 1.0)
        norms = columns * np.sqrt(rows**2 @ squares)
        columns = columns / np.where(norms > 0.0, norms, 1.0)
    return rows, columns


def without_vanishing(rows: Any, sizes: Array) -> Any:
    """Drop the entries that are errors of zero both in the user's units and in the sizes.

    A row that touches another limit has such entries, which balancing would blow up.
    """
    entries = rows.tocoo(copy=True)
    counts = np.zeros(entries.nnz, bool)
    for units in (np.ones(len(sizes)), sizes):
        terms = np.abs(entries.data) * units[entries.col]
        counts |= terms > _SLOPE_ERROR * np.bincount(entries.row, terms)[entries.row]
    entries.data[~counts] = 0.0
    return entries.tocsr()
