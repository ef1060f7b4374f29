"""The penalty parameter, with everything that must change when it does."""

import numpy as np

from psqp.result import RhoChange
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array
from subsolvers.subproblem import Estimate

# A multiplier this near its cap belongs to a row that the step leaves violated.
SATURATED = 0.99
# The multipliers of a discretised problem grow with its rows, so beyond this many rho starts lower.
_FEW_ROWS = 3.0


class Penalty:
    """Owns rho, the multipliers and the damping.

    Attributes:
        duals: The last subproblem's solution, with its multipliers η scaled to the current rho.
        largest_dual: ‖η‖∞, at most 1.
        weights: The multipliers of the user's rows against the scaled objective.
        damping: An extra multiple of I in the subproblem, which shortens the steps.
    """

    def __init__(self, rho: float, adapts: bool) -> None:
        self.first_rho = self.rho = rho
        self._adapts = adapts
        self._changes: tuple[RhoChange, ...] = ()

    def begin(self, rows: Array, restoring: bool) -> None:
        """Forget the multipliers and the damping, for a problem with these row scales."""
        self._rows, self.weights = rows, np.zeros(len(rows))
        self._last_weights = self.weights
        self.duals: Estimate | None = None
        self.damping = self.largest_dual = 0.0
        rho = self.first_rho * (1.0 if restoring else min(1.0, _FEW_ROWS / max(1, len(rows))))
        if self._adapts and self.rho != rho:
            self.change(rho, "start")

    def adopt(self, estimate: Estimate, rho: float, changes: list[tuple[int, str, float]]) -> None:
        """Take over a subproblem's multipliers, and the rho that its `changes` led to."""
        self._changes += tuple(map(RhoChange._make, changes))
        self.damping *= rho / self.rho
        self._last_weights = self.weights
        self.duals, self.rho, self.weights = estimate, rho, np.empty(len(self._rows))
        self.largest_dual = _weigh(estimate.multipliers, self._rows, rho, self.weights)

    def replace(self, weights: Array) -> None:
        """Take other multipliers for the errors and the Hessian. No subproblem starts from them."""
        self.weights = weights

    def follow(self, length: float) -> None:
        """Move the multipliers only as far as x has moved along its step.

        Those of a step that had to be cut would spoil the next Hessian, and with it the next step.
        """
        self.weights = self.weights - max(0.0, 1.0 - length) * (self.weights - self._last_weights)

    def change(self, rho: float, rule: str, inner_iteration: int = 0) -> None:
        """Change rho between subproblems, keeping the multipliers y = η/ρ."""
        duals, ratio = self.duals, rho / self.rho
        if duals is not None:
            eta, z = ratio * duals.multipliers, ratio * duals.bound_multipliers
            self.duals = Estimate(duals.step, eta, z, np.inf, -np.inf, duals.violation)
            self.largest_dual *= ratio
        self.damping *= min(1.0, ratio)
        self.rho = rho
        self._changes += (RhoChange(inner_iteration, rule, rho),)

    def damp(self, damping: float) -> None:
        self.damping = damping

    def pop_changes(self) -> tuple[RhoChange, ...]:
        """Return the changes of rho since the last call."""
        changes, self._changes = self._changes, ()
        return changes


@direct
def _weigh(duals: Array, rows: Array, rho: float, weights: Array) -> float:
    """Set weights = rows·η/ρ, and return ‖η‖∞."""
    size = 0.0
    for i in range(len(duals)):
        weights[i], size = duals[i] * rows[i] / rho, max(size, abs(duals[i]))
    return size
