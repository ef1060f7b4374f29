"""Semismooth Newton methods for the augmented Lagrangian of the elastic subproblem.

With t = Ad + y/σ and P the projection onto the limits, the next multipliers are
clip(σ(t − P(t)), ±cap). Each row is therefore on one of five pieces, and on a fixed choice of
pieces the augmented Lagrangian is quadratic (Chiche and Gilbert, 2016).
"""

import numpy as np

from subsolvers.al import shifts
from subsolvers.al.elastic import (
    PINNED,
    Elastic,
    Quality,
    Vectors,
    assess,
    leads_uphill,
    linearize,
    stiffen,
)
from subsolvers.al.notes import Notes
from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import apply_hessian, apply_rows, assign, dot, largest
from subsolvers.linalg.systems import Factor, solve

GOES_ON, SETTLED, FAILED = range(3)
# A piece is 0 inside the limits, ±_ACTIVE at the upper or lower one, and ±_SATURATED beyond it.
_ACTIVE, _SATURATED = 1, 2
# σ in units of the stiffness of H. Long chains of rows need a large one, yet its rounding error
# damps the step along flat directions. So it falls while the residual errs more than the gap.
_LEAST_AUGMENTATION, _FIRST_AUGMENTATION, _LAST_AUGMENTATION, _SOFTENING = 1e6, 1e10, 1e15, 10.0
_DESIRED_RATE = 0.05  # of the row residuals, for each update of the multipliers
# Full steps can cycle. They go on while they leave so few rows misplaced, or cut their number so.
FEW_CHANGES, _CONTRACTION, _PATIENCE = 3, 0.5, 1
_HOPELESS_ROWS, _HOPELESS_SHARE = 10, 0.05  # a first step may misplace so many, plus this share
_MAX_FULL_STEPS, _MAX_DAMPED_STEPS = 40, 200
_TOLERABLE_ERROR = 1e3  # Rounding may keep the errors of a good point this far above their targets.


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
def begin(qp: Elastic, notes: Notes, vectors: Vectors, d: Array, y: Array, guess: Array) -> None:
    """Start at d = 0, on the pieces that `guess` suggests. They are kept in `vectors.target`."""
    assign(y, guess)
    for j in range(len(d)):
        d[j] = 0.0
    stiffen(qp, d, y)
    _guess_pieces(qp, vectors.target, y, len(y) - len(d))
    if notes.on_path or not notes.factored:
        notes.augmentation = notes.first_augmentation or _FIRST_AUGMENTATION
    notes.fewest = (_HOPELESS_ROWS + _HOPELESS_SHARE * len(y)) / _CONTRACTION
    notes.first_shift, notes.on_path, notes.stale = notes.added_shift, False, True
    notes.active_steps, notes.setbacks, notes.gap_error, notes.error = 0, 0, np.inf, np.inf


@routine
def weigh_pieces(qp: Elastic, notes: Notes, vectors: Vectors, d: Array, y: Array) -> None:
    """Set the weights of the active rows, and the entries of d and y that the pieces fix."""
    weights, pieces = vectors.weights, vectors.target
    m = len(y) - len(d)
    for i in range(len(y)):
        piece = pieces[i]
        weights[i] = 0.0
        if abs(piece) != _ACTIVE:
            y[i] = qp.cap * np.sign(piece) if piece else 0.0
        elif i < m:
            weights[i] = notes.augmentation * qp.unit[i]
        else:
            weights[i] = PINNED * qp.unit[i]
            d[i - m] = qp.upper[i] if piece > 0 else qp.lower[i]


@routine
def full_step(
    qp: Elastic, factor: Factor, notes: Notes, vectors: Vectors, d: Array, y: Array, gap: float
) -> tuple[Quality, int]:
    """Take a Newton step on the pieces, update y and the pieces, and tell how things stand."""
    n, m = len(d), len(y) - len(d)
    values, weights, pieces, dual, _, step = vectors
    if notes.stale:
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
    quality = assess(qp, d, y, values, step, gap)
    changes = _move_pieces(qp, pieces, values, y, m)
    notes.stale, notes.active_steps = changes > 0, notes.active_steps + 1
    goes_on = _is_converging(notes, changes) if changes else can_improve(notes, quality)
    if goes_on and notes.active_steps < _MAX_FULL_STEPS:
        return quality, GOES_ON
    if not changes and quality.error <= _TOLERABLE_ERROR and not leads_uphill(quality, qp.noise):
        fall = _SOFTENING if quality.residual_error > quality.gap_error else 1.0
        notes.first_augmentation = max(notes.augmentation / fall, _LEAST_AUGMENTATION)
        return quality, SETTLED
    shifts.set_shift(qp, notes, notes.first_shift)
    notes.factored, notes.first_augmentation = False, _FIRST_AUGMENTATION
    return quality, FAILED


@routine
def _is_converging(notes: Notes, changes: int) -> bool:
    if changes > _CONTRACTION * notes.fewest:
        notes.setbacks += 1 if changes <= FEW_CHANGES else _PATIENCE + 1
    notes.fewest, notes.gap_error, notes.error = min(notes.fewest, changes), np.inf, np.inf
    return bool(notes.setbacks <= _PATIENCE)


@routine
def can_improve(notes: Notes, quality: Quality) -> bool:
    """Tell whether another step on the same pieces is worthwhile, and raise σ if it is slow."""
    rate, last_error = quality.gap_error / (notes.gap_error + 1e-100), notes.error
    notes.gap_error, notes.error = quality.gap_error, quality.error
    if quality.gap_error > 1.0 and rate > _DESIRED_RATE and notes.augmentation < _LAST_AUGMENTATION:
        growth = max(100.0, rate / _DESIRED_RATE / max(1.0 - rate, 1e-3))
        notes.augmentation = min(growth * notes.augmentation, _LAST_AUGMENTATION)
        return True
    return bool(1.0 < quality.error < 0.5 * last_error)


@routine
def _multiplier(qp: Elastic, i: int, shifted: float, sigma: float, m: int) -> tuple[float, bool]:
    """Return clip(σ(t − P(t)), ±cap) for row i, and whether it varies with t."""
    excess = sigma * (shifted - min(max(shifted, qp.lower[i]), qp.upper[i]))
    if i < m and abs(excess) >= qp.cap:
        return qp.cap * np.sign(excess), False
    return excess, excess != 0.0 or qp.lower[i] == qp.upper[i]


@routine
def _exact_length(qp: Elastic, sigma: float, vectors: Vectors, d: Array) -> float:
    """Minimise along the step. The slope is piecewise linear, so Newton's method ends finitely."""
    shifted, _, _, change, product, step = vectors
    m = len(shifted) - len(d)
    apply_rows(qp.model.jacobian, step, change)
    apply_hessian(qp.model, step, product)
    first_slope, bend = dot(qp.gradient, step) + dot(d, product), dot(step, product)
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(60):
        slope, curvature = first_slope + length * bend, bend
        for i in range(len(shifted)):
            value, varies = _multiplier(qp, i, shifted[i] + length * change[i], sigma, m)
            slope += value * change[i]
            curvature += sigma * change[i] ** 2 if varies else 0.0
        low, high = (length, high) if slope < 0.0 else (low, length)
        better = length - slope / curvature
        if slope == 0.0 or abs(better - length) <= 1e-12 * length:
            break
        length = better if low < better < high else min(0.5 * (low + high), 4 * length)
    return length


@routine
def begin_damped(notes: Notes, vectors: Vectors, d: Array, y: Array, first: Array) -> None:
    """Start at d = 0 to minimise the augmented Lagrangian for the multipliers `first` and one σ."""
    assign(y, first)
    for j in range(len(d)):
        d[j] = 0.0
    notes.active_steps, notes.whole_steps, notes.length = 0, 0, 0.0


@routine
def weigh_damped(
    qp: Elastic, notes: Notes, vectors: Vectors, d: Array, y: Array, updated: Array
) -> None:
    """Set the weights of the pieces that d is on, and the multipliers that it implies."""
    shifted, sigma, m = vectors.values, notes.augmentation, len(y) - len(d)
    apply_rows(qp.model.jacobian, d, shifted)
    for i in range(len(y)):
        shifted[i] += y[i] / sigma
        updated[i], varies = _multiplier(qp, i, shifted[i], sigma, m)
        vectors.weights[i] = sigma if varies else 0.0


@routine
def damped_step(
    qp: Elastic, factor: Factor, notes: Notes, vectors: Vectors, d: Array, updated: Array
) -> bool:
    """Take Newton's step with an exact line search, which cannot cycle. True at the minimiser.

    A full step within one piece ends there, and a second one removes its rounding error.
    """
    whole = abs(notes.length - 1.0) < 1e-3 and not notes.stale
    notes.whole_steps, notes.stale = notes.whole_steps + 1 if whole else 0, False
    if notes.whole_steps == 2 or notes.active_steps == _MAX_DAMPED_STEPS:
        return True
    _, weights, _, dual, _, step = vectors
    linearize(qp, d, updated, dual, step)
    for j in range(len(d)):
        step[j] = -step[j]
    for i in range(len(dual)):
        dual[i] = 0.0
    solve(factor, qp.model, weights, step, dual)
    if largest(step) <= 1e-13 * largest(d):
        return True
    notes.length = _exact_length(qp, notes.augmentation, vectors, d)
    for j in range(len(d)):
        d[j] += notes.length * step[j]
    notes.active_steps += 1
    return False
