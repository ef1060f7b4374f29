"""The multipliers of the bounds, and the test behind the verdict `INFEASIBLE`."""

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from subsolvers.linalg.matrices import Array, Csr

_NEAR_BOUND = 1e-4


def bound_multipliers(evaluator: Evaluator, point: Point, y: Array, sizes: Array) -> Array:
    """Return z: the entries of −∇f − Jᵀy that point at a bound that is near, for x's size."""
    x, wanted = point.x, -point.gradient - point.jacobian.rmatvec(y)
    slack = np.where(wanted > 0.0, evaluator.xu - x, x - evaluator.xl)
    return np.where(slack <= _NEAR_BOUND * np.maximum(np.abs(x), sizes), wanted, 0.0)


def row_violations(evaluator: Evaluator, c: Array) -> Array:
    return np.maximum(np.maximum(evaluator.cl - c, c - evaluator.cu), 0.0)


def holds_to(evaluator: Evaluator, point: Point, relative: float, absolute: float) -> bool:
    """Tell whether each violation is within `absolute`, or within `relative` of Σ|J_ij·x_j|."""
    jacobian = point.jacobian
    if not isinstance(jacobian, Csr):
        return False
    terms = jacobian.with_data(np.abs(jacobian.data)).matvec(np.abs(point.x))
    return bool(
        (row_violations(evaluator, point.c) <= np.maximum(relative * terms, absolute)).all()
    )


def violation_stationarity(
    evaluator: Evaluator, point: Point, y: Array, rows: Array, sizes: Array, bends: Array
) -> float:
    """Measure how far `point` is from stationary for v = Σ rows_i·dist(c_i, limits).

    The certificate y has |y| ≤ rows, and must attain v. Each entry of Jᵀy must cancel, point at a
    bound, be small beside `bends`, its change over a move of x by its size, or else leave v nearly
    as it is, both over such a move and over one of the user's own units.
    """
    total = float(rows @ row_violations(evaluator, point.c))
    limits = np.where(y > 0, evaluator.cu, np.where(y < 0, evaluator.cl, 0.0))
    shortfall = 1.0 - float(y @ (point.c - limits)) / total
    jacobian, x, sizes = point.jacobian, point.x, np.maximum(np.abs(point.x), sizes)
    wanted, size = -jacobian.rmatvec(y), np.maximum(bends, total / np.maximum(1.0, sizes))
    if isinstance(jacobian, Csr):
        size = np.maximum(size, jacobian.with_data(np.abs(jacobian.data)).rmatvec(np.abs(y)))
    slack = np.minimum(1.0, np.where(wanted > 0, evaluator.xu - x, x - evaluator.xl) / sizes)
    return max(shortfall, float((np.abs(wanted) * slack / size).max()))
