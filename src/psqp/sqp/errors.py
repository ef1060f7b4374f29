"""A point's first-order errors, by the formulas of docs/stopping.md.

The size s_j of a variable is its magnitude, or its unit if that is more. The terms of a row are
Σ|J_ij·x_j|, and r = ∇f + Jᵀy is the gradient of the Lagrangian.
"""

import math
from typing import NamedTuple

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.sqp.scaling.units import OUT_OF_REACH, Units, without_entries
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr

# Curvature is learnt from the steps within this share of x's size, since it changes beyond.
_NEIGHBOURHOOD = 0.1
# A shorter step counts as this long, or a kink would pass for an enormous curvature.
_SHORTEST_STEP = 1e-4
# Where a row's variables are near zero, this share of the terms at their sizes stands in.
_UNUSED_TERMS = 0.01
# Where x runs off, a row's terms would excuse any violation. They count up to so many first sizes.
_MOST_TERMS = 100.0
# Where f cancels to zero, its scale is still this share of its terms.
_CANCELLATION = 1e-4
_NOISE_MARGIN = 3.0  # standard deviations
_ROUNDING = 4 * float(np.finfo(float).eps)


class Errors(NamedTuple):
    """A point's errors, for given multipliers.

    Attributes:
        violation, optimality, gradient_size: The reported measures and ‖∇f‖∞, in the user's units.
        excess: The part of `violation` that rounding and noise do not explain.
        infeasibility: The largest such violation of a row, over its terms.
        gain: G, the most that a convex problem's f can still fall within the sizes.
        gap: The part of G that is due to the rows.
        scale: S, the magnitude of f with which gains are compared.
        noise: N, the change of the Lagrangian that rounding and noise hide.
        stiffness: K, by how much G would grow over a move of x by its size.
        leverage: The largest |y_i|·(terms of row i), which has no bound where no multipliers exist.
        slopes: Σ|∇f_j|·s_j, which the leverage stays near where they do.
    """

    violation: float
    optimality: float
    gradient_size: float
    excess: float
    infeasibility: float
    gain: float
    gap: float
    scale: float
    noise: float
    stiffness: float
    leverage: float
    slopes: float
    beyond: float

    @property
    def error(self) -> float:
        """G beside the stiffest curvature. A small one is necessary, and proves nothing."""
        return self.gain / (self.scale + self.stiffness + 1e-300)


class ErrorMeter:
    """Measures errors, and keeps what the steps have shown of the curvature and of f's range.

    Attributes:
        sizes: The variables' least sizes.
        last_step: The largest relative change of a variable in the last step.
        slope_changes, row_changes: By how much r, and each row's terms, would change if x moved by
            its size.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._no_entries = evaluator, without_entries(evaluator.m, evaluator.n)
        self.slope_changes, self.row_changes = np.zeros(evaluator.n), np.zeros(evaluator.m)
        self._lowest, self._highest = math.inf, -math.inf

    def begin(self, units: Units) -> None:
        """Take the sizes of the variables and the rows, and forget the curvature."""
        self.sizes, self._first_rows = units.sizes, units.first_rows
        self._travelled = self.last_step = math.inf
        self.slope_changes[:], self.row_changes[:] = 0.0, 0.0

    def learn(self, old: Point, new: Point, weights: Array, factor: float) -> Array:
        """Take the curvature from two points, for y = factor·weights; return Δ(Jᵀ·weights)."""
        first, second = old.jacobian, new.jacobian
        if type(first) is Csr and type(second) is Csr and first.indices is second.indices:
            change = np.zeros(len(new.x))
        else:
            change = second.rmatvec(weights) - first.rmatvec(weights)
            first = second = self._no_entries
        self.last_step, self._travelled = _learn(
            (old.x, old.gradient, first.data),
            (new.x, new.gradient),
            self._no_entries if first is second else second,
            weights,
            factor,
            (self.sizes, self.slope_changes, self.row_changes, change),
            self._travelled,
        )
        return change

    def measure(self, point: Point, weights: Array, factor: float) -> Errors:
        """Return the errors for the multipliers y = factor·weights."""
        evaluator, jacobian, f = self._evaluator, point.jacobian, point.f
        slope, row_terms = point.gradient.copy(), self.row_changes
        if type(jacobian) is not Csr:  # Products with random vectors stand in for the terms.
            slope += factor * jacobian.rmatvec(weights)
            moves = np.random.default_rng(0).standard_normal((2, evaluator.n))
            moves *= np.maximum(np.abs(point.x), self.sizes)
            row_terms = np.abs([jacobian.matvec(move) for move in moves]).sum(axis=0)
            jacobian = self._no_entries
        self._lowest, self._highest = min(self._lowest, f), max(self._highest, f)
        return Errors._make(
            _measure(
                (point.x, point.c, point.gradient),
                f,
                self._highest - self._lowest,
                jacobian,
                weights,
                factor,
                evaluator.limits,
                (self.sizes, self._first_rows, self.slope_changes, row_terms, evaluator.noise),
                slope,
                jacobian is not point.jacobian,
            )
        )


def row_violations(evaluator: Evaluator, c: Array) -> Array:
    return np.maximum(np.maximum(evaluator.cl - c, c - evaluator.cu), 0.0)


@kernel
def _measure(
    point: tuple[Array, Array, Array],
    f: float,
    f_range: float,
    jacobian: Csr,
    weights: Array,
    factor: float,
    limits: Array,
    known: tuple[Array, Array, Array, Array, Array],
    r: Array,
    estimated: bool,
) -> tuple[
    float, float, float, float, float, float, float, float, float, float, float, float, float
]:
    """Add Jᵀy to r, and return the fields of `Errors`. The rows' terms may be `estimated`."""
    (x, c, gradient), (least_sizes, first_rows, slope_changes, row_changes, noise) = point, known
    n, lower, upper, entries = len(x), limits[0], limits[1], jacobian.data
    violation = excess = infeasibility = optimality = gap = leverage = slopes = beyond = 0.0
    parts = np.abs(gradient)
    hidden = _NOISE_MARGIN * noise[0] + _ROUNDING * abs(f)
    for i in range(len(c)):
        y, terms, at_sizes = factor * weights[i], row_changes[i] if estimated else 0.0, 1e-300
        for entry in range(np.uint32(jacobian.indptr[i]), np.uint32(jacobian.indptr[i + 1])):
            j = np.uint32(jacobian.indices[entry])
            terms += abs(entries[entry] * x[j])
            at_sizes += abs(entries[entry]) * max(abs(x[j]), least_sizes[j])
            r[j] += entries[entry] * y
            parts[j] += abs(entries[entry] * y)
        at_sizes, inside = max(at_sizes, row_changes[i]), min(max(c[i], lower[n + i]), upper[n + i])
        outside, most = abs(c[i] - inside), _MOST_TERMS * max(first_rows[i], abs(inside), 1.0)
        blur = min(_ROUNDING * terms, 1e-7 * most) + _ROUNDING * abs(inside)
        blur += min(_NOISE_MARGIN * noise[1 + i], _UNUSED_TERMS * max(first_rows[i], abs(inside)))
        violation = max(violation, outside / max(1.0, abs(inside)))
        excess = max(excess, (outside - blur) / max(1.0, abs(inside)))
        # A violation far above the terms is a constant of the row, which no smaller x removes.
        unused = _UNUSED_TERMS if outside <= OUT_OF_REACH * terms else 1e-7
        infeasibility = max(
            infeasibility, (outside - blur) / min(max(terms, unused * at_sizes), most)
        )
        if y != 0.0:
            slack = upper[n + i] - inside if y > 0.0 else inside - lower[n + i]
            optimality = max(optimality, abs(y) * min(1.0, slack))
            gap += abs(y) * min(max(outside + slack - blur, 0.0), at_sizes)
            hidden, leverage = (
                hidden + abs(y) * (blur + 100 * _ROUNDING * at_sizes),
                max(leverage, abs(y) * at_sizes),
            )
    gain, gradient_size, terms, stiffness, check = gap, 0.0, 0.0, 0.0, 0.0 * f
    for j in range(n):
        size, slack = (
            max(abs(x[j]), least_sizes[j]),
            upper[j] - x[j] if r[j] < 0 else x[j] - lower[j],
        )
        gain, check = gain + abs(r[j]) * min(size, slack), check + 0.0 * r[j]
        optimality = max(optimality, abs(r[j]) * min(1.0, slack))
        gradient_size, terms = max(gradient_size, abs(gradient[j])), terms + abs(gradient[j] * x[j])
        if (
            size < 1.0
            and abs(r[j]) > max(1e3 * slope_changes[j], 1e-3 * parts[j])
            and not estimated
        ):
            beyond += abs(r[j]) * (min(1.0, slack) - min(size, slack))
        slopes += abs(gradient[j]) * size
        stiffness += slope_changes[j] * min(size, slack)
    scale = max(min(abs(f), f_range + terms), _CANCELLATION * terms)
    optimality /= max(1.0, gradient_size)
    if check != 0.0:  # max() passes over a NaN, which must never look like convergence.
        optimality = gain = np.inf
    return (
        violation,
        optimality,
        gradient_size,
        excess,
        infeasibility,
        gain,
        gap,
        scale,
        hidden,
        stiffness,
        leverage,
        slopes + _CANCELLATION * f_range,
        beyond,
    )


@kernel
def _learn(
    old: tuple[Array, Array, Array],
    new: tuple[Array, Array],
    jacobian: Csr,
    weights: Array,
    factor: float,
    arrays: tuple[Array, Array, Array, Array],
    travelled: float,
) -> tuple[float, float]:
    """Add Δ(Jᵀ·weights) to `change`, and raise the curvatures to what this step shows.

    Returns the step's relative length, and the way travelled since they were last cleared.
    """
    (old_x, old_gradient, old_entries), (x, gradient) = old, new
    (sizes, slope_changes, row_changes, change), length = arrays, 0.0
    for j in range(len(x)):
        length = max(length, abs(x[j] - old_x[j]) / max(abs(x[j]), sizes[j]))
    kept = 1.0 if travelled + length <= _NEIGHBOURHOOD else 0.0
    rate = 1.0 / max(length, _SHORTEST_STEP)
    for i in range(len(row_changes)):
        total = 0.0
        for entry in range(np.uint32(jacobian.indptr[i]), np.uint32(jacobian.indptr[i + 1])):
            j, difference = (
                np.uint32(jacobian.indices[entry]),
                jacobian.data[entry] - old_entries[entry],
            )
            change[j] += difference * weights[i]
            total += abs(difference) * max(abs(x[j]), sizes[j])
        row_changes[i] = (
            max(kept * row_changes[i], rate * total) if length <= _NEIGHBOURHOOD else 0.0
        )
    for j in range(len(x)):
        difference = gradient[j] - old_gradient[j] + factor * change[j] if factor else change[j]
        slope_changes[j] = max(kept * slope_changes[j], rate * abs(difference))
    return length, travelled + length if kept else length
