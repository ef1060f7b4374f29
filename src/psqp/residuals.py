"""The measures behind every verdict, always in the user's own units."""

from typing import NamedTuple

import numpy as np

from psqp.evaluator import Evaluator
from psqp.point import Point
from subsolvers.compiled import kernel
from subsolvers.matrices import Array, Csr


class Residuals(NamedTuple):
    """How far a point with multipliers y is from the KKT conditions.

    With v = (x, c(x)) and p its projection onto the limits, `violation` is max |v − p| / max(1, |p|).
    With r = (−∇f − Jᵀy, y), `optimality` is max |r|·min(1, slack) / max(1, ‖∇f‖∞), an entry's
    slack being the distance to the limit that its sign points at.
    """

    violation: float
    optimality: float
    gradient_size: float


def kkt_residuals(evaluator: Evaluator, point: Point, y: Array, pull: Array) -> Residuals:
    """Measure `point`, given pull = Jᵀy."""
    return Residuals(
        *_kkt(
            point.x,
            point.c,
            point.gradient,
            y,
            pull,
            evaluator.xl,
            evaluator.xu,
            evaluator.cl,
            evaluator.cu,
        )
    )


def bound_multipliers(evaluator: Evaluator, point: Point, y: Array) -> Array:
    """Return z: the part of −∇f − Jᵀy that points at a nearby bound."""
    wanted = -(point.gradient + point.jacobian.rmatvec(y))
    slack = np.where(wanted > 0, evaluator.xu - point.x, point.x - evaluator.xl)
    size = max(1.0, float(np.abs(point.gradient).max()))
    return np.where(slack * size <= np.minimum(np.abs(wanted), size), wanted, 0.0)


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
    x: Array,
    c: Array,
    gradient: Array,
    y: Array,
    pull: Array,
    xl: Array,
    xu: Array,
    cl: Array,
    cu: Array,
) -> tuple[float, float, float]:
    violation = error = size = total = 0.0
    for j in range(len(x)):
        size, wanted = max(size, abs(gradient[j])), -gradient[j] - pull[j]
        slack = xu[j] - x[j] if wanted > 0.0 else x[j] - xl[j]
        error = max(error, abs(wanted) * min(1.0, slack))
        total += 0.0 * wanted
    for i in range(len(c)):
        inside = min(max(c[i], cl[i]), cu[i])
        violation = max(violation, abs(c[i] - inside) / max(1.0, abs(inside)))
        slack = cu[i] - inside if y[i] > 0.0 else inside - cl[i]
        error = max(error, abs(y[i]) * min(1.0, slack))
        total += 0.0 * y[i]
    # max() would pass over a NaN, and a NaN must never look like convergence.
    return violation, error / max(1.0, size) if total == 0.0 else np.inf, size
