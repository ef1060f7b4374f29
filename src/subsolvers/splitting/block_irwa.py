"""IRWA for general sets without parameters: ε comes from the data, and need not vanish."""

import numpy as np
from scipy.optimize import brentq

from subsolvers.linalg.matrices import Array
from subsolvers.splitting.general import BLOCK_CG_TOLERANCE
from subsolvers.splitting.irwa import Reweighting, Smoothed

_FIRST_STIFFNESS = 10.0  # first weight of a row, over its natural weight
_MAX_STIFFNESS = 1e16  # beyond this the objective is rounding error beside the rows
_SETTLED = 0.3  # gradient that ends a round, over the change of the multipliers in it
_QUICK_ROUND, _SLOW_ROUND, _LONGEST_ROUND = 4, 15, 50  # iterations
_FAST_CONTRACTION = 0.02  # a round that cuts the residual by this much needs no smaller ε
_REDUCTION, _MILD_REDUCTION, _RISE = 0.1, 0.5, 3.0  # of ε after a quick, middling and slow round
_SLIDING_SHARE = 0.1  # so a sliding block is held 10 times harder than its boundary curves
_VIOLATED = 20.0  # distance in units of ε from which a block counts as outside its set
_MAX_SHIFT = 100.0  # in units of ε; a longer shift would hold a multiplier at norm 1 for too long
# The share of its majorising weight that a row far from its boundary keeps. It falls after a
# nearly full step, and rises after a short one.
_FIRST_LIGHTNESS, _LIGHTEST, _LIGHTEN, _BURDEN = 1e-3, 1e-12, 0.1, 3.0
_MAX_EXTENSIONS = 20  # of a step, each by a factor of 4
_LEVEL_SLOPE = 1e-3  # share of the first slope at which a line search need not go on
_ROUNDING = 8 * np.finfo(float).eps


class BlockIrwa(Reweighting):
    """The thesis's method with two additions.

    Whenever the iterates settle, the shift s becomes the residual that is left, which centres the
    smoothing on the multipliers; the method then converges without ε → 0 and the ill-conditioning
    that this brings. And rows far from their boundary, on either side, get lighter weights, which
    do not hold the step back; a line search then keeps J falling. `residual` is how far the
    smoothing moves the rows, which is what the thesis's ‖ε‖ bounds.
    """

    name, _patience, _cg_tolerance = "block-irwa", 100, BLOCK_CG_TOLERANCE

    def _begin(self, x: Array, multipliers: Array) -> None:
        stacked = self._stacked
        self._level = 1.0 / (_FIRST_STIFFNESS * stacked.natural_weight(x))
        self._floor = self._level * _FIRST_STIFFNESS / _MAX_STIFFNESS
        self._epsilon = self._level * stacked.scales
        room = 1.0 - stacked.soft * stacked.sets.norms(multipliers) ** 2
        self._shift = self._epsilon * multipliers / np.sqrt(np.maximum(room, _MAX_SHIFT**-2))
        self._centre, self._round, self._lightness = multipliers, 0, _FIRST_LIGHTNESS
        self.residual = self._target = np.inf
        self._iterate = self._base = self._at(x)
        self._anchors, self._zigzags = self._iterate.anchors, not stacked.single.all()

    def _adapt(self, base: Smoothed, new: Smoothed) -> Smoothed:
        if not self._settled(new):
            return new
        self._momentum.restart()
        return self._recentre(new)

    def _move(self, base: Smoothed, gradient: Array) -> Array:
        """Solve with light weights on the far rows, and minimise along the result."""
        stacked = self._stacked
        # At a depth δ inside the set, the weight 1/(ε + 2δ) is enough to majorise J.
        depth = stacked.sets.depth(base.rows + self._shift)
        # The square of this share of the weight is the curvature that a row really has.
        needed = np.where(depth > 0, 0.0, np.where(stacked.single, self._epsilon / base.radii, 1.0))
        self.system.weigh(np.maximum(needed**2, self._lightness) / (base.radii + 2 * depth))
        step = self.system.solve(-gradient, self._cg_tolerance)
        first_slope = float(gradient @ step)
        if not first_slope < 0:
            return np.zeros_like(step)
        motion, curvature = stacked.matvec(step), float(step @ stacked.curve(step))

        def slope(length: float) -> float:
            _, residual, radii = self._project(base.rows + length * motion)
            change = motion @ (residual / radii - base.multipliers)
            return first_slope + length * curvature + float(change)

        short, long = 0.0, 1.0
        for _ in range(_MAX_EXTENSIONS):
            end_slope = slope(long)
            if end_slope > _LEVEL_SLOPE * first_slope:
                break
            short, long = long, 4 * long
        if end_slope > -_LEVEL_SLOPE * first_slope:
            long = brentq(slope, short, long, xtol=1e-300, rtol=1e-10, disp=False)
        factor = _LIGHTEN if long > 0.5 else _BURDEN
        self._lightness = min(max(factor * self._lightness, _LIGHTEST), 1.0)
        return long * step

    def _settled(self, new: Smoothed) -> bool:
        """Tell whether x is as near the minimiser as the next change of the shift deserves."""
        stacked = self._stacked
        self._round += 1
        lengths = np.sqrt(stacked.scales)
        change = np.linalg.norm(lengths * (new.multipliers - self._centre))
        noisy = np.abs(new.multipliers) + (new.residual != 0) * np.abs(new.rows) / new.radii
        noise = np.linalg.norm(lengths * noisy) + np.linalg.norm(new.curved)
        # An unsettled x itself moves the multipliers, so the target must never grow with them.
        target = min(_SETTLED * float(change), self._target)
        gradient = float(np.linalg.norm(self._gradient(new)))
        settled = gradient <= target + _ROUNDING * noise or self._round >= _LONGEST_ROUND
        if settled and change > 0:
            self._target = max(target, gradient)
        return bool(settled)

    def _recentre(self, new: Smoothed) -> Smoothed:
        """Centre the smoothing on the multipliers, and adapt ε to how the round went."""
        stacked = self._stacked
        # Rows whose multipliers have norm 1 rightly stay away from their sets.
        unsaturated = (self._epsilon / new.radii) ** 2
        residual = float(np.linalg.norm((new.rows - new.anchors) * unsaturated))
        level = self._level
        if self._round > _SLOW_ROUND:
            level *= _RISE
        elif residual > _FAST_CONTRACTION * self.residual or self.residual == np.inf:
            level *= _REDUCTION if self._round <= _QUICK_ROUND else _MILD_REDUCTION
        level = max(level, self._floor)
        tilt = new.residual / self._epsilon
        tilt /= np.maximum(stacked.soft * stacked.sets.norms(tilt) / _MAX_SHIFT, 1.0)
        self._level, self._epsilon = level, np.maximum(level * stacked.scales, self._sliding(new))
        self._shift = self._epsilon * tilt
        self._centre, self._round, self.residual = new.multipliers, 0, residual
        self._anchors = new.anchors
        return self._smooth(new.x, new.rows, new.curved)

    def _sliding(self, new: Smoothed) -> Array | float:
        """Return the least ε that lets a block slide along its boundary as it has been doing.

        A weight holds all rows of a block, though only the normal direction is stiff.
        """
        stacked, norms = self._stacked, self._stacked.sets.norms
        if stacked.single.all():
            return 0.0
        moved, pushed = norms(new.anchors - self._anchors), norms(new.multipliers - self._centre)
        sliding = ~stacked.single & (pushed > 0) & (new.radii < _VIOLATED * self._epsilon)
        secant = _SLIDING_SHARE * moved / np.where(sliding, pushed, np.inf)
        return np.clip(secant, _REDUCTION * self._epsilon, _RISE * self._epsilon) * ~stacked.single
