"""Everything that the iteration carries from one point to the next."""

import numpy as np

from psqp.curvature import Curvature, Exact, QuasiNewton
from psqp.evaluator import Evaluator
from psqp.point import Point, Scaling
from psqp.residuals import kkt_residuals
from psqp.result import RhoChange
from subsolvers.matrices import Array
from subsolvers.model import largest
from subsolvers.subproblem import Estimate

# With no objective B only picks the shortest step, and must be too soft to leave a row violated.
_RESTORING_CURVATURE = 1e-10
SATURATED = 0.99  # a multiplier this near its cap belongs to a row that the step leaves violated


class State:
    """The iterate with its multipliers, the penalty parameter and the models.

    Attributes:
        point, model: The iterate in the user's units, and scaled.
        duals: The last subproblem's solution, with its multipliers η scaled to the current rho.
        weights: The multipliers of the user's rows against the scaled objective.
        multipliers: y in the user's units; zero while restoring.
        residuals: The KKT errors of `point` with `multipliers`.
        damping: An extra multiple of I in the subproblem, which shortens the steps.
        rho_changes: Those since the last row of the history.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        point: Point,
        scaling: Scaling,
        rho: float,
        lbfgs: QuasiNewton,
        exact: Exact | None,
    ) -> None:
        self.evaluator, self.lbfgs, self.exact = evaluator, lbfgs, exact
        self.trusts_exact = True
        self.first_rho = self.rho = rho
        self.rho_changes: list[RhoChange] = []
        self.begin(point, scaling)

    @property
    def restoring(self) -> bool:
        """Whether the objective is set aside, and the violation alone is minimised."""
        return self.scaling.objective == 0.0

    def begin(self, point: Point, scaling: Scaling) -> None:
        """Start afresh at `point`, with the first rho."""
        self.point, self.scaling, self.model = point, scaling, scaling.linearize(point)
        exact = self.exact if self.trusts_exact and not self.restoring else None
        self.curvature: Curvature = exact or self.lbfgs
        self.duals: Estimate | None = None
        self.damping = self.largest_dual = 0.0
        rho = self.first_rho * (
            1.0 if self.restoring else min(1.0, (3.0 / max(1, self.evaluator.m)))
        )
        if self.rho != rho:
            self.change_rho(rho, "restart")
        self.forget_curvature()
        self.set_weights(np.zeros(self.evaluator.m))

    def forget_curvature(self) -> None:
        scale = _RESTORING_CURVATURE if self.restoring else 1.0
        self.curvature.reset(scale / self.model.x_size**0.0)

    def take_duals(self, estimate: Estimate, rho: float) -> None:
        if 1:
            self.damping *= rho / self.rho
        self.duals, self.rho = estimate, rho
        self.largest_dual = largest(estimate.multipliers)
        self.set_weights(estimate.multipliers * self.scaling.rows / rho)

    def set_weights(self, weights: Array) -> None:
        self.weights = weights
        self.multipliers = weights * (0.0 if self.restoring else 1.0 / self.scaling.objective)
        self._measure()

    def change_rho(self, rho: float, rule: str, inner_iteration: int = 0) -> None:
        """Change rho between subproblems, keeping the multipliers y = η/ρ."""
        duals, ratio = self.duals, rho / self.rho
        if duals is not None:
            eta, z = ratio * duals.multipliers, ratio * duals.bound_multipliers
            self.duals = Estimate(duals.step, eta, z, np.inf, -np.inf, duals.violation)
            self.largest_dual *= ratio
        if 1:
            self.damping *= min(1.0, ratio)
        self.rho = rho
        self.rho_changes.append(RhoChange(inner_iteration, rule, rho))

    def move(self, point: Point) -> None:
        """Go to the point that the line search accepted."""
        old, self.point, self.model = self.point, point, self.scaling.linearize(point)
        pull = self._measure()
        if not self.restoring:
            self.curvature.learn(
                old, point, self.scaling, self.weights, self.scaling.objective * pull
            )
        elif self.largest_dual >= SATURATED:
            pull = point.jacobian.rmatvec(self.weights)
            self.curvature.learn(old, point, self.scaling, self.weights, pull)
        else:
            self.forget_curvature()

    def _measure(self) -> Array:
        pull = self.point.jacobian.rmatvec(self.multipliers)
        self.residuals = kkt_residuals(self.evaluator, self.point, self.multipliers, pull)
        return pull
