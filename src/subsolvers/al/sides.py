"""The interior point of the elastic subproblem, and Newton's direction towards its central path.

Each finite limit is a *side*: sign·(A_i·d − limit) = excess − slack, whose multiplier lies
`above` its floor and `below` its cap, with slack·above = excess·below = μ. An equality is one side
with the floor −cap. A bound has no excess.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.al.elastic import PINNED, Elastic, Vectors, linearize, stiffening
from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import assign, largest
from subsolvers.linalg.systems import Factor, solve

_LEAST_FORCE = 1e-3  # The guess at the multipliers is at least this share of stiffness × length.


class Sides(NamedTuple):
    row: np.ndarray
    sign: Array
    limit: Array
    multiplier: Array
    slack: Array
    above: Array
    excess: Array
    below: Array
    stiffness: Array
    elastic: int  # the sides before this one belong to rows, the others to bounds


class Move(NamedTuple):
    """A direction. Until it is solved for, `slack` and `excess` hold their products' changes."""

    step: Array
    multiplier: Array
    slack: Array
    excess: Array


class Reach(NamedTuple):
    """The lengths of a step: for d with the slacks and excesses, and for the multipliers."""

    primal: float
    dual: float


@routine
def _sides_of(qp: Elastic, i: int, m: int) -> tuple[bool, bool]:
    """Tell whether row i has an upper side and a lower one. A fixed variable has neither.

    Counting and placing must agree on any limits, since `Sides.row` is used as an unchecked index.
    """
    apart = qp.lower[i] != qp.upper[i]
    return abs(qp.upper[i]) < np.inf and (apart or i < m), abs(qp.lower[i]) < np.inf and apart


@routine
def sides_in(
    qp: Elastic, block: Array, rows: np.ndarray, step: Array, trial_step: Array
) -> tuple[Sides, Move, Move]:
    """Lay out the sides and two moves in the fourteen rows of `block`."""
    count, elastic, m = 0, 0, len(qp.lower) - len(qp.gradient)
    for i in range(len(qp.lower)):
        has_upper, has_lower = _sides_of(qp, i, m)
        count += int(has_upper) + int(has_lower)
        elastic = count if i < m else elastic
    sides = Sides(
        rows[:count],
        block[0, :count],
        block[1, :count],
        block[2, :count],
        block[3, :count],
        block[4, :count],
        block[5, :count],
        block[6, :count],
        block[7, :count],
        elastic,
    )
    move = Move(step, block[8, :count], block[9, :count], block[10, :count])
    return sides, move, Move(trial_step, block[11, :count], block[12, :count], block[13, :count])


@routine
def place_sides(qp: Elastic, sides: Sides) -> None:
    """Set each side's row, sign and limit."""
    s, m = 0, len(qp.lower) - len(qp.gradient)
    for i in range(len(qp.lower)):
        has_upper, has_lower = _sides_of(qp, i, m)
        if has_upper:
            sides.row[s], sides.sign[s], sides.limit[s], s = i, 1.0, qp.upper[i], s + 1
        if has_lower:
            sides.row[s], sides.sign[s], sides.limit[s], s = i, -1.0, qp.lower[i], s + 1


@routine
def guess_scales(qp: Elastic, last_length: float, y: Array) -> tuple[float, float]:
    """Guess the sizes of the step and of the multipliers from the last ones."""
    length = last_length if last_length > 0.0 else 1.0
    for i in range(len(y) - len(qp.gradient)):
        length = max(length, qp.lower[i], -qp.upper[i])
    force = max(largest(y), largest(qp.gradient), _LEAST_FORCE * qp.unit[-1] * length)
    return length, min(force, qp.cap)


@routine
def centre(qp: Elastic, sides: Sides, d: Array, length: float, mu: float) -> None:
    """Start cold, at d = 0 with slacks of at least `length` and products near μ."""
    m = len(qp.lower) - len(d)
    for j in range(len(d)):
        d[j] = qp.lower[m + j] if qp.lower[m + j] == qp.upper[m + j] else 0.0
    for s in range(len(sides.row)):
        i, room, excess, below = sides.row[s], sides.sign[s] * sides.limit[s], 0.0, 1.0
        if s >= sides.elastic:
            slack = max(room, length)
            multiplier = above = mu / slack
        elif qp.lower[i] == qp.upper[i]:
            multiplier, above, below = 0.0, qp.cap, qp.cap
            slack, excess = mu / qp.cap + max(room, 0.0), mu / qp.cap + max(-room, 0.0)
        else:
            slack = max(abs(room), length)
            multiplier = above = min(mu / slack, 0.5 * qp.cap)
            below = qp.cap - above
            excess = mu / below
        sides.multiplier[s], sides.slack[s], sides.above[s] = multiplier, slack, above
        sides.excess[s], sides.below[s] = excess, below


@routine
def gather(qp: Elastic, sides: Sides, vectors: Vectors, d: Array, y: Array) -> float:
    """Set y from the sides, linearise, and return dᵀHd. A fixed variable has no residual."""
    m, residual = len(y) - len(d), vectors.residual
    for i in range(len(y)):
        y[i] = 0.0
    for s in range(len(sides.row)):
        y[sides.row[s]] += sides.sign[s] * sides.multiplier[s]
    curvature, _ = linearize(qp, d, y, vectors.values, residual)
    for j in range(len(d)):
        if qp.lower[m + j] == qp.upper[m + j]:
            y[m + j], residual[j] = -residual[j], 0.0
    return curvature


@routine
def weigh(qp: Elastic, sides: Sides, d: Array, y: Array, weights: Array, stiffest: float) -> None:
    """Set the sides' stiffness and their sums, the weights; for rows at most `stiffest` units."""
    m, stiffest = len(y) - len(d), stiffest * stiffening(qp, d, y)
    for i in range(len(weights)):
        weights[i] = PINNED * qp.unit[i] if i >= m and qp.lower[i] == qp.upper[i] else 0.0
    for s in range(len(sides.row)):
        give = sides.slack[s] / sides.above[s]
        if s < sides.elastic:
            give += sides.excess[s] / sides.below[s] + 1.0 / (stiffest * qp.unit[sides.row[s]])
        sides.stiffness[s] = 1.0 / give
        weights[sides.row[s]] += sides.stiffness[s]


@routine
def aim(sides: Sides, move: Move, mu: float, reach: float) -> None:
    """Ask for products of μ, making up for `reach` of the second-order term of `move`."""
    for s in range(len(sides.row)):
        cross = reach * move.multiplier[s]
        move.slack[s] = mu - sides.slack[s] * sides.above[s] - cross * move.slack[s]
        if s < sides.elastic:
            move.excess[s] = mu - sides.excess[s] * sides.below[s] + cross * move.excess[s]


@routine
def direction(qp: Elastic, factor: Factor, sides: Sides, vectors: Vectors, move: Move) -> Reach:
    """Solve for `move`, and return the longest lengths along it that keep the signs."""
    row, sign, limit, _, slack, above, excess, below, stiffness, elastic = sides
    values, weights, target, dual, residual, _ = vectors
    for i in range(len(target)):
        target[i] = 0.0
    for s in range(len(row)):
        mismatch = sign[s] * (values[row[s]] - limit[s]) - excess[s] + slack[s]
        wanted = move.excess[s] / below[s] - move.slack[s] / above[s] - mismatch
        move.multiplier[s] = wanted
        target[row[s]] += sign[s] * wanted * stiffness[s] / weights[row[s]]
    assign(dual, target)
    for j in range(len(residual)):
        move.step[j] = -residual[j]
    solve(factor, qp.model, weights, move.step, dual)
    primal_rate = dual_rate = 1e-10
    for s in range(len(row)):
        i = row[s]
        shortfall = sign[s] * target[i] - move.multiplier[s]
        change = move.multiplier[s] = stiffness[s] * (sign[s] * dual[i] / weights[i] + shortfall)
        move.slack[s] = (move.slack[s] - slack[s] * change) / above[s]
        primal_rate = max(primal_rate, -move.slack[s] / slack[s])
        dual_rate = max(dual_rate, -change / above[s])
        if s < elastic:
            move.excess[s] = (move.excess[s] + excess[s] * change) / below[s]
            primal_rate = max(primal_rate, -move.excess[s] / excess[s])
            dual_rate = max(dual_rate, change / below[s])
    return Reach(1.0 / primal_rate, 1.0 / dual_rate)


@routine
def within(longest: Reach, share: float) -> Reach:
    """Take `share` of each length, and at most 1."""
    return Reach(min(1.0, share * longest.primal), min(1.0, share * longest.dual))


@routine
def products(sides: Sides, move: Move, reach: Reach) -> float:
    """Sum the complementarity products after a step of length `reach`."""
    total = 0.0
    for s in range(len(sides.row)):
        change = reach.dual * move.multiplier[s]
        total += (sides.slack[s] + reach.primal * move.slack[s]) * (sides.above[s] + change)
        total += (sides.excess[s] + reach.primal * move.excess[s]) * (sides.below[s] - change)
    return total


@routine
def go(sides: Sides, move: Move, reach: Reach, d: Array) -> None:
    for j in range(len(d)):
        d[j] += reach.primal * move.step[j]
    for s in range(len(sides.row)):
        sides.multiplier[s] += reach.dual * move.multiplier[s]
        sides.above[s] += reach.dual * move.multiplier[s]
        sides.slack[s] += reach.primal * move.slack[s]
        if s < sides.elastic:
            sides.below[s] -= reach.dual * move.multiplier[s]
            sides.excess[s] += reach.primal * move.excess[s]
