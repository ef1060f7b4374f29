"""Semismooth Newton methods for the augmented Lagrangian of the elastic subproblem.

With t = Ad + y/σ and P the projection onto the limits, the next multipliers are
clip(σ(t − P(t)), ±cap). Each row is therefore on one of five pieces, and on a fixed choice of
pieces the augmented Lagrangian is quadratic (Chiche and Gilbert, 2016).
"""

from typing import Any

import numpy as np

from subsolvers.al.elastic import (
    FAILURE,
    PINNED,
    Data,
    Elastic,
    Memory,
    Quality,
    assess,
    elastic_form,
    finish,
    linearize,
    refactor,
    stiffen,
    vectors_in,
)
from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import apply_hessian, apply_rows, assign, dot, largest
from subsolvers.linalg.systems import Factor, solve

# A piece is 0 inside the limits, ±_ACTIVE at the upper or lower one, and ±_SATURATED beyond it.
_ACTIVE, _SATURATED = 1, 2
# σ in units of the stiffness of H. It starts at the square root of the working precision, and
# ends where H is lost in rounding.
FIRST_AUGMENTATION, _LAST_AUGMENTATION = 1e8, 1e15
_DESIRED_RATE = 0.05  # of the row residuals, for each update of the multipliers
_KEEP: Any = np.True_  # A literal True would make numba compile the callee a second time.
# Damped steps cross more breakpoints with a softer σ, and compute y with a rounding error of σ·ε.
_FIRST_DAMPED, _LAST_DAMPED = 1e3, 1e12
MAX_STEPS, _MAX_UPDATES = 40, 20
# Newton steps make accuracy cheap, so a looser gap than this is never worth its risk.
LOOSEST_GAP = 1e-6
# Rounding may keep the errors this far above their targets in a point that is still good.
TOLERABLE_ERROR = 1e3


@routine
def _guess_pieces(qp: Elastic, pieces: Array, y: Array, m: int) -> None:
    """Hold the equalities and the rows with multipliers; without any, the violated rows."""
    cold = largest(y) == 0.0
    for i in range(len(y)):
        side = 0
        if y[i] > 0.0 and qp.upper[i] < np.inf:
            side = 1
        elif y[i] < 0.0 and qp.lower[i] > -np.inf:
            side = -1
        elif (cold and qp.upper[i] < 0.0) or qp.lower[i] == qp.upper[i]:
            side, y[i] = 1, 0.0
        elif cold and qp.lower[i] > 0.0:
            side, y[i] = -1, 0.0
        pieces[i] = side * (_SATURATED if i < m and abs(y[i]) >= qp.cap else _ACTIVE)


@routine
def _move_pieces(qp: Elastic, pieces: Array, values: Array, y: Array, m: int) -> int:
    """Move each misplaced row to the neighbouring piece, and count them."""
    changes, slack = 0, 1e-14 * largest(values[m:])
    for i in range(len(y)):
        old = new = pieces[i]
        if old == 0:
            new = int(values[i] > qp.upper[i] + slack) - int(values[i] < qp.lower[i] - slack)
        elif old == _SATURATED:
            new = _ACTIVE if values[i] < qp.upper[i] - slack else old
        elif old == -_SATURATED:
            new = -_ACTIVE if values[i] > qp.lower[i] + slack else old
        elif old * y[i] < 0.0 and qp.lower[i] < qp.upper[i]:
            new = 0
        elif i < m and abs(y[i]) > qp.cap:
            new = _SATURATED if y[i] > 0.0 else -_SATURATED
        pieces[i] = new
        changes += new != old
    return changes


@routine
def choose_pieces(qp: Elastic, memory: Memory, d: Array, y: Array) -> None:
    """Set σ, and the pieces that y suggests. They are kept in `Vectors.target`."""
    stiffen(qp, d, y)
    kept = 1.0 if memory.notes["factored"] else 0.5  # New matrices may do with less.
    memory.notes["augmentation"] = max(FIRST_AUGMENTATION, kept * memory.notes["augmentation"])
    _guess_pieces(qp, vectors_in(memory.scratch, len(d)).target, y, len(y) - len(d))


@routine
def weigh_pieces(qp: Elastic, memory: Memory, d: Array, y: Array) -> None:
    """Set the weights of the active rows, and the entries of d and y that the pieces fix."""
    _, weights, pieces, _, _, _ = vectors_in(memory.scratch, len(d))
    m = len(y) - len(d)
    for i in range(len(y)):
        piece = pieces[i]
        weights[i] = 0.0
        if abs(piece) != _ACTIVE:
            y[i] = qp.cap * np.sign(piece) if piece else 0.0
        elif i < m:
            weights[i] = memory.notes["augmentation"] * qp.unit[i]
        else:
            weights[i] = PINNED * qp.unit[i]
            d[i - m] = qp.upper[i] if piece > 0 else qp.lower[i]


@routine
def full_step(
    qp: Elastic, factor: Factor, memory: Memory, d: Array, y: Array, tolerance: float, stale: bool
) -> tuple[Quality, int]:
    """Take a Newton step on the pieces; return its quality and the number of misplaced rows.

    `stale` says that the pieces or H have changed since the last step.
    """
    n, m = len(d), len(y) - len(d)
    values, weights, pieces, dual, _, step = vectors_in(memory.scratch, n)
    if stale:
        linearize(qp, d, y, values, step)
    for j in range(n):
        step[j] = -step[j]
    for i in range(m + n):
        limit = qp.upper[i] if pieces[i] > 0 else qp.lower[i]
        dual[i] = limit - values[i] if weights[i] else 0.0
    solve(factor, qp.model, weights, step, dual)
    for i in range(m + n):
        y[i] += dual[i]
    for j in range(n):
        d[j] += step[j] if pieces[m + j] == 0 else 0.0
    quality = assess(qp, d, y, values, step, tolerance)
    return quality, _move_pieces(qp, pieces, values, y, m)


@routine
def can_improve(notes: Any, quality: Quality, previous: Quality) -> bool:
    """Tell whether another step on the same pieces is worthwhile, and raise σ if it is slow."""
    if quality.error <= 1.0:
        return False
    rate, augmentation = quality.gap_error / (previous.gap_error + 1e-100), notes["augmentation"]
    if quality.gap_error > 1.0 and rate > _DESIRED_RATE and augmentation < _LAST_AUGMENTATION:
        growth = max(100.0, rate / _DESIRED_RATE / max(1.0 - rate, 1e-3))
        notes["augmentation"] = min(growth * augmentation, _LAST_AUGMENTATION)
        return True
    return not quality.error > 0.5 * previous.error


@kernel
def settle(
    data: Data, factor: Factor, memory: Memory, d: Array, y: Array, tolerance: float, patience: int
) -> Quality:
    """Take full Newton steps from the pieces that y suggests, updating y after each.

    From a good guess this needs one factorisation. It can cycle, so it gives up, with infinite
    errors, when the number of misplaced rows stops falling. Works in place on d and y.
    """
    qp, weights = elastic_form(*data), vectors_in(memory.scratch, len(d)).weights
    choose_pieces(qp, memory, d, y)
    quality, changes, fewest, setbacks = FAILURE, 1, len(y) + 1, 0
    for _ in range(MAX_STEPS):
        weigh_pieces(qp, memory, d, y)
        shift = refactor(qp, factor, memory, weights, _KEEP)
        if shift == np.inf:
            return FAILURE
        previous = FAILURE if changes else quality
        quality, changes = full_step(qp, factor, memory, d, y, tolerance, changes + shift > 0)
        if changes:
            setbacks += changes >= fewest
            fewest = min(fewest, changes)
            if setbacks > patience:
                break
        elif not can_improve(memory.notes, quality, previous):
            break
    if changes:
        return FAILURE
    finish(qp, memory, d)
    return quality


@routine
def _multiplier(qp: Elastic, i: int, shifted: float, sigma: float, m: int) -> tuple[float, bool]:
    """Return clip(σ(t − P(t)), ±cap) for row i, and whether it varies with t."""
    excess = sigma * (shifted - min(max(shifted, qp.lower[i]), qp.upper[i]))
    if i < m and abs(excess) >= qp.cap:
        return qp.cap * np.sign(excess), False
    return excess, excess != 0.0 or qp.lower[i] == qp.upper[i]


@routine
def _exact_length(
    qp: Elastic, sigma: Array, shifted: Array, d: Array, step: Array, change: Array, product: Array
) -> float:
    """Minimise along `step`. The slope is piecewise linear, so Newton's method ends finitely."""
    m = len(sigma) - len(d)
    apply_rows(qp.model.jacobian, step, change)
    apply_hessian(qp.model, step, product)
    first_slope, bend = dot(qp.gradient, step) + dot(d, product), dot(step, product)
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(60):
        slope, curvature = first_slope + length * bend, bend
        for i in range(len(sigma)):
            value, varies = _multiplier(qp, i, shifted[i] + length * change[i], sigma[i], m)
            slope += value * change[i]
            curvature += sigma[i] * change[i] ** 2 if varies else 0.0
        low, high = (length, high) if slope < 0.0 else (low, length)
        better = length - slope / curvature
        if slope == 0.0 or abs(better - length) <= 1e-12 * length:
            break
        length = better if low < better < high else min(0.5 * (low + high), 4 * length)
    return length


@kernel
def update_multipliers(
    qp: Elastic, factor: Factor, memory: Memory, sigma: Array, d: Array, y: Array, steps: int
) -> bool:
    """Minimise the augmented Lagrangian over d with exact line searches, then update y.

    Works in place, and returns False if `steps` Newton steps did not reach the minimiser.
    """
    n, m = len(d), len(y) - len(d)
    shifted, weights, dual = np.empty(m + n), np.zeros(m + n), np.empty(m + n)
    updated, step, settled, length = np.empty(m + n), np.empty(n), 0, 0.0
    for _ in range(steps):
        apply_rows(qp.model.jacobian, d, shifted)
        same = True
        for i in range(m + n):
            shifted[i] += y[i] / sigma[i]
            updated[i], varies = _multiplier(qp, i, shifted[i], sigma[i], m)
            same &= (weights[i] > 0.0) == varies
            weights[i] = sigma[i] if varies else 0.0
        # A full step within one piece ends at the minimiser; a second one removes rounding.
        settled = settled + 1 if same and abs(length - 1.0) < 1e-3 else 0
        if settled == 2 or refactor(qp, factor, memory, weights, _KEEP) == np.inf:
            break
        linearize(qp, d, updated, dual, step)
        for j in range(n):
            step[j] = -step[j]
        for i in range(m + n):
            dual[i] = 0.0
        solve(factor, qp.model, weights, step, dual)
        if largest(step) <= 1e-13 * largest(d):
            settled = 2
            break
        length = _exact_length(qp, sigma, shifted, d, step, dual, np.empty(n))
        for j in range(n):
            d[j] += length * step[j]
    assign(y, updated)
    return settled == 2


@kernel
def descend(
    data: Data, factor: Factor, memory: Memory, d: Array, y: Array, tolerance: float, steps: int
) -> Quality:
    """Run the globally convergent method from (d, y), in place, for about `steps` steps each.

    σ follows the rule (4.4) of Chiche and Gilbert: it grows by the factor by which the residuals
    miss the desired rate.
    """
    n, m = len(d), len(y) - len(d)
    qp = elastic_form(*data)
    stiffen(qp, d, y)
    sigma, before, values = np.empty(m + n), np.empty(m + n), np.empty(m + n)
    inside, residual = np.empty(n), np.empty(n)
    augmentation, last = _FIRST_DAMPED, np.inf
    for _ in range(_MAX_UPDATES):
        for i in range(m + n):
            sigma[i], before[i] = augmentation * qp.unit[i], y[i]
        solved = update_multipliers(qp, factor, memory, sigma, d, y, steps)
        for j in range(n):
            inside[j] = min(max(d[j], qp.lower[m + j]), qp.upper[m + j])
        quality = assess(qp, inside, y, values, residual, tolerance)
        if not solved or quality.error <= 1.0:
            break
        size = 0.0
        for i in range(m + n):
            size += (y[i] - before[i]) ** 2 / sigma[i] / augmentation
        growth = max(1.0, np.sqrt(size / last) / _DESIRED_RATE) if last > 0.0 else 1.0
        augmentation, last = min(growth * augmentation, _LAST_DAMPED), size
    assign(d, inside)
    return quality
