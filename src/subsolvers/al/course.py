"""The judgement of each step along a central path: how good it is, and what the next one needs."""

import math
from typing import NamedTuple

from subsolvers.al.elastic import Elastic, leads_uphill
from subsolvers.al.newton import LOOSEST_GAP
from subsolvers.al.path import Progress

_MAX_STEPS = 100
_TRUSTED_RESIDUAL = 0.1  # the share of the first residuals below which the dual value is given
# After two short steps in a row, or one that is blocked, the products are raised by `_LIFT`.
_SHORT_STEP, _BLOCKED_STEP, _LIFT, _MAX_LIFTS = 0.3, 0.05, 20.0, 3
_STUCK_STEP, _MAX_STUCK_STEPS = 1e-4, 5
_LONG_STEP, _SLOW_RATE, _MAX_STALLS = 0.9, 0.3, 4
# The largest weight of a row, in units of the stiffness of H. Too low a one leaves the rows
# violated, and the rounding error of too high a one damps the step.
_LEAST_STIFFEST, FIRST_STIFFEST, _MOST_STIFFEST, _STIFFENING = 1e6, 1e11, 1e15, 100.0
_CLOSED = 1e-9  # products this far below the objective's smooth part end the path


class Verdict(NamedTuple):
    gap: float  # infinite while no dual value can be trusted
    bend: bool  # whether H must be shifted, because the step leads uphill
    lift: float  # the sum to which the products must be raised, or 0


class Course:
    """Follows the steps of one path.

    Attributes:
        goes_on: Whether another step is worthwhile.
        aim: The share of the requested gap that the next step aims at.
        stiffest: The largest weight of a row for the next step.
    """

    def __init__(self, qp: Elastic, stiffest: float) -> None:
        self._noise, self._initial = qp.noise, qp.initial
        # Without a gradient the task is the shortest step, which no gap in the violation measures.
        self._shortest = qp.model.scale > 0.0 and not qp.gradient.any()
        self.goes_on, self.aim, self.stiffest = True, 0.0 if self._shortest else 1.0, stiffest
        self._residual, self._gap = 1.0, math.inf  # the former as a share of its first value
        self._steps = self._short = self._stuck = self._lifts = self._stalls = 0

    def judge(self, progress: Progress, wanted: float) -> Verdict:
        """Take note of a step, with `wanted` the relative gap that the caller asks for."""
        quality, reach, products, smooth = progress
        self._residual *= 1.0 - reach
        gap = max(quality.gap, self._residual * abs(quality.decrease))
        rounding = 1e-3 * self._noise + 1e-16 * self._initial
        closed = products <= _CLOSED * smooth + rounding and self._residual < LOOSEST_GAP
        uphill = leads_uphill(quality, self._noise)
        bend = uphill and (closed or gap < abs(quality.decrease))
        trusted = not uphill and self._residual <= max(wanted, _TRUSTED_RESIDUAL)
        if self._shortest:
            trusted &= closed or products <= wanted * smooth
        met = trusted and gap <= wanted * (quality.decrease + gap) + self._noise
        stalled = reach > _LONG_STEP and gap > _SLOW_RATE * self._gap and not (met or bend)
        if met or stalled:  # If the caller goes on, it needs more than the barrier allows.
            self.aim *= 0.01 if met else _SLOW_RATE
        if stalled and products < _SLOW_RATE * gap:
            self._stalls += 1
            factor = 1 / _STIFFENING if quality.allowance > gap / 2 else _STIFFENING
            self.stiffest = min(max(factor * self.stiffest, _LEAST_STIFFEST), _MOST_STIFFEST)
        self._gap, self._steps = gap, self._steps + 1
        self._stuck = self._stuck + 1 if reach < _STUCK_STEP else 0
        self.goes_on = not (
            (met and (closed or wanted <= LOOSEST_GAP))
            or self._steps == _MAX_STEPS
            or self._stalls == _MAX_STALLS
            or self._stuck == _MAX_STUCK_STEPS
        )
        return Verdict(
            gap if trusted else math.inf, bend, _LIFT * products * self._lifts_after(reach)
        )

    def _lifts_after(self, reach: float) -> bool:
        self._short = self._short + 1 + (reach < _BLOCKED_STEP) if reach < _SHORT_STEP else 0
        if self._short < 2 or self._lifts == _MAX_LIFTS:
            return False
        self._short, self._lifts, self._residual = 0, self._lifts + 1, 1.0
        return True
