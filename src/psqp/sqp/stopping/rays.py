"""The test behind the status `UNBOUNDED`: a feasible ray is followed, and f never stops falling."""

import math

import numpy as np

from psqp.evaluation import draws
from psqp.evaluation.point import far_values
from psqp.sqp.errors import row_violations
from psqp.sqp.magnitudes import ROUNDED
from psqp.sqp.state import State
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array, Mask

# A ray is tried each time that some variable has moved by so many times its size.
_FAR = 100.0
# The rows must then be within this share of their terms from their limits.
_NEARLY_FEASIBLE = 1e-3
# The slope along the move must still promise this share of the fall that the move has brought.
_STEEP = 0.01
# A variable takes part in the ray if it has moved by this share of itself.
_TAKES_PART = 1e-3
# A variable leads the ray if it has this share of the largest growth.
_LEADING = 0.1
# The factor between two points of the ray.
_STRIDE = 1e3
# The ray ends at this x, beyond which powers soon overflow.
_END = 1e100
# Along the ray, the rows may be violated by this share of their terms.
_VIOLATED = 1e-7
# Such a violation costs this many times its multiplier.
_PRICE = 2.0
# At each point of the ray, f must fall by this share of its own terms.
_FALLS = 1e-5
# The relative change of x that shows those terms.
_NUDGE = 1e-3
# A curve has no end if x has grown by this factor along it.
_LONG_CURVE = 1e12


class Rays:
    """Watches the iterates move outwards, and goes on the way that they have come.

    Curved rows may admit no straight ray. There the iterates themselves must follow the curve.
    """

    def __init__(self, state: State) -> None:
        self._state, self._base, self._sizes = state, state.point, state.sizes
        self._feasible = False  # whether the last iterate nearly met the rows
        self._curve = 1.0  # the factor by which x has grown along curved rows

    def lead_down_for_ever(self) -> bool:
        state, base, point = self._state, self._base, self._state.point
        errors, evaluator = state.errors, state.evaluator
        # One long step can go from the rows to where rounding alone violates them.
        feasible = max(errors.infeasibility, errors.excess) <= _NEARLY_FEASIBLE
        was_feasible, self._feasible = self._feasible, feasible
        if not (feasible or was_feasible) or state.restoring or state.phase.relaxed:
            return False
        if (growth := _farthest(point.x, base.x, sizes := self._sizes)) < _FAR:
            return False
        self._base, self._sizes = point, np.maximum(np.abs(point.x), self._sizes)
        move = (point.x - base.x) * (np.abs(point.x - base.x) >= _TAKES_PART * np.abs(point.x))
        unlimited = np.isinf(np.where(move > 0, evaluator.xu, evaluator.xl))
        steep = -point.gradient @ (move * unlimited) > _STEEP * (base.f - point.f) > 0.0
        # A variable that began as a rounded zero grows by many orders before it changes f. So a
        # move counts only if f fell clearly, and only in the variables that took part in that fall.
        fall = base.f - point.f
        curves = steep and fall > _STEEP * errors.spread and self._only_curves(move, unlimited)
        matters = point.slope_terms(state.multipliers) * np.abs(move) >= _STEEP * fall
        stride = np.clip(np.abs(matters * move / sizes).max(), 1.0, _STRIDE)
        self._curve = self._curve * stride if curves else 1.0
        if self._curve >= _LONG_CURVE or not steep:
            return bool(steep)
        # Variables that merely swing about their optimum would spoil the ray.
        leading = np.abs(move) >= _LEADING * growth * sizes
        return any(self._falls_along(move * unlimited * part) for part in (True, leading))

    def _only_curves(self, move: Array, unlimited: Mask) -> bool:
        """Tell whether the ray leaves rows that are active now, and never meets another limit."""
        evaluator, point = self._state.evaluator, self._state.point
        growing = np.abs(move) >= np.abs(point.x) / 2
        if not evaluator.m or (growing & ~unlimited).any():
            return False
        near, far = (self._broken(point.x + t * move * unlimited)[1] for t in (_STRIDE, _END**0.5))
        return bool(
            near.any() and (self._state.penalty.weights[far] != 0.0).all() and (near == far).all()
        )

    def _falls_along(self, move: Array) -> bool:
        """Tell whether each stride is feasible, and lowers f by half as much as the one before.

        The first must gain more than its multipliers pay for what little violation there is, and
        for one that rounding could hide.
        """
        state, point = self._state, self._state.point
        rows = far_values(state.evaluator, point.x + _STRIDE * move)[1]
        with np.errstate(all="ignore"):
            hidden = ROUNDED * point.magnitudes.matvec(_STRIDE * np.abs(move))
            price = np.abs(state.multipliers) @ (row_violations(state.evaluator, rows) + hidden)
        last, fall = point.f, 2 * _PRICE * float(price)
        while 0.0 < np.abs(move).max() < _END and last > -math.inf:
            move = _STRIDE * move
            f, broken, terms = self._broken(point.x + move)
            if broken.any() or not last - f >= np.fmax(fall / 2, _FALLS * terms * (f > -math.inf)):
                return False
            last, fall = f, last - f
        return last < point.f

    def _broken(self, x: Array) -> tuple[float, Mask, float]:
        """Return f, the rows that are violated beside their terms, and the terms of f."""
        evaluator = self._state.evaluator
        nudge = 1 + _NUDGE * draws.uniform(-1, 1, len(x))
        f, c = far_values(evaluator, x)
        nudged = far_values(evaluator, (nudge * x).clip(evaluator.xl, evaluator.xu))
        with np.errstate(all="ignore"):
            allowed = _VIOLATED * np.maximum(np.abs(nudged[1] - c) / _NUDGE, 1.0)
            holds = (row_violations(evaluator, c) <= allowed) & np.isfinite(c)
        return f, ~holds, abs(nudged[0] - f) / _NUDGE


@direct
def _farthest(x: Array, base: Array, sizes: Array) -> float:
    farthest = 0.0
    for j in range(len(x)):
        farthest = max(farthest, abs(x[j] - base[j]) / sizes[j])
    return farthest
