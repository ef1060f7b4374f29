"""The shift that makes an indefinite Hessian definite on the active rows, and the search for it.

A shift is a multiple of H's absolute row sums, so that just over 1 makes any H definite, whatever
the scale of the variables. Each failure costs a factorisation, and too large a shift shortens the
step.
"""

import numpy as np

from subsolvers.al.elastic import Elastic
from subsolvers.al.notes import Notes
from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import assign
from subsolvers.linalg.systems import Factor, factorize

_LEAST, _FIRST, _ENOUGH, _LAST = 1e-12, 1e-6, 1.05, 1e20
_FALL = 3.0  # from the last shift to the first that is tried
_RISE = 3.0  # after a failure
_BLIND_RISE = 30.0  # the same while nothing hints at the size
_LEAST_SHAPE = 1e-6  # of the stiffness, for when rounding spoils the pivot of a linear variable


@routine
def begin(notes: Notes) -> None:
    """H itself is tried first, unless even a shifted one failed in the last subproblem."""
    notes.skip_unshifted, notes.shift_failed, notes.failures = notes.shift_failed, False, 0


@routine
def is_factored(notes: Notes, weights: Array, factored: Array) -> bool:
    same: bool = notes.factored
    for i in range(len(weights)):
        same &= weights[i] == factored[i] or (np.isnan(weights[i]) and np.isnan(factored[i]))
    return same


@routine
def try_to_factor(
    qp: Elastic, factor: Factor, notes: Notes, weights: Array, factored: Array
) -> bool:
    """Try the next shift. If it succeeds, that of an indefinite H becomes part of it.

    Returns False once no shift is left to try.
    """
    m, extra = len(weights) - len(qp.gradient), propose(notes, _may_be_indefinite(qp))
    assign(factored, weights)
    for j in range(len(qp.gradient) if extra else 0):
        factored[m + j] += extra * _shape(qp, j)
    notes.factored = factorize(factor, qp.model, factored)
    notes.failures = 0 if notes.factored else notes.failures + 1
    if notes.factored and extra:
        assign(factored, weights)
        if _may_be_indefinite(qp):
            set_shift(qp, notes, notes.added_shift + extra)
    return extra < _LAST or notes.failures == 0


@routine
def propose(notes: Notes, indefinite: bool) -> float:
    """Return the multiple to add to H next. Only rounding can spoil a definite one's factor."""
    if not indefinite:
        return _FIRST * _BLIND_RISE ** (notes.failures - 1.0) if notes.failures else 0.0
    if notes.failures == 0:
        skip, notes.skip_unshifted, notes.shifts_tried = notes.skip_unshifted, False, 0
        if notes.added_shift or not skip:
            return 0.0
    last = notes.last_shift
    if notes.shifts_tried == 0:
        notes.rise = _RISE if last else _BLIND_RISE
        total = max(max(last / _FALL, _LEAST) if last else _FIRST, _RISE * notes.added_shift)
    else:
        total = last * min(notes.rise * max(1, notes.shifts_tried - 1), _BLIND_RISE)
        total, notes.shift_failed = min(total, _ENOUGH if last < _ENOUGH else np.inf), True
    notes.last_shift, notes.shifts_tried = total, notes.shifts_tried + 1
    return float(total - notes.added_shift)


@routine
def set_shift(qp: Elastic, notes: Notes, multiple: float) -> None:
    for j in range(len(qp.gradient) if _may_be_indefinite(qp) else 0):
        qp.model.diagonal[j] = multiple * _shape(qp, j) / qp.model.scale if multiple else 0.0
    notes.added_shift, notes.stale = multiple, True


@routine
def reverse_curvature(qp: Elastic, notes: Notes, d: Array, curvature: float) -> None:
    """Shift H so that `curvature` = dᵀHd < 0 changes its sign, and at least double the shift."""
    size = 0.0
    for j in range(len(d)):
        size += _shape(qp, j) * d[j] ** 2
    set_shift(qp, notes, notes.added_shift + max(-2 * curvature / size, notes.added_shift))
    notes.factored = False


@routine
def _shape(qp: Elastic, j: int) -> float:
    """Return entry j of the diagonal matrix of which a multiple is added to H."""
    if not _may_be_indefinite(qp):
        return float(qp.unit[-1])
    entries, total = qp.model.entries, 0.0
    for entry in range(entries.indptr[j], entries.indptr[j + 1]):
        total += abs(entries.data[entry])
    return float(qp.model.scale * total + _LEAST_SHAPE * qp.unit[-1])


@routine
def _may_be_indefinite(qp: Elastic) -> bool:
    return qp.model.entries.columns > 0 and len(qp.model.diagonal) > 0 and qp.model.scale > 0.0
