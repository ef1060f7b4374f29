"""IRWA, the iterative re-weighting algorithm (Wang's thesis, chapter 2 and sections 4.1-4.2)."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from subsolvers.linalg.matrices import Array
from subsolvers.splitting.duality_gap import Certificate
from subsolvers.splitting.momentum import Momentum
from subsolvers.splitting.stacked import Stacked
from subsolvers.splitting.weighted_step import Reweighted
from subsolvers.subproblem import Estimate, Subproblem

# The thesis's M and γ of test (2.3.7), and its tolerance for CG.
_SETTLED_FACTOR, _SETTLED_POWER, _THESIS_CG_TOLERANCE = 1e4, 1 / 6, 0.1

_CG_TOLERANCE = 0.01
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
# Iterations without a smaller gap, after which an estimate is final.
_PATIENCE, _THESIS_PATIENCE = 100, 1000


class _Iterate(NamedTuple):
    """A point x with what the smoothed objective needs of it."""

    x: Array
    rows: Array  # Ãx + b
    curved: Array  # Hx
    anchors: Array  # the projections of the shifted rows
    residual: Array  # from the anchors to the shifted rows
    radii: Array  # √(dist² + ε²), the reciprocals of the weights
    multipliers: Array
    value: float


class Irwa:
    """Minimises J(x, ε) = gᵀx + ½xᵀHx + Σ √(dist²(A_i·x + b_i + s_i, C_i) + ε_i²) as ε falls.

    Every iteration solves one least squares problem with the weights 1/√(dist² + ε²).

    Given a `relaxation`, this is the thesis's method: s = 0, every step is taken in full, and ε
    falls by `reduction` when test (2.3.7) holds, except on inactive rows (section 4.2).

    Otherwise ε comes from the data, with two additions. Whenever the iterates settle, the shift s
    becomes the residual that is left, which centres the smoothing on the multipliers; the method
    then converges without ε → 0 and the ill-conditioning that this brings. And rows far from
    their boundary, on either side, get lighter weights, which do not hold the step back; a line
    search then keeps J falling.

    Args:
        accelerated: Use Nesterov's extrapolation wherever it lowers J(·, ε).
        relaxation: ε⁰ of the thesis's method.
        reduction: Its η.
        factorize: Whether to factor matrices rather than use CG; None decides by the cost.

    Attributes:
        step_norm, residual: The two measures of the thesis's stopping rule, ‖Δx‖ and ‖ε‖. With the
            shift, what ‖ε‖ bounds is measured instead: how far the smoothing moves the rows.
    """

    name = "irwa"
    _iterate: _Iterate
    _base: _Iterate  # where the next step starts: the iterate, or a point beyond it

    def __init__(
        self,
        accelerated: bool = True,
        relaxation: float | None = None,
        reduction: float = 0.6,
        factorize: bool | None = None,
    ) -> None:
        self._accelerated, self._given, self._reduction = accelerated, relaxation, reduction
        self.system = Reweighted(factorize)
        self._certificate = Certificate()

    @property
    def smoothed(self) -> float:
        """J(x, ε) at the current iterate."""
        blocks = self._stacked.soft / self._stacked.sets.norms(np.ones(len(self._epsilon))) ** 2
        return self._iterate.value + float(blocks @ self._epsilon)

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        stacked = self._stacked = Stacked(problem, rho)
        self._begin(*stacked.warm_start(warm))

    def advance(self, gap: float) -> Estimate:
        previous, base = self._iterate, self._base
        gradient = self._gradient(base)
        if self._given is None:
            step = self._searched_step(base, gradient)
        else:
            self.system.weigh(1.0 / base.radii)
            step = self.system.solve(-gradient, _THESIS_CG_TOLERANCE)
        new = self._at(base.x + step)
        estimate = self._certificate.estimate(
            new.x, new.rows, new.curved, new.multipliers, new.anchors, gap
        )
        self.step_norm = float(np.linalg.norm(new.x - previous.x))
        if self._given is not None:
            new = self._relax(base, new)
        elif self._settled(new):
            new = self._recentre(new)
            self._momentum.restart()
        self._iterate, self._base = new, self._extrapolate(previous, new)
        return estimate

    def _begin(self, x: Array, multipliers: Array) -> None:
        stacked = self._stacked
        self.system.load(stacked)
        self._certificate.load(stacked, _PATIENCE if self._given is None else _THESIS_PATIENCE)
        if self._given is None:
            self._level = 1.0 / (_FIRST_STIFFNESS * stacked.natural_weight(x))
            self._floor = self._level * _FIRST_STIFFNESS / _MAX_STIFFNESS
            self._epsilon = self._level * stacked.scales
            room = 1.0 - stacked.soft * stacked.sets.norms(multipliers) ** 2
            self._shift = self._epsilon * multipliers / np.sqrt(np.maximum(room, _MAX_SHIFT**-2))
        else:
            self._level = self._given
            self._epsilon = np.full(stacked.sets.size, self._level)
            self._shift = np.zeros(stacked.sets.size)
        self._centre, self._round, self._lightness = multipliers, 0, _FIRST_LIGHTNESS
        self.residual = self._target = np.inf
        self._momentum = Momentum()
        self._iterate = self._base = self._at(x)
        self._anchors = self._iterate.anchors

    def _at(self, x: Array) -> _Iterate:
        return self._smooth(x, self._stacked.rows(x), self._stacked.curve(x))

    def _smooth(self, x: Array, rows: Array, curved: Array) -> _Iterate:
        anchors, residual, radii = self._project(rows)
        # This is Σ (√(dist² + ε²) − ε) without cancellation, and dist²/2ε on the rows of X.
        penalty = residual @ (residual / (radii + self._epsilon))
        value = float(x @ (self._stacked.linear + 0.5 * curved) + penalty)
        return _Iterate(x, rows, curved, anchors, residual, radii, residual / radii, value)

    def _project(self, rows: Array) -> tuple[Array, Array, Array]:
        sets, shifted = self._stacked.sets, rows + self._shift
        anchors = sets.project(shifted)
        residual = shifted - anchors
        return anchors, residual, np.hypot(self._stacked.soft * sets.norms(residual), self._epsilon)

    def _gradient(self, at: _Iterate) -> Array:
        return self._stacked.linear + at.curved + self._stacked.rmatvec(at.multipliers)

    def _searched_step(self, base: _Iterate, gradient: Array) -> Array:
        """Solve with light weights on the far rows, and minimise along the result."""
        stacked = self._stacked
        # At a depth δ inside the set, the weight 1/(ε + 2δ) is enough to majorise J.
        depth = stacked.sets.depth(base.rows + self._shift)
        # The square of this share of the weight is the curvature that a row really has.
        needed = np.where(depth > 0, 0.0, np.where(stacked.single, self._epsilon / base.radii, 1.0))
        self.system.weigh(np.maximum(needed**2, self._lightness) / (base.radii + 2 * depth))
        step = self.system.solve(-gradient, _CG_TOLERANCE)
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

    def _settled(self, new: _Iterate) -> bool:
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

    def _recentre(self, new: _Iterate) -> _Iterate:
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

    def _sliding(self, new: _Iterate) -> Array | float:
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

    def _relax(self, base: _Iterate, new: _Iterate) -> _Iterate:
        """Apply test (2.3.7), and lower ε on the blocks that are not well inside their sets."""
        sets = self._stacked.sets
        allowed = _SETTLED_FACTOR * base.radii ** (1 + 2 * _SETTLED_POWER)
        if (sets.norms(new.rows - base.rows) <= allowed).all():
            near = sets.norms((sets.depth(base.rows) < self._level).astype(float)) > 0
            self._level = max(self._reduction * self._level, 1e-150)  # squares must not underflow
            self._epsilon = np.where(near, self._level, self._epsilon)
        self.residual = self._level * np.sqrt(sets.size)
        return self._smooth(new.x, new.rows, new.curved)

    def _extrapolate(self, old: _Iterate, new: _Iterate) -> _Iterate:
        share = self._momentum.next() if self._accelerated else 0.0
        if share == 0:
            return new
        ahead = self._smooth(*(b + share * (b - a) for a, b in zip(old[:3], new[:3], strict=True)))
        # After a line search nearly every extrapolation goes uphill at first, so where steps
        # zigzag along curved boundaries it only has to beat the iterate before.
        zigzags = self._given is None and not self._stacked.single.all()
        return ahead if ahead.value <= (old if zigzags else new).value else new
