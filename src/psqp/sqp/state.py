"""Everything that the iteration carries from one point to the next."""

from collections import deque

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.sqp.errors import ErrorMeter
from psqp.sqp.hessians.exact import ExactHessian
from psqp.sqp.hessians.lbfgs import Lbfgs
from psqp.sqp.magnitudes import MANY_VARIABLES, NEIGHBOURHOOD, SHORT_STEP
from psqp.sqp.penalty import SATURATED, Penalty
from psqp.sqp.phase import Mode, Phase
from psqp.sqp.scaling.scaled import Linearization
from subsolvers.linalg.matrices import Array, Hessian

# With no objective B only picks the shortest step, and must be too soft to leave a row violated.
_RESTORING_CURVATURE = 1e-10


class State:
    """The iterate with its models. Each field is assigned only by the class that holds it.

    Attributes:
        point, model, first_model: The iterate in the user's units; scaled; and the phase's first.
        errors: How far it is from a solution, with the current multipliers.
        distance: The relative error in the KKT conditions, or in the rows alone while restoring.
        restoring, levelled: Whether the scaling sets the objective aside, and whether it then
            weighs the rows as the user wrote them.
        ceiling: The scaled violation that no step of this phase may pass.
        unscale: The factor from the scaled objective to the user's, or 0 while restoring.
        trusts_exact, uses_exact: Whether to use the exact Hessian, if there is one, and whether
            this phase does.
        fits: Whether that is Gauss and Newton's model of a sum of squares.
        steps: The scaled directions whose curvature this phase has seen, if the variables are few.
        penalty, lbfgs, meter: They own rho with the multipliers, the pairs, and the curvature
            behind the errors.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        lbfgs: Lbfgs,
        exact: ExactHessian | None,
        penalty: Penalty,
        first_step: float,
    ) -> None:
        self.evaluator, self.lbfgs, self._exact, self.penalty = evaluator, lbfgs, exact, penalty
        self.trusts_exact, self.meter = exact is not None, ErrorMeter(evaluator)
        self._first_step = first_step
        self._kept_steps = 2 * evaluator.n if evaluator.n <= MANY_VARIABLES else 0

    def begin(self, phase: Phase) -> None:
        """Enter a phase. If that has a start, forget the multipliers and the curvature."""
        self.phase = phase
        if phase.start is None:
            return
        point, scaling, self.ceiling, damping = phase.start
        self.point, self.scaling, self.model = point, scaling, scaling.linearize(point)
        self.first_model, self.levelled = self.model, phase.mode is Mode.RESTORE_AS_WRITTEN
        self.restoring = phase.mode is not Mode.OPTIMISE
        self.unscale = 0.0 if self.restoring else 1.0 / scaling.objective
        self.uses_exact = self.trusts_exact and not self.restoring
        self.steps: deque[Array] = deque(maxlen=self._kept_steps)
        self.penalty.begin(scaling.rows, self.restoring)
        self.meter.begin(scaling.units)
        self.evaluator.adopt_sizes(scaling.units.sizes)
        first_step = self._first_step * max(1.0, NEIGHBOURHOOD * self.model.x_size)
        self.lbfgs.reset(_RESTORING_CURVATURE if self.restoring else 1 / first_step)
        self.penalty.damp(damping * self.model.violation / self.model.x_size**2)
        self.fits = self.uses_exact and self.evaluator.fit is not None
        if self.fits:  # Levenberg and Marquardt's term keeps the first steps within x's size.
            self.penalty.damp(self.penalty.rho * self.model.f / self.model.x_size**2)
        self.measure()

    def switch_hessian(self) -> None:
        """Swap the exact Hessian with L-BFGS from the next `begin` on."""
        if not self.restoring:
            self.trusts_exact = self._exact is not None and not self.trusts_exact

    def replace(self, point: Point) -> None:
        """Go to a point without learning from the way, as for better derivatives at the same x."""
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
    def extent(self) -> float:
        """The largest share of its unit that a variable has."""
        return float((np.abs(self.point.x) / self.meter.sizes).max())

    def hessian(self) -> Hessian:
        """Return B, the model of the scaled Lagrangian's Hessian."""
        if self.uses_exact and self._exact is not None:
            return self._exact.at(self.point.x, self.penalty.weights, self.scaling)
        return self.lbfgs.matrix

    def move(self, point: Point, length: float, model: Linearization | None = None) -> None:
        """Go to the point that the line search accepted, and learn the curvature on the way."""
        old, self.point, self.model = self.point, point, model or self.scaling.linearize(point)
        pair = self.meter.learn(old, point, self.penalty.weights, self.scaling)
        step = pair[0]
        if self.meter.last_step > SHORT_STEP or not self.evaluator.uses_differences:
            self.note_direction(step)  # The error of differences alone can make a shorter one.
        self.measure()
        if self.fits and point.f < old.f:  # That term falls as ‖r‖^1.5, after Fan and Yuan (2005).
            self.penalty.damp(self.penalty.damping * (point.f / old.f) ** 0.75)
        if self.restoring and self.penalty.largest_dual < SATURATED:
            self.lbfgs.reset(_RESTORING_CURVATURE)  # Plain Newton steps reach the rows.
        elif not self.uses_exact:
            self.lbfgs.update(step, pair[1], length < 1.0)

    def note_direction(self, step: Array) -> None:
        self.steps.append(step)

    def compare(self, other: Point) -> None:
        """Learn the curvature between the iterate and a point nearby, and stay."""
        self.meter.learn(other, self.point, self.penalty.weights, self.scaling)
        self.measure()

    def widen_scale(self, rise: float) -> None:
        """Take note that f, whose minimum is zero, rises by this much within the sizes."""
        self.meter.note_rise(rise)
        self.measure()

    def measure(self) -> None:
        """Update the errors for the current multipliers."""
        errors = self.errors = self.meter.measure(self.point, self.penalty.weights, self.unscale)
        self.distance = errors.infeasibility + (0.0 if self.restoring else errors.error)
