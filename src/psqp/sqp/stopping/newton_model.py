"""Newton's step on the active constraints, by the measured curvature.

Conjugate gradients, preconditioned by B, minimise the measured model of the Lagrangian. The gain of
that step is the same in any linear change of variables, so no soft direction can hide in it.
"""

import math

import numpy as np
from scipy.linalg import blas

from psqp.evaluation import draws
from psqp.sqp.state import State
from psqp.sqp.stopping.curvature import Curvature, Tangents, plain_metric
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.systems import WeightedSystem

# The most directions. That resolves a small problem in full, and samples a large one.
_MOST_DIRECTIONS = 40
# A direction is nothing new if less than this share of it is left after conjugation.
_NEW_SHARE = 1e-7
# x is not resolved below this share of itself, which is about a hundred units of its last place.
_RESOLUTION = 2e-14
# Constraints are released once their wrong multipliers promise this many times more than the moves
# along them.
_RELEASE = 1e3
# A constraint is then released if it promises at least this share of what the best one does.
_RELEASED_SHARE = 0.1
# At most this share of a direction's curvature may belong to the earlier directions.
_SHARED = 0.9
# Curvature is raised where it would allow a step of more than so many sizes.
_LONGEST_STEP = 10.0


class NewtonModel:
    """The Lagrangian's curvature in conjugate directions at one point, and the step that it gives.

    Attributes:
        step, decrease: Newton's step d in the scaled variables, and the model's decrease along it.
        multipliers: Those of that step, which a subsolver may have found only roughly.
        complete: Whether the directions span all that could still gain much.
        rough, concave: Whether a probe has found no parabola, and whether one that curves down.
        rates: For each variable, the largest change of its slope that a direction has shown. Each
            direction is scaled to move the variables by at most their lengths.
        tangents, held: The factor for the constraints that the step keeps, and their mask.
    """

    def __init__(self, state: State, curvature: Curvature, system: WeightedSystem) -> None:
        self._state, self.curvature, self._system = state, curvature, system
        self._store = np.empty((2, _MOST_DIRECTIONS, state.evaluator.n))
        self.directions, self.products = self._store[:, :0]
        self._curvatures = np.empty((0, 0))  # each direction times each product
        self.held, self.rates = curvature.active.copy(), np.zeros(state.evaluator.n)
        self.tangents: Tangents | None = None
        self.step, self.decrease = np.zeros(state.evaluator.n), 0.0
        self.multipliers = curvature.y
        self.complete = self.rough = self._probed = False
        self._convex, self.concave = True, False
        self._x, self._scaling, self._valid = state.point.x, state.scaling, math.inf

    @property
    def sampled(self) -> bool:
        """Whether the problem has more directions than could be measured."""
        return len(self.directions) == _MOST_DIRECTIONS

    @property
    def gap(self) -> float:
        """The first-order gain of closing the distances to the limits that are held."""
        curvature, m = self.curvature, self.curvature.m
        slack = np.where(self.held[m:], np.minimum(curvature.below[m:], curvature.above[m:]), 0.0)
        return self._state.errors.gap + float(np.abs(curvature.slope) @ slack)

    def unresolved(self, least: float) -> float:
        """Return the change of the Lagrangian over a move of x at the limit of its resolution.

        That takes an evaluation, so it is zero unless it could excuse a decrease above `least`.
        """
        curvature, evaluator, point = self.curvature, self._state.evaluator, self.curvature.point
        move = np.copysign(_RESOLUTION, draws.signed(len(point.x))) * point.x
        most = (self.rates / curvature.lengths) @ (move / curvature.units) ** 2
        if not least < self.decrease < most:
            return 0.0
        f, c = evaluator.values(np.clip(point.x + move, evaluator.xl, evaluator.xu))
        return float(np.fmin(abs(f - point.f + curvature.y @ (c - point.c)), most))

    def holds_at_iterate(self) -> bool:
        """Tell whether the iterate is within all the probes."""
        state = self._state
        usable = self._scaling is state.scaling and not (self.rough or self.sampled)
        moved = np.abs((state.point.x - self._x) / state.sizes).max()
        return bool(usable and moved <= self._valid < math.inf)

    def moves_to(self, curvature: Curvature) -> bool:
        """Go over to the iterate, and tell whether the directions hold there on the same limits."""
        self.curvature = curvature
        return self.holds_at_iterate() and bool((curvature.active == self.held).all())

    def add_random_direction(self) -> None:
        """Measure along a direction that moves every free variable, and so shows its rate."""
        curvature, n = self.curvature, len(self.step)
        direction = draws.signed(n) * curvature.lengths * ~self.held[-n:]
        self._add(self.along_rows(direction), spare=True)

    def along_rows(self, direction: Array) -> Array:
        """Remove the part of a direction that changes the held rows, if they have a factor."""
        return self.tangents.straighten(direction) if self.tangents else direction

    def keep_rows_by(self, costs: Array) -> None:
        """Factor anew, so that the held rows are kept at the least of these costs per length²."""
        if self.held[: self.curvature.m].any():
            metric = LowRank.of_diagonal(costs / costs.max() / self.curvature.lengths**2)
            jacobian = self._state.model.jacobian
            self.tangents = Tangents.if_cheap((metric,), jacobian, self.held, self._system)

    def back_to_rows(self, change: Array) -> Array | None:
        """Return the move that undoes this change of the held rows, if they have a cheap factor."""
        tangents = self.tangents = self.tangents or self._factor()
        return -tangents.restore(self._state.scaling.rows * change) if tangents else None

    def solve_along(self, direction: Array) -> None:
        """Take Newton's step along one given direction."""
        self._add(direction)
        self._minimise()

    def solve(self, enough: float, small: float) -> bool:
        """Add directions until the first-order bound on what is left is below `enough`, and B
        expects less than `small`. Return False if the Jacobian has no cheap factor."""
        curvature, self.complete = self.curvature, False
        tangents = self.tangents = self._factor()
        if tangents is None:
            return False
        if not self._probed:
            self.add_random_direction()
        if self._state.fits:
            self._add(self._conjugate(self._fit_step()))
        first = y = curvature.y / self._state.scaling.rows
        jacobian, slope = self._state.model.jacobian, self._minimise()
        for _ in range(2 * _MOST_DIRECTIONS):
            direction, change = tangents.solve(-slope)
            y, slope = y + change, slope + jacobian.rmatvec(change)
            wrong, left = self._remainders(slope, y)
            least = max(enough, self.decrease)
            # BFGS predicts the gain of the next direction. An exact Hessian uses the bound instead.
            expected = (
                left if self._state.uses_exact else abs(slope @ direction) / 2 / self._state.unscale
            )
            bounded = bool(wrong.sum() + left <= least)
            self.complete = bounded and bool(expected <= max(small, self.decrease / 10))
            if self.complete or self.sampled:
                break
            new = self._conjugate(direction)
            if wrong.sum() <= _RELEASE * left and self._add(new):
                slope = self._minimise() + jacobian.rmatvec(y - first)
            elif wrong.sum() > least:
                self.held &= wrong < _RELEASED_SHARE * wrong.max()
                if not tangents.hold(self.held):
                    break
            else:  # No direction is left, or else the new one could not be measured.
                self.complete = not new.any() and bool(
                    len(self.directions) or left <= _RELEASE * least
                )
                break
        self.complete &= self._is_conjugate()
        self.multipliers = curvature.at_limits(y * self._state.scaling.rows)
        return True

    def _is_conjugate(self) -> bool:
        """Tell whether each product confirms that its direction is apart from the earlier ones.

        If not, the error of a stiff direction's product has hidden a soft direction.
        """
        return _most_shared(self._curvatures) <= _SHARED

    def span_all(self) -> None:
        """Measure the directions that the step did not need, so that a flat one shows too."""
        n = len(self.step)
        free = self.curvature.lengths * ~self.held[-n:]
        # The first draws gave the random direction. Too many variables cannot be spanned.
        freedom = n - int(self.held.sum())
        count = max(0, freedom - len(self.directions)) * (freedom <= _MOST_DIRECTIONS)
        for draw in draws.uniform(-1, 1, (1 + count) * n).reshape(-1, n)[1:]:
            if not (self.tangents and self._add(self._conjugate(draw * free))):
                break

    def is_convex_throughout(self) -> bool:
        """Tell whether the curvature is positive along all the moves that keep the constraints."""
        spanned = len(self.directions) + self.held.sum() >= len(self.step)
        # A constraint that costs nothing to leave opens a direction that was not measured.
        return bool(self._convex and spanned and not (self.held & ~self.curvature.held).any())

    def soft_part(self, move: Array, rise: float) -> Array:
        """Remove from a move the directions along which f rises by more than this over a length."""
        stiff = self._curvatures.diagonal() > rise
        shares = _in_turn(self._curvatures[stiff][:, stiff].T, self.products[stiff] @ move)
        return np.asarray(move - shares @ self.directions[stiff])

    def flat_directions(self, rise: float, share: float) -> Array:
        """Return the directions along which f rises by less than this over a length, or by less
        than this share of what their variables give one by one."""
        alone = self.directions**2 @ (self.rates / self.curvature.lengths)
        return self.directions[self._curvatures.diagonal() <= np.maximum(rise, share * alone)]

    def teach(self) -> None:
        """Give B the measured curvature."""
        state = self._state
        for direction, product in zip(self.directions, self.products, strict=True):
            state.lbfgs.update(direction, state.scaling.objective * product, length=math.inf)

    def _fit_step(self) -> Array:
        """Return the step of a fit on the active limits, from J itself and not from JᵀJ."""
        fit, curvature = self._state.evaluator.fit, self.curvature
        assert fit is not None and type(curvature.point.jacobian) is Csr
        rows = curvature.point.jacobian.to_scipy()[curvature.active[: curvature.m]]
        step, _ = fit.newton_step(curvature.point.x, ~curvature.active[curvature.m :], rows)
        return step / curvature.units

    def _factor(self) -> Tangents | None:
        """Precondition by B. Where all directions can be measured, an exact B is not needed."""
        state, metrics = self._state, list[LowRank | Csr]([plain_metric(self.curvature)])
        needed = not state.uses_exact or state.evaluator.n > _MOST_DIRECTIONS
        if needed and isinstance(hessian := self.curvature.hessian, LowRank | Csr):
            metrics.insert(0, hessian)
        return Tangents.if_cheap(metrics, state.model.jacobian, self.held, self._system)

    def _remainders(self, slope: Array, y: Array) -> tuple[Array, float]:
        """Return the gains off each held constraint whose multiplier has the wrong sign, and along
        the constraints."""
        curvature = self.curvature
        descent = np.concatenate((-y, slope))
        room = np.minimum(np.where(descent < 0, curvature.above, curvature.below), curvature.reach)
        gains = np.abs(descent) * room
        wrong = gains * (self.held & (curvature.below + curvature.above > 0.0) & (room > 0.0))
        return wrong, float(gains[curvature.m :] @ ~self.held[curvature.m :])

    def _conjugate(self, direction: Array) -> Array:
        assert self.tangents is not None
        sizes = self.curvature.lengths
        first = np.abs(direction / sizes).max()
        for _ in range(2):
            shares = _in_turn(self._curvatures.T, self.products @ direction)
            direction = direction - shares @ self.directions
        direction = self.tangents.straighten(direction)
        free = len(sizes) - self.held[self.curvature.m :].sum() - len(self.directions)
        return direction * (free > 0 and np.abs(direction / sizes).max() > _NEW_SHARE * first)

    def _add(self, direction: Array, spare: bool = False) -> bool:
        """Measure one more direction, and tell whether it is kept.

        A `spare` one is not if its curvature is too low, since that would spoil the conjugation.
        """
        state, curvature, count = self._state, self.curvature, len(self.directions)
        length = np.abs(direction / curvature.lengths).max()
        if self.sampled or not 0.0 < length < math.inf:
            return False
        direction = direction / length
        # An exact Hessian needs one probe, which compares the gradient with the values.
        if not (state.uses_exact and (self._probed or state.evaluator.differenced.all())):
            if (probed := curvature.probe(direction)) is None:
                return False
            product, self._valid = probed.vector, min(self._valid, probed.step)
            self.rough |= probed.rough
        if state.uses_exact:
            product = curvature.exact(direction)
        self.rates, self._probed = np.maximum(self.rates, np.abs(product)), True
        self.concave |= bool(product @ direction < -state.errors.gain - state.errors.noise)
        extent = np.abs(direction / curvature.sizes).max()
        least = abs(curvature.slope @ direction) * extent / _LONGEST_STEP + 1e-300
        if (shortfall := least - product @ direction) > 0.0:
            weighted = direction / curvature.sizes**2
            self._convex = False
            product = product + shortfall / (weighted @ direction) * weighted
        if not 0.0 < product @ direction < math.inf or (spare and shortfall > 0.0):
            return False
        self._store[:, count] = direction, product
        self.directions, self.products = self._store[:, : count + 1]
        self._curvatures, known = np.empty((count + 1, count + 1)), self._curvatures
        self._curvatures[:-1, :-1] = known
        self._curvatures[-1], self._curvatures[:, -1] = (
            self.products @ direction,
            self.directions @ product,
        )
        return True

    def _minimise(self) -> Array:
        """Minimise the model over the directions, and return its gradient there."""
        first = slope = self.curvature.slope
        self.step = np.zeros(len(slope))
        for _ in range(2):
            lengths = -_in_turn(self._curvatures, self.directions @ slope)
            slope = slope + lengths @ self.products
            self.step += lengths @ self.directions
        self.decrease = min(
            abs(float(first @ self.step)) / 2, _LONGEST_STEP * self._state.errors.gain
        )
        return slope


@direct
def _most_shared(curvatures: Array) -> float:
    """Return the largest sum of a direction's squared cosines with the ones before it."""
    most = 0.0
    for k in range(len(curvatures)):
        total = 0.0
        for earlier in range(k):
            total += (
                curvatures[earlier, k]
                / curvatures[k, k]
                * (curvatures[earlier, k] / curvatures[earlier, earlier])
            )
        most = max(total, most)
    return most


def _in_turn(curvatures: Array, slopes: Array) -> Array:
    """Return the lengths of steps taken one after another, as differences spoil conjugacy."""
    return np.asarray(blas.dtrsv(curvatures, slopes, lower=True)) if len(slopes) else slopes
