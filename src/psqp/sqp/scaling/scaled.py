"""The scaled problem on which the iteration works."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.sqp.magnitudes import EPSILON
from psqp.sqp.scaling.units import Units
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array, Csr, Jacobian
from subsolvers.linalg.packed import largest
from subsolvers.sets.basic import Intervals

# A small gradient may be an accident of the point, so a row's size is at least this share of its
# violation.
_OF_VIOLATION = 1e-2
# A row's size is also at least this share of its slack, and the objective's at least this share of
# the size that the fit of the units gave it.
_OF_SIZE = 1e-3
# The random products that estimate the norm of an operator's rows.
_PROBES = 4
# A row adds rounding to the violation if it is within this share of its terms from a limit.
_NEARLY_ACTIVE = 1e-6

Rows = tuple[Array, Array, Array]  # the scales, and the scaled lower and upper limits


@dataclass(slots=True)
class Linearization:
    """A point's scaled values and derivatives."""

    f: float
    c: Array
    gradient: Array
    jacobian: Jacobian
    sets: Intervals  # the limits of the rows
    room: Intervals  # the steps that stay within the bounds
    violation: float  # in the l1 norm
    noise: float  # the rounding error of the violation
    gradient_size: float
    x_size: float  # max(1, ‖x‖∞), in the scaled variables; its square is finite
    entry_size: float  # the largest entry of the Jacobian


class Scaling:
    """The problem in the variables x/`variables`, with f times `objective` and c times `rows`.

    An objective factor of zero leaves the violation alone to be minimised. Its gradient and the
    Hessian are scaled by `columns`, which is zero for a fixed variable, whose slope may be huge.
    """

    def __init__(self, evaluator: Evaluator, units: Units, objective: float, rows: Array) -> None:
        self.units, self.variables = units, units.variables
        self.columns = units.variables * evaluator.free
        self.objective, self.rows = float(objective), rows
        self._evaluator = evaluator
        self._sets = Intervals(rows * evaluator.cl, rows * evaluator.cu)
        self._rows = rows, self._sets.lower, self._sets.upper

    @classmethod
    def at(cls, evaluator: Evaluator, point: Point, units: Units) -> "Scaling":
        """Bring the largest entry of each gradient at `point`, in these units, to about one."""
        jacobian, variables = point.jacobian, units.variables
        if isinstance(jacobian, Csr):
            near, rows = evaluator.near_limits(point.x, point.c), np.empty(evaluator.m)
            limits = near[0, evaluator.n :], near[1, evaluator.n :]
            fit = np.maximum(units.functions, 1.0) if evaluator.hides_terms else units.functions
            _row_scales(jacobian, variables, point.c, limits, fit, rows)
        else:
            probes = np.random.default_rng(0).choice((-1.0, 1.0), (_PROBES, evaluator.n))
            size = math.sqrt(
                np.mean([np.mean(jacobian.matvec(variables * z) ** 2) for z in probes])
            )
            rows = np.full(evaluator.m, 1.0 / (size or 1.0))
        size = largest(point.gradient * variables * evaluator.free)
        fitted = float(units.functions[-1])
        size = max(size or fitted, _OF_SIZE * fitted)
        return cls(evaluator, units, 1.0 / min(max(size, 1e-300), 1e300), rows)

    def for_restoring(self) -> "Scaling":
        """Return this scaling without the objective."""
        return Scaling(self._evaluator, self.units, 0.0, self.rows)

    def as_written(self) -> "Scaling":
        """Return a scaling without the objective, whose rows keep the user's proportions."""
        common = np.exp(np.log(self.rows).mean())
        return Scaling(self._evaluator, self.units, 0.0, np.full(len(self.rows), common))

    def hessian(self, matrix: Csr) -> Csr:
        """Convert a Hessian from the user's variables, with zero for whatever is not finite."""
        data = np.empty(len(matrix.data))
        _both_sides(matrix, self.columns, data)
        return matrix.with_data(data)

    def violation(self, c: Array) -> float:
        """Return the l1 violation of the scaled rows, which is NaN if c is not finite."""
        return _violation(c, self._rows)

    def weighted_change(self, old: Array, new: Array, weights: Array) -> float:
        """Return the change of the violation from rows `old` to `new`, with each row weighted."""
        return _weighted_change(old, new, weights, self._rows)

    def linearize(self, point: Point) -> Linearization:
        evaluator, jacobian, x = self._evaluator, point.jacobian, point.x
        matrix = point.entries
        data, c, n = np.empty(len(matrix.data)), np.empty(len(point.c)), len(x)
        gradient, below, above = np.empty(n), np.empty(n), np.empty(n)
        near, sets = evaluator.near_limits(x, point.c), self._sets
        if near is not evaluator.limits:
            sets = Intervals(*(self.rows * near[:, n:]))
        violation, terms, gradient_size, x_size, entry_size = _linearize(
            matrix,
            (x, point.centred, point.c, point.gradient),
            near,
            self.variables,
            evaluator.lengths.table,
            self.objective,
            self._rows,
            (data, c, gradient, below, above),
        )
        if matrix is jacobian:
            scaled: Jacobian = Csr(data, matrix.indices, matrix.indptr, matrix.columns)
        else:
            scaled = _scaled_operator(jacobian, self.rows, self.variables)
            terms += float(np.abs(x / self.variables).sum())
        return Linearization(
            self.objective * point.f,
            c,
            gradient,
            scaled,
            sets,
            Intervals(below, above),
            violation,
            EPSILON * terms + float(self.rows @ evaluator.noise[1:]),
            gradient_size,
            x_size,
            entry_size,
        )


def _scaled_operator(jacobian: Jacobian, rows: Array, variables: Array) -> LinearOperator:
    return LinearOperator(
        jacobian.shape,
        lambda d: rows * jacobian.matvec(variables * d),
        lambda y: variables * jacobian.rmatvec(rows * y),
        dtype=float,
    )


@direct
def _row_scales(
    jacobian: Csr,
    variables: Array,
    c: Array,
    limits: tuple[Array, Array],
    fitted: Array,
    scales: Array,
) -> None:
    """Set one over each row's size: its largest entry, unless the row is far from its limits."""
    lower, upper = limits
    for i in range(len(c)):
        outside = max(lower[i] - c[i], c[i] - upper[i])
        size = max(_OF_VIOLATION * outside, -_OF_SIZE * outside) if outside > -np.inf else 0.0
        steepest = 0.0
        for entry in range(jacobian.indptr[i], jacobian.indptr[i + 1]):
            steepest = max(steepest, abs(jacobian.data[entry]) * variables[jacobian.indices[entry]])
        scales[i] = 1.0 / (max(size, steepest) if steepest > 1e-300 else fitted[i])


@direct
def _both_sides(matrix: Csr, scales: Array, data: Array) -> None:
    """Set the entries of diag(scales)·matrix·diag(scales)."""
    for i in range(len(scales)):
        for entry in range(np.uint32(matrix.indptr[i]), np.uint32(matrix.indptr[i + 1])):
            value = matrix.data[entry] * (scales[i] * scales[np.uint32(matrix.indices[entry])])
            data[entry] = value if abs(value) < np.inf else 0.0


@direct
def _violation(c: Array, rows: Rows) -> float:
    (scales, lower, upper), total = rows, 0.0
    for i in range(len(c)):
        value = scales[i] * c[i]
        total += max(lower[i] - value, value - upper[i], 0.0) + 0.0 * value
    return total


@direct
def _weighted_change(old: Array, new: Array, weights: Array, rows: Rows) -> float:
    (scales, lower, upper), total = rows, 0.0
    for i in range(len(old)):
        before, after = scales[i] * old[i], scales[i] * new[i]
        total += weights[i] * max(lower[i] - after, after - upper[i], 0.0)
        total -= weights[i] * max(lower[i] - before, before - upper[i], 0.0)
    return total


@direct
def _linearize(
    jacobian: Csr,
    point: tuple[Array, Array, Array, Array],
    limits: Array,
    variables: Array,
    lengths: Array,
    objective: float,
    rows: Rows,
    out: tuple[Array, Array, Array, Array, Array],
) -> tuple[float, float, float, float, float]:
    """Fill `out`; return the violation, the size of its terms, and those of ∇f, x and J."""
    (x, centred, c, gradient), (scales, lower, upper), xl, xu = point, rows, limits[0], limits[1]
    (data, indices, indptr, _), (scaled_data, scaled_c, scaled_gradient, below, above) = (
        jacobian,
        out,
    )
    violation = size = entry_size = 0.0
    for i in range(len(c)):
        scaled_c[i] = scales[i] * c[i]
        terms = abs(scaled_c[i])
        for entry in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            column, value = np.uint32(indices[entry]), scales[i] * data[entry]
            scaled_data[entry] = value * variables[column]
            entry_size = max(entry_size, abs(scaled_data[entry]))
            terms += abs(value * x[column])
        outside = max(lower[i] - scaled_c[i], scaled_c[i] - upper[i])
        violation += max(outside, 0.0)
        size += terms if outside > -_NEARLY_ACTIVE * terms else 0.0  # The others add no rounding.
    x_size = 1.0
    for j in range(len(x)):
        scaled_gradient[j] = objective * gradient[j] * variables[j] if xl[j] < xu[j] else 0.0
        below[j], above[j] = (xl[j] - x[j]) / variables[j], (xu[j] - x[j]) / variables[j]
        extent = min(abs(centred[j]), lengths[0, j] + abs(x[j] - lengths[1, j]))
        x_size = max(x_size, extent / variables[j])
    return violation, size, largest(scaled_gradient), min(x_size, 1e150), entry_size
