"""Jacobians by finite differences, from points that never leave the box."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from psqp.evaluation.columns import ColouredColumns, DenseColumns
from psqp.evaluation.sampler import Sampler
from subsolvers.linalg.matrices import Array, Csr, Mask

SCHEMES = ("2-point", "3-point", "cs")

# Past these sizes one derivative costs more than a whole solve should, in time or in memory.
MAX_EVALUATIONS = 10_000
MAX_DENSE_ENTRIES = 25_000_000

# The complex step subtracts nothing, so it can be far below rounding.
_COMPLEX_STEP = 1e-20
# A step is too short if no function changes by this many times its noise, or its rounding error.
# It is too long if the second differences pass the square of that.
_ABOVE_NOISE, _ABOVE_ROUNDING = 100.0, 1e5
_STRONG, _CURVATURE_ONLY = 1e-4, 1e-3  # a change over its terms; a slope over step·curvature
_LONGEST_STEP = 0.1  # of the variable's size
_MOST_GROWTH, _RETRIES = 1e3, 6  # of a step in one retry, and their number
_NO_NOISE = 1e-300
# Functions such as log and sqrt vary on the scale of the distance to a bound. A step keeps within
# this share of that distance, but is cut by no more than the second factor.
_NEAR_BOUND, _DEEPEST_CUT = 0.03, 1e-4


class NotComplex(Exception):
    """The function named by the message dropped the imaginary part of its argument."""


class Differences:
    """The Jacobian of one vector function by one scheme.

    A variable's step is `step` times its size: |x|, but no less than a floor. It turns round at a
    bound or at a value that is not finite, and shrinks where neither side has room. Unless the user
    has chosen it, it is then fitted to how much the functions respond. A fixed variable gets a zero
    column, except from the complex step.
    """

    def __init__(
        self,
        function: Sampler,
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
        self._sizes: Array | None = None
        self._noise: Array | None = None
        self._stretch = np.ones(len(box[0]))  # the factors that fitting has put on central steps
        self._idle = np.zeros(len(box[0]), bool)  # variables to which nothing has responded
        self._fitted, self._first = step is None, True
        if step is None:  # These balance truncation against rounding.
            balanced = {"2-point": precision ** (1 / 2), "3-point": precision ** (1 / 3)}
            step = balanced.get(scheme, _COMPLEX_STEP)
        self._step = step

    @property
    def forward_step(self) -> float:
        return float(np.max(self._step)) if self._scheme == "2-point" else 0.0

    def adopt_sizes(self, sizes: Array) -> None:
        self._sizes = sizes

    def adopt_noise(self, noise: Array) -> None:
        """Use central differences from now on, with steps that rise above this noise, if any."""
        if noise.any():
            self.refine()
            self._noise, self._fitted = noise, True
        else:
            self._noise, self._stretch[:] = None, 1.0
        self._idle[:] = False

    def shorten(self, factor: float) -> None:
        """Use central differences from now on, with at most this share of the usual steps."""
        self.refine()
        self._stretch = np.minimum(self._stretch, factor if self._fitted else 1.0)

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
        sizes = self._size(x)
        step = self._step * sizes
        if self._fitted:
            room = np.minimum(x - self._lower, self._upper - x)
            near = np.minimum(np.maximum(_NEAR_BOUND * room, _DEEPEST_CUT * step), step)
            step = np.where(room > 0.0, near, step)
        step = np.maximum(step, 4 * np.spacing(np.abs(x)))  # or x + step could round to x
        first, self._first = self._first, False
        if self._scheme == "3-point":
            step = step * self._stretch
            slopes, curvatures = self._central(x, base, step)
            if self._fitted:
                slopes, fitted = self._fit(x, base, sizes, step, slopes, curvatures)
                self._stretch *= fitted / step
        else:
            slopes = self._forward(x, base, step)
            if first and self._fitted:
                slopes = self._verify(x, base, sizes, step, slopes)
        return self._columns.matrix(slopes)

    def _size(self, x: Array) -> Array:
        if self._sizes is not None:
            return np.maximum(np.abs(x), self._sizes)
        width = np.minimum(1.0, self._upper - self._lower)
        return np.where(x != 0.0, np.abs(x), width)

    def _verify(self, x: Array, base: Array, sizes: Array, step: Array, slopes: Array) -> Array:
        """Repeat those of the first forward differences that may be wrong, as sizes are guesses.

        At x = 0 a large response may be pure curvature. And a function that responds to nothing
        may do so to longer steps.
        """
        columns, curvatures = self._columns, np.zeros(slopes.shape)
        changes = np.abs(slopes) * columns.of_columns(step)
        strong = columns.columns_of(
            changes > _STRONG * columns.of_rows(self._terms(x, base, slopes))
        )
        if (doubtful := strong & (x == 0.0)).any():
            better, curved = self._central(x, base, step * doubtful)
            replaced = columns.of_columns(doubtful) & np.isfinite(better)
            slopes, curvatures = np.where(replaced, better, slopes), np.where(replaced, curved, 0.0)
        slopes, fitted = self._fit(x, base, sizes, step, slopes, curvatures)
        curvature_only = np.abs(slopes) < _CURVATURE_ONLY * np.abs(curvatures) * columns.of_columns(
            fitted
        )
        deaf = columns.row_sums(np.abs(slopes) + np.abs(curvatures)) == 0.0
        if deaf.any():
            moved = x + self._one_sided(x, _LONGEST_STEP**2 * np.maximum(sizes, 1.0), reach=2)
            deaf &= self._function(np.clip(moved, self._lower, self._upper)) != base
        if deaf.any():
            heard = self._fit(x, base, sizes, fitted, slopes, curvatures, deaf)[0]
            slopes = np.where(columns.of_rows(deaf), heard, slopes)
        self._idle[:] = False
        return np.where(curvature_only, 0.0, slopes)

    def _terms(self, x: Array, base: Array, slopes: Array) -> Array:
        """Return the size of the terms that each function's value is the sum of."""
        columns = self._columns
        return np.abs(base) + columns.row_sums(np.abs(slopes) * columns.of_columns(np.abs(x)))

    def _fit(
        self,
        x: Array,
        base: Array,
        sizes: Array,
        step: Array,
        slopes: Array,
        curvatures: Array,
        rows: Mask | bool = True,
    ) -> tuple[Array, Array]:
        """Difference again, centrally, the variables whose steps were too short or too long.

        Only the `rows` count. Returns slopes and steps.
        """
        columns, width = self._columns, self._upper - self._lower
        noise = np.where(rows, self._precision * self._terms(x, base, slopes) + _NO_NOISE, np.inf)
        enough = _ABOVE_ROUNDING
        if self._noise is not None:
            noise, enough = np.where(self._noise > 0.0, self._noise, np.inf), _ABOVE_NOISE
        enough = min(enough, max(_ABOVE_NOISE, self._precision ** (-1 / 3)))
        # Until the variables' scales are known, a tiny one may be an accident.
        longest = np.minimum(sizes if self._sizes is not None else np.maximum(sizes, 10.0), width)
        longest, noise, given = _LONGEST_STEP * longest, columns.of_rows(noise), (slopes, step)
        settled, shortest = self._idle | (width == 0.0), 10 * self._precision ** (1 / 2) * sizes
        if self._sizes is None:
            shortest = np.where(x == 0.0, 0.0, shortest)
        telling = noise > _NO_NOISE  # A function whose terms are all zero finds any step too long.
        for _ in range(_RETRIES):
            with np.errstate(all="ignore"):
                first = step * columns.column_maxima(np.nan_to_num(np.abs(slopes)) / noise)
                second = step**2 * columns.column_maxima(
                    np.nan_to_num(np.abs(curvatures) * telling) / noise
                )
                wanted = np.minimum(3 * enough / first, np.sqrt(3 * enough / second))
                short = (np.maximum(first, second) < enough) & (step < longest)
                long = (second > enough**2) & (step > shortest)
                factor = np.where(
                    short, np.minimum(wanted, _MOST_GROWTH), np.clip(wanted, 1e-3, 0.1)
                )
            changed = (short | long) & ~settled
            if not changed.any():
                break
            new = np.where(changed, np.minimum(factor * step, np.maximum(longest, step)), step)
            better, curved = self._central(x, base, new * changed)
            changed &= ~columns.columns_of(~np.isfinite(better))
            settled |= (short | long) & ~changed
            slopes = np.where(columns.of_columns(changed), better, slopes)
            curvatures = np.where(columns.of_columns(changed), curved, curvatures)
            step = np.where(changed, new, step)
        self._idle[:] = ~columns.columns_of((slopes != 0.0) | (curvatures != 0.0))
        return slopes, np.where(self._idle, given[1], step)

    def _complex(self, x: Array, base: Array) -> Array:
        step = self._step * np.maximum(self._size(x), 1e-100)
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

    def _central(self, x: Array, base: Array, step: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives of the parabolas through three points."""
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
        (ahead, a), (behind, b) = sides
        with np.errstate(all="ignore"):
            return slopes, np.where(a != b, 2 * (ahead - behind) / (a - b), 0.0)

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
