"""Everything that the iteration carries from one point to the next."""

from collections import deque
from typing import NamedTuple

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.sqp.errors import ErrorMeter
from psqp.sqp.hessians.exact import ExactHessian
from psqp.sqp.hessians.lbfgs import Lbfgs
from psqp.sqp.penalty import SATURATED, Penalty
from psqp.sqp.phase import Mode, Phase
from psqp.sqp.trail import Trail
from subsolvers.linalg.matrices import Array, Hessian

# With no objective B only picks the shortest step, and must be too soft to leave a row violated.
_RESTORING_CURVATURE = 1e-10
# A restoration's subproblem would be nearly linear without this damping.
_RESTORING_DAMPING = 0.01
# A fit's damping bounds the 2-norm of its step, so beyond so many variables they share it.
_FEW_PARAMETERS = 10
# A phase's first step is at least this share of the scaled x.
_FIRST_SHARE = 0.1
# The error of differences alone can make a step of this share of the sizes.
_SPURIOUS_STEP = 1e-4
# The directions of the steps are kept for up to so many variables.
MOST_TRACKED = 200


class Step(NamedTuple):
    """An accepted point, with the share of its direction that led there.

    Attributes:
        curved: Whether the rows' curvature spoilt a trial.
        unbounded: Whether a trial lowered φ by going above the ceiling on the violation.
    """

    point: Point
    length: float
    curved: bool = False
    unbounded: bool = False


class State:
    """The iterate with its models. Each field is assigned only by the class that holds it.

    Attributes:
        phase, first: The current phase, and the point at which it last had a start.
        point, model, first_model: The iterate in the user's units, the same scaled, and the first.
        errors: How far it is from a solution, with the current multipliers.
        distance: The relative error in the KKT conditions, or in the rows alone while restoring.
        restoring: Whether the phase sets the objective aside.
        ceiling: The scaled violation that no step of this phase may pass.
        unscale: The factor from the scaled objective to the user's, or 0 while restoring.
        uses_exact, fits: Whether this phase uses the problem's Hessian, and whether that is Gauss
            and Newton's model of a sum of squares.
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
        self.meter, self.trail = ErrorMeter(evaluator), Trail()
        self._first_step = first_step
        self._kept_steps = 2 * evaluator.n if evaluator.n <= MOST_TRACKED else 0

    def begin(self, phase: Phase) -> None:
        """Enter a phase. If that has a start, forget the multipliers and the curvature."""
        self.phase = phase
        if phase.start is None:
            return
        point, scaling, self.ceiling = phase.start
        self.point, self.scaling, self.model = point, scaling, scaling.linearize(point)
        self.first, self.first_model = point, self.model
        self.restoring = phase.mode is not Mode.OPTIMISE
        self.uses_exact = self._exact is not None and not self.restoring
        self.steps: deque[Array] = deque(maxlen=self._kept_steps)
        self.penalty.begin(scaling.rows, self.restoring)
        self.meter.begin(scaling.units)
        self.evaluator.adopt_sizes(scaling.units.sizes)
        first_step = self._first_step * max(1.0, _FIRST_SHARE * self.model.x_size)
        self.fits = self.uses_exact and self.evaluator.fit is not None
        # Levenberg and Marquardt's term keeps the first steps within the size of x.
        if self.restoring:
            self.unscale, curvature = 0.0, _RESTORING_CURVATURE
            damping = _RESTORING_DAMPING * self.model.violation
        else:
            self.unscale, curvature = 1.0 / scaling.objective, 1 / first_step
            share = min(1.0, _FEW_PARAMETERS / self.evaluator.n)
            damping = self.fits * share * self.penalty.rho * self.model.f
        self.lbfgs.reset(curvature)
        self.penalty.damp(damping / self.model.x_size**2)
        self.measure()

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
        """Each variable's magnitude or unit, or its measured length if that is shorter."""
        return self.evaluator.lengths.sizes(self.point.x, self.meter.sizes)

    def hessian(self) -> Hessian:
        """Return B, the model of the scaled Lagrangian's Hessian."""
        if self.uses_exact and self._exact is not None:
            return self._exact.at(self.point.x, self.penalty.weights, self.scaling)
        return self.lbfgs.matrix

    def move(self, taken: Step) -> None:
        """Go to the point that a search accepted, and learn the curvature on the way."""
        old, point = self.point, taken.point
        self.point, self.model = point, self.scaling.linearize(point)
        pair = self.meter.learn(old, point, self.penalty.weights, self.scaling)
        step = pair[0]
        self.trail.follow(point, self.meter.sizes)
        if self.meter.last_step > _SPURIOUS_STEP or not self.evaluator.uses_differences:
            self.steps.append(step)
        self.measure()
        if self.fits and point.f < old.f:
            # A fit's damping falls as ‖r‖^1.5, after Fan and Yuan (2005).
            self.penalty.damp(self.penalty.damping * (point.f / old.f) ** 0.75)
        if self.restoring and self.penalty.largest_dual < SATURATED:
            self.lbfgs.reset(_RESTORING_CURVATURE)  # Plain Newton steps reach the rows.
        elif not self.uses_exact:
            self.lbfgs.update(step, pair[1], taken.length)

    def take_if_better(self, y: Array) -> None:
        """Use these multipliers, in the user's units, if they leave a smaller first-order gain."""

        def gain(weights: Array) -> float:
            return self.meter.measure(self.point, weights, self.unscale).gain

        self.penalty.replace(min(self.penalty.weights, y * self.scaling.objective, key=gain))
        self.measure()

    def measure(self) -> None:
        """Update the errors for the current multipliers."""
        errors = self.errors = self.meter.measure(self.point, self.penalty.weights, self.unscale)
        self.distance = errors.infeasibility + (0.0 if self.restoring else errors.error)
