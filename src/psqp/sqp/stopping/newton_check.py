"""The second part of the stopping test: Newton's step on the active constraints, and its gain.

Conjugate gradients, preconditioned by B, minimise the measured model of the Lagrangian. The gain of
that step is the same in any linear change of variables, so no soft direction can hide in it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from psqp.evaluation.point import Point, differentiate, evaluate, nearby
from psqp.sqp.magnitudes import DIFFERENCE_STEP, FAR_LARGER
from psqp.sqp.state import State
from psqp.sqp.stopping.curvature import Curvature, Tangents
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.systems import WeightedSystem

# The most directions. It resolves a small problem in full, and samples a large one.
DIRECTIONS = 40
# A direction is nothing new if less than this share of it is left after conjugation.
_NEW_SHARE = 1e-7
# The length of a probe over the sizes: about the cube root of the gradients' relative error.
_PROBE = {"exact": DIFFERENCE_STEP, "differenced": 1e-3, "noisy": 3e-2}
# The largest factor that a check may need, in flops for each entry of the Jacobian and variable.
_FLOPS = 1e4
# f is not resolved below its change over a move of x by this share of itself.
RESOLUTION = 1e-11


@dataclass
class Measurement:
    """What the check found.

    Attributes:
        step, decrease: Newton's step d, and the decrease Δ of the model along it.
        remainder: R, the first-order bound on what the model can gain beyond that.
        complete: Whether the directions span all that the remainder could still need.
        softest: Q, the least change of f that the curvature gives over the sizes.
        unresolved: The change of f over a move of x at the limit of its resolution.
        agrees: Whether the gradients predicted each probe's value to within a tenth.
        directions: How many were measured.
    """

    step: Array
    decrease: float = 0.0
    remainder: float = math.inf
    complete: bool = False
    softest: float = 0.0
    unresolved: float = 0.0
    agrees: bool = True
    directions: int = 0

    @property
    def sampled(self) -> bool:
        """Whether the problem has more directions than could be measured."""
        return self.directions == DIRECTIONS


class NewtonCheck:
    def __init__(self, state: State) -> None:
        self._state = state

    @cached_property
    def _system(self) -> WeightedSystem:
        return WeightedSystem()

    def measure(self, enough: float, fallback: Array, squared: bool = False) -> Measurement:
        """Add directions until the remainder is below `enough`, or below the decrease.

        Without a cheap factor of the Jacobian, the only direction is the `fallback`.
        """
        curvature = self._curvature = Curvature(self._state, squared=squared)
        self._store = np.empty((2, DIRECTIONS, len(fallback)))
        self._directions, self._products = self._store[:, :0]
        self._bends = np.empty((0, 0))  # each direction times each product
        self._probed, self._held = False, curvature.active.copy()
        # Where x is far inside its sizes these are too large, and x's own extent stands in.
        self._extent = min(max(self._state.extent, 1 / FAR_LARGER), 1.0)
        found, tangents = Measurement(np.zeros(len(fallback))), self._factor()
        self._tangents, slope = tangents, curvature.slope
        y = self._y = curvature.y / self._state.scaling.rows
        if tangents is None:
            if fallback.any() and self._add(fallback, found):
                self._minimise(found)
            return found
        if self._state.fits and self._add(self._fit_step(curvature)[0], found):
            slope = self._minimise(found)
        jacobian = self._state.model.jacobian
        for _ in range(2 * DIRECTIONS):
            direction, change = tangents.solve(-slope)
            y, slope = y + change, slope + jacobian.rmatvec(change)
            wrong, left = self._remainders(slope, y)
            found.remainder = float(wrong.sum() + left)
            found.complete = found.remainder <= max(enough, found.decrease)
            if (found.complete and found.directions) or found.sampled:
                break
            if wrong.sum() <= FAR_LARGER * left and self._add(self._conjugate(direction), found):
                slope = self._minimise(found) + jacobian.rmatvec(y - self._y)
            elif wrong.sum() > max(enough, found.decrease):
                self._held &= wrong < 0.1 * wrong.max()
                if not tangents.hold(self._held):
                    break
            else:
                found.complete, found.remainder = True, float(wrong.sum())
                break
        return found

    def is_ill_conditioned(self) -> bool:
        """Tell whether the error of forward differences in a fit's J would show in its step."""
        return self._fit_step(Curvature(self._state))[1] < _PROBE["exact"]

    def _fit_step(self, curvature: Curvature) -> tuple[Array, float]:
        """Return the scaled step of a fit on the active limits, and J's least singular value."""
        fit, point, m = self._state.evaluator.fit, curvature.point, curvature.m
        if fit is None or type(point.jacobian) is not Csr:
            return np.zeros(len(point.x)), 1.0
        rows = point.jacobian.to_scipy()[curvature.active[:m]]
        step, least = fit.newton_step(point.x, ~curvature.active[m:], rows)
        return step / curvature.units, least

    def search(self, found: Measurement, least: float) -> tuple[Point, float] | None:
        """Return a point along the step with its length, if the Lagrangian falls by `least`."""
        state, curvature, step = self._state, self._curvature, found.step
        evaluator, point, rows = state.evaluator, state.point, state.scaling.rows
        change = np.concatenate((state.model.jacobian.matvec(step), step))
        room = np.where(change > 0, curvature.above, curvature.below)
        blocking = ~curvature.active & (np.abs(change) > room)
        length = float((room[blocking] / np.abs(change[blocking])).min(initial=1.0))
        held = self._held[: curvature.m] & (self._tangents is not None)
        while 2 * length * found.decrease > least:
            move = length * step
            for _ in range(3 if held.any() and not evaluator.linear else 1):
                x = np.clip(point.x + move * curvature.units, evaluator.xl, evaluator.xu)
                f, c = evaluator.values(x)
                if not np.isfinite(f + c.sum()):
                    break
                drift = np.abs(curvature.y * (c - point.c)) @ held
                strayed = state.scaling.violation(c) - state.model.violation
                gain = point.f - f - drift - max(strayed, 0.0) * state.unscale / state.penalty.rho
                if gain > least / 2 and (new := differentiate(evaluator, x, f, c)):
                    return new, length
                if self._tangents is not None:
                    move = move - self._tangents.restore(rows * (c - point.c))
            length *= 0.2
        return None

    def rise_beyond_model(self, found: Measurement) -> float:
        """Follow the step as far as the sizes. Return the rise of f beyond twice the model's.

        At a singular minimum, as of x⁴, the curvature vanishes with f and gives no scale.
        """
        length = 1 / np.abs(found.step / self._curvature.sizes).max()
        rise = self.value_along(found, length) - self._state.point.f
        rise -= 2 * found.decrease * length**2
        return float(rise) if 0.0 < rise < math.inf else 0.0

    def value_along(self, found: Measurement, length: float) -> float:
        evaluator, curvature = self._state.evaluator, self._curvature
        x = curvature.point.x + length * found.step * curvature.units
        return evaluator.values(np.clip(x, evaluator.xl, evaluator.xu))[0]

    def probe_stiffness(self) -> None:
        """Evaluate a point nearby, where no step has yet shown any curvature."""
        state = self._state
        x = nearby(state.evaluator, state.point.x, _PROBE["differenced"], state.meter.sizes, 0)
        if (other := evaluate(state.evaluator, x)) is not None:
            state.compare(other)

    def teach(self) -> None:
        """Give B the measured curvature."""
        state = self._state
        for direction, product in zip(self._directions, self._products, strict=True):
            state.lbfgs.update(direction, state.scaling.objective * product, measured=True)

    def _factor(self) -> Tangents | None:
        state, jacobian = self._state, self._state.model.jacobian
        if type(jacobian) is not Csr:
            return None
        n, hessian = jacobian.columns, state.lbfgs.matrix
        forecast = self._system.foresee(hessian, jacobian)
        if not forecast.fits or forecast.flops > _FLOPS * (n + len(jacobian.data)):
            return None
        plain = LowRank(self._curvature.sizes**-2, np.empty((0, n)), np.empty(0))
        for metric in (plain,) if state.uses_exact else (hessian, plain):
            if (tangents := Tangents(metric, jacobian, self._system)).hold(self._held):
                return tangents
        return None

    def _remainders(self, slope: Array, y: Array) -> tuple[Array, float]:
        """Return the gains off each held constraint whose multiplier has the wrong sign, and along
        the constraints."""
        curvature = self._curvature
        force = np.concatenate((-y, slope))
        room = np.minimum(np.where(force < 0, curvature.above, curvature.below), curvature.reach)
        gains = np.abs(force) * room
        wrong = gains * (self._held & (curvature.below + curvature.above > 0.0) & (room > 0.0))
        return wrong, float(gains @ ~self._held)

    def _conjugate(self, direction: Array) -> Array:
        assert self._tangents is not None
        sizes = self._curvature.sizes
        first = np.abs(direction / sizes).max()
        for _ in range(2):
            shares = _in_turn(self._bends.T, self._products @ direction)
            direction = direction - shares @ self._directions
        direction = self._tangents.straighten(direction)
        free = len(sizes) - self._held[self._curvature.m :].sum() - len(self._directions)
        return direction * (free > 0 and np.abs(direction / sizes).max() > _NEW_SHARE * first)

    def _add(self, direction: Array, found: Measurement) -> bool:
        """Measure the product. Curvature that would allow a step beyond the sizes is raised."""
        state, curvature, evaluator = self._state, self._curvature, self._state.evaluator
        if not 0.0 < (length := np.abs(direction / curvature.sizes).max()) < math.inf:
            return False
        direction = direction / length
        if not (state.uses_exact and (self._probed or evaluator.differenced.all())):
            kind = "differenced" if evaluator.uses_differences else "exact"
            probe = curvature.probe(direction, _PROBE["noisy" if evaluator.noisy else kind])
            if probe is None:
                return False
            product, self._probed = probe.product, True
            found.agrees &= not probe.mismatch > 0.1
        if state.uses_exact:
            product = curvature.exact(direction)
        least = abs(curvature.slope @ direction) / 10 + 1e-300
        if (shortfall := least - product @ direction) > 0.0:
            weighted = direction / curvature.sizes**2
            product = product + shortfall / (weighted @ direction) * weighted
        else:
            state.note_direction(direction)
        if not 0.0 < (bend := product @ direction) < math.inf:
            return False
        self._store[:, found.directions] = direction, product
        found.directions += 1
        self._directions, self._products = self._store[:, : found.directions]
        self._bends, known = np.empty((found.directions, found.directions)), self._bends
        self._bends[:-1, :-1] = known
        self._bends[-1], self._bends[:, -1] = self._products @ direction, self._directions @ product
        self._bends[-1, -1] = bend
        x = curvature.point.x / curvature.units
        found.softest = self._extent**2 / float((1 / self._bends.diagonal()).sum())
        found.unresolved += RESOLUTION**2 * float(((product * x) ** 2).sum() / bend)
        return True

    def _minimise(self, found: Measurement) -> Array:
        """Minimise the model over the directions, and return its gradient there."""
        first = slope = self._curvature.slope
        found.step = np.zeros(len(slope))
        for _ in range(2):
            lengths = -_in_turn(self._bends, self._directions @ slope)
            slope = slope + lengths @ self._products
            found.step += lengths @ self._directions
        found.decrease = abs(float(first @ found.step)) / 2
        return slope


def _in_turn(bends: Array, slopes: Array) -> Array:
    """Return the lengths of steps taken one after another, as differences spoil conjugacy."""
    return np.asarray(blas.dtrsv(bends, slopes, lower=True)) if len(slopes) else slopes
