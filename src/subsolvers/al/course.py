"""The judgement of each step along a central path: how good it is, and what the next one needs."""

from typing import NamedTuple

import numpy as np

from subsolvers.al.elastic import LOOSEST_GAP, Elastic, leads_uphill
from subsolvers.al.path import Progress
from subsolvers.al.records import Record
from subsolvers.compiled import routine
from subsolvers.linalg.packed import largest

_MAX_STEPS = 100
_TRUSTED_RESIDUAL = 0.1  # the share of the first residuals below which the dual value is given
_AIM_CUT_WHEN_MET = 0.01  # If the caller goes on from a gap that is met, the barrier must be lower.

# The path is closed once the products and the residuals are negligible.
_CLOSED_PRODUCTS = 1e-9  # as a share of the objective's smooth part
_CLOSED_NOISE = 1e-3  # The products may exceed that by this share of the subproblem's noise,
_CLOSED_ROUNDING = 1e-16  # and by this share of its value at d = 0.
_CLOSED_RESIDUAL = 1e-6  # as a share of the first residuals

# Two short steps in a row, or one blocked step, show that the point is too near to the boundary.
_SHORT_STEP = 0.3
_BLOCKED_STEP = 0.05
_LIFT = 20.0  # the factor by which the products are then raised
_MAX_LIFTS = 3
_STUCK_STEP = 1e-4  # A step below this length makes no progress at all.
_MAX_STUCK_STEPS = 5

# A step stalls if it is long and yet leaves most of the gap.
_LONG_STEP = 0.9
_SLOW_RATE = 0.3  # the share of the gap that such a step leaves, at least
_AIM_CUT_WHEN_STALLED = 0.3
_MINOR_PRODUCTS = 0.3  # With products below this share of the gap, the rows' weights are at fault.
_MAX_STALLS = 4

# The largest weight of a row, in units of the stiffness of H. Too low a one leaves the rows
# violated, and the rounding error of too high a one damps the step.
_LEAST_STIFFEST, _FIRST_STIFFEST, _MOST_STIFFEST = 1e6, 1e11, 1e15
_STIFFEST_CHANGE = 100.0  # the factor by which a stall raises or lowers it


class Course(Record):
    """How the present path has gone. Only `stiffest` is kept for the next one."""

    steps: int  # taken on this path
    aim: float  # the share of the requested gap that the next step aims at
    stiffest: float  # the largest weight that a row may have, in units of the stiffness of H
    residual: float  # the share of the first residuals that the steps have not yet removed
    gap: float  # the duality gap after the last step
    short_steps: int  # short steps in a row, of which a blocked one counts as two
    stuck_steps: int  # steps in a row that made no progress at all
    lifts: int  # how often the products were raised
    stalls: int  # how often a stall changed `stiffest`


class Verdict(NamedTuple):
    gap: float  # infinite while no dual value can be trusted
    uphill: bool  # whether H must be shifted, because the step is no descent
    lift: float  # the sum to which the products must be raised, or 0
    goes_on: bool  # whether another step is worthwhile


@routine
def begin(qp: Elastic, course: Course) -> None:
    course.aim = 0.0 if _wants_shortest(qp) else 1.0
    course.residual, course.gap = 1.0, np.inf
    course.steps = course.short_steps = course.stuck_steps = course.lifts = course.stalls = 0
    course.stiffest = course.stiffest or _FIRST_STIFFEST


@routine
def judge(qp: Elastic, course: Course, progress: Progress, wanted: float) -> Verdict:
    """Take note of a step, with `wanted` the relative gap that the caller asks for."""
    quality, reach, products, smooth, _ = progress
    course.residual *= 1.0 - reach
    gap = max(quality.gap, course.residual * abs(quality.decrease))
    rounding = _CLOSED_NOISE * qp.noise + _CLOSED_ROUNDING * qp.initial
    closed = products <= _CLOSED_PRODUCTS * smooth + rounding and course.residual < _CLOSED_RESIDUAL
    uphill = leads_uphill(quality, qp.noise)
    shift = uphill and (closed or gap < abs(quality.decrease))
    trusted = not uphill and course.residual <= max(wanted, _TRUSTED_RESIDUAL)
    if _wants_shortest(qp):
        trusted &= closed or products <= wanted * smooth
    met = trusted and gap <= wanted * (quality.decrease + gap) + qp.noise
    stalled = reach > _LONG_STEP and gap > _SLOW_RATE * course.gap and not (met or shift)
    if met or stalled:
        course.aim *= _AIM_CUT_WHEN_MET if met else _AIM_CUT_WHEN_STALLED
    if stalled and products < _MINOR_PRODUCTS * gap:
        course.stalls += 1
        factor = 1 / _STIFFEST_CHANGE if quality.allowance > gap / 2 else _STIFFEST_CHANGE
        course.stiffest = min(max(factor * course.stiffest, _LEAST_STIFFEST), _MOST_STIFFEST)
    course.gap, course.steps = gap, course.steps + 1
    course.stuck_steps = course.stuck_steps + 1 if reach < _STUCK_STEP else 0
    ends = (
        (met and (closed or wanted <= LOOSEST_GAP))
        or course.steps == _MAX_STEPS
        or course.stalls == _MAX_STALLS
        or course.stuck_steps == _MAX_STUCK_STEPS
    )
    lift = _LIFT * products if _needs_lift(course, reach) else 0.0
    return Verdict(gap if trusted else np.inf, shift, lift, not ends)


@routine
def _wants_shortest(qp: Elastic) -> bool:
    """Without a gradient the task is the shortest step, which no gap in the violation measures."""
    return qp.model.scale > 0.0 and largest(qp.gradient) == 0.0


@routine
def _needs_lift(course: Course, reach: float) -> bool:
    added = 2 if reach < _BLOCKED_STEP else 1
    course.short_steps = course.short_steps + added if reach < _SHORT_STEP else 0
    if course.short_steps < 2 or course.lifts == _MAX_LIFTS:
        return False
    course.short_steps, course.lifts, course.residual = 0, course.lifts + 1, 1.0
    return True
