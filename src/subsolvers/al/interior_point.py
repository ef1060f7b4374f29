"""An interior-point start for the elastic subproblem, for when the active rows are unknown.

Newton steps on the augmented Lagrangian find few new active rows each, so their number grows with
the problem. Mehrotra's method needs some twenty factorisations of the same matrix at any size.

Each finite limit is a *side*: sign·(A_i·d − limit) = excess − slack, whose multiplier lies
`above` its floor and `below` its cap, with slack·above = excess·below = μ. An equality is one side
with the floor −cap. A bound has no excess.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.al.elastic import (
    PINNED,
    Data,
    Elastic,
    Memory,
    Quality,
    Vectors,
    assess,
    elastic_form,
    finish,
    linearize,
    refactor,
    stiffen,
    stiffening,
    vectors_in,
)
from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import assign, dot, largest
from subsolvers.linalg.systems import Factor, solve

_MAX_ITERATIONS = 80
_STIFFEST = 1e13  # the largest weight of a row, in units of the stiffness of H
_SHORT_STEP, _MAX_SHORT_STEPS = 1e-4, 5
_RUN_OFF = 1e12  # times the expected step: the model has no minimiser
_ZERO_SHARE = 0.01  # leans towards keeping a row active
_BOUNDARY = 0.995  # the share of the way to the boundary that a step may go


class _Sides(NamedTuple):
    row: np.ndarray
    sign: Array
    limit: Array
    multiplier: Array
    slack: Array
    above: Array
    excess: Array
    below: Array
    stiffness: Array
    change: Array  # of the multiplier, along the current direction
    slack_change: Array
    excess_change: Array
    elastic: int  # the sides before this one belong to rows, the others to bounds


@routine
def _count_sides(qp: Elastic, m: int, stop: int) -> int:
    """Count the sides of the rows and bounds before `stop`."""
    count = 0
    for i in range(stop):
        if qp.lower[i] == qp.upper[i]:
            count += i < m
        else:
            count += int(qp.lower[i] > -np.inf) + int(qp.upper[i] < np.inf)
    return count


@routine
def _centre(qp: Elastic, m: int, length: float, force: float, sides: _Sides) -> None:
    """Start at d = 0 with the products near length·force."""
    s, mu = 0, length * force
    for i in range(len(qp.lower)):
        equality = qp.lower[i] == qp.upper[i]
        for side in range(1 if equality else 2):
            sign, limit = (-1.0, qp.lower[i]) if side else (1.0, qp.upper[i])
            if abs(limit) == np.inf or (equality and i >= m):
                continue
            room, excess, below = sign * limit, 0.0, 1.0
            if i >= m:
                slack = max(room, length)
                multiplier = above = mu / slack
            elif equality:
                multiplier, above, below = 0.0, qp.cap, qp.cap
                slack = excess = mu / qp.cap
                slack, excess = slack + max(room, 0.0), excess + max(-room, 0.0)
            else:
                slack = max(abs(room), length)
                multiplier = above = min(mu / slack, 0.5 * qp.cap)
                below = qp.cap - above
                excess = mu / below
            sides.row[s], sides.sign[s], sides.limit[s] = i, sign, limit
            sides.multiplier[s], sides.slack[s], sides.above[s] = multiplier, slack, above
            sides.excess[s], sides.below[s] = excess, below
            s += 1


@routine
def _weigh(qp: Elastic, sides: _Sides, stiffest: float, weights: Array, m: int) -> None:
    """Set each side's stiffness, and the weights of the Newton system from them."""
    for i in range(len(weights)):
        weights[i] = PINNED * qp.unit[i] if i >= m and qp.lower[i] == qp.upper[i] else 0.0
    for s in range(len(sides.row)):
        give = sides.slack[s] / sides.above[s] + sides.excess[s] / sides.below[s]
        if s < sides.elastic:
            give += 1.0 / (stiffest * qp.unit[sides.row[s]])
        sides.stiffness[s] = 1.0 / give
        weights[sides.row[s]] += sides.stiffness[s]


@routine
def _direction(
    qp: Elastic, factor: Factor, sides: _Sides, vectors: Vectors, mu: float, reach: float
) -> float:
    """Find the step towards products of μ, and return the longest length that keeps the signs.

    `reach` of the previous direction's second-order term is made up for. The step goes to
    `vectors.step`, and the other changes to `sides`.
    """
    row, sign, limit, _, slack, above, excess, below, stiffness = sides[:9]
    changes, slack_change, excess_change, elastic = sides[9:]
    values, weights, target, dual, residual, step = vectors
    for i in range(len(target)):
        target[i] = 0.0
    for s in range(len(row)):
        cross = reach * changes[s]
        slack_change[s] = mu - slack[s] * above[s] - cross * slack_change[s]
        excess_change[s] = (
            mu - excess[s] * below[s] + cross * excess_change[s] if s < elastic else 0.0
        )
        mismatch = sign[s] * (values[row[s]] - limit[s]) - excess[s] + slack[s]
        changes[s] = excess_change[s] / below[s] - slack_change[s] / above[s] - mismatch
        target[row[s]] += sign[s] * changes[s] * stiffness[s] / weights[row[s]]
    assign(dual, target)
    for j in range(len(step)):
        step[j] = -residual[j]
    solve(factor, qp.model, weights, step, dual)
    rate = 1e-10
    for s in range(len(row)):
        i = row[s]
        shortfall = sign[s] * target[i] - changes[s]
        change = changes[s] = stiffness[s] * (sign[s] * dual[i] / weights[i] + shortfall)
        slack_change[s] = (slack_change[s] - slack[s] * change) / above[s]
        rate = max(rate, -change / above[s], -slack_change[s] / slack[s])
        if s < elastic:
            excess_change[s] = (excess_change[s] + excess[s] * change) / below[s]
            rate = max(rate, change / below[s], -excess_change[s] / excess[s])
    return 1.0 / rate


@routine
def _products(sides: _Sides, reach: float) -> float:
    """Sum the complementarity products after a step of length `reach`."""
    total = 0.0
    for s in range(len(sides.row)):
        change = reach * sides.change[s]
        total += (sides.slack[s] + reach * sides.slack_change[s]) * (sides.above[s] + change)
        total += (sides.excess[s] + reach * sides.excess_change[s]) * (sides.below[s] - change)
    return total


@routine
def _move(sides: _Sides, reach: float) -> None:
    for s in range(len(sides.row)):
        sides.multiplier[s] += reach * sides.change[s]
        sides.above[s] += reach * sides.change[s]
        sides.slack[s] += reach * sides.slack_change[s]
        if s < sides.elastic:
            sides.below[s] -= reach * sides.change[s]
            sides.excess[s] += reach * sides.excess_change[s]


@routine
def _gather(
    qp: Elastic, sides: _Sides, d: Array, y: Array, values: Array, residual: Array
) -> tuple[float, float]:
    """Set y from the sides and linearise; a fixed variable's multiplier absorbs its residual."""
    m = len(y) - len(d)
    for i in range(len(y)):
        y[i] = 0.0
    for s in range(len(sides.row)):
        y[sides.row[s]] += sides.sign[s] * sides.multiplier[s]
    sizes = linearize(qp, d, y, values, residual)
    for j in range(len(d)):
        if qp.lower[m + j] == qp.upper[m + j]:
            y[m + j], residual[j] = -residual[j], 0.0
    return sizes


@routine
def _scales(qp: Elastic, memory: Memory, y: Array, m: int) -> tuple[float, float]:
    """Guess the sizes of the step and of the multipliers from the last ones."""
    length = memory.notes.length if memory.notes.length > 0.0 else 1.0
    for i in range(m):
        length = max(length, qp.lower[i], -qp.upper[i])
    return length, min(max(largest(y), largest(qp.gradient), 1e-3 * qp.unit[-1] * length), qp.cap)


@kernel
def follow_path(
    problem: Data, factor: Factor, memory: Memory, d: Array, y: Array, tolerance: float, keep: bool
) -> Quality:
    """Solve from scratch into d and y, which on entry only hints at the multipliers' size.

    With `keep`, the shifts that an indefinite H needs stay in it. Without, they only damp single
    steps, so the path ends at a local minimiser of the true model, or runs off if there is none.
    The multipliers of the rows that end up inactive or saturated are rounded to 0 or ±cap.
    """
    qp, n, m = elastic_form(*problem), len(d), len(y) - len(d)
    stiffen(qp, d, y)
    length, force = _scales(qp, memory, y, m)
    count, elastic = _count_sides(qp, m, m + n), _count_sides(qp, m, m)
    sides = _Sides(
        row=np.empty(count, np.uint32),
        sign=np.zeros(count),
        limit=np.zeros(count),
        multiplier=np.zeros(count),
        slack=np.zeros(count),
        above=np.zeros(count),
        excess=np.zeros(count),
        below=np.zeros(count),
        stiffness=np.zeros(count),
        change=np.zeros(count),
        slack_change=np.zeros(count),
        excess_change=np.zeros(count),
        elastic=elastic,
    )
    _centre(qp, m, length, force, sides)
    vectors = vectors_in(memory.scratch, n)
    values, weights, _, _, residual, step = vectors
    for j in range(n):
        d[j] = qp.lower[m + j] if qp.lower[m + j] == qp.upper[m + j] else 0.0
    infeasibility, short_steps = 1.0, 0  # the former as a share of its first value
    for _ in range(_MAX_ITERATIONS):
        curvature, _ = _gather(qp, sides, d, y, values, residual)
        products = _products(sides, 0.0)
        # The gap is measured against the smooth part, which a small ρ would hide in the rest.
        smooth = abs(dot(qp.gradient, d)) + abs(curvature)
        closed = products <= tolerance * smooth + 1e-3 * qp.noise + 1e-16 * qp.initial
        lost = short_steps == _MAX_SHORT_STEPS or not largest(d) + products < np.inf
        if (closed and infeasibility < tolerance) or lost or largest(d) > _RUN_OFF * length:
            break
        _weigh(qp, sides, _STIFFEST * stiffening(qp, d, y), weights, m)
        shift = refactor(qp, factor, memory, weights, keep)
        if shift == np.inf:
            break
        if shift and keep:
            _gather(qp, sides, d, y, values, residual)
        reach = min(1.0, _direction(qp, factor, sides, vectors, 0.0, 0.0))
        centring = min(1.0, _products(sides, reach) / products) ** 3 if count else 0.0
        mu = centring * products / max(1, count + elastic)
        reach = min(1.0, _BOUNDARY * _direction(qp, factor, sides, vectors, mu, reach))
        if not np.isfinite(reach * dot(step, step)):
            break
        for j in range(n):
            d[j] += reach * step[j]
        _move(sides, reach)
        infeasibility *= 1.0 - reach
        short_steps = short_steps + 1 if reach < _SHORT_STEP else 0
    finish(qp, memory, d)
    _gather(qp, sides, d, y, values, residual)
    quality = assess(qp, d, y, values, residual, tolerance)
    _round_multipliers(qp, sides, y, largest(y) / max(largest(d), 1e-300))
    return quality


@routine
def _round_multipliers(qp: Elastic, sides: _Sides, y: Array, ratio: float) -> None:
    """Of the two factors of each product, take the one that is smaller for its kind as zero."""
    for s in range(len(sides.row)):
        y[sides.row[s]] = 0.0
    for s in range(len(sides.row)):
        i, value = sides.row[s], sides.multiplier[s]
        if sides.above[s] < _ZERO_SHARE * ratio * sides.slack[s]:
            value = -qp.cap if qp.lower[i] == qp.upper[i] else 0.0
        elif s < sides.elastic and sides.below[s] < _ZERO_SHARE * ratio * sides.excess[s]:
            value = qp.cap
        y[i] += sides.sign[s] * value
