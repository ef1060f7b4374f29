"""Mehrotra's interior-point method on a small subproblem, for when the active rows are unknown.

Newton steps on the augmented Lagrangian find few new active rows each, so their number grows with
the problem. This method needs some twenty factorisations of the same matrix at any size.
"""

import numpy as np

from subsolvers.al.elastic import (
    Data,
    Elastic,
    Memory,
    Quality,
    assess,
    elastic_form,
    finish,
    refactor,
    stiffen,
    vectors_in,
)
from subsolvers.al.sides import (
    BOUNDARY,
    Move,
    Reach,
    Sides,
    aim,
    centre,
    count_sides,
    direction,
    gather,
    go,
    guess_scales,
    new_sides,
    place_sides,
    products,
    weigh,
)
from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import dot, largest
from subsolvers.linalg.systems import Factor

_MAX_ITERATIONS = 80
_STIFFEST = 1e13  # the largest weight of a row, in units of the stiffness of H
_SHORT_STEP, _MAX_SHORT_STEPS = 1e-4, 5
_RUN_OFF = 1e12  # times the expected step: the model has no minimiser
ZERO_SHARE = 0.01  # leans towards keeping a row active


@kernel
def follow_path(
    problem: Data, factor: Factor, memory: Memory, d: Array, y: Array, tolerance: float, keep: bool
) -> Quality:
    """Solve from scratch into d and y, which on entry only hints at the multipliers' size.

    With `keep`, the shifts that an indefinite H needs stay in it. Without, they only damp single
    steps, so the path ends at a local minimiser of the true model, or runs off if there is none.
    The multipliers of the rows that end up inactive or saturated are rounded to 0 or ±cap.
    """
    qp, vectors = elastic_form(*problem), vectors_in(memory.scratch, len(d))
    stiffen(qp, d, y)
    (length, force), (count, elastic) = guess_scales(qp, memory, y), count_sides(qp)
    sides = new_sides(count, elastic)
    move = Move(vectors.step, np.zeros(count), np.zeros(count), np.zeros(count))
    place_sides(qp, sides)
    centre(qp, sides, d, length, length * force)
    infeasibility, short_steps = 1.0, 0  # the former as a share of its first value
    for _ in range(_MAX_ITERATIONS):
        curvature = gather(qp, sides, vectors, d, y)
        gap = products(sides, move, Reach(0.0, 0.0))
        # The gap is measured against the smooth part, which a small ρ would hide in the rest.
        smooth = abs(dot(qp.gradient, d)) + abs(curvature)
        closed = gap <= tolerance * smooth + 1e-3 * qp.noise + 1e-16 * qp.initial
        lost = short_steps == _MAX_SHORT_STEPS or not largest(d) + gap < np.inf
        if (closed and infeasibility < tolerance) or lost or largest(d) > _RUN_OFF * length:
            break
        weigh(qp, sides, d, y, vectors.weights, _STIFFEST)
        shift = refactor(qp, factor, memory, vectors.weights, keep)
        if shift == np.inf:
            break
        if shift and keep:
            gather(qp, sides, vectors, d, y)
        aim(sides, move, 0.0, 0.0)
        reach = _common(direction(qp, factor, sides, vectors, move), 1.0)
        centring = min(1.0, products(sides, move, reach) / gap) ** 3 if count else 0.0
        aim(sides, move, centring * gap / max(1, count + elastic), reach.primal)
        reach = _common(direction(qp, factor, sides, vectors, move), BOUNDARY)
        if not np.isfinite(reach.primal * dot(move.step, move.step)):
            break
        go(sides, move, reach, d)
        infeasibility *= 1.0 - reach.primal
        short_steps = short_steps + 1 if reach.primal < _SHORT_STEP else 0
    finish(qp, memory, d)
    gather(qp, sides, vectors, d, y)
    quality = assess(qp, d, y, vectors.values, vectors.residual, tolerance)
    round_multipliers(qp, sides, d, y)
    return quality


@routine
def _common(longest: Reach, share: float) -> Reach:
    """Take one length for all variables, so that the residuals fall together to full accuracy."""
    length = min(1.0, share * min(longest.primal, longest.dual))
    return Reach(length, length)


@routine
def round_multipliers(qp: Elastic, sides: Sides, d: Array, y: Array) -> None:
    """Of the two factors of each product, take the one that is smaller for its kind as zero."""
    ratio = largest(y) / max(largest(d), 1e-300)
    for s in range(len(sides.row)):
        y[sides.row[s]] = 0.0
    for s in range(len(sides.row)):
        i, value = sides.row[s], sides.multiplier[s]
        if sides.above[s] < ZERO_SHARE * ratio * sides.slack[s]:
            value = -qp.cap if qp.lower[i] == qp.upper[i] else 0.0
        elif s < sides.elastic and sides.below[s] < ZERO_SHARE * ratio * sides.excess[s]:
            value = qp.cap
        y[i] += sides.sign[s] * value
