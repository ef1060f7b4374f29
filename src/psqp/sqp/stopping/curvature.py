"""The Hessian of the Lagrangian on the active constraints, measured at the iterate.

Vectors are in the scaled variables, and values in the user's units of f.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from psqp.evaluation.columns import DenseColumns
from psqp.evaluation.point import Point, evaluate
from psqp.evaluation.probe import LEAST_ULPS, Reading, is_too_long, probe
from psqp.sqp.magnitudes import EPSILON, HALF_DIGITS
from psqp.sqp.state import State
from subsolvers.al.elastic import PINNED
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array, Csr, Hessian, Jacobian, LowRank, Mask
from subsolvers.linalg.packed import largest
from subsolvers.linalg.systems import WeightedSystem

# The first step of a probe as a share of the sizes. It is about the cube root of the relative error
# of a given gradient.
_GIVEN = 1e-5
# A probe of a differenced gradient begins at this share of the sizes.
_DIFFERENCED = 1e-3
# A probe of noisy functions begins at this share of the sizes. It can only get shorter, and over a
# short step the curvature is lost in the noise.
_NOISY = 0.3
# A misfit below this share of the second difference does no harm to a curvature.
_HARMLESS = 1e-6
# The ratio of a clear response to its noise.
_CLEAR = 1e5
# A limit is active within this share of the distance that a move of x by its size covers.
_ACTIVE = 1e-8
# A limit against which its multiplier presses is active within this larger share.
_PRESSED = 1e-5
# The largest factor that may be needed, in flops for each entry of the Jacobian and variable.
_FLOPS = 1e4
_ONE_LINE = DenseColumns((1, 1))


class Product(NamedTuple):
    """The Hessian times a direction, by the change of the gradient over `step` times that."""

    vector: Array
    step: float
    rough: bool = False


class Curvature:
    """Products with the Hessian, by the exact one or by the gradient at a point nearby.

    Attributes:
        slope: The gradient r of the Lagrangian.
        sizes, lengths: How far each variable may have to move, and how far the functions stay
            parabolas in it. A measured length shortens only the second.
        below, above: The room to the lower and upper limits, of the rows and then the variables.
        reach: How far each of them moves if x moves by its size.
        active, held: Which of these are at a limit, and which would cost over `least` to leave.
        priced: The active rows whose multipliers are worth more than `least` over their reach.
    """

    def __init__(self, state: State, least: float = 0.0) -> None:
        evaluator, point, scaling = state.evaluator, state.point, state.scaling
        self._state, self.point, self.y = state, point, state.multipliers
        self.units, self.m, size = scaling.variables, evaluator.m, evaluator.m + evaluator.n
        table = np.empty((4, size))
        self.active, self.held = np.empty(size, bool), np.empty(size, bool)
        _survey(
            point.entries,
            (point.x, point.centred, point.c, point.gradient, self.y),
            (scaling.variables, scaling.rows, state.meter.sizes),
            evaluator.limits,
            least,
            (table, self.active, self.held),
        )
        self.below, self.above, self.reach = table[0], table[1], table[2]
        self.sizes, self.lengths = self.reach[self.m :], state.sizes / self.units
        self.priced = (self.active & (np.abs(table[3]) * self.reach > least))[: self.m]
        self._shortening = 1.0
        self.slope = self._slope_at(point)

    @cached_property
    def hessian(self) -> Hessian:
        return self._state.hessian()

    def at_limits(self, y: Array) -> Array:
        """Return the rows' multipliers without those that point at a limit that is not near."""
        room = np.where(y > 0.0, self.above[: self.m], self.below[: self.m])
        return np.where(room <= _PRESSED * self.reach[: self.m], y, 0.0)

    def exact(self, direction: Array) -> Array:
        state, units = self._state, self.units
        if (fit := state.evaluator.fit) is not None:
            return units * fit.product(self.point.x, units * direction)
        return np.asarray(self.hessian.matvec(direction)) * state.unscale

    def probe(self, direction: Array) -> Product | None:
        """Find a step along which the Lagrangian is a parabola, and difference the gradient there.

        The two gradients predict the change of its value, and their error is the misfit.
        """
        evaluator, x = self._state.evaluator, self.point.x
        first = (
            _NOISY if evaluator.noisy else _DIFFERENCED if evaluator.uses_differences else _GIVEN
        )
        if not (signed := self._fitted(direction, first * self._shortening)):
            return None
        step, rough = abs(signed), False
        difference = cache(lambda size: self._difference(direction, math.copysign(size, signed)))

        def read(steps: Array) -> Reading:
            return Reading(*np.reshape(difference(float(steps[0]))[1], (4, 1, 1)))

        _, _, misfit, noise = difference(step)[1]
        if is_too_long(misfit, noise, _CLEAR):
            steps, most = np.array([step]), np.abs(direction / self.lengths).argmax()
            shortest = LEAST_ULPS * np.abs(
                np.spacing(x[most, None]) / (direction * self.units)[most]
            )
            with np.errstate(all="ignore"):
                found = probe(read, steps, shortest, steps, _ONE_LINE, _CLEAR)
            step, rough = float(found.steps[0]), bool(found.rough.any())
        if (product := difference(step)[0]) is None:
            return None
        self._shortening *= min(1.0, 30 * step / abs(signed))
        return Product(product, step, rough)

    def _difference(self, direction: Array, step: float) -> tuple[Array | None, tuple[float, ...]]:
        """Return the product by a difference over this step, and the fields of its `Reading`."""
        if (other := self._at(step * direction)) is None:
            return None, (math.nan, math.nan, math.inf, 1.0)
        state, point, product = self._state, self.point, np.empty(len(direction))
        ends = point.x, self.slope, other.x, self._slope_at(other)
        change = other.f - point.f + float(self.y @ (other.c - point.c))
        scales = self.units, state.evaluator.difference_steps
        return product, _read(product, ends, scales, change, step, state.errors.noise)

    def secant(self, direction: Array, share: float) -> Array:
        """Difference the gradient over this share of the lengths. That is NaN if it cannot be."""
        if (step := self._fitted(direction, share)) and (other := self._at(step * direction)):
            return (self._slope_at(other) - self.slope) / step
        return np.full(len(direction), np.nan)

    def _fitted(self, direction: Array, share: float) -> float:
        """Return the multiple of `direction` that is this share of the lengths, or as much of it
        as the bounds allow. It is negative if the other side has more room."""
        m = self.m
        length, ahead, behind = _rooms(direction, self.lengths, self.below[m:], self.above[m:])
        ahead, behind = min(share * length, ahead), min(share * length, behind)
        return ahead if ahead >= behind else -behind

    def _at(self, move: Array) -> Point | None:
        evaluator = self._state.evaluator
        x = np.minimum(np.maximum(self.point.x + move * self.units, evaluator.xl), evaluator.xu)
        return evaluate(evaluator, x)

    def _slope_at(self, point: Point) -> Array:
        return np.asarray(self.units * (point.gradient + point.jacobian.rmatvec(self.y)))


@direct
def _rooms(direction: Array, lengths: Array, below: Array, above: Array) -> tuple[float, ...]:
    """Return the multiples of a direction that reach a length, a bound ahead, and one behind."""
    extent = up = down = 0.0
    for j in range(len(direction)):
        rising, falling = direction[j] / (above[j] + 1e-300), -direction[j] / (below[j] + 1e-300)
        extent = max(extent, abs(direction[j] / lengths[j]))
        up = max(up, rising, falling)
        down = max(down, direction[j] / (below[j] + 1e-300), -direction[j] / (above[j] + 1e-300))
    # A quotient beyond 1e200 comes from a variable on its bound, which leaves no room at all.
    return 1 / extent, 1 / (up + 1e-300) * (up < 1e200), 1 / (down + 1e-300) * (down < 1e200)


@direct
def _read(
    product: Array,
    ends: tuple[Array, Array, Array, Array],
    scales: tuple[Array, Array],
    change: float,
    step: float,
    noise: float,
) -> tuple[float, ...]:
    """Fill `product` from x and the slope at both ends, between which the value has this `change`.

    Returns the slope and the curvature along the line, the parabola's misfit, and its noise.
    """
    (x, slope, other_x, other_slope), (units, stencil) = ends, scales
    first = second = error = 0.0
    for j in range(len(x)):
        move, rise = (other_x[j] - x[j]) / units[j], other_slope[j] - slope[j]
        # This is the error of a differenced gradient's entry, and zero for a given one.
        unresolved = (stencil[j] > 0.0) * noise * units[j] / max(stencil[j], 1e-300)
        product[j] = rise * (abs(rise) > unresolved) / step
        first, second = first + slope[j] * move, second + rise * move
        error += EPSILON * abs(other_slope[j] / units[j] * other_x[j]) + unresolved * abs(move)
    error += noise + _HARMLESS * abs(second) + 1e-300
    return first / step, second / step**2, abs(change - first - second / 2), error


@direct
def _survey(
    jacobian: Csr,
    point: tuple[Array, Array, Array, Array, Array],
    scales: tuple[Array, Array, Array],
    limits: Array,
    least: float,
    out: tuple[Array, Mask, Mask],
) -> None:
    """Fill the masks, and the table's rows: `below`, `above`, `reach`, and y followed by r."""
    (x, centred, c, gradient, y), (units, rows, sizes), (table, active, held) = point, scales, out
    n, m, below, above, reach, multiplier = len(x), len(c), table[0], table[1], table[2], table[3]
    for j in range(n):
        below[m + j], above[m + j] = (
            (x[j] - limits[0, j]) / units[j],
            (limits[1, j] - x[j]) / units[j],
        )
        reach[m + j], multiplier[m + j] = (
            max(abs(centred[j]), sizes[j]) / units[j],
            gradient[j] * units[j],
        )
    for i in range(m):
        below[i], above[i] = (
            rows[i] * (c[i] - limits[0, n + i]),
            rows[i] * (limits[1, n + i] - c[i]),
        )
        reach[i], multiplier[i] = 0.0 if len(jacobian.data) else 1.0, y[i] / rows[i]
        for entry in range(jacobian.indptr[i], jacobian.indptr[i + 1]):
            j = jacobian.indices[entry]
            reach[i] += rows[i] * abs(jacobian.data[entry]) * units[j] * reach[m + j]
            multiplier[m + j] += jacobian.data[entry] * y[i] * units[j]
    for k in range(m + n):
        slack = below[k] if (multiplier[k] > 0.0) == (k >= m) else above[k]
        pressed = slack <= _PRESSED * reach[k] and abs(multiplier[k]) * reach[k] > least
        active[k] = pressed or min(below[k], above[k]) <= _ACTIVE * reach[k]
        held[k] = active[k] and (
            abs(multiplier[k]) * reach[k] > least or below[k] + above[k] <= 0.0
        )


def plain_metric(curvature: Curvature) -> LowRank:
    """Return the diagonal matrix that measures a step in the variables' lengths."""
    return LowRank.of_diagonal(curvature.lengths**-2)


class Tangents:
    """Solves with B on the null space of the constraints that are `held`."""

    def __init__(self, hessian: LowRank | Csr, jacobian: Csr, system: WeightedSystem) -> None:
        self._jacobian, self._system = jacobian, system
        system.load(hessian, jacobian, 1.0, 0.0)
        if isinstance(hessian, Csr):
            self._curvature = largest(hessian.data)
        else:
            self._curvature = largest(hessian.diagonal + (hessian.factors**2).sum(axis=0))
        self._norms = jacobian.with_data(jacobian.data**2).matvec(np.ones(jacobian.columns))

    @classmethod
    def if_cheap(
        cls,
        metrics: Sequence[LowRank | Csr],
        jacobian: Jacobian,
        held: Mask,
        system: WeightedSystem,
    ) -> "Tangents | None":
        """Factor with the first of the `metrics` that allows it at a fair cost."""
        for metric in metrics if type(jacobian) is Csr else ():
            forecast = system.foresee(metric, jacobian)
            budget = _FLOPS * (jacobian.columns + len(jacobian.data))
            cheap = forecast.allows(system.deadline) and forecast.flops <= budget
            if cheap and (tangents := cls(metric, jacobian, system)).hold(held):
                return tangents
        return None

    def hold(self, held: Mask) -> bool:
        """Factor for these rows and bounds. Return False if that fails."""
        m, curvature = len(self._norms), self._curvature
        self._held, self._free = held[:m], ~held[m:]
        norms = np.where(self._norms, self._norms, 1.0)
        self._weights = self._held * curvature / HALF_DIGITS / norms
        return any(
            self._system.factor(self._weights, np.where(self._free, shift, PINNED) * curvature)
            for shift in (0.0, HALF_DIGITS)
        )

    def solve(self, right: Array) -> tuple[Array, Array]:
        """Return p and v with Bp + Jᵀv = right and Jp = 0."""
        step, v = self._system.solve_with_rows(right * self._free, np.zeros(len(self._weights)))
        return step * self._free, v

    def restore(self, change: Array) -> Array:
        """Return the shortest move that changes the held rows by this much."""
        step, _ = self._system.solve_with_rows(np.zeros(len(self._free)), change * self._held)
        return np.asarray(step * self._free)

    def straighten(self, step: Array) -> Array:
        """Remove what rounding has left of a step across the held rows."""
        return step - self.restore(self._jacobian.matvec(step)) if self._held.any() else step
