"""Jacobians by finite differences, from points that never leave the box."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from psqp.evaluation.columns import Columns, in_blocks
from psqp.evaluation.lengths import Lengths
from psqp.evaluation.probe import LEAST_ULPS, Probe, Reading, probe, response
from psqp.evaluation.sampler import Sampler
from subsolvers.linalg.matrices import Array, Csr, Mask

SCHEMES = ("2-point", "3-point", "cs")

# Past these sizes one derivative costs more than a whole solve should, in time or in memory.
MAX_EVALUATIONS = 10_000
MAX_DENSE_ENTRIES = 25_000_000

# The complex step subtracts nothing, so it can be far below rounding.
_COMPLEX_STEP = 1e-20
# A response is clear at this many times the rounding error.
_ABOVE_ROUNDING = 1e5
# With noise there is less room for a short step, so a response is clear at this many times that.
_ABOVE_NOISE = 100.0
# A change by this share of a function's terms is too large for a forward step.
_STRONG = 1e-4
# A slope below this share of step·curvature may be the truncation error alone.
_CURVATURE_ONLY = 1e-3
# The longest step, as a share of the variable's size.
_LONGEST_STEP = 0.1
# Before the sizes are known a tiny x may be an accident, so each size counts as at least this.
_FIRST_SIZE = 10.0
# A function that hardly responds gets longer steps, which begin at this multiple of the usual.
_LONGER = 100.0
# The parabola is tested at this share of the step. It is irrational, so that rounded values do not
# fit by chance.
_TEST_POINT = 0.381966
# Functions such as log and sqrt vary on the scale of the distance to a bound, so a step keeps
# within this share of that distance.
_NEAR_BOUND = 0.03
# A near bound leaves a step at least this share of its length.
_DEEPEST_CUT = 1e-4
# So many sets of differences are remembered, since their steps may be tested later.
_RECENT = 4
# A complex step is wrong if it is this many times the central differences' error away from them.
_WRONG_COMPLEX_STEP = 1e3


class NotComplex(Exception):
    """A function does not carry the imaginary part of its argument through, as the message says."""


class Differences:
    """The Jacobian of one vector function by one scheme.

    A variable's first step is `step` times its size. The step turns round at a bound or at a value
    that is not finite, and shrinks where neither side has room. Central steps are then found by
    `probe`. A fixed variable gets a zero column, except from the complex step.

    Attributes:
        steps: The last central steps.
        errors: The sum of the errors of each function's slopes when they were last verified. It is
            infinite for a function that no step has made a parabola.
    """

    def __init__(
        self,
        function: Sampler,
        columns: Columns,
        box: tuple[Array, Array],
        scheme: str,
        step: Any,
        precision: float,
        lengths: Lengths,
    ) -> None:
        """`precision` is the rounding error of the values, which sets the step if that is None."""
        self._function, self._columns, self._scheme = function, columns, scheme
        self._precision, self._lengths = precision, lengths
        self._lower, self._upper = box
        self._sizes: Array | None = None
        self._widest: Array | float = _FIRST_SIZE
        self._noise: Array | float = 0.0
        self._clear: Any = min(_ABOVE_ROUNDING, max(_ABOVE_NOISE, precision ** (-1 / 3)))
        self._clear_of_rounding, n = self._clear, len(box[0])
        self._stretch = np.ones(n)  # the factors that probes have put on central steps
        # A step is not lengthened again where that was no use, or where it has been too long.
        self._flat, self._capped = np.zeros((2, n), bool)
        # The functions that need longer steps than the others, and those steps.
        self._unresponsive, self._longer = np.zeros(0, bool), np.zeros(n)
        self._first, self._verifies, self.steps = True, False, np.zeros(n)
        self.errors: Array | float = 0.0
        self._recent: dict[bytes, Array] = {}
        # These balance truncation against rounding.
        balanced = {"2-point": precision ** (1 / 2), "3-point": precision ** (1 / 3)}
        self._step = balanced.get(scheme, _COMPLEX_STEP) if step is None else step

    @property
    def forward_step(self) -> float:
        return float(np.max(self._step)) if self._scheme == "2-point" else 0.0

    def adopt_sizes(self, sizes: Array) -> None:
        self._sizes = self._widest = sizes

    def adopt_noise(self, noise: Array) -> None:
        """Use central differences from now on, with steps that rise above this noise, if any."""
        self.refine()
        self._noise, self._stretch[:], self.errors = noise, 1.0, 0.0
        self._flat[:], self._capped[:] = False, False
        self._clear = self._columns.of_rows(
            np.where(noise > 0.0, _ABOVE_NOISE, self._clear_of_rounding)
        )

    def refine(self) -> None:
        """Go from forward to central differences."""
        if self._scheme == "2-point":
            self._scheme, self._step = "3-point", self._step ** (2 / 3)

    def verify(self) -> None:
        """Make the next call test each parabola at a further point, and so measure the lengths."""
        self.refine()
        self._verifies, self._flat[:], self._capped[:] = True, False, False

    def __call__(self, x: Array, base: Array) -> Array | Csr:
        """Return the Jacobian at x, where the function has the values `base`."""
        scheme = {"2-point": self._by_forward, "3-point": self._by_central, "cs": self._by_complex}
        slopes = scheme[self._scheme](x, base)
        self._first = self._verifies = False
        return self._columns.matrix(slopes)

    def _by_forward(self, x: Array, base: Array) -> Array:
        """Probe those of the first differences that may be wrong, since the sizes are guesses."""
        step, columns = self._guess(x, self._step), self._columns
        slopes = self._forward(x, base, step)
        if not self._first:
            return slopes
        changes = np.abs(slopes) * columns.of_columns(step)
        terms = columns.of_rows(self._terms(x, base, slopes))
        responsive = changes > self._clear * self._precision * terms
        # At x = 0 a large response may be pure curvature.
        strong = columns.columns_of(changes > _STRONG * terms) & (x == 0.0)
        weak = ~columns.columns_of(responsive)
        step = np.where(weak, self._guess(x, self._step ** (2 / 3)), step * strong)
        if not step.any():
            return slopes
        found = self._probe(x, base, step, strong, slopes, self._may_reach(x), self._clear)
        (better, curvatures, _, _), step = found.reading, found.steps
        least = _CURVATURE_ONLY * np.abs(curvatures) * columns.of_columns(step)
        replaced = columns.of_columns(step > 0.0) & np.isfinite(better)
        return np.where(replaced, better * (np.abs(better) >= least), slopes)

    def _by_central(self, x: Array, base: Array) -> Array:
        """Give the functions that respond to none of the steps a second set, of longer ones."""
        found, columns = self._probe_all(x, base, self._step), self._columns
        if self._verifies:
            slopes = self._probe_unresponsive(x, base, found)
        elif self._longer.any():
            slopes = self._central(x, base, self._longer, False)[0]
        else:
            return found.reading.slopes
        self.steps = np.maximum(self.steps, self._longer)
        taken = columns.of_rows(self._unresponsive) & columns.of_columns(self._longer > 0.0)
        return np.where(taken & np.isfinite(slopes), slopes, found.reading.slopes)

    def _probe_unresponsive(self, x: Array, base: Array, found: Probe) -> Array:
        """Find longer steps for the functions that are noisy, or hidden by a large constant."""
        columns, reading = self._columns, found.reading
        responsive = (
            response(reading, columns.of_columns(found.steps)) > self._clear * reading.noise
        )
        silent = (columns.row_sums(responsive * 1.0) == 0.0) & (base != 0.0)
        self._unresponsive = silent | (self._noise > 0.0)
        longest = self._longest(x, np.maximum(self._widest, 1.0))
        masked = columns.columns_of(columns.of_rows(self._unresponsive) & ~responsive)
        masked &= (_LONGER * found.steps < longest) & (found.lengths == np.inf)
        self._longer = np.maximum(_LONGER * found.steps, longest / _LONGER**2) * masked
        if self._longer.any():
            clear = np.where(columns.of_rows(self._unresponsive), self._clear, np.inf)
            reading, steps, *_ = self._probe(
                x, base, self._longer, True, reading.slopes, longest, clear
            )
            responds = columns.of_rows(self._unresponsive) & (response(reading, 1.0) > 0.0)
            self._longer = steps * columns.columns_of(responds)
            errors = (reading.misfits + reading.noise) / columns.of_columns(steps + ~masked)
            self.errors = np.where(
                self._unresponsive, columns.row_sums(errors * responds), self.errors
            )
        return reading.slopes

    def _by_complex(self, x: Array, base: Array) -> Array:
        """Give way to central differences where the functions are not analytic."""
        central = self._precision ** (1 / 3)
        try:
            slopes = self._complex(x, base)
            if self._verifies:
                (checked, _, misfits, noise), steps, *_ = self._probe_all(x, base, central)
                error = np.abs(slopes - checked) * self._columns.of_columns(steps)
                if (error > _WRONG_COMPLEX_STEP * (misfits + noise)).any():
                    raise NotComplex("a function is not analytic, as abs and norms are not")
            return slopes
        except NotComplex as error:
            warnings.warn(f'{error}, so "3-point" replaces "cs"', OptimizeWarning, stacklevel=1)
            self._scheme, self._step = "3-point", central
            return self._by_central(x, base)

    def _probe_all(self, x: Array, base: Array, share: Any) -> Probe:
        guess = self._guess(x, share)
        first = np.minimum(guess * self._stretch, np.maximum(guess, self._longest(x, self._widest)))
        found = self._probe(x, base, first, self._verifies, 0.0, self._may_reach(x), self._clear)
        self.steps, (slopes, curvatures, misfits, noise) = found.steps, found.reading
        flat = ~self._columns.columns_of((slopes != 0.0) | (curvatures != 0.0))
        if self._verifies:
            steps = self._columns.of_columns(np.where(flat, np.inf, found.steps))
            errors = np.where(found.rough, np.inf, (misfits + noise) / steps)
            self.errors = self._columns.row_sums(errors)
            guess = self._guess(x, share)  # A length that was found has shortened it.
        self._stretch = np.where(flat, self._stretch, found.steps / np.where(flat, 1.0, guess))
        self._capped |= found.lengths < np.inf
        self._flat = flat
        return found

    def _probe(
        self,
        x: Array,
        base: Array,
        step: Array,
        tested: Any,
        known: Any,
        longest: Array,
        clear: Any,
    ) -> Probe:
        """Probe the variables that have a step, and look for a misfit in the `tested` ones."""
        columns, precision = self._columns, self._precision

        def read(steps: Array) -> Reading:
            nonlocal known
            slopes, curvatures, misfits = self._central(x, base, steps, tested)
            known = np.where(columns.of_columns(steps > 0.0) & np.isfinite(slopes), slopes, known)
            terms = self._terms(x, base, known)
            moves = columns.of_columns(steps), columns.of_columns(np.spacing(np.abs(x)))
            at_x = columns.of_rows(precision * terms + self._noise)
            noise = _noise(slopes, curvatures, *moves, at_x, precision)
            # A function without terms, such as x² at zero, would find every step too long.
            np.copyto(misfits, 0.0, where=~columns.of_rows(terms > 0))
            return Reading(slopes, curvatures, misfits, noise)

        shortest = LEAST_ULPS * np.spacing(np.abs(x))
        found = probe(read, step, shortest, longest, columns, clear)
        self._lengths.record(x, found.lengths)
        return found

    def _may_reach(self, x: Array) -> Array:
        """Return the steps up to which a probe may lengthen its own."""
        return np.asarray(self._longest(x, self._widest) * ~(self._flat | self._capped))

    def _longest(self, x: Array, sizes: Array | float) -> Array:
        return _LONGEST_STEP * np.minimum(self._lengths.sizes(x, sizes), self._upper - self._lower)

    def _size(self, x: Array) -> Array:
        if self._sizes is not None:
            return self._lengths.sizes(x, self._sizes)
        return np.where(x != 0.0, np.abs(x), np.minimum(1.0, self._upper - self._lower))

    def _guess(self, x: Array, share: Any) -> Array:
        """Return this share of the sizes, or less near a bound. A fixed variable gets zero."""
        step, room = share * self._size(x), np.minimum(x - self._lower, self._upper - x)
        near = np.minimum(np.maximum(_NEAR_BOUND * room, _DEEPEST_CUT * step), step)
        # A shorter step than the last could round to nothing.
        step = np.maximum(np.where(room > 0.0, near, step), 4 * np.spacing(np.abs(x)))
        return step * (self._lower < self._upper)

    def _terms(self, x: Array, base: Array, slopes: Array) -> Array:
        """Return the size of the terms that each function's value is the sum of."""
        terms = slopes * self._columns.of_columns(x)
        return np.abs(base) + self._columns.row_sums(np.abs(terms, out=terms))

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

    def _central(
        self, x: Array, base: Array, step: Array, tested: Any
    ) -> tuple[Array, Array, Array]:
        """Return the slopes and curvatures of the parabolas through three points, and their
        misfits at a fourth for the `tested` variables."""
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
        curvatures, parabolic = _bend(*sides[0], *sides[1])
        if not np.any(tested):
            return slopes, curvatures, np.zeros(slopes.shape)
        test = self._slopes(x, base, _TEST_POINT * near * tested)
        return slopes, curvatures, _misfits(*test, slopes, curvatures, parabolic, self._precision)

    def _one_sided(self, x: Array, step: Array, reach: int) -> Array:
        """Return signed steps of which `reach` fit into the box, upwards where possible."""
        above, below = (self._upper - x) / reach, (x - self._lower) / reach
        above, below = np.minimum(step, above), np.minimum(step, below)
        return np.where(above >= below, above, -below)

    def _slopes(self, x: Array, base: Array, offset: Array) -> tuple[Array, Array]:
        """Return each entry's secant slope, and the offset that rounding and the box left."""
        target = np.minimum(np.maximum(x + offset, self._lower), self._upper)
        moved = self._columns.of_columns(target - x)
        if (slopes := self._recent.get(key := x.tobytes() + target.tobytes())) is None:
            slopes = self._recent[key] = self._columns.changes(self._function, x, base, target)
            with np.errstate(all="ignore"):
                slopes /= moved
            slopes[moved.ravel() == 0] = 0.0
            if len(self._recent) > _RECENT:
                del self._recent[next(iter(self._recent))]
        return slopes, moved


@in_blocks
@np.errstate(all="ignore")
def _bend(ahead: Array, a: Array, behind: Array, b: Array) -> tuple[Array, Mask]:
    """Return the curvature of the parabola with these two secants, and whether there is one."""
    curvatures = np.where(a != b, 2 * (ahead - behind) / (a - b), 0.0)
    parabolic = ~np.isnan(curvatures)
    return np.where(parabolic, curvatures, 0.0), parabolic


@in_blocks
@np.errstate(all="ignore")
def _misfits(
    secants: Array, t: Array, slopes: Array, curvatures: Array, parabolic: Mask, precision: float
) -> Array:
    """Return how far the secants to t show the functions to be from their parabolas."""
    misfits = np.abs((secants - slopes - curvatures * t / 2) * t) * 3
    misfits = np.maximum(misfits, precision * np.abs(curvatures) * t**2)
    # Where only one side is defined, the slope has been found without a parabola.
    undefined = np.where(np.isfinite(slopes) & ~np.isinf(curvatures), 0.0, np.inf)
    return np.where(np.isfinite(misfits) & parabolic, misfits, undefined)


@in_blocks
@np.errstate(all="ignore")
def _noise(
    slopes: Array, curvatures: Array, steps: Array, ulps: Array, at_x: Array, precision: float
) -> Array:
    """Return the error of a value that is a step away, from the error at x."""
    moved = (precision * np.abs(slopes) + np.abs(curvatures) * ulps) * steps
    return at_x + np.where(moved < np.inf, moved, 0.0) + 1e-300


@in_blocks
def _extrapolate(slope_a: Array, a: Array, slope_b: Array, b: Array) -> Array:
    """Return the slope at 0 of the parabola whose secants to a and b have these slopes."""
    with np.errstate(all="ignore"):
        distinct = (a != b) & (a != 0) & (b != 0)  # False in a box of a few ulps
        lone = np.where(a != 0, slope_a, slope_b)
        return np.where(distinct, (b * slope_a - a * slope_b) / (b - a), lone)
