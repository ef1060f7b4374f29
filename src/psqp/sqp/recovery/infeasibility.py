"""The test behind the verdict `INFEASIBLE`."""

from dataclasses import dataclass

import numpy as np

from psqp.evaluation.point import Point
from psqp.sqp.errors import row_violations
from psqp.sqp.state import State
from subsolvers.linalg.matrices import Array


@dataclass
class Certificate:
    """A stationary point of the l1 violation, with the multipliers that prove it.

    Attributes:
        violation: The sum in the user's units.
        levelled: Whether the rows are weighted as the user wrote them.
    """

    point: Point
    multipliers: Array
    violation: float
    levelled: bool

    @classmethod
    def at(cls, state: State) -> "Certificate":
        rows, point = state.scaling.rows, state.point
        y = state.penalty.rho * state.penalty.weights / rows.max()
        violation = float(row_violations(state.evaluator, point.c).sum())
        return cls(point, y, violation, bool(rows.min() == rows.max()))

    def rank(self) -> tuple[bool, float]:
        """A proof for the rows as written ranks highest, and then one of less violation."""
        return self.levelled, -self.violation


def stationarity(state: State) -> float:
    """Measure how far the iterate is from stationary for v = Σ rows_i·dist(c_i, limits).

    The multipliers have |y| ≤ rows, and must attain v. Each entry of Jᵀy must cancel, point at a
    bound, be small beside its change over a move of x by its size, or else leave v nearly as it is,
    both over such a move and over one of the user's own units.
    """
    evaluator, point, rho, sizes = state.evaluator, state.point, state.penalty.rho, state.sizes
    y, total, jacobian = rho * state.penalty.weights, state.model.violation, point.jacobian
    limits = np.where(y > 0, evaluator.cu, np.where(y < 0, evaluator.cl, 0.0))
    shortfall = 1.0 - float(y @ (point.c - limits)) / total
    wanted = -jacobian.rmatvec(y)
    size = np.maximum(rho * state.meter.slope_changes, total / np.maximum(1.0, sizes))
    size = np.maximum(size, point.magnitudes.rmatvec(np.abs(y)))
    slack = np.where(wanted > 0, evaluator.xu - point.x, point.x - evaluator.xl) / sizes
    return max(shortfall, float((np.abs(wanted) * np.minimum(1.0, slack) / size).max()))
