"""A point's first-order errors, which say when it looks solved.

Here x_j is measured from its origin. The size s_j of a variable is |x_j|, or its unit if that is
more. The terms of a row are Σ|J_ij·x_j|, and r = ∇f + Jᵀy is the gradient of the Lagrangian.
"""

import math
from typing import NamedTuple

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point, without_entries
from psqp.sqp.magnitudes import EPSILON
from psqp.sqp.scaling.scaled import Scaling
from psqp.sqp.scaling.units import OUT_OF_REACH, Units
from subsolvers.compiled import direct, routine
from subsolvers.linalg.matrices import Array, Csr

# Terms count between this share and this multiple of their usual size, so that neither an x near
# zero demands the impossible, nor an x that runs off excuses a violation.
_TERMS_RANGE = 100.0
# Sizes can be far too large, so the strict measure multiplies the floor on the terms by this.
_STRICT_SHARE = 0.01
# Where f cancels to zero, its scale is still this share of its terms.
_CANCELLATION = 1e-4
# Where ∇f vanishes, multipliers are compared with this share of the unit of f.
_LEAST_SLOPES = 1e-4
# Multipliers may not exist if one of them outweighs the terms of ∇f by this factor.
_DEGENERATE = 1e3
# On a mesh the multipliers grow with the number of rows, so beyond so many that factor does too.
_MESH_ROWS = 200
# Curvature is learnt from the steps within this share of the sizes, since it changes beyond.
_NEIGHBOURHOOD = 0.1
# A step below this share of the sizes counts as this long, or a kink would pass for a curvature.
_SHORTEST_STEP = 1e-4
# The standard deviations of noise that count as no error.
_NOISE_MARGIN = 3.0
_ROUNDING = 4 * EPSILON
_ROOT_OF_ROUNDING = 1e-7
# Changes of f below this have lost their digits.
_UNDERFLOW = 1e-280


class Errors(NamedTuple):
    """A point's errors, for given multipliers.

    Attributes:
        violation, optimality, gradient_size: The reported measures and ‖∇f‖∞, in the user's units.
        excess: The part of `violation` that rounding and noise do not explain.
        infeasibility: The largest such violation of a row, over its terms.
        strict: The same with a lower floor on the terms, which not every solution can meet.
        gain: G, the most that a convex problem's f can still fall within the sizes.
        gap: The part of G that is due to the rows.
        spread: The range of f in this run.
        scale: S, with which gains are compared. It is |f| plus a small share of f's terms, or
            the range of f if that is less.
        noise: N, the change of the Lagrangian that rounding and noise hide.
        curvature: K, by how much G would grow over a move of x by its size.
        error: The relative KKT error G/(S + K). It says when a point is worth a closer look, but
            a large K can make it small far from a solution.
        imbalance: The largest term of G, over the largest change of f that a variable's slope or
            curvature gives over its size. It is like `optimality`, but free of the user's units.
        row_terms: The largest |y_i|·(terms of row i). That grows with the number of rows on a
            mesh, so a large number of rows is divided out.
        slopes: The terms of f's slope, Σ|∇f_j|·s_j.
        usual: The size that `row_terms` has where multipliers exist. It is `slopes`, plus a small
            share of f's unit in case they vanish.
    """

    violation: float
    optimality: float
    gradient_size: float
    excess: float
    infeasibility: float
    strict: float
    gain: float
    gap: float
    spread: float
    scale: float
    noise: float
    curvature: float
    error: float
    imbalance: float
    row_terms: float
    slopes: float
    usual: float

    @property
    def degenerate(self) -> bool:
        """Whether a multiplier grows without bound, as it does where none exist."""
        return self.row_terms > _DEGENERATE * self.usual


class ErrorMeter:
    """Measures errors, and keeps what the steps have shown of the curvature and of f's range.

    Attributes:
        sizes: The variables' least sizes.
        last_step: The largest relative change of a variable in the last step.
        slope_changes: By how much r would change if x moved by its size.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._work = evaluator, np.empty((2, evaluator.n))
        self._lowest, self._highest = math.inf, -math.inf

    def begin(self, units: Units) -> None:
        """Take the sizes of the variables and the rows, and forget the curvature."""
        self.sizes, self._first_rows = units.sizes, units.first_rows
        self._travelled = self.last_step = math.inf
        self.slope_changes = np.zeros(len(units.sizes))
        self._row_changes = np.zeros(len(units.first_rows))
        self._learnt = self.sizes, self.slope_changes, self._row_changes

    def note_value(self, f: float) -> None:
        """Widen the range of f."""
        self._lowest, self._highest = min(self._lowest, f), max(self._highest, f)

    def learn(self, old: Point, new: Point, weights: Array, scaling: Scaling) -> Array:
        """Take the curvature from two points. Return the scaled step and change of ∇L, as rows."""
        first, second, pair = old.jacobian, new.jacobian, np.zeros((2, len(new.x)))
        if not (type(first) is Csr and type(second) is Csr and first.indices is second.indices):
            pair[1] = second.rmatvec(weights) - first.rmatvec(weights)
            first = second = without_entries(*second.shape)
        lengths = self._evaluator.lengths.table
        points = old.x, old.gradient, first.data, new.x, new.centred, new.gradient
        learnt, scales = self._learnt, (scaling.objective, scaling.columns, lengths)
        self.last_step, self._travelled = _learn(
            second, points, weights, scales, learnt, self._travelled, pair
        )
        return pair

    def measure(self, point: Point, weights: Array, factor: float) -> Errors:
        """Return the errors for the multipliers y = factor·weights."""
        evaluator, jacobian, f = self._evaluator, point.jacobian, point.f
        slope, learnt = point.gradient, self._learnt
        if estimated := type(jacobian) is not Csr:  # Random products stand in for the terms.
            slope = slope + factor * jacobian.rmatvec(weights)
            moves = np.random.default_rng(0).standard_normal((2, evaluator.n))
            moves *= np.maximum(np.abs(point.centred), self.sizes)
            learnt = *learnt[:2], np.abs([jacobian.matvec(move) for move in moves]).sum(axis=0)
        self.note_value(f)
        spread = self._highest - self._lowest
        values = point.x, point.centred, point.c, point.gradient, slope, f, spread
        known = (
            evaluator.limits,
            self._first_rows,
            evaluator.noise,
            estimated,
            evaluator.hides_terms,
            evaluator.precision,
        )
        return Errors(*_measure(point.entries, values, weights, factor, learnt, known, self._work))


def row_violations(evaluator: Evaluator, c: Array) -> Array:
    return np.maximum(np.maximum(evaluator.cl - c, c - evaluator.cu), 0.0)


@direct
def _measure(
    jacobian: Csr,
    values: tuple[Array, Array, Array, Array, Array, float, float],
    weights: Array,
    factor: float,
    learnt: tuple[Array, Array, Array],
    known: tuple[Array, Array, Array, bool, bool, float],
    work: Array,
) -> tuple[float, ...]:
    """Return the fields of `Errors`, for r = slope + Jᵀy.

    The flags tell whether the rows' terms are estimated, and whether some of them are unseen.
    """
    x, centred, c, gradient, slope, f, spread = values
    least_sizes, slope_changes, row_changes = learnt
    limits, first_rows, noise, estimated, unseen, precision = known
    n, lower, upper, r, r_terms = len(x), limits[0], limits[1], work[0], work[1]
    violation = excess = infeasibility = strict = optimality = gap = row_terms = 0.0
    hidden = _NOISE_MARGIN * noise[0] + max(_ROUNDING, precision) * abs(f)
    for j in range(n):
        r[j], r_terms[j] = slope[j], abs(gradient[j])
    for i in range(len(c)):
        y, terms, at_sizes = factor * weights[i], row_changes[i] if estimated else 0.0, 1e-300
        rounded = terms
        for entry in range(np.uint32(jacobian.indptr[i]), np.uint32(jacobian.indptr[i + 1])):
            column, value = np.uint32(jacobian.indices[entry]), jacobian.data[entry]
            terms, rounded = terms + abs(value * centred[column]), rounded + abs(value * x[column])
            at_sizes += abs(value) * max(abs(centred[column]), least_sizes[column])
            r[column] += value * y
            r_terms[column] += abs(value * y)
        at_sizes, inside = max(at_sizes, row_changes[i]), min(max(c[i], lower[n + i]), upper[n + i])
        outside, usual = abs(c[i] - inside), max(first_rows[i], abs(inside))
        if unseen and at_sizes == 1e-300:  # Differences cannot show the terms of fixed variables.
            terms = rounded = 1.0
        rounding, size = _row_sizes(terms, rounded, at_sizes, usual, outside, noise[1 + i])
        rounding += _ROUNDING * abs(inside)
        violation = max(violation, outside / max(1.0, abs(inside)))
        excess = max(excess, (outside - rounding) / max(1.0, abs(inside)))
        infeasibility = max(infeasibility, (outside - rounding) / size)
        strict = max(strict, (outside - rounding) / min(size, max(terms, _STRICT_SHARE * size)))
        if y != 0.0:
            slack = upper[n + i] - inside if y > 0.0 else inside - lower[n + i]
            optimality = max(optimality, abs(y) * min(1.0, slack))
            gap += abs(y) * min(max(outside + slack - rounding, 0.0), at_sizes)
            hidden += abs(y) * (
                rounding + _TERMS_RANGE * _ROUNDING * min(at_sizes, _TERMS_RANGE * size)
            )
            row_terms = max(row_terms, abs(y) * at_sizes / max(1.0, len(c) / _MESH_ROWS))
    gain, largest, slopes, check = gap, gap, 0.0, 0.0 * f
    gradient_size = terms = rounded = curvature = balanced = 0.0
    for j in range(n):
        size, residual = max(abs(centred[j]), least_sizes[j]), abs(r[j])
        slack = upper[j] - x[j] if r[j] < 0 else x[j] - lower[j]
        gain, check = gain + residual * min(size, slack), check + 0.0 * residual
        optimality = max(optimality, max(residual, EPSILON * r_terms[j]) * min(1.0, slack))
        gradient_size = max(gradient_size, abs(gradient[j]))
        terms, rounded = terms + abs(gradient[j] * centred[j]), rounded + abs(gradient[j] * x[j])
        slopes += abs(gradient[j]) * size if lower[j] < upper[j] else 0.0
        curvature += slope_changes[j] * min(size, slack)
        largest = max(largest, residual * min(size, slack))
        reach = min(size, upper[j] - lower[j])
        balanced = max(balanced, abs(gradient[j]) * reach, min(slope_changes[j] * reach, spread))
    scale = min(abs(f) + _CANCELLATION * terms, spread)
    optimality /= max(1.0, gradient_size)
    if check != 0.0:  # max() passes over a NaN, which must never look like convergence.
        optimality = gain = np.inf
    return (
        violation,
        optimality,
        gradient_size,
        excess,
        infeasibility,
        strict,
        gain,
        gap,
        spread,
        scale,
        hidden + _ROUNDING * rounded + _UNDERFLOW,
        curvature,
        gain / (scale + curvature + 1e-300),
        largest / (balanced + 1e-300),
        row_terms,
        slopes,
        slopes + _LEAST_SLOPES * factor,
    )


@routine
def _row_sizes(
    terms: float, rounded: float, at_sizes: float, usual: float, outside: float, noise: float
) -> tuple[float, float]:
    """Return what rounding and noise explain of a row's violation, and the size that judges it.

    `rounded` is the sum of the row's terms with x measured from zero, as it is stored.
    """
    rounding = min(_ROUNDING * rounded, _ROOT_OF_ROUNDING * max(_TERMS_RANGE * usual, 1.0))
    rounding += min(_NOISE_MARGIN * noise, usual / _TERMS_RANGE)
    # A violation far above the terms is a constant of the row, which no smaller x removes.
    share = 1 / _TERMS_RANGE if outside <= OUT_OF_REACH * terms else _ROOT_OF_ROUNDING
    return rounding, min(max(terms, share * at_sizes), _TERMS_RANGE * max(usual, 1.0))


@direct
def _learn(
    jacobian: Csr,
    points: tuple[Array, Array, Array, Array, Array, Array],
    weights: Array,
    scales: tuple[float, Array, Array],
    learnt: tuple[Array, Array, Array],
    travelled: float,
    pair: Array,
) -> tuple[float, float]:
    """Complete the `pair`, and raise the curvatures to what this step shows.

    Returns the step's relative length, and the way travelled since they were last cleared.
    """
    old_x, old_gradient, old_entries, x, centred, gradient = points
    (sizes, slope_changes, row_changes), (objective, columns, lengths) = learnt, scales
    step, change, length = pair[0], pair[1], 0.0
    for j in range(len(x)):
        size = min(max(abs(centred[j]), sizes[j]), lengths[0, j] + abs(x[j] - lengths[1, j]))
        length = max(length, abs(x[j] - old_x[j]) / size)
    kept = 1.0 if travelled + length <= _NEIGHBOURHOOD else 0.0
    rate = 1.0 / max(length, _SHORTEST_STEP)
    for i in range(len(row_changes)):
        total = 0.0
        for entry in range(np.uint32(jacobian.indptr[i]), np.uint32(jacobian.indptr[i + 1])):
            column = np.uint32(jacobian.indices[entry])
            difference = jacobian.data[entry] - old_entries[entry]
            change[column] += difference * weights[i]
            total += abs(difference) * max(abs(centred[column]), sizes[column])
        near = length <= _NEIGHBOURHOOD
        row_changes[i] = max(kept * row_changes[i], rate * total) if near else 0.0
    for j in range(len(x)):
        difference = objective * (gradient[j] - old_gradient[j]) + change[j]
        slope_changes[j] = max(kept * slope_changes[j], rate * abs(difference) / (objective or 1.0))
        step[j] = (x[j] - old_x[j]) / columns[j] if columns[j] else 0.0
        change[j] = columns[j] * difference
    return length, travelled + length if kept else length
