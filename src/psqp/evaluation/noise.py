"""What tables of values along a line tell about the functions: noise, kinks and true slopes."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from subsolvers.linalg.matrices import Array

_OFFSETS = np.arange(-4.0, 5.0)
# Spacings, relative to the sizes of the variables. The longer ones are for rounded functions,
# which look constant over the first.
SPACINGS = 1e-5, 1e-3, 3e-2
_LEAST_DISTINCT = 5  # of the nine values, for a table to resolve a function
_ORDER = 4  # of the differences from which the noise is taken (Moré and Wild, 2011)
# A smooth function passes for noise where the spacing is too long for it. Its curvature then keeps
# one sign, or is this many times the noise.
_CURVED = 5.0
# The spacing is then cut by this factor.
_FINER = 0.01
_EPSILON = float(np.finfo(float).eps)
_ABOVE_ROUNDING = 100.0  # the factor by which noise must pass the rounding error to count
_KINK_CONTRAST = 30.0  # of a kink's second differences over the others


class Table(NamedTuple):
    """What one line shows of each function, the objective first.

    Attributes:
        noise: The standard deviation of the noise, or 0 where there is only rounding or a kink.
        kinked, jumps: Whether the slope jumps, and whether the noise is one jump of the value.
        slopes, slope_errors: The derivative along the line's direction, and a bound on its error.
    """

    noise: Array
    kinked: NDArray[np.bool_]
    jumps: NDArray[np.bool_]
    slopes: Array
    slope_errors: Array


def tabulate(
    sample: Callable[[Array], Array],
    x: Array,
    direction: Array,
    box: tuple[Array, Array],
    rounding: Array,
) -> Table:
    """Evaluate nine points on a line through x, moved into the box, at one or more spacings.

    `direction` must fit into the box a quarter times, and `rounding` is each function's own.
    """
    count = len(rounding)
    kinked, jumps = np.zeros((2, count), bool)
    table = Table(np.zeros(count), kinked, jumps, np.zeros(count), np.full(count, np.inf))
    unresolved = np.ones(count, bool)

    def values_at(spacing: float) -> Array:
        reach = _OFFSETS[-1] * spacing * np.abs(direction)
        centre = np.minimum(np.maximum(x, box[0] + reach), box[1] - reach)
        points = np.clip(centre + spacing * _OFFSETS[:, None] * direction, *box)
        return np.array([sample(point) for point in points])

    def enter(values: Array, spacing: float, unnoticed: float, chosen: NDArray[np.bool_]) -> None:
        chosen &= np.isfinite(values).all(axis=0)
        values[~np.isfinite(values)] = 0.0
        for field, found in zip(table, _read(values, spacing, unnoticed, rounding), strict=True):
            field[chosen] = found[chosen]

    for unnoticed, spacing in pairwise((0.0, *SPACINGS)):
        if unresolved.any():
            values = values_at(spacing)
            enter(values, spacing, unnoticed, unresolved)
            unresolved &= ~_distinct(values)
    values, curved = values_at(SPACINGS[0]), np.ones(count, bool)
    for spacing in (_FINER * SPACINGS[0], _FINER**2 * SPACINGS[0]):
        second = np.diff(values, 2, axis=0)
        steady = np.abs(np.median(second, axis=0)) > _CURVED * table.noise
        curved &= (table.noise > 0.0) & (steady | (np.ptp(np.sign(second), axis=0) == 0))
        if curved.any():
            values = values_at(spacing)
            curved &= _distinct(values)
            enter(values, spacing, 0.0, curved)
    return table


def _distinct(values: Array) -> NDArray[np.bool_]:
    return np.asarray((np.diff(values, axis=0) != 0).sum(axis=0) >= _LEAST_DISTINCT)


def _read(values: Array, spacing: float, unnoticed: float, rounding: Array) -> Table:
    """Take the noise from the fourth differences, and a kink from the second ones.

    A function that did not notice a shorter spacing is rounded by at least what that should change.
    """
    values = values - values[len(values) // 2]
    level = np.sqrt(np.mean(np.diff(values, _ORDER, axis=0) ** 2, axis=0))
    level /= math.sqrt(math.comb(2 * _ORDER, _ORDER))
    slopes = _OFFSETS @ values / (spacing * _OFFSETS @ _OFFSETS)
    level = np.maximum(level, unnoticed * np.abs(slopes))
    rough = level > _ABOVE_ROUNDING * np.maximum(rounding, _EPSILON * np.abs(values).max(axis=0))
    # A kink adds to one or two second differences, with one sign. A jump adds both signs.
    second = np.diff(values, 2, axis=0)
    second -= (smooth := np.median(second, axis=0))
    ranked = np.take_along_axis(second, np.argsort(-np.abs(second), axis=0), axis=0)
    alone = np.abs(ranked[0]) > _KINK_CONTRAST * np.abs(ranked[2])
    one_sign = ranked[0] * ranked[1] > -(ranked[0] ** 2) / _KINK_CONTRAST
    kinked = rough & alone & one_sign & (np.abs(ranked[0]) > np.abs(smooth)) & (unnoticed == 0.0)
    # The centre may lie a whole reach away from x, over which the slope changes.
    drift = _OFFSETS[-1] * np.abs(np.diff(values, 2, axis=0)).max(axis=0)
    errors = (level + _ABOVE_ROUNDING * rounding + drift) / spacing
    return Table(np.where(rough & ~kinked, level, 0.0), kinked, alone & ~kinked, slopes, errors)
