"""The interior point of the elastic subproblem, and Newton's direction towards its central path.

Each finite limit is a *side*. Its multiplier lies `above` a floor and `below` the cap by these two
amounts, and on the central path

    sign·(A_i·d − limit) = excess − slack,    slack·above = μ,    excess·below = μ

The floor of an inequality is 0. An equality is one side with the floor −cap. A bound cannot be
violated, so it has no excess and no cap.

The loops that divide are kept apart from those that index by row, so that the former vectorise.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.al.elastic import PINNED, Elastic, Vectors, linearize, unit_shortfall
from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import assign, larger, largest
from subsolvers.linalg.systems import Factor, solve

# The guess at the multipliers is at least this share of the typical curvature times the step's
# size.
_LEAST_MULTIPLIER = 1e-3


class Sides(NamedTuple):
    """The sides, of which the first `elastic` belong to rows, and the others to bounds.

    Attributes:
        mismatch: The error in the first equation of the central path.
        share: The side's part of its row's weight, times its sign.
    """

    row: np.ndarray
    sign: Array
    limit: Array
    multiplier: Array
    slack: Array
    above: Array
    excess: Array
    below: Array
    mismatch: Array
    weight: Array
    share: Array
    elastic: int


class Move(NamedTuple):
    """A direction. Until it is solved for, `slack` and `excess` hold their products' changes."""

    step: Array
    multiplier: Array
    slack: Array
    excess: Array


class StepLengths(NamedTuple):
    """The lengths of a step: for d with the slacks and excesses, and for the multipliers."""

    primal: float
    dual: float


@routine
def _sides_of(qp: Elastic, i: int, m: int) -> tuple[bool, bool]:
    """Tell whether row i has an upper side and a lower one. A fixed variable has neither.

    Counting and placing must agree on any limits, since `Sides.row` is used as an unchecked index.
    """
    apart = qp.lower[i] != qp.upper[i]
    return (abs(qp.upper[i]) < np.inf) & (apart | (i < m)), (abs(qp.lower[i]) < np.inf) & apart


@routine
def sides_in(
    qp: Elastic, block: Array, rows: np.ndarray, step: Array, trial_step: Array
) -> tuple[Sides, Move, Move]:
    """Lay out the sides and two moves in the sixteen rows of `block`."""
    count, elastic, m = 0, 0, len(qp.lower) - len(qp.gradient)
    for i in range(len(qp.lower)):
        has_upper, has_lower = _sides_of(qp, i, m)
        count += int(has_upper) + int(has_lower)
        elastic += (int(has_upper) + int(has_lower)) * (i < m)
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
        block[8, :count],
        block[9, :count],
        elastic,
    )
    move = Move(step, block[10, :count], block[11, :count], block[12, :count])
    return sides, move, Move(trial_step, block[13, :count], block[14, :count], block[15, :count])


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
    dual_size = max(largest(y), largest(qp.gradient), _LEAST_MULTIPLIER * qp.unit[-1] * length)
    return length, min(dual_size, qp.cap)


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
def gather(qp: Elastic, sides: Sides, vectors: Vectors, d: Array, y: Array) -> None:
    """Set y from the sides, and find the residuals. A fixed variable has none."""
    m, residual = len(y) - len(d), vectors.residual
    for i in range(len(y)):
        y[i] = 0.0
    for s in range(len(sides.row)):
        y[sides.row[s]] += sides.sign[s] * sides.multiplier[s]
    linearize(qp, d, y, vectors.values, residual)
    for s in range(len(sides.row)):
        beyond = sides.sign[s] * (vectors.values[sides.row[s]] - sides.limit[s])
        sides.mismatch[s] = beyond - sides.excess[s] + sides.slack[s]
    lower, upper, z = qp.lower[m:], qp.upper[m:], y[m:]
    for j in range(len(d)):
        if lower[j] == upper[j]:
            z[j], residual[j] = -residual[j], 0.0


@routine
def weigh(qp: Elastic, sides: Sides, d: Array, y: Array, weights: Array, ceiling: float) -> None:
    """Set each side's weight, and sum these by rows. A row's side has at most `ceiling` units."""
    m, ceiling = len(y) - len(d), ceiling * unit_shortfall(qp, d, y)
    row, weight, share = sides.row, sides.weight, sides.share
    for i in range(len(weights)):
        weights[i] = PINNED * qp.unit[i] if (i >= m) & (qp.lower[i] == qp.upper[i]) else 0.0
    for s in range(sides.elastic):
        weight[s] = ceiling * qp.unit[row[s]]
    for s in range(len(row)):
        give = sides.excess[s] / sides.below[s] + 1.0 / weight[s] if s < sides.elastic else 0.0
        weight[s] = 1.0 / (sides.slack[s] / sides.above[s] + give)
    for s in range(len(row)):
        weights[row[s]] += weight[s]
    for s in range(len(row)):
        share[s] = sides.sign[s] * weight[s] / weights[row[s]]


@routine
def aim(sides: Sides, move: Move, mu: float, alpha: float) -> None:
    """Ask for products of μ, and cancel the share `alpha` of the second-order term of `move`."""
    for s in range(len(sides.row)):
        cross = alpha * move.multiplier[s]
        move.slack[s] = mu - sides.slack[s] * sides.above[s] - cross * move.slack[s]
        if s < sides.elastic:
            move.excess[s] = mu - sides.excess[s] * sides.below[s] + cross * move.excess[s]


@routine
def direction(
    qp: Elastic, factor: Factor, sides: Sides, vectors: Vectors, move: Move
) -> StepLengths:
    """Solve for `move`, and return the longest lengths along it that keep the signs."""
    row, sign, _, _, slack, above, excess, below, mismatch, weight, share, elastic = sides
    _, weights, target, dual, residual, _ = vectors
    wanted = change = move.multiplier
    for s in range(len(row)):
        wanted[s] = move.excess[s] / below[s] - move.slack[s] / above[s] - mismatch[s]
    for i in range(len(target)):
        target[i] = 0.0
    for s in range(len(row)):
        target[row[s]] += share[s] * wanted[s]
    assign(dual, target)
    for j in range(len(residual)):
        move.step[j] = -residual[j]
    solve(factor, qp.model, weights, move.step, dual)
    for s in range(len(row)):
        change[s] = share[s] * dual[row[s]] + weight[s] * (sign[s] * target[row[s]] - wanted[s])
    primal_rate = dual_rate = 1e-10
    for s in range(len(row)):
        rate = change[s] / above[s]
        move.slack[s] = move.slack[s] / above[s] - slack[s] * rate
        primal_rate = larger(primal_rate, -move.slack[s] / slack[s])
        dual_rate = larger(dual_rate, -rate)
    for s in range(elastic):
        rate = change[s] / below[s]
        move.excess[s] = move.excess[s] / below[s] + excess[s] * rate
        primal_rate = larger(primal_rate, -move.excess[s] / excess[s])
        dual_rate = larger(dual_rate, rate)
    return StepLengths(1.0 / primal_rate, 1.0 / dual_rate)


@routine
def within(longest: StepLengths, share: float) -> StepLengths:
    """Take `share` of each length, and at most 1."""
    return StepLengths(min(1.0, share * longest.primal), min(1.0, share * longest.dual))


@routine
def products(sides: Sides, move: Move, alpha: StepLengths) -> float:
    """Sum the complementarity products after a step with the lengths `alpha`."""
    total = 0.0
    for s in range(len(sides.row)):
        change = alpha.dual * move.multiplier[s]
        total += (sides.slack[s] + alpha.primal * move.slack[s]) * (sides.above[s] + change)
        total += (sides.excess[s] + alpha.primal * move.excess[s]) * (sides.below[s] - change)
    return total


@routine
def go(sides: Sides, move: Move, alpha: StepLengths, d: Array) -> None:
    for j in range(len(d)):
        d[j] += alpha.primal * move.step[j]
    for s in range(len(sides.row)):
        sides.multiplier[s] += alpha.dual * move.multiplier[s]
        sides.above[s] += alpha.dual * move.multiplier[s]
        sides.slack[s] += alpha.primal * move.slack[s]
        if s < sides.elastic:
            sides.below[s] -= alpha.dual * move.multiplier[s]
            sides.excess[s] += alpha.primal * move.excess[s]
