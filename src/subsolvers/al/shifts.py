"""The shift that makes an indefinite Hessian definite on the active rows, and the search for it.

A shift δ replaces H by H + δ·diag(Σ_j |H_ij|). By Gershgorin's theorem any δ above 1 makes H
definite, whatever the scale of the variables. The search looks for a small δ in few trials, because
each failure costs a factorisation, and too large a shift shortens the step.
"""

import numpy as np

from subsolvers.al.elastic import Elastic
from subsolvers.al.records import Record
from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import assign
from subsolvers.linalg.systems import Factor, factorize

# The search starts at this shift if none has been needed before.
_FIRST_SHIFT = 1e-6
# No shift below this is tried.
_LEAST_SHIFT = 1e-12
# This shift makes any H definite, so no rise jumps over it.
_ENOUGH_SHIFT = 1.05
# The search gives up at this shift.
_LAST_SHIFT = 1e20
# The search for a new matrix starts at the last shift divided by this.
_FALL = 3.0
# A shift that is already part of H, and has proved too small, grows by at least this factor.
_LEAST_GROWTH = 3.0
# A shift grows by this factor after a failed factorisation.
_RISE = 3.0
# A shift grows by this larger factor while no earlier shift hints at the size that is needed.
_BLIND_RISE = 30.0
# The rises grow with each failure, up to this factor.
_MAX_RISE = 30.0
# Each row sum gains this share of the typical curvature, since rounding may spoil the pivot of a
# variable that H does not contain.
_LEAST_SHAPE = 1e-6

# If rounding spoils the factor of a definite H, the factor alone is shifted, at first by this much.
_FIRST_REPAIR = 1e-6
# The shift that repairs a factor grows by this factor after each failure.
_REPAIR_RISE = 30.0


class Shift(Record):
    """The state of the factor, and of the search for a shift with which it exists.

    Attributes:
        factored: Whether the factor is that of the present H and of the weights that were kept.
        failures: The number of factorisations in a row that have failed.
        added: The shift that has become part of H.
        last: The last shift that was tried, in this subproblem or an earlier one.
        tried, rise: The number of shifts that were tried for the present weights, and the factor
            between the first two.
        was_too_small: Whether even a shifted H has failed in this subproblem.
        skip_unshifted: Whether the next factorisation begins with a shift at once.
    """

    factored: bool
    failures: int
    added: float
    last: float
    tried: int
    rise: float
    was_too_small: bool
    skip_unshifted: bool


@routine
def begin(shift: Shift) -> None:
    """H itself is tried first, unless even a shifted one failed in the last subproblem."""
    shift.skip_unshifted, shift.was_too_small, shift.failures = shift.was_too_small, False, 0


@routine
def compare(shift: Shift, weights: Array, factored: Array) -> None:
    """Outdate the factor unless it was made with these weights."""
    same: bool = shift.factored
    for i in range(len(weights) if same else 0):
        same &= (weights[i] == factored[i]) | (np.isnan(weights[i]) & np.isnan(factored[i]))
    shift.factored = same


@routine
def try_to_factor(
    qp: Elastic, factor: Factor, shift: Shift, weights: Array, factored: Array
) -> bool:
    """Try the next shift. If it succeeds, that of an indefinite H becomes part of it.

    Returns False once no shift is left to try.
    """
    m, extra = len(weights) - len(qp.gradient), propose(shift, _may_be_indefinite(qp))
    assign(factored, weights)
    for j in range(len(qp.gradient) if extra else 0):
        factored[m + j] += extra * _shape(qp, j)
    shift.factored = factorize(factor, qp.model, factored)
    shift.failures = 0 if shift.factored else shift.failures + 1
    if shift.factored and extra:
        assign(factored, weights)
        if _may_be_indefinite(qp):
            set_shift(qp, shift, shift.added + extra)
            shift.factored = True
    return extra < _LAST_SHIFT or shift.failures == 0


@routine
def propose(shift: Shift, indefinite: bool) -> float:
    """Return the multiple to add to H next. Only rounding can spoil a definite one's factor."""
    if not indefinite:
        return _FIRST_REPAIR * _REPAIR_RISE ** (shift.failures - 1.0) if shift.failures else 0.0
    if shift.failures == 0:
        skip, shift.skip_unshifted, shift.tried = shift.skip_unshifted, False, 0
        if shift.added or not skip:
            return 0.0
    last = shift.last
    if shift.tried == 0:
        shift.rise = _RISE if last else _BLIND_RISE
        first = max(last / _FALL, _LEAST_SHIFT) if last else _FIRST_SHIFT
        total = max(first, _LEAST_GROWTH * shift.added)
    else:
        total = last * min(shift.rise * max(1, shift.tried - 1), _MAX_RISE)
        total = min(total, _ENOUGH_SHIFT if last < _ENOUGH_SHIFT else np.inf)
        shift.was_too_small = True
    shift.last, shift.tried = total, shift.tried + 1
    return float(total - shift.added)


@routine
def set_shift(qp: Elastic, shift: Shift, multiple: float) -> None:
    """Make this shift part of H in place of the present one, which outdates the factor."""
    for j in range(len(qp.gradient) if _may_be_indefinite(qp) else 0):
        qp.model.diagonal[j] = multiple * _shape(qp, j) / qp.model.scale if multiple else 0.0
    shift.added, shift.factored = multiple, False


@routine
def reverse_curvature(qp: Elastic, shift: Shift, d: Array, curvature: float) -> None:
    """Shift H so that `curvature` = dᵀHd < 0 changes its sign, and at least double the shift."""
    size = 0.0
    for j in range(len(d)):
        size += _shape(qp, j) * d[j] ** 2
    set_shift(qp, shift, shift.added + max(-2 * curvature / size, shift.added))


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
