"""Points of the problem, in the user's units and in the scaled ones of the iteration."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from psqp.evaluator import Evaluator
from subsolvers.compiled import kernel
from subsolvers.matrices import Array, Csr, Jacobian
from subsolvers.model import largest
from subsolvers.sets import Intervals

EPSILON = float(np.finfo(float).eps)
# A small gradient may be an accident of the point, so scaling up is limited; scaling down is not.
_LARGEST_SCALE = 1e3
_PROBES = 4  # random products that estimate the norm of an operator's rows


@dataclass(slots=True)
class Point:
    """x with its values and first derivatives, in the user's units."""

    x: Array
    f: float
    c: Array
    gradient: Array
    jacobian: Jacobian


@dataclass(slots=True)
class Linearization:
    """A point's scaled values and derivatives, with the rounding error of its violation."""

    f: float
    c: Array
    gradient: Array
    jacobian: Jacobian
    violation: float
    noise: float
    gradient_size: float
    x_size: float  # max(1, ‖x‖∞)


def differentiate(evaluator: Evaluator, x: Array, f: float, c: Array) -> Point | None:
    """Complete a point, or return None if a derivative there is not finite."""
    gradient, jacobian = evaluator.derivatives(x, f, c)
    entries = jacobian.data if isinstance(jacobian, Csr) else gradient
    return Point(x, f, c, gradient, jacobian) if _finite(gradient, entries) else None


def evaluate(evaluator: Evaluator, x: Array) -> Point | None:
    """Return the point x, or None if a value or a derivative there is not finite."""
    f, c = evaluator.values(x)
    return differentiate(evaluator, x, f, c) if math.isfinite(f) and _finite(c, c) else None


class Scaling:
    """The problem with its objective times `objective` and its rows times `rows`.

    An objective factor of zero leaves the violation alone to be minimised.
    """

    def __init__(self, evaluator: Evaluator, objective: float, rows: Array) -> None:
        self.objective, self.rows = objective, rows
        self.sets = Intervals(rows * evaluator.cl, rows * evaluator.cu)
        self._linear, self._jacobian = evaluator.linear, None

    @classmethod
    def at(cls, evaluator: Evaluator, point: Point) -> "Scaling":
        """Bring the largest entry of each gradient at `point` to about one."""
        jacobian = point.jacobian
        if isinstance(jacobian, Csr):
            rows = _row_scales(jacobian.data, jacobian.indptr, point.c, evaluator.cl, evaluator.cu)
        else:
            probes = np.random.default_rng(0).choice((-1.0, 1.0), (_PROBES, evaluator.n))
            size = math.sqrt(np.mean([np.mean(jacobian.matvec(z) ** 2) for z in probes]))
            rows = np.full(evaluator.m, _scale_for(size))
        return cls(evaluator, _scale_for(largest(point.gradient)), rows)

    def violation(self, c: Array) -> float:
        """Return the l1 violation of the scaled rows, which is NaN if c is not finite."""
        return _violation(c, self.rows, self.sets.lower, self.sets.upper)

    def linearize(self, point: Point) -> Linearization:
        rows, jacobian = self.rows, point.jacobian
        c, gradient = rows * point.c, self.objective * point.gradient
        if isinstance(jacobian, Csr):
            data = np.empty(len(jacobian.data))
            violation, size, gradient_size, x_size = _scale_rows(
                jacobian.data,
                jacobian.indices,
                jacobian.indptr,
                rows,
                point.x,
                c,
                gradient,
                self.sets.lower,
                self.sets.upper,
                data,
            )
            scaled: Jacobian = jacobian.with_data(data)
        else:
            scaled = LinearOperator(
                jacobian.shape,
                lambda d: rows * jacobian.matvec(d),
                lambda y: jacobian.rmatvec(rows * y),
                dtype=float,
            )
            violation, gradient_size = self.violation(point.c), largest(gradient)
            size, x_size = float(np.abs(c).sum() + np.abs(point.x).sum()), largest(point.x)
        f = self.objective * point.f
        return Linearization(
            f, c, gradient, scaled, violation, EPSILON * size, gradient_size, max(1.0, x_size)
        )


@kernel
def _scale_for(size: float) -> float:
    return min(1.0 / size, _LARGEST_SCALE) if size > 0.0 else 1.0


@kernel
def _row_scales(data: Array, indptr: np.ndarray, c: Array, lower: Array, upper: Array) -> Array:
    """A row that is flat but far from its limits takes its scale from that distance."""
    scales = np.empty(len(c))
    for i in range(len(c)):
        distance = max(lower[i] - c[i], c[i] - upper[i], 0.0)
        size = largest(data[indptr[i] : indptr[i + 1]])
        scales[i] = _scale_for(max(size, min(distance, 1.0)))
    return scales


@kernel
def _finite(first: Array, second: Array) -> bool:
    total = 0.0
    for i in range(len(first)):
        total += 0.0 * first[i]
    for i in range(len(second)):
        total += 0.0 * second[i]
    return total == 0.0


@kernel
def _violation(c: Array, rows: Array, lower: Array, upper: Array) -> float:
    total = 0.0
    for i in range(len(c)):
        value = rows[i] * c[i]
        total += abs(value - min(max(value, lower[i]), upper[i])) + 0.0 * value
    return total


@kernel
def _scale_rows(
    data: Array,
    indices: np.ndarray,
    indptr: np.ndarray,
    rows: Array,
    x: Array,
    c: Array,
    gradient: Array,
    lower: Array,
    upper: Array,
    scaled: Array,
) -> tuple[float, float, float, float]:
    """Fill `scaled`; return the violation, the size of the terms in it, ‖∇f‖∞ and ‖x‖∞."""
    violation = size = 0.0
    for i in range(len(c)):
        terms = abs(c[i])
        for entry in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            scaled[entry] = rows[i] * data[entry]
            terms += abs(scaled[entry] * x[np.uint32(indices[entry])])
        outside = max(lower[i] - c[i], c[i] - upper[i])
        violation += max(outside, 0.0)
        size += terms if outside > -1e-6 * terms else 0.0
    return violation, size, largest(gradient), largest(x)
