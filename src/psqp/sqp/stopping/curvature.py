"""The Hessian of the Lagrangian on the active constraints, measured at the iterate.

Vectors are in the scaled variables, and values in the user's units of f.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psqp.evaluation.point import Point, evaluate
from psqp.sqp.magnitudes import HALF_DIGITS
from psqp.sqp.scaling.units import without_entries
from psqp.sqp.state import State
from subsolvers.al.elastic import PINNED
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array, Csr, Hessian, LowRank, Mask
from subsolvers.linalg.packed import largest
from subsolvers.linalg.systems import WeightedSystem


class Probe(NamedTuple):
    product: Array
    mismatch: float  # the error of the gradients' prediction of the value, over the prediction


class Curvature:
    """Products with the Hessian, by the exact one or by the gradient at a point nearby.

    Attributes:
        sizes, slope: The variables' sizes, and the gradient r of the Lagrangian.
        below, above: The room to the lower and upper limits, of the rows and then the variables.
        reach: How far each of them moves if x moves by its size.
        active, held: Which of these are at a limit, and which would cost over `least` to leave.
    """

    def __init__(self, state: State, least: float = 0.0, squared: bool = False) -> None:
        """With `squared`, probes see f²/(2f₀) in place of f, which has the same slope here."""
        evaluator, point, scaling = state.evaluator, state.point, state.scaling
        self._state, self.point, self.y = state, point, state.multipliers
        self._squared = squared
        self.units, self.m, size = scaling.variables, evaluator.m, evaluator.m + evaluator.n
        table, jacobian = np.empty((4, size)), point.jacobian
        self.active, self.held = np.empty(size, bool), np.empty(size, bool)
        _survey(
            jacobian if type(jacobian) is Csr else without_entries(*jacobian.shape),
            (point.x, point.c, point.gradient, self.y),
            (scaling.variables, scaling.rows, state.meter.sizes),
            evaluator.limits,
            least,
            (table, self.active, self.held),
        )
        self.below, self.above, self.reach = table[0], table[1], table[2]
        self.sizes = self.reach[self.m :]
        self.slope = table[3, self.m :] if type(jacobian) is Csr else self._slope_at(point)
        self._hessian: Hessian | None = None

    def exact(self, direction: Array) -> Array:
        state, units = self._state, self.units
        if (fit := state.evaluator.fit) is not None:
            return units * fit.product(self.point.x, units * direction)
        self._hessian = self._hessian if self._hessian is not None else state.hessian()
        return np.asarray(self._hessian.matvec(direction)) * state.unscale

    def probe(self, direction: Array, length: float) -> Probe | None:
        """Difference the gradient over this share of the sizes, on the side with more room."""
        point, m, evaluator = self.point, self.m, self._state.evaluator
        with np.errstate(all="ignore"):
            rooms = np.array([self.above[m:], self.below[m:]]) / np.abs(direction)
        moved, length = direction != 0.0, length / np.abs(direction / self.sizes).max()
        ahead, behind = (
            np.where(side, *rooms)[moved].min() for side in (direction > 0, direction < 0)
        )
        length = min(length, ahead) if ahead >= min(length, behind) else -min(length, behind)
        for step in (length, 0.01 * length) if length else ():
            x = np.clip(point.x + step * direction * self.units, evaluator.xl, evaluator.xu)
            if (other := evaluate(evaluator, x)) is not None:
                if self._squared:
                    ratio = other.f / point.f
                    f = (ratio * other.f + point.f) / 2
                    other = replace(other, f=f, gradient=ratio * other.gradient)
                slope, move = self._slope_at(other), (x - point.x) / self.units
                change = other.f - point.f + self.y @ (other.c - point.c)
                predicted = (self.slope + slope) @ move / 2
                size = abs(self.slope @ move) + abs(slope @ move) + 100 * self._state.errors.noise
                return Probe((slope - self.slope) / step, abs(change - predicted) / (size + 1e-300))
        return None

    def _slope_at(self, point: Point) -> Array:
        return np.asarray(self.units * (point.gradient + point.jacobian.rmatvec(self.y)))


@direct
def _survey(
    jacobian: Csr,
    point: tuple[Array, Array, Array, Array],
    scales: tuple[Array, Array, Array],
    limits: Array,
    least: float,
    out: tuple[Array, Mask, Mask],
) -> None:
    """Fill the masks, and the table's rows: `below`, `above`, `reach`, and y followed by r."""
    (x, c, gradient, y), (units, rows, sizes), (table, active, held) = point, scales, out
    n, m, below, above, reach, force = len(x), len(c), table[0], table[1], table[2], table[3]
    for j in range(n):
        below[m + j], above[m + j] = (
            (x[j] - limits[0, j]) / units[j],
            (limits[1, j] - x[j]) / units[j],
        )
        reach[m + j], force[m + j] = max(abs(x[j]), sizes[j]) / units[j], gradient[j] * units[j]
    for i in range(m):
        below[i], above[i] = (
            rows[i] * (c[i] - limits[0, n + i]),
            rows[i] * (limits[1, n + i] - c[i]),
        )
        reach[i], force[i] = 0.0 if len(jacobian.data) else 1.0, y[i] / rows[i]
        for entry in range(jacobian.indptr[i], jacobian.indptr[i + 1]):
            j = jacobian.indices[entry]
            reach[i] += rows[i] * abs(jacobian.data[entry]) * units[j] * reach[m + j]
            force[m + j] += jacobian.data[entry] * y[i] * units[j]
    for k in range(m + n):
        active[k] = min(below[k], above[k]) <= HALF_DIGITS * reach[k]
        held[k] = active[k] and (abs(force[k]) * reach[k] > least or below[k] + above[k] <= 0.0)


class Tangents:
    """Solves with B on the null space of the constraints that are `held`."""

    def __init__(self, hessian: LowRank | Csr, jacobian: Csr, system: WeightedSystem) -> None:
        self._jacobian, self._system = jacobian, system
        system.load(hessian, jacobian, 1.0, 0.0)
        if isinstance(hessian, Csr):
            self._stiffness = largest(hessian.data)
        else:
            self._stiffness = largest(hessian.diagonal + (hessian.factors**2).sum(axis=0))
        self._norms = jacobian.with_data(jacobian.data**2).matvec(np.ones(jacobian.columns))

    def hold(self, held: Mask) -> bool:
        """Factor for these rows and bounds. Return False if that fails."""
        m, stiffness = len(self._norms), self._stiffness
        self._held, self._free = held[:m], ~held[m:]
        norms = np.where(self._norms, self._norms, 1.0)
        self._weights = self._held * stiffness / HALF_DIGITS / norms
        return any(
            self._system.factor(self._weights, np.where(self._free, shift, PINNED) * stiffness)
            for shift in (0.0, HALF_DIGITS)
        )

    def solve(self, force: Array) -> tuple[Array, Array]:
        """Return p and v with Bp + Jᵀv = force and Jp = 0."""
        step, v = self._system.solve_with_rows(force * self._free, np.zeros(len(self._weights)))
        return step * self._free, v

    def restore(self, change: Array) -> Array:
        """Return the shortest move that changes the held rows by this much."""
        step, _ = self._system.solve_with_rows(np.zeros(len(self._free)), change * self._held)
        return np.asarray(step * self._free)

    def straighten(self, step: Array) -> Array:
        """Remove what rounding has left of a step across the held rows."""
        return step - self.restore(self._jacobian.matvec(step)) if self._held.any() else step
