"""Everything that the iteration carries from one point to the next."""

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.result import RhoChange
from psqp.sqp.exact_hessian import ExactHessian
from psqp.sqp.lbfgs import Lbfgs
from psqp.sqp.residuals import kkt_residuals
from psqp.sqp.scaling import Scaling
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.subproblem import Estimate

SATURATED = 0.99  # a multiplier this near its cap belongs to a row that the step leaves violated
# With no objective B only picks the shortest step, and must be too soft to leave a row violated.
_RESTORING_CURVATURE = 1e-10
# The multipliers of a discretised problem grow with its rows, so beyond this many rho starts lower.
_FEW_ROWS = 3.0
_FIRST_STEP = 0.1  # of the size of x; a step of one would be lost on large variables
_NEAR_SOLUTION = 0.1  # KKT errors below which the active rows are taken as known


class State:
    """The iterate with its multipliers, the penalty parameter and the models.

    Attributes:
        point, model: The iterate in the user's units, and scaled.
        violation, optimality, gradient_size: Its KKT errors and ‖∇f‖∞, in the user's units.
        restoring: Whether the objective is set aside, and the violation alone is minimised.
        duals: The last subproblem's solution, with its multipliers η scaled to the current rho.
        largest_dual: ‖η‖∞, at most 1.
        weights: The multipliers of the user's rows against the scaled objective.
        damping: An extra multiple of I in the subproblem, which shortens the steps.
        trusts_exact: Whether to use the exact Hessian, if there is one.
        rho_changes: Those since the last row of the history.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        lbfgs: Lbfgs,
        exact: ExactHessian | None,
        rho: float,
        adapts_rho: bool,
    ) -> None:
        self.evaluator, self.lbfgs, self._exact = evaluator, lbfgs, exact
        self.first_rho = self.rho = rho
        self.trusts_exact, self._adapts_rho = exact is not None, adapts_rho
        self.rho_changes: list[RhoChange] = []

    def begin(self, point: Point, scaling: Scaling) -> None:
        """Start afresh at `point`, without multipliers or curvature."""
        self.point, self.scaling, self.model = point, scaling, scaling.linearize(point)
        self.restoring = scaling.objective == 0.0
        self._uses_exact = self.trusts_exact and not self.restoring
        self.duals: Estimate | None = None
        self.damping = self.largest_dual = 0.0
        share = 1.0 if self.restoring else min(1.0, _FEW_ROWS / max(1, self.evaluator.m))
        if self._adapts_rho and self.rho != share * self.first_rho:
            self.change_rho(share * self.first_rho, "start")
        first_step = max(1.0, _FIRST_STEP * self.model.x_size)
        self.lbfgs.reset(_RESTORING_CURVATURE if self.restoring else 1.0 / first_step)
        self.weights = np.zeros(self.evaluator.m)
        self.measure()

    @property
    def multipliers(self) -> Array:
        """y in the user's units, which is zero while restoring."""
        return self.weights * self.unscale

    @property
    def unscale(self) -> float:
        return 0.0 if self.restoring else 1.0 / self.scaling.objective

    def hessian(self) -> LowRank | Csr:
        """Return B, the model of the scaled Lagrangian's Hessian."""
        if self._uses_exact and self._exact is not None:
            near = self.duals if max(self.violation, self.optimality) < _NEAR_SOLUTION else None
            objective, jacobian = self.scaling.objective, self.model.jacobian
            return self._exact.at(self.point.x, self.weights, objective, jacobian, near)
        return self.lbfgs.matrix

    def take_duals(self, estimate: Estimate, rho: float) -> None:
        """Adopt a subproblem's multipliers and its rho."""
        self.damping *= rho / self.rho
        self.duals, self.rho, self.weights = estimate, rho, np.empty(self.evaluator.m)
        self.largest_dual = _weigh(estimate.multipliers, self.scaling.rows, rho, self.weights)

    def change_rho(self, rho: float, rule: str, inner_iteration: int = 0) -> None:
        """Change rho between subproblems, keeping the multipliers y = η/ρ."""
        duals, ratio = self.duals, rho / self.rho
        if duals is not None:
            eta, z = ratio * duals.multipliers, ratio * duals.bound_multipliers
            self.duals = Estimate(duals.step, eta, z, np.inf, -np.inf, duals.violation)
            self.largest_dual *= ratio
        self.damping *= min(1.0, ratio)
        self.rho = rho
        self.rho_changes.append(RhoChange(inner_iteration, rule, rho))

    def move(self, point: Point, length: float) -> None:
        """Go to the point that the line search accepted, and learn the curvature on the way."""
        old, self.point, self.model = self.point, point, self.scaling.linearize(point)
        pull = self.measure()
        if self.restoring and self.largest_dual < SATURATED:
            self.lbfgs.reset(_RESTORING_CURVATURE)  # Plain Newton steps reach the rows.
        elif not self._uses_exact:
            before = pull if old.jacobian is point.jacobian else old.jacobian.rmatvec(self.weights)
            step, change = np.empty(len(pull)), np.empty(len(pull))
            new, objective = (point.x, point.gradient, pull), self.scaling.objective
            _secant((old.x, old.gradient, before), new, objective, step, change)
            self.lbfgs.update(step, change, length < 1.0)

    def measure(self) -> Array:
        """Update the KKT errors for the current weights, and return Jᵀ·weights."""
        pull = self.point.jacobian.rmatvec(self.weights)
        self.violation, self.optimality, self.gradient_size = kkt_residuals(
            self.evaluator, self.point, self.weights, pull, self.unscale
        )
        return pull


@kernel
def _weigh(duals: Array, rows: Array, rho: float, weights: Array) -> float:
    size = 0.0
    for i in range(len(duals)):
        weights[i], size = duals[i] * rows[i] / rho, max(size, abs(duals[i]))
    return size


@kernel
def _secant(
    old: tuple[Array, Array, Array],
    new: tuple[Array, Array, Array],
    objective: float,
    step: Array,
    change: Array,
) -> None:
    """From (x, ∇f, Jᵀy) at two points, fill s and the change of the Lagrangian's gradient."""
    for j in range(len(step)):
        step[j] = new[0][j] - old[0][j]
        change[j] = objective * (new[1][j] - old[1][j]) + (new[2][j] - old[2][j])
