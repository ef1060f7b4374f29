"""The scaled problem on which the iteration works. No stopping test ever sees it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr, Indices, Jacobian
from subsolvers.linalg.packed import largest
from subsolvers.sets.basic import Intervals

EPSILON = float(np.finfo(float).eps)
# A small gradient may be an accident of the point, so scaling up is limited; scaling down is not.
LARGEST_SCALE = 1e3
_PROBES = 4  # random products that estimate the norm of an operator's rows
_NEARLY_ACTIVE = 1e-6  # rows further inside their limits add no rounding error to the violation


@dataclass(slots=True)
class Linearization:
    """A point's scaled values and derivatives."""

    f: float
    c: Array
    gradient: Array
    jacobian: Jacobian
    room: Intervals  # the steps that stay within the bounds
    violation: float  # in the l1 norm
    noise: float  # the rounding error of the violation
    gradient_size: float
    x_size: float  # max(1, ‖x‖∞)


class Scaling:
    """The problem with its objective times `objective` and its rows times `rows`.

    An objective factor of zero leaves the violation alone to be minimised.
    """

    def __init__(self, evaluator: Evaluator, objective: float, rows: Array) -> None:
        self.objective, self.rows = objective, rows
        # One array for what never changes, since each argument of a kernel costs time.
        self._rows = np.array((rows, rows * evaluator.cl, rows * evaluator.cu))
        self._bounds = evaluator.xl, evaluator.xu
        self.sets = Intervals(self._rows[1], self._rows[2])

    @classmethod
    def at(cls, evaluator: Evaluator, point: Point) -> "Scaling":
        """Bring the largest entry of each gradient at `point` to about one."""
        jacobian = point.jacobian
        if isinstance(jacobian, Csr):
            rows = _row_scales(jacobian.data, jacobian.indptr, point.c, evaluator.cl, evaluator.cu)
        else:
            probes = np.random.default_rng(0).choice((-1.0, 1.0), (_PROBES, evaluator.n))
            size = math.sqrt(np.mean([np.mean(jacobian.matvec(z) ** 2) for z in probes]))
            rows = np.full(evaluator.m, min(1.0 / size, LARGEST_SCALE) if size > 0.0 else 1.0)
        size, limit = largest(point.gradient), LARGEST_SCALE * max(1.0, largest(point.x))
        return cls(evaluator, min(1.0 / size, limit) if size > 0.0 else 1.0, rows)

    def violation(self, c: Array) -> float:
        """Return the l1 violation of the scaled rows, which is NaN if c is not finite."""
        return _violation(c, self._rows)

    def weighted_change(self, old: Array, new: Array, weights: Array) -> float:
        """Return the change of the violation from rows `old` to `new`, with each row weighted."""
        return _weighted_change(old, new, weights, self._rows)

    def linearize(self, point: Point) -> Linearization:
        jacobian, x = point.jacobian, point.x
        matrix = jacobian if type(jacobian) is Csr else _without_entries(*jacobian.shape)
        data, c, vectors = np.empty(len(matrix.data)), np.empty(len(point.c)), np.empty((3, len(x)))
        violation, terms, gradient_size, x_size = _linearize(
            matrix.data,
            matrix.indices,
            matrix.indptr,
            (x, point.c, point.gradient),
            self._bounds,
            self.objective,
            self._rows,
            (data, c, vectors),
        )
        if matrix is jacobian:
            scaled: Jacobian = Csr(data, matrix.indices, matrix.indptr, matrix.columns)
        else:
            scaled, terms = _scaled_operator(jacobian, self.rows), terms + float(np.abs(x).sum())
        return Linearization(
            self.objective * point.f,
            c,
            vectors[0],
            scaled,
            Intervals(vectors[1], vectors[2]),
            violation,
            EPSILON * terms,
            gradient_size,
            x_size,
        )


def _without_entries(m: int, n: int) -> Csr:
    return Csr(np.empty(0), np.empty(0, np.int32), np.zeros(m + 1, np.int32), n)


def _scaled_operator(jacobian: Jacobian, rows: Array) -> LinearOperator:
    return LinearOperator(
        jacobian.shape,
        lambda d: rows * jacobian.matvec(d),
        lambda y: jacobian.rmatvec(rows * y),
        dtype=float,
    )


@kernel
def _row_scales(data: Array, indptr: Indices, c: Array, lower: Array, upper: Array) -> Array:
    """A row that is flat but outside its limits takes its scale from that distance."""
    scales = np.empty(len(c))
    for i in range(len(c)):
        distance = max(lower[i] - c[i], c[i] - upper[i], 0.0)
        size = max(largest(data[indptr[i] : indptr[i + 1]]), min(distance, 1.0))
        scales[i] = min(1.0 / size, LARGEST_SCALE) if size > 0.0 else 1.0
    return scales


@kernel
def _violation(c: Array, rows: Array) -> float:
    total = 0.0
    for i in range(len(c)):
        value = rows[0, i] * c[i]
        total += max(rows[1, i] - value, value - rows[2, i], 0.0) + 0.0 * value
    return total


@kernel
def _weighted_change(old: Array, new: Array, weights: Array, rows: Array) -> float:
    total = 0.0
    for i in range(len(old)):
        before, after = rows[0, i] * old[i], rows[0, i] * new[i]
        total += weights[i] * max(rows[1, i] - after, after - rows[2, i], 0.0)
        total -= weights[i] * max(rows[1, i] - before, before - rows[2, i], 0.0)
    return total


@kernel
def _linearize(
    data: Array,
    indices: Indices,
    indptr: Indices,
    point: tuple[Array, Array, Array],
    bounds: tuple[Array, Array],
    objective: float,
    rows: Array,
    out: tuple[Array, Array, Array],
) -> tuple[float, float, float, float]:
    """Fill `out`; return the violation, the size of the terms in it, ‖∇f‖∞ and max(1, ‖x‖∞)."""
    (x, c, gradient), (scaled_data, scaled_c, vectors) = point, out
    violation = size = 0.0
    for i in range(len(c)):
        scaled_c[i] = rows[0, i] * c[i]
        terms = abs(scaled_c[i])
        for entry in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            scaled_data[entry] = rows[0, i] * data[entry]
            terms += abs(scaled_data[entry] * x[np.uint32(indices[entry])])
        outside = max(rows[1, i] - scaled_c[i], scaled_c[i] - rows[2, i])
        violation += max(outside, 0.0)
        size += terms if outside > -_NEARLY_ACTIVE * terms else 0.0
    for j in range(len(x)):
        vectors[0, j] = objective * gradient[j]
        vectors[1, j], vectors[2, j] = bounds[0][j] - x[j], bounds[1][j] - x[j]
    return violation, size, objective * largest(gradient), max(1.0, largest(x))
