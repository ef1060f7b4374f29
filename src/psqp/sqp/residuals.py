"""The measures behind every verdict, always in the user's own units."""

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr


def kkt_residuals(
    evaluator: Evaluator, point: Point, weights: Array, pull: Array, factor: float
) -> tuple[float, float, float]:
    """Return the violation, the optimality and ‖∇f‖∞, for y = factor·weights and pull = Jᵀweights.

    With v = (x, c(x)) and p its projection onto the limits, the violation is
    max |v − p| / max(1, |p|). With r = (−∇f − Jᵀy, y), the optimality is
    max |r|·min(1, slack) / max(1, ‖∇f‖∞), an entry's slack being the distance to the limit that its
    sign points at.
    """
    return _kkt(point.x, point.c, point.gradient, weights, pull, factor, evaluator.limits)


def bound_multipliers(evaluator: Evaluator, point: Point, y: Array) -> Array:
    """Return z: those entries of −∇f − Jᵀy that point at a bound and outweigh its distance."""
    return _bound_multipliers(point.x, point.gradient, point.jacobian.rmatvec(y), evaluator.limits)


def row_violations(evaluator: Evaluator, c: Array) -> Array:
    return np.maximum(np.maximum(evaluator.cl - c, c - evaluator.cu), 0.0)


def violation_stationarity(evaluator: Evaluator, point: Point, y: Array, rows: Array) -> float:
    """Measure how far `point` is from stationary for v = Σ rows_i·dist(c_i, limits).

    The certificate y has |y| ≤ rows. It must attain v, and each entry of Jᵀy must cancel, point at
    a bound, or change v by little for a relative change of its variable.
    """
    total = float(rows @ row_violations(evaluator, point.c))
    limits = np.where(y > 0, evaluator.cu, np.where(y < 0, evaluator.cl, 0.0))
    shortfall = 1.0 - float(y @ (point.c - limits)) / total
    jacobian, x = point.jacobian, point.x
    wanted, size = -jacobian.rmatvec(y), total / np.maximum(1.0, np.abs(x))
    if isinstance(jacobian, Csr):
        size = np.maximum(size, jacobian.with_data(np.abs(jacobian.data)).rmatvec(np.abs(y)))
    slack = np.minimum(1.0, np.where(wanted > 0, evaluator.xu - x, x - evaluator.xl))
    return max(shortfall, float((np.abs(wanted) * slack / size).max()))


@kernel
def _kkt(
    x: Array, c: Array, gradient: Array, weights: Array, pull: Array, factor: float, limits: Array
) -> tuple[float, float, float]:
    violation = error = size = total = 0.0
    for j in range(len(x)):
        size, wanted = max(size, abs(gradient[j])), -gradient[j] - factor * pull[j]
        slack = limits[1, j] - x[j] if wanted > 0.0 else x[j] - limits[0, j]
        error = max(error, abs(wanted) * min(1.0, slack))
        total += 0.0 * wanted
    for i in range(len(c)):
        lower, upper, y = limits[0, len(x) + i], limits[1, len(x) + i], factor * weights[i]
        inside = min(max(c[i], lower), upper)
        violation = max(violation, abs(c[i] - inside) / max(1.0, abs(inside)))
        error = max(error, abs(y) * min(1.0, upper - inside if y > 0.0 else inside - lower))
        total += 0.0 * y
    # max() would pass over a NaN, and a NaN must never look like convergence.
    return violation, error / max(1.0, size) if total == 0.0 else np.inf, size


@kernel
def _bound_multipliers(x: Array, gradient: Array, pull: Array, limits: Array) -> Array:
    z, size = np.zeros(len(x)), 1.0
    for j in range(len(x)):
        size = max(size, abs(gradient[j]))
    for j in range(len(x)):
        wanted = -gradient[j] - pull[j]
        slack = limits[1, j] - x[j] if wanted > 0.0 else x[j] - limits[0, j]
        if slack <= min(abs(wanted) / size, 1.0):
            z[j] = wanted
    return z
