"""The control of interior-point steps: when to stop, to recentre, or to change the weights.

The *products* are the complementarity products of the slacks and their multipliers.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.al.elastic import LOOSEST_GAP, Elastic, leads_uphill
from subsolvers.al.path import Progress
from subsolvers.al.records import Record
from subsolvers.compiled import routine
from subsolvers.linalg.packed import largest

# One path has at most so many steps.
_MAX_STEPS = 100
# A dual value is reported only once the residuals are below this share of the first ones.
_TRUSTED_RESIDUAL = 0.1
# Once the requested gap is met, further steps aim at this share of it, so that they still gain.
_AIM_CUT_WHEN_MET = 0.01

# The path has converged once the products are below this share of the objective's smooth part.
_CLOSED_PRODUCTS = 1e-9
# At convergence, the products may also hold this share of the subproblem's noise.
_CLOSED_NOISE = 1e-3
# At convergence, the products may also hold this share of the objective at d = 0.
_CLOSED_ROUNDING = 1e-16
# Convergence also needs the residuals to be below this share of the first ones.
_CLOSED_RESIDUAL = 1e-6

# Two steps in a row below this length show that the point is too near to the boundary.
_SHORT_STEP = 0.3
# One step below this length shows that the point is too near to the boundary.
_BLOCKED_STEP = 0.05
# A point that is too near to the boundary is recentred with products this many times larger.
_PRODUCT_RISE = 20.0
# One path is recentred at most so many times.
_MAX_RECENTRINGS = 3
# A step below this length makes no progress at all.
_STUCK_STEP = 1e-4
# The path ends after so many steps in a row without any progress.
_MAX_STUCK_STEPS = 5

# A step stalls if it is longer than this, and yet leaves much of the gap.
_LONG_STEP = 0.9
# A long step stalls if it leaves more than this share of the gap.
_SLOW_RATE = 0.3
# After a stall, the gap at which the steps aim is multiplied by this.
_AIM_CUT_WHEN_STALLED = 0.3
# A stall is blamed on the rows' weights if the products are below this share of the gap.
_MINOR_PRODUCTS = 0.3
# The path ends after so many stalls that were blamed on the weights.
_MAX_STALLS = 4

# The ceiling on a row's weight, as a multiple of its unit, never falls below this value.
_LEAST_CEILING = 1e6
# The ceiling on the weights starts at this value. Too low a ceiling leaves the rows violated, and
# the rounding error of too high a ceiling shortens the step.
_FIRST_CEILING = 1e11
# The ceiling on the weights never rises above this value.
_MOST_CEILING = 1e15
# A stall raises or lowers the ceiling on the weights by this factor.
_CEILING_CHANGE = 100.0


class PathControl(Record):
    """How the present path has gone. Only `ceiling` is kept for the next path.

    Attributes:
        steps: The number of steps on this path.
        aim: The share of the requested gap that the next step aims at.
        ceiling: The largest weight that a row may have, as a multiple of its unit.
        residual: The share of the first residuals that the steps have not yet removed.
        gap: The duality gap after the last step.
        short_steps: The number of short steps in a row, where a blocked one counts as two.
        stuck_steps: The number of steps in a row that made no progress at all.
        recentrings, stalls: How often the products were raised, and how often `ceiling` changed.
    """

    steps: int
    aim: float
    ceiling: float
    residual: float
    gap: float
    short_steps: int
    stuck_steps: int
    recentrings: int
    stalls: int


class Verdict(NamedTuple):
    """What the loop must do after a step.

    Attributes:
        gap: The duality gap, which is infinite while no dual value can be trusted.
        uphill: Whether H must be shifted, because the step is no descent.
        raised_sum: The sum to which the products must be raised, or 0.
        goes_on: Whether another step is worthwhile.
    """

    gap: float
    uphill: bool
    raised_sum: float
    goes_on: bool


@routine
def begin(qp: Elastic, control: PathControl) -> None:
    control.aim = 0.0 if _wants_shortest(qp) else 1.0
    control.residual, control.gap = 1.0, np.inf
    control.steps = control.short_steps = control.stuck_steps = control.recentrings = (
        control.stalls
    ) = 0
    control.ceiling = control.ceiling or _FIRST_CEILING


@routine
def judge(qp: Elastic, control: PathControl, progress: Progress, wanted: float) -> Verdict:
    """Take note of a step, with `wanted` the relative gap that the caller asks for."""
    quality, alpha, products, smooth, _ = progress
    control.residual *= 1.0 - alpha
    gap = max(quality.gap, control.residual * abs(quality.decrease))
    rounding = _CLOSED_NOISE * qp.noise + _CLOSED_ROUNDING * qp.initial
    closed = (
        products <= _CLOSED_PRODUCTS * smooth + rounding and control.residual < _CLOSED_RESIDUAL
    )
    uphill = leads_uphill(quality, qp.noise)
    shift = uphill and (closed or gap < abs(quality.decrease))
    trusted = not uphill and control.residual <= max(wanted, _TRUSTED_RESIDUAL)
    if _wants_shortest(qp):
        trusted &= closed or products <= wanted * smooth
    met = trusted and gap <= wanted * (quality.decrease + gap) + qp.noise
    stalled = alpha > _LONG_STEP and gap > _SLOW_RATE * control.gap and not (met or shift)
    if met or stalled:
        control.aim *= _AIM_CUT_WHEN_MET if met else _AIM_CUT_WHEN_STALLED
    if stalled and products < _MINOR_PRODUCTS * gap:
        control.stalls += 1
        factor = 1 / _CEILING_CHANGE if quality.allowance > gap / 2 else _CEILING_CHANGE
        control.ceiling = min(max(factor * control.ceiling, _LEAST_CEILING), _MOST_CEILING)
    control.gap, control.steps = gap, control.steps + 1
    control.stuck_steps = control.stuck_steps + 1 if alpha < _STUCK_STEP else 0
    ends = (
        (met and (closed or wanted <= LOOSEST_GAP))
        or control.steps == _MAX_STEPS
        or control.stalls == _MAX_STALLS
        or control.stuck_steps == _MAX_STUCK_STEPS
    )
    raised_sum = _PRODUCT_RISE * products if _needs_recentring(control, alpha) else 0.0
    return Verdict(gap if trusted else np.inf, shift, raised_sum, not ends)


@routine
def _wants_shortest(qp: Elastic) -> bool:
    """Without a gradient the task is the shortest step, which no gap in the violation measures."""
    return qp.model.scale > 0.0 and largest(qp.gradient) == 0.0


@routine
def _needs_recentring(control: PathControl, alpha: float) -> bool:
    added = 2 if alpha < _BLOCKED_STEP else 1
    control.short_steps = control.short_steps + added if alpha < _SHORT_STEP else 0
    if control.short_steps < 2 or control.recentrings == _MAX_RECENTRINGS:
        return False
    control.short_steps, control.recentrings, control.residual = 0, control.recentrings + 1, 1.0
    return True
