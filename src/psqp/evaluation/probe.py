"""Slopes and curvatures along lines, with their errors, at steps that are found by trial.

A parabola through nearby values gives the slope and the curvature. If its step is too short, the
function's response drowns in noise. If it is too long, the function is no parabola. No guess from
|x| or |f| is safe, so `probe` changes each step until neither holds. This follows the idea of Gill,
Murray, Saunders and Wright (1983).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from psqp.evaluation.columns import Columns, in_blocks
from subsolvers.linalg.matrices import Array, Mask

# A step is too long if the misfit over the noise passes this power of the clear response over the
# noise. The next step aims at the root of that, where the two errors of the slope are balanced.
_TOO_LONG = 0.6
# The least factor on a step in one trial.
_DEEPEST_CUT = 1e-4
# The largest factor on a step in one trial.
_MOST_GROWTH = 1e3
# The most trials after the first step.
_TRIALS = 7
# No step is shorter than this many units in the last place of x.
LEAST_ULPS = 64
# A parabola explains nothing once its misfit is this share of the response.
_NO_FIT = 0.1


class Reading(NamedTuple):
    """What one step along each line shows. Each array has an entry for a line and a function.

    Attributes:
        slopes, curvatures: The first and second derivative of the parabola.
        misfits: How far the function departs from the parabola, or zero if that was not looked at.
        noise: The error of one value.
    """

    slopes: Array
    curvatures: Array
    misfits: Array
    noise: Array


class Probe(NamedTuple):
    """The best reading, with its step for each line.

    Attributes:
        steps: Those of the reading. Its slopes err by about (misfits + noise)/steps, and its
            curvatures by that over the steps once more.
        lengths: The distance over which some function stops being a parabola, if the first step
            was too long for it, and otherwise infinity.
        rough: The entries for which no step gave a parabola, as with noise or a kink.
    """

    reading: Reading
    steps: Array
    lengths: Array
    rough: Mask


def probe(
    read: Callable[[Array], Reading],
    steps: Array,
    shortest: Array,
    longest: Array,
    columns: Columns,
    clear: Array | float,
) -> Probe:
    """Find a step for each line at which some response is `clear` times its noise.

    `read` evaluates the lines whose steps are not zero, and `columns` lays out its entries. A line
    that is flat up to its `longest` step gets zeros for its slopes and curvatures.
    """
    best = last = read(steps)
    tried, lengths, active = steps, np.full(len(steps), np.inf), steps > 0.0
    shortening, failed = np.zeros((2, len(steps)), bool)
    for _ in range(_TRIALS):
        factors, long = _factors(last, columns.of_columns(tried), columns, clear)
        new = np.minimum(np.maximum(tried * factors, shortest), np.maximum(longest, tried))
        shorter = columns.columns_of(long)
        active &= np.where(shorter, 2 * new < tried, (new > 2 * tried) & ~shortening)
        if not active.any():
            break
        trial = read(new * active)
        before, after = columns.of_columns(tried), columns.of_columns(new)
        worse, hopeful, as_good, found = _compare(last, trial, before, after)
        usable = active & ~columns.columns_of(~np.isfinite(trial.slopes))
        better = usable & ~columns.columns_of(long & worse)
        lengths = np.where(
            better & shorter, columns.column_minima(np.where(long, found, np.inf)), lengths
        )
        kept = better | (usable & ~columns.columns_of(long & ~as_good))
        best, last = _merged(columns, kept, trial, best), _merged(columns, active, trial, last)
        steps, tried = np.where(kept, new, steps), np.where(active, new, tried)
        shortening, failed = shortening | (shorter & active), np.where(active, ~better, failed)
        active &= better | columns.columns_of(long & hopeful)
    unexplained = _is_unexplained(*best, columns.of_columns(steps), clear)
    rough = unexplained & columns.of_columns(failed | (steps < 2 * shortest))
    return Probe(best, steps, lengths, rough)


def is_too_long(misfit: float, noise: float, clear: float) -> bool:
    """Tell whether `probe` would shorten a step with this reading."""
    return bool(misfit > clear**_TOO_LONG * noise)


def response(reading: Reading, steps: Array | float) -> Array:
    """Return the first or the second difference, whichever is larger."""
    return _response(reading.slopes, reading.curvatures, steps)


@in_blocks
@np.errstate(all="ignore")
def _response(slopes: Array, curvatures: Array, steps: Array | float) -> Array:
    return np.maximum(np.abs(slopes) * steps, np.abs(curvatures) * steps**2)


@in_blocks
def _is_unexplained(
    slopes: Array, curvatures: Array, misfits: Array, noise: Array, steps: Array, clear: Any
) -> Mask:
    change = _response(slopes, curvatures, steps)
    return np.asarray(misfits >= np.maximum(clear**_TOO_LONG * noise, _NO_FIT * change))


@in_blocks
def _needs(
    slopes: Array, curvatures: Array, misfits: Array, noise: Array, steps: Array, clear: Any
) -> tuple[Array, Array, Mask]:
    """Return the cube of the factor by which the misfit asks a step to shrink, the factor by which
    it could shrink and leave a clear response, and whether it is too long."""
    first, second = np.abs(slopes) * steps, np.abs(curvatures) * steps**2
    spare = np.maximum(first / (clear * noise), np.sqrt(second / (clear * noise)))
    spare = np.fmin(np.fmax(spare, 0.0), 1e300)
    long = (ratios := misfits / noise) > (limit := clear**_TOO_LONG)
    # Where the parabola explains nothing, the misfit may grow with a higher power than the third.
    cubic, excess = misfits < _NO_FIT * np.maximum(first, second), ratios / np.sqrt(limit)
    return np.where(cubic, excess, np.sqrt(excess)), spare * ~long, long


@np.errstate(all="ignore")
def _factors(
    reading: Reading, steps: Array, columns: Columns, clear: Array | float
) -> tuple[Array, Mask]:
    """Return the factor that each step needs, and the entries for which it is too long."""
    excess, spare, long = _needs(*reading, steps, clear)
    fitting, others = columns.column_maxima(excess) ** (-1 / 3), columns.column_maxima(spare)
    # A function that vanishes at x to a high order finds every step too long. It must not push the
    # response of the other functions into their noise.
    cut = np.maximum(fitting, np.where(others > 1.0, 1 / others, _DEEPEST_CUT))
    growth = np.where(others < 1.0, np.minimum(3 / others, fitting), 1.0)
    factors = np.where(columns.columns_of(long), cut, growth)
    return factors.clip(_DEEPEST_CUT, _MOST_GROWTH), long


@np.errstate(all="ignore")
def _compare(
    old: Reading, new: Reading, before: Array, after: Array
) -> tuple[Mask, Mask, Mask, Array]:
    """Return where a shorter step is no better, where a still shorter one may be, where its slope
    is at least as good, and the length.

    A smooth function's misfit falls with the cube of the step, a kink's with the step itself, and
    noise not at all. A step far beyond the length may need several cuts before any improvement.
    At x = 0, every step fits x·log x equally well, but the shortest gives the truest slope.
    """
    ratio, change = after / before, response(new, after)
    silent = change <= new.noise  # Rounded values no longer change.
    worse = silent | ~(new.misfits <= old.misfits * ratio**1.5 + 10 * new.noise)
    hopeful = ~(new.misfits < _NO_FIT * change) | (new.misfits < old.misfits * ratio**0.5)
    # At the length, the misfit would match the first or the second difference.
    first, second = np.abs(old.slopes) * before, np.abs(old.curvatures) * before**2
    length = before * np.fmax(np.fmax(np.sqrt(first / old.misfits), second / old.misfits), 1.0)
    as_good = ~silent & (new.misfits <= np.minimum(2 * ratio * old.misfits, _NO_FIT * change))
    return worse, hopeful & ~silent, as_good, length


def _merged(columns: Columns, chosen: Mask, new: Reading, old: Reading) -> Reading:
    return Reading(*np.where(columns.of_columns(chosen), new, old))
