"""Everything that the iteration carries from one point to the next."""

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.sqp.exact_hessian import ExactHessian
from psqp.sqp.lbfgs import Lbfgs
from psqp.sqp.penalty import SATURATED, Penalty
from psqp.sqp.residuals import kkt_residuals
from psqp.sqp.scaling import Scaling
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr, LowRank

# With no objective B only picks the shortest step, and must be too soft to leave a row violated.
_RESTORING_CURVATURE = 1e-10
_FIRST_STEP = 0.1  # of the size of x; a step of one would be lost on large variables
_NEAR_SOLUTION = 0.1  # KKT errors below which the active rows are taken as known


class State:
    """The iterate with its models. Each field is assigned only by the class that holds it.

    Attributes:
        point, model: The iterate in the user's units, and scaled.
        violation, optimality, gradient_size: Its KKT errors and ‖∇f‖∞, in the user's units.
        restoring: Whether the scaling sets the objective aside.
        trusts_exact: Whether to use the exact Hessian, if there is one.
        penalty, lbfgs: They own rho with the multipliers, and the pairs.
    """

    def __init__(
        self, evaluator: Evaluator, lbfgs: Lbfgs, exact: ExactHessian | None, penalty: Penalty
    ) -> None:
        self.evaluator, self.lbfgs, self._exact, self.penalty = evaluator, lbfgs, exact, penalty
        self.trusts_exact = exact is not None

    def begin(self, point: Point, scaling: Scaling) -> None:
        """Start afresh at `point`, without multipliers or curvature."""
        self.point, self.scaling, self.model = point, scaling, scaling.linearize(point)
        self.restoring = scaling.objective == 0.0
        self._uses_exact = self.trusts_exact and not self.restoring
        self.penalty.begin(scaling.rows, self.restoring)
        first_step = max(1.0, _FIRST_STEP * self.model.x_size)
        self.lbfgs.reset(_RESTORING_CURVATURE if self.restoring else 1.0 / first_step)
        self.measure()

    def switch_hessian(self) -> None:
        """Swap the exact Hessian with L-BFGS from the next `begin` on."""
        if not self.restoring:
            self.trusts_exact = self._exact is not None and not self.trusts_exact

    def replace(self, point: Point) -> None:
        """Take better derivatives at the same x."""
        self.point, self.model = point, self.scaling.linearize(point)
        self.measure()

    @property
    def multipliers(self) -> Array:
        """y in the user's units, which is zero while restoring."""
        return self.penalty.weights * self.unscale

    @property
    def unscale(self) -> float:
        return 0.0 if self.restoring else 1.0 / self.scaling.objective

    def hessian(self) -> LowRank | Csr:
        """Return B, the model of the scaled Lagrangian's Hessian."""
        if self._uses_exact and self._exact is not None:
            near = (
                self.penalty.duals
                if max(self.violation, self.optimality) < _NEAR_SOLUTION
                else None
            )
            objective, jacobian = self.scaling.objective, self.model.jacobian
            return self._exact.at(self.point.x, self.penalty.weights, objective, jacobian, near)
        return self.lbfgs.matrix

    def move(self, point: Point, length: float) -> None:
        """Go to the point that the line search accepted, and learn the curvature on the way."""
        old, self.point, self.model = self.point, point, self.scaling.linearize(point)
        pull = self.measure()
        if self.restoring and self.penalty.largest_dual < SATURATED:
            self.lbfgs.reset(_RESTORING_CURVATURE)  # Plain Newton steps reach the rows.
        elif not self._uses_exact:
            before = (
                pull
                if old.jacobian is point.jacobian
                else old.jacobian.rmatvec(self.penalty.weights)
            )
            step, change = np.empty(len(pull)), np.empty(len(pull))
            new, objective = (point.x, point.gradient, pull), self.scaling.objective
            _secant((old.x, old.gradient, before), new, objective, step, change)
            self.lbfgs.update(step, change, length < 1.0)

    def measure(self) -> Array:
        """Update the KKT errors for the current weights, and return Jᵀ·weights."""
        pull = self.point.jacobian.rmatvec(self.penalty.weights)
        self.violation, self.optimality, self.gradient_size = kkt_residuals(
            self.evaluator, self.point, self.penalty.weights, pull, self.unscale
        )
        return pull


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
