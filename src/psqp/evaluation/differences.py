"""Jacobians by finite differences, from points that never leave the box."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeWarning

from psqp.evaluation.colouring import colour_columns
from subsolvers.linalg.matrices import Array, Csr

Mask = NDArray[np.bool_]
Sampled = Callable[[NDArray[Any]], NDArray[Any]]

SCHEMES = ("2-point", "3-point", "cs")

# Past these sizes one derivative costs more than a whole solve should, in time or in memory.
MAX_EVALUATIONS = 10_000
MAX_DENSE_ENTRIES = 25_000_000

# The complex step subtracts nothing, so it can be far below rounding.
_COMPLEX_STEP = 1e-20


class NotComplex(Exception):
    """The function named by the message dropped the imaginary part of its argument."""


class DenseColumns:
    """Moves one variable at a time. Entries are laid out as the transposed Jacobian, (n, m)."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._rows = shape[0]

    def of_columns(self, vector: NDArray[Any]) -> NDArray[Any]:
        return vector[:, None]

    def columns_of(self, entries: Mask) -> Mask:
        return np.asarray(entries.any(axis=1))

    def changes(self, function: Sampled, x: Array, base: Array, target: Any) -> NDArray[Any]:
        """Return each entry's change as its variable goes from x to `target`."""
        values = np.empty((len(x), self._rows), target.dtype)
        values[:] = base
        start = x.astype(target.dtype, copy=False)
        for column in (target != x).nonzero()[0].tolist():
            point = start.copy()
            point[column] = target[column]
            values[column] = function(point)
        return _difference(values, base)

    def matrix(self, entries: Array) -> Array:
        return entries.T


class ColouredColumns:
    """Moves all variables of one colour at a time. Entries are laid out as the pattern's."""

    def __init__(self, pattern: Csr) -> None:
        self._pattern = pattern
        self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        colours = colour_columns(pattern)
        count = int(colours.max()) + 1
        self._groups = list(
            zip(_members(colours, count), _members(colours[pattern.indices], count), strict=True)
        )

    def of_columns(self, vector: NDArray[Any]) -> NDArray[Any]:
        return vector[self._pattern.indices]

    def columns_of(self, entries: Mask) -> Mask:
        return np.bincount(self._pattern.indices[entries], minlength=self._pattern.columns) > 0

    def changes(self, function: Sampled, x: Array, base: Array, target: Any) -> NDArray[Any]:
        """Return each entry's change as its variable goes from x to `target`."""
        start = base[self._rows]
        values = start.astype(target.dtype)
        for columns, entries in self._groups:
            if (target[columns] != x[columns]).any():
                point = x.astype(target.dtype)
                point[columns] = target[columns]
                values[entries] = function(point)[self._rows[entries]]
        return _difference(values, start)

    def matrix(self, entries: Array) -> Csr:
        return self._pattern.with_data(entries)


class Differences:
    """The Jacobian of one vector function by one scheme.

    A variable's step is `step`·max(|x|, min(1, width of its box)). It turns round at a bound or at
    a value that is not finite, and shrinks where neither side has room. A fixed variable gets a
    zero column, except from the complex step.
    """

    def __init__(
        self,
        function: Sampled,
        columns: DenseColumns | ColouredColumns,
        box: tuple[Array, Array],
        scheme: str,
        step: Any,
        precision: float,
    ) -> None:
        """`precision` is the rounding error of the values, which sets the step if that is None."""
        self._function, self._columns, self._scheme = function, columns, scheme
        self._precision = precision
        self._lower, self._upper = box
        self._least_scale = np.minimum(1.0, self._upper - self._lower)
        if step is None:  # These balance truncation against rounding.
            balanced = {"2-point": precision ** (1 / 2), "3-point": precision ** (1 / 3)}
            step = balanced.get(scheme, _COMPLEX_STEP)
        self._step = step

    def refine(self) -> bool:
        """Go from forward to central differences. Return False if there is nothing to refine."""
        if self._scheme != "2-point":
            return False
        self._scheme, self._step = "3-point", self._step ** (2 / 3)
        return True

    def __call__(self, x: Array, base: Array) -> Array | Csr:
        """Return the Jacobian at x, where the function has the values `base`."""
        if self._scheme == "cs":
            try:
                return self._columns.matrix(self._complex(x, base))
            except NotComplex as error:  # Its slopes would be zero, and any point a solution.
                message = f'{error} is real for complex x, so "3-point" replaces "cs"'
                warnings.warn(message, OptimizeWarning, stacklevel=1)
                self._scheme, self._step = "3-point", self._precision ** (1 / 3)
        step = self._step * np.maximum(np.abs(x), self._least_scale)
        step = np.maximum(step, 4 * np.spacing(np.abs(x)))  # or x + step could round to x
        scheme = self._forward if self._scheme == "2-point" else self._central
        return self._columns.matrix(scheme(x, base, step))

    def _complex(self, x: Array, base: Array) -> Array:
        step = self._step * np.maximum(np.abs(x), 1.0)
        changes = self._columns.changes(self._function, x, base, x + 1j * step)
        return changes.imag / self._columns.of_columns(step)

    def _forward(self, x: Array, base: Array, step: Array) -> Array:
        offset = self._one_sided(x, step, reach=2)
        slopes, _ = self._slopes(x, base, offset)
        failed = ~np.isfinite(slopes)
        if failed.any():
            opposite, moved = self._slopes(x, base, -offset * self._columns.columns_of(failed))
            slopes = np.where(failed & (moved != 0), opposite, slopes)
        return slopes

    def _central(self, x: Array, base: Array, step: Array) -> Array:
        centred = np.minimum(x - self._lower, self._upper - x) >= step
        near = np.where(centred, step, self._one_sided(x, step, reach=3))
        offsets = near, np.where(centred, -near, 2 * near)
        sides = [self._slopes(x, base, offset) for offset in offsets]
        slopes = _extrapolate(*sides[0], *sides[1])
        for offset, side in zip(offsets, sides, strict=True):
            failed = ~np.isfinite(slopes) & np.isfinite(side[0])
            if failed.any():  # Only this side is defined, so take a second point on it.
                closer = self._slopes(x, base, offset / 3 * self._columns.columns_of(failed))
                slopes = np.where(failed, _extrapolate(*side, *closer), slopes)
        return slopes

    def _one_sided(self, x: Array, step: Array, reach: int) -> Array:
        """Return signed steps of which `reach` fit into the box, upwards where possible."""
        above, below = (self._upper - x) / reach, (x - self._lower) / reach
        above, below = np.minimum(step, above), np.minimum(step, below)
        return np.where(above >= below, above, -below)

    def _slopes(self, x: Array, base: Array, offset: Array) -> tuple[Array, Array]:
        """Return each entry's secant slope, and the offset that rounding and the box left."""
        target = np.minimum(np.maximum(x + offset, self._lower), self._upper)
        changes = self._columns.changes(self._function, x, base, target)
        moved = self._columns.of_columns(target - x)
        with np.errstate(all="ignore"):
            return np.where(moved != 0, changes / moved, 0.0), moved


def _extrapolate(slope_a: Array, a: Array, slope_b: Array, b: Array) -> Array:
    """Return the slope at 0 of the parabola whose secants to a and b have these slopes."""
    with np.errstate(all="ignore"):
        distinct = (a != b) & (a != 0) & (b != 0)  # False in a box of a few ulps
        lone = np.where(a != 0, slope_a, slope_b)
        return np.where(distinct, (b * slope_a - a * slope_b) / (b - a), lone)


def _difference(values: NDArray[Any], base: Array) -> NDArray[Any]:
    with np.errstate(all="ignore"):
        values -= base
    return values


def _members(labels: NDArray[np.int32], count: int) -> list[NDArray[np.intp]]:
    """Return the indices that carry each of the labels 0 to count − 1."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count)))[1:]
