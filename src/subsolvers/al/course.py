"""The judgement of each step along a central path: how good it is, and what the next one needs."""

from typing import NamedTuple

import numpy as np

from subsolvers.al.elastic import LOOSEST_GAP, Elastic, leads_uphill
from subsolvers.al.notes import Notes
from subsolvers.al.path import Progress
from subsolvers.compiled import routine
from subsolvers.linalg.packed import largest

_MAX_STEPS = 100
_TRUSTED_RESIDUAL = 0.1  # the share of the first residuals below which the dual value is given
# After two short steps in a row, or one that is blocked, the products are raised by `_LIFT`.
_SHORT_STEP, _BLOCKED_STEP, _LIFT, _MAX_LIFTS = 0.3, 0.05, 20.0, 3
_STUCK_STEP, _MAX_STUCK_STEPS = 1e-4, 5
_LONG_STEP, _SLOW_RATE, _MAX_STALLS = 0.9, 0.3, 4
# The largest weight of a row, in units of the stiffness of H. Too low a one leaves the rows
# violated, and the rounding error of too high a one damps the step.
_LEAST_STIFFEST, _FIRST_STIFFEST, _MOST_STIFFEST, _STIFFENING = 1e6, 1e11, 1e15, 100.0
_CLOSED = 1e-9  # products this far below the objective's smooth part end the path


class Verdict(NamedTuple):
    gap: float  # infinite while no dual value can be trusted
    uphill: bool  # whether H must be shifted, because the step is no descent
    lift: float  # the sum to which the products must be raised, or 0
    goes_on: bool  # whether another step is worthwhile


@routine
def begin(qp: Elastic, notes: Notes) -> None:
    notes.aim, notes.residual, notes.path_gap = 0.0 if _wants_shortest(qp) else 1.0, 1.0, np.inf
    notes.path_steps = notes.short_steps = notes.stuck_steps = notes.lifts = notes.stalls = 0
    notes.stiffest = notes.stiffest or _FIRST_STIFFEST


@routine
def judge(qp: Elastic, notes: Notes, progress: Progress, wanted: float) -> Verdict:
    """Take note of a step, with `wanted` the relative gap that the caller asks for."""
    quality, reach, products, smooth = progress
    notes.residual *= 1.0 - reach
    gap = max(quality.gap, notes.residual * abs(quality.decrease))
    rounding = 1e-3 * qp.noise + 1e-16 * qp.initial
    closed = products <= _CLOSED * smooth + rounding and notes.residual < LOOSEST_GAP
    uphill = leads_uphill(quality, qp.noise)
    shift = uphill and (closed or gap < abs(quality.decrease))
    trusted = not uphill and notes.residual <= max(wanted, _TRUSTED_RESIDUAL)
    if _wants_shortest(qp):
        trusted &= closed or products <= wanted * smooth
    met = trusted and gap <= wanted * (quality.decrease + gap) + qp.noise
    stalled = reach > _LONG_STEP and gap > _SLOW_RATE * notes.path_gap and not (met or shift)
    if met or stalled:  # If the caller goes on, it needs more than the barrier allows.
        notes.aim *= 0.01 if met else _SLOW_RATE
    if stalled and products < _SLOW_RATE * gap:
        notes.stalls += 1
        factor = 1 / _STIFFENING if quality.allowance > gap / 2 else _STIFFENING
        notes.stiffest = min(max(factor * notes.stiffest, _LEAST_STIFFEST), _MOST_STIFFEST)
    notes.path_gap, notes.path_steps = gap, notes.path_steps + 1
    notes.stuck_steps = notes.stuck_steps + 1 if reach < _STUCK_STEP else 0
    ends = (
        (met and (closed or wanted <= LOOSEST_GAP))
        or notes.path_steps == _MAX_STEPS
        or notes.stalls == _MAX_STALLS
        or notes.stuck_steps == _MAX_STUCK_STEPS
    )
    lift = _LIFT * products if _needs_lift(notes, reach) else 0.0
    return Verdict(gap if trusted else np.inf, shift, lift, not ends)


@routine
def _wants_shortest(qp: Elastic) -> bool:
    """Without a gradient the task is the shortest step, which no gap in the violation measures."""
    return qp.model.scale > 0.0 and largest(qp.gradient) == 0.0


@routine
def _needs_lift(notes: Notes, reach: float) -> bool:
    added = 2 if reach < _BLOCKED_STEP else 1
    notes.short_steps = notes.short_steps + added if reach < _SHORT_STEP else 0
    if notes.short_steps < 2 or notes.lifts == _MAX_LIFTS:
        return False
    notes.short_steps, notes.lifts, notes.residual = 0, notes.lifts + 1, 1.0
    return True
