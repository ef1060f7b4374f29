"""Everything that the iteration carries from one point to the next."""

from collections import deque

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.sqp.errors import ErrorMeter
from psqp.sqp.hessians.exact import ExactHessian
from psqp.sqp.hessians.lbfgs import Lbfgs
from psqp.sqp.penalty import SATURATED, Penalty
from psqp.sqp.scaling.scaled import Scaling
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Hessian

# With no objective B only picks the shortest step, and must be too soft to leave a row violated.
_RESTORING_CURVATURE = 1e-10
_FIRST_STEP = 0.1  # of the size of x; a step of one would be lost on large variables


class State:
    """The iterate with its models. Each field is assigned only by the class that holds it.

    Attributes:
        point, model: The iterate in the user's units, and scaled.
        errors: How far it is from a solution, with the current multipliers.
        restoring: Whether the scaling sets the objective aside.
        trusts_exact, uses_exact: Whether to use the exact Hessian, if there is one, and whether
            this phase does.
        penalty, lbfgs, meter: They own rho with the multipliers, the pairs, and the curvature
            behind the errors.
    """

    def __init__(
        self, evaluator: Evaluator, lbfgs: Lbfgs, exact: ExactHessian | None, penalty: Penalty
    ) -> None:
        self.evaluator, self.lbfgs, self._exact, self.penalty = evaluator, lbfgs, exact, penalty
        self.trusts_exact, self.meter = exact is not None, ErrorMeter(evaluator)
        self.steps: deque[Array] = deque(maxlen=2 * evaluator.n if evaluator.n <= 200 else 0)

    def begin(self, point: Point, scaling: Scaling, levelled: bool = False) -> None:
        """Start afresh at `point`, without multipliers or curvature."""
        self.point, self.scaling, self.model = point, scaling, scaling.linearize(point)
        self.first_model, self.levelled = self.model, levelled
        self.restoring = scaling.objective == 0.0
        self.uses_exact = self.trusts_exact and not self.restoring
        self.penalty.begin(scaling.rows, self.restoring)
        self.meter.begin(scaling.units)
        self.steps.clear()
        self.evaluator.adopt_sizes(scaling.units.sizes)
        first_step = max(1.0, _FIRST_STEP * self.model.x_size)
        self.lbfgs.reset(_RESTORING_CURVATURE if self.restoring else 0.5 / first_step)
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
    def sizes(self) -> Array:
        """Each variable's magnitude, or its unit if that is more."""
        return np.maximum(np.abs(self.point.x), self.meter.sizes)

    @property
    def unscale(self) -> float:
        return 0.0 if self.restoring else 1.0 / self.scaling.objective

    @property
    def distance(self) -> float:
        """The relative error in the KKT conditions, or in the rows alone while restoring."""
        return self.errors.infeasibility + (0.0 if self.restoring else self.errors.error)

    def hessian(self) -> Hessian:
        """Return B, the model of the scaled Lagrangian's Hessian."""
        if self.uses_exact and self._exact is not None:
            return self._exact.at(self.point.x, self.penalty.weights, self.scaling)
        return self.lbfgs.matrix

    def move(self, point: Point, length: float) -> None:
        """Go to the point that the line search accepted, and learn the curvature on the way."""
        old, self.point, self.model = self.point, point, self.scaling.linearize(point)
        pull_change = self.meter.learn(old, point, self.penalty.weights, self.unscale)
        self.steps.append((point.x - old.x) / self.scaling.variables)
        self.measure()
        if self.restoring and self.penalty.largest_dual < SATURATED:
            self.lbfgs.reset(_RESTORING_CURVATURE)  # Plain Newton steps reach the rows.
        elif not self.uses_exact:
            step, change, scaling = np.empty(len(point.x)), np.empty(len(point.x)), self.scaling
            ends = old.x, old.gradient, point.x, point.gradient
            _secant(ends, pull_change, scaling.objective, scaling.variables, step, change)
            self.lbfgs.update(step, change, length < 1.0)

    def compare(self, other: Point) -> None:
        """Learn the curvature between the iterate and a point nearby, and stay."""
        self.meter.learn(other, self.point, self.penalty.weights, self.unscale)
        self.measure()

    def measure(self) -> None:
        """Update the errors for the current multipliers."""
        self.errors = self.meter.measure(self.point, self.penalty.weights, self.unscale)


@kernel
def _secant(
    ends: tuple[Array, Array, Array, Array],
    pull_change: Array,
    objective: float,
    variables: Array,
    step: Array,
    change: Array,
) -> None:
    """Fill the scaled step, and the change of the scaled Lagrangian's gradient along it."""
    old_x, old_gradient, x, gradient = ends
    for j in range(len(step)):
        step[j] = (x[j] - old_x[j]) / variables[j]
        change[j] = variables[j] * (objective * (gradient[j] - old_gradient[j]) + pull_change[j])
