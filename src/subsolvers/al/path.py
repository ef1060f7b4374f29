"""Primal-dual interior-point steps, started from the last subproblem's multipliers.

The central path is where each product of a slack and its multiplier equals μ, as `sides` states it.
A step is Mehrotra's (1992) predictor and corrector, with Gondzio's (1996) centrality correctors.

μ is never lowered beyond what the requested gap needs. So a solve ends well inside its limits, and
its multipliers with the new slacks are nearly a central point of the next subproblem.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.al.elastic import (
    FAILURE,
    FLAT_SCALE,
    Elastic,
    Quality,
    Vectors,
    assess,
    clip,
    raise_units,
)
from subsolvers.al.sides import (
    Move,
    Sides,
    StepLengths,
    aim,
    centre,
    direction,
    gather,
    go,
    guess_scales,
    place_sides,
    products,
    within,
)
from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import apply_hessian, apply_rows, diagonal_entry, dot, largest
from subsolvers.linalg.systems import Factor

# The first products add up to at least this share of the expected decrease.
_FIRST_GAP = 0.03
# An equality may start violated if its multiplier is within this share of its cap.
_NEARLY_SATURATED = 0.1

# A step goes at most this share of the way to the boundary.
_BOUNDARY = 0.995
# The products may make up this share of the requested gap. The rest is left for the residuals.
_BARRIER_SHARE = 0.3
# A step has at most so many centrality correctors.
_MAX_CORRECTORS = 2
# A step of this length needs no corrector.
_LONG_ENOUGH = 0.9
# A corrector is kept if it raises the product of the primal and dual lengths by this factor.
_WORTHWHILE = 1.02
# Correctors bring the products within this factor of μ.
_CENTRED = 10.0
# A corrector aims at a step this many times as long as the last, plus `_TRIAL_EXTRA`.
_TRIAL_FACTOR = 1.5
# A corrector adds this to the length that it aims at, so that a blocked step can grow too.
_TRIAL_EXTRA = 0.2

# A row is guessed inactive if its relative multiplier is below this share of its relative slack. A
# small share leans towards keeping the row active.
_ZERO_SHARE = 0.01
# A row is guessed violated if its multiplier is near the cap beside its violation. That test uses
# `_ZERO_SHARE` times this share.
_CAP_SHARE = 0.01


class Point(NamedTuple):
    """The iterate, which may lie outside the bounds until a step has been full, and work space."""

    d: Array
    y: Array
    sides: Sides
    move: Move
    trial: Move


class Progress(NamedTuple):
    """What a step achieved.

    Attributes:
        alpha: The shorter of the primal and dual step lengths.
        products: The sum of the complementarity products.
        smooth: |gᵀd| + |dᵀHd|, the size of the objective's smooth part.
        length: The largest entry of d, which is infinite if the step failed.
    """

    quality: Quality
    alpha: float
    products: float
    smooth: float
    length: float


@routine
def start(
    qp: Elastic,
    vectors: Vectors,
    point: Point,
    last_length: float,
    expected: float,
    least_mu: float,
    keep_excess: bool,
) -> None:
    """Make an interior point of (d, y), or a cold one if y = 0.

    `expected` is a guess at the decrease of the objective's smooth part. With `keep_excess`, the
    rows that d violates start with that excess, rather than with a residual that the first step
    must remove.
    """
    d, y, sides, move, trial = point
    count = max(1, len(sides.row))
    for s in range(len(sides.row)):
        move.multiplier[s] = move.slack[s] = move.excess[s] = trial.excess[s] = 0.0
    raise_units(qp, d, y)
    _fit_row_units(qp, y, vectors.step)
    place_sides(qp, sides)
    length, dual_size = guess_scales(qp, last_length, y)
    if largest(y) == 0.0:
        mu = max(length * dual_size, _FIRST_GAP * qp.initial / count, least_mu)
        centre(qp, sides, d, length, mu)
    else:
        apply_rows(qp.model.jacobian, d, vectors.values)
        gap = _FIRST_GAP * expected + qp.noise + 1e-100
        for s in range(len(sides.row)):
            i = sides.row[s]
            if sides.sign[s] * y[i] > 0.0 or qp.lower[i] == qp.upper[i]:
                gap += abs(y[i] * (sides.limit[s] - vectors.values[i]))
        _raise_products(
            qp,
            sides,
            vectors.values,
            y,
            max(gap / count, least_mu),
            length / dual_size,
            keep_excess,
        )
    gather(qp, sides, vectors, d, y)


@routine
def _fit_row_units(qp: Elastic, y: Array, inverse: Array) -> None:
    """Fit each row's unit to its flattest variables, whose curvature more weight would drown."""
    model, entries, rows, mean = qp.model, qp.model.entries, qp.model.jacobian, qp.unit[-1]
    least = max(FLAT_SCALE * max(largest(qp.gradient), largest(y)), model.shift)
    for j in range(len(inverse)):
        own = abs(diagonal_entry(entries, j)) if entries.columns else model.diagonal[j]
        inverse[j] = 1.0 / (min(max(model.scale * own, least), mean) if model.scale * own else mean)
    for i in range(len(rows.indptr) - 1):
        total = 0.0
        for entry in range(rows.indptr[i], rows.indptr[i + 1]):
            total += rows.data[entry] ** 2 * inverse[rows.indices[entry]]
        qp.unit[i] = 1.0 / total if total * mean > 1e-100 else mean


@routine
def _raise_products(
    qp: Elastic, sides: Sides, values: Array, y: Array, mu: float, ratio: float, keep_excess: bool
) -> None:
    """Take the distances and multipliers as they are, but raise each product to at least μ.

    Both of its factors gain the same amount, a multiplier of 1 counting as a distance of `ratio`.
    """
    for s in range(len(sides.row)):
        i, elastic = sides.row[s], s < sides.elastic
        floor = -qp.cap if qp.lower[i] == qp.upper[i] else 0.0
        span = qp.cap - floor if elastic else np.inf
        multiplier = min(max(sides.sign[s] * y[i], floor), floor + span)
        high = multiplier - floor > span / 2  # The multiplier is then nearer to its cap.
        near = first = qp.cap - multiplier if high else multiplier - floor
        room = (-1.0 if high else 1.0) * sides.sign[s] * (sides.limit[s] - values[i])
        holds = floor < 0.0 and near > _NEARLY_SATURATED * qp.cap and not keep_excess
        distance, beyond = 0.0 if holds else max(room, 0.0), max(-room, 0.0) if keep_excess else 0.0
        if distance * near < mu:
            u = distance / ratio
            near += (
                2 * (mu / ratio - u * near) / (u + near + np.sqrt((u - near) ** 2 + 4 * mu / ratio))
            )
            near = min(near, span / 2)
            distance = mu / near
        far, other = (span - near, beyond + mu / (span - near)) if elastic else (1.0, 0.0)
        sides.multiplier[s] = multiplier + (first - near if high else near - first)
        sides.above[s], sides.below[s] = (far, near) if high else (near, far)
        sides.slack[s], sides.excess[s] = (other, distance) if high else (distance, other)


@routine
def step(
    qp: Elastic,
    factor: Factor,
    vectors: Vectors,
    point: Point,
    inside: Array,
    gap: float,
    recentre: bool,
    stale: bool,
) -> Progress:
    """Take Mehrotra's step with Gondzio's correctors, towards the relative gap `gap`.

    The primal and the dual variables each go as far as they can.
    `inside` receives the new d within its bounds.
    Without `recentre`, it only receives the full Newton step that keeps the products as they are.
    `stale` says that H or the limits have changed since the last step.
    """
    d, y, sides, move, trial = point
    count = max(1, len(sides.row) + sides.elastic)
    if stale:
        place_sides(qp, sides)
        gather(qp, sides, vectors, d, y)
    total, alpha = products(sides, move, StepLengths(0.0, 0.0)), StepLengths(1.0, 1.0)
    if recentre:
        aim(sides, move, 0.0, 0.0)
        alpha = within(direction(qp, factor, sides, vectors, move), 1.0)
        mu = total / count * min(1.0, products(sides, move, alpha) / (total + 1e-300)) ** 3
        enough = _BARRIER_SHARE * gap * _decrease(qp, vectors, d, move, alpha.primal, inside)
        mu = max(mu, min(enough / max(1, len(sides.row)), total / count))
        aim(sides, move, mu, min(alpha.primal, alpha.dual))
        alpha = within(direction(qp, factor, sides, vectors, move), _BOUNDARY)
        for _ in range(_MAX_CORRECTORS):
            if not min(alpha.primal, alpha.dual) < _LONG_ENOUGH:
                break
            _aim_at_outliers(sides, move, trial, mu, alpha)
            longer = within(direction(qp, factor, sides, vectors, trial), _BOUNDARY)
            if not longer.primal * longer.dual > _WORTHWHILE * alpha.primal * alpha.dual:
                break
            move, trial, alpha = trial, move, longer
    else:
        for s in range(len(sides.row)):
            move.slack[s] = move.excess[s] = 0.0
        direction(qp, factor, sides, vectors, move)
    if not np.isfinite(alpha.primal * alpha.dual * dot(move.step, move.step)):
        return Progress(FAILURE, 0.0, total, 0.0, np.inf)
    for j in range(len(d)):
        inside[j] = d[j] + alpha.primal * move.step[j]
    if recentre:
        total = products(sides, move, alpha)
        go(sides, move, alpha, d)
        gather(qp, sides, vectors, d, y)
    clip(qp, inside)
    quality = assess(qp, inside, y, vectors.target, vectors.step, gap)
    smooth = abs(dot(qp.gradient, inside)) + abs(quality.curvature)
    return Progress(quality, min(alpha.primal, alpha.dual), total, smooth, largest(inside))


@routine
def _decrease(
    qp: Elastic, vectors: Vectors, d: Array, move: Move, alpha: float, trial: Array
) -> float:
    """Return the objective's decrease from 0 to d + reach·move."""
    values, hessian_step = vectors.target, vectors.step
    for j in range(len(d)):
        trial[j] = d[j] + alpha * move.step[j]
    apply_rows(qp.model.jacobian, trial, values)
    apply_hessian(qp.model, trial, hessian_step)
    value = dot(qp.gradient, trial) + 0.5 * dot(trial, hessian_step)
    for i in range(len(values) - len(d)):
        value += max(qp.lower[i] - values[i], values[i] - qp.upper[i], 0.0)
    return qp.initial - value


@routine
def _aim_at_outliers(sides: Sides, move: Move, trial: Move, mu: float, last: StepLengths) -> None:
    """Ask what `move` did, and more for the products that a longer step leaves far from μ."""
    alpha = StepLengths(
        min(1.0, _TRIAL_FACTOR * last.primal + _TRIAL_EXTRA),
        min(1.0, _TRIAL_FACTOR * last.dual + _TRIAL_EXTRA),
    )
    for s in range(len(sides.row)):
        change = move.multiplier[s]
        trial.slack[s] = _corrected(
            sides.slack[s], sides.above[s], move.slack[s], change, alpha, mu
        )
        if s < sides.elastic:
            excess, below = sides.excess[s], sides.below[s]
            trial.excess[s] = _corrected(excess, below, move.excess[s], -change, alpha, mu)


@routine
def _corrected(u: float, v: float, du: float, dv: float, alpha: StepLengths, mu: float) -> float:
    product = (u + alpha.primal * du) * (v + alpha.dual * dv)
    wanted = min(max(product, mu / _CENTRED), _CENTRED * mu)
    return u * dv + v * du + max(wanted - product, -_CENTRED * mu)


@routine
def guess_active(
    qp: Elastic, vectors: Vectors, d: Array, y: Array, last_length: float, guess: Array
) -> int:
    """Round y into `guess`, and count the rows whose piece differs from the one it held before.

    A multiplier becomes 0 if it is small beside the row's slack. It goes to its cap if its distance
    from the cap is small beside the row's violation. Multipliers count relative to the largest one,
    and slacks and violations relative to the last step.
    """
    values, m, changes = vectors.target, len(y) - len(d), 0
    apply_rows(qp.model.jacobian, d, values)
    ratio = _ZERO_SHARE * largest(y) / (last_length or 1.0)
    for i in range(len(y)):
        value, equality = y[i], qp.lower[i] == qp.upper[i]
        room = qp.upper[i] - values[i] if value > 0.0 else values[i] - qp.lower[i]
        if not equality and abs(value) < ratio * room:
            value = 0.0
        elif i < m and qp.cap - abs(value) < -_CAP_SHARE * ratio * room:
            value = qp.cap * np.sign(value)
        changes += not equality and np.sign(value) != np.sign(guess[i])
        guess[i] = value
    return changes
