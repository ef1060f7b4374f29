"""Derivatives of a vector function with their errors, at the steps that `probe` finds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from psqp.evaluation.columns import Columns
from psqp.evaluation.functions import Function, Names
from psqp.evaluation.probe import Reading, probe, response
from psqp.evaluation.sampler import Sampler
from psqp.evaluation.workers import Workers
from subsolvers.linalg.matrices import Array

EPSILON = float(np.finfo(float).eps)
SURE = 10.0  # A value counts from this many times its noise.
# A misfit over this share of the response calls for a second search, with the second `clear`.
_POOR_FIT, _BARELY_CLEAR = 1e-6, 1e5
# The first step as a share of a size, and the shortest one in units of the last place of x.
FIRST_STEP, _SHORTEST_STEP = 1e-4, 64
# The shares of the step at which the third point lies, and the second if only one side is defined.
_THIRD_POINT, _SECOND_POINT = 0.381966, 0.723607
# The factor by which the cubic through four points magnifies their noise.
_MAGNIFIED = 10.0
# A slope does not exist if its misfit is over the first share of it, and shorter steps have not
# cut that to the second share.
_UNCERTAIN, _CONVERGING = 1e-3, 0.1


class Samples(NamedTuple):
    """A vector function, with its values at x and their noise.

    No step is lengthened once some value responds by `clear` times its noise.
    """

    function: Callable[[Array], Array]
    base: Array
    noise: Array
    clear: Array


class Rates(NamedTuple):
    """Slopes and their errors, laid out as the entries of `Columns`, and each variable's step.

    A slope within its error is zero. It is NaN at a kink, and where no nearby value is defined.
    """

    slopes: Array
    errors: Array
    steps: Array


def measure(
    samples: Samples,
    x: Array,
    columns: Columns,
    box: tuple[Array, Array],
    sizes: Array,
    longest: Array,
) -> Rates:
    """Differentiate at x. The sizes only give the first steps, and no step passes `longest`."""
    function, base, noise, clear = samples
    sample = Sampler([Function(Names("", ""), function, None)], lambda: None, Workers(None))
    readings: list[tuple[Array, Reading]] = []

    def secants(offsets: Array) -> Array:
        """Return each entry's secant, and its end. A point outside the box is undefined."""
        target = x + offsets
        target = np.where((box[0] <= target) & (target <= box[1]), target, x)
        changes = columns.changes(sample, x, base, target)
        ends = np.broadcast_to(columns.of_columns(target - x), changes.shape)
        with np.errstate(all="ignore"):
            return np.array([changes / ends, ends])

    def read(steps: Array) -> Reading:
        up, down = secants(steps), secants(-steps)
        above, below = (~columns.columns_of(~np.isfinite(side[0])) for side in (up, down))
        ahead, both = np.where(above, steps, -steps * below), above & below
        first = np.where(columns.of_columns(above), up, down)
        second = np.where(columns.of_columns(both), down, secants(_SECOND_POINT * ahead * ~both))
        slopes, curvatures, misfits = _cubic(first, second, secants(_THIRD_POINT * ahead))
        rounding = np.nan_to_num(np.abs(first[0]), posinf=0.0) * columns.of_columns(
            np.abs(x) + steps
        )
        level = columns.of_rows(noise) + EPSILON * rounding + 1e-300
        # A misfit that noise explains must not keep a step from growing.
        misfits = np.where(np.isfinite(slopes), misfits * (misfits > _MAGNIFIED * level), np.inf)
        reading = Reading(slopes, curvatures, misfits, level)
        readings.append((steps, reading))
        return reading

    # A function such as log varies on the scale of the distance to a bound.
    room = np.minimum(x - box[0], box[1] - x)
    usual = np.minimum(FIRST_STEP * sizes, np.maximum(x - box[0], box[1] - x) / 2)
    shortest = _SHORTEST_STEP * np.spacing(np.abs(x)) * (usual > 0.0)
    steps = np.where(room > 0.0, np.minimum(FIRST_STEP * room + shortest, usual), usual)
    chosen, steps, *_ = probe(read, steps, shortest, longest, columns, columns.of_rows(clear))
    # Much noise, or a far origin, leaves no step with so clear a response. Ask for less then.
    poor = chosen.misfits > _POOR_FIT * response(chosen, columns.of_columns(steps))
    if (again := columns.columns_of(poor & (_UNCERTAIN * chosen.misfits > chosen.noise))).any():
        found = probe(read, steps * again, shortest * again, steps * again, columns, _BARELY_CLEAR)
        chosen = Reading(*np.where(columns.of_columns(again), found.reading, chosen))
        steps = np.where(again, found.steps, steps)
    # One value's clear response ends the search, while another's may still be lost in its noise.
    if (short := SURE * np.max([each for each, _ in readings], axis=0) < usual).any():
        probe(read, usual * short, usual * short, longest * short, columns, columns.of_rows(clear))
    return _best(chosen, steps, readings, columns, columns.of_rows(clear))


def jitter(function: Callable[[Array], Array], x: Array, move: Array) -> Array:
    """Return the noise, as the misfit of a cubic over a move that is too short for any other.

    The points are unevenly spaced, and keep clear of x, where a solution may have a kink.
    """
    shares = np.sqrt([0.2, 0.3, 0.43, 0.53, 0.67, 0.79, 0.89, 1.0])
    values = np.array([function(x + share * move) for share in shares])
    contrasts = null_space(np.vander(shares, 4).T).T
    with np.errstate(all="ignore"):
        level = 2 * np.abs(contrasts @ (values - values[0])).max(axis=0)
    return np.where(np.isfinite(level), level, 0.0)


@np.errstate(all="ignore")
def _cubic(*points: Array) -> tuple[Array, Array, Array]:
    """Return the slope at 0, the curvature's size and the cubic term, from three secants."""
    (secant_a, a), (secant_b, b), (secant_c, c) = points
    second = (secant_a - secant_b) / (a - b)
    third = ((secant_c - secant_a) / (c - a) - second) / (c - b)
    curvature = 2 * np.abs(second) + np.abs(third * a)  # A pure cubic responds too.
    return secant_a - second * a + third * a * b, curvature, np.abs(third * a**3)


@np.errstate(all="ignore")
def _best(
    chosen: Reading,
    steps: Array,
    readings: list[tuple[Array, Reading]],
    columns: Columns,
    clear: Array,
) -> Rates:
    """Give each entry its most accurate slope among the longer steps that agree with the chosen."""

    def errors_of(reading: Reading, h: Array) -> Array:
        # The cubic term is in the slope, and the next one is smaller by about this factor.
        truncation = reading.misfits * np.fmin(np.sqrt(reading.misfits / response(reading, h)), 1.0)
        return np.asarray((truncation + _MAGNIFIED * reading.noise) / h)

    used = columns.of_columns(steps)
    slopes, errors, misfits = chosen.slopes, errors_of(chosen, used), chosen.misfits / used
    rough = np.where(chosen.misfits > clear ** (2 / 3) * chosen.noise, misfits, np.inf)
    for tried, reading in sorted(readings, key=lambda pair: pair[0].sum()):
        h = columns.of_columns(tried)
        new, longer = errors_of(reading, h), (h > used) & np.isfinite(reading.slopes)
        agrees = np.abs(reading.slopes - slopes) <= errors + new
        # At a kink, the misfit of the slope is the same at every step.
        rough = np.where(longer & (rough < np.inf), np.maximum(rough, reading.misfits / h), rough)
        better = longer & agrees & (new < errors)
        slopes, errors = np.where(better, reading.slopes, slopes), np.where(better, new, errors)
    none = (misfits > _CONVERGING * rough) & (misfits > _UNCERTAIN * np.abs(slopes))
    for tried, reading in readings:
        # A shorter step may stay on one side of a kink, where it would still have shown.
        h = columns.of_columns(tried)
        clean = none & (reading.misfits < _MAGNIFIED * reading.noise)
        clean &= _UNCERTAIN * misfits * h > reading.noise
        slopes = np.where(clean, reading.slopes, slopes)
        errors, none = np.where(clean, errors_of(reading, h), errors), none & ~clean
    slopes = np.where(none, np.nan, np.where(np.abs(slopes) <= errors, 0.0, slopes))
    return Rates(np.where(used > 0.0, slopes, 0.0), np.where(errors < np.inf, errors, 0.0), steps)
