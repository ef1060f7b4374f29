"""Search directions: the subproblem at each iterate, and the rules for rho around it."""

import math
from dataclasses import dataclass

from psqp.method import Method
from psqp.result import RhoChange
from psqp.state import State
from subsolvers.matrices import Array
from subsolvers.model import dot
from subsolvers.penalty import Accuracy, PenaltyDriver
from subsolvers.sets import Intervals
from subsolvers.subproblem import Estimate, Subproblem, Subsolver

# ω keeps DUST's ratios defined at a feasible point, and fades so that it cannot hide a violation.
_FIRST_SHIFT, _SHIFT_DECAY = 1e-6, 0.7
# H_0, relative to the curvature at which the gradient would move x by its own size.
_PROXIMAL = 1e-8
_THESIS_PROXIMAL = 1e-8
# The model's decrease must keep this share of the decrease in linearised violation.
_FAIR_SHARE = 0.1
# The relative duality gap asked of the subsolver, far from a solution and near one.
_LOOSEST_GAP, _TIGHTEST_GAP = 1e-2, 1e-6
_INNER_ITERATIONS = 2000


@dataclass(slots=True)
class Direction:
    """A step, with the subproblem that it solves."""

    step: Array
    subproblem: Subproblem
    estimate: Estimate
    decrease: float  # of the merit function's linear model
    subsolver: str
    inner_iterations: int


def make_subsolver(name: str) -> Subsolver:
    """Import only the solver in use, since start-up time counts."""
    if name == "auto":
        from subsolvers.automatic import Automatic

        return Automatic()
    if name == "cd":
        from subsolvers.coordinate import CoordinateDescent

        return CoordinateDescent()
    if name == "al":
        from subsolvers.lagrangian import AugmentedLagrangian

        return AugmentedLagrangian()
    if name == "irwa":
        from subsolvers.irwa import Irwa

        return Irwa()
    from subsolvers.adal import Adal

    return Adal()


class Directions:
    """Solves the subproblems, and leaves the new rho and multipliers in the state."""

    def __init__(self, method: Method, subsolver: str, deadline: float, feasible: float) -> None:
        self._driver = PenaltyDriver(lambda: make_subsolver(subsolver), method.rule)
        self._method, self._deadline, self._feasible = method, deadline, feasible
        self._shift = _FIRST_SHIFT

    def find(self, state: State) -> Direction:
        model, x, evaluator = state.model, state.point.x, state.evaluator
        proximal = _THESIS_PROXIMAL
        if self._method.safeguards:
            force = state.rho * (model.gradient_size or 1e-3)
            proximal = state.damping + _PROXIMAL * force / model.x_size
        subproblem = Subproblem(
            model.gradient,
            state.curvature.matrix(state.point, state.scaling, state.weights),
            model.jacobian,
            model.c,
            state.scaling.sets,
            Intervals(evaluator.xl - x, evaluator.xu - x),
            proximal,
            model.noise,
        )
        self._shift *= _SHIFT_DECAY
        self._accuracy = self._accuracy_at(state)
        outcome = self._driver.solve(
            subproblem, state.rho, state.duals, self._accuracy, model.violation, state.restoring
        )
        estimate = outcome.estimate
        for change in outcome.changes:
            state.rho_changes.append(RhoChange(*change))
        state.take_duals(estimate, outcome.rho)
        slope, gain = dot(model.gradient, estimate.step), model.violation - estimate.violation
        allowed = (1 - _FAIR_SHARE) * (gain + self._accuracy.shift)
        if state.rho * slope > allowed > 0.0 and self._method.rule.kind != "fixed":
            state.change_rho(
                max(allowed / slope, self._method.rule.least_rho), "share", outcome.iterations
            )
        decrease = gain - state.rho * slope
        name = self._driver.solver.name
        return Direction(estimate.step, subproblem, estimate, decrease, name, outcome.iterations)

    def correct(self, state: State, direction: Direction, move: Array, c: Array) -> Array:
        """Return the second-order correction, given the rows' values c after the full step."""
        old, step = direction.subproblem, direction.step
        offset = state.scaling.rows * c - old.jacobian.matvec(move)
        subproblem = Subproblem(
            old.gradient,
            old.hessian,
            old.jacobian,
            offset,
            old.sets,
            old.domain,
            old.proximal,
            old.noise,
        )
        initial = old.sets.distance(offset)
        outcome = self._driver.solve(
            subproblem, state.rho, state.duals, self._accuracy, initial, True
        )
        direction.inner_iterations += outcome.iterations
        return outcome.estimate.step - step

    def _accuracy_at(self, state: State) -> Accuracy:
        """Tighten the gap as the KKT error falls, or convergence would be linear."""
        model, residuals = state.model, state.residuals
        gap = min(max(residuals.violation + residuals.optimality, _TIGHTEST_GAP), _LOOSEST_GAP)
        kept = math.inf
        if state.evaluator.linear and not state.restoring:
            least_scale = state.scaling.rows.min()
            kept = max(model.violation, 0.1 * self._feasible * least_scale) + 10 * model.noise
        shared = fall = 0.0
        if self._method.safeguards:
            shared = 0.1 if state.largest_dual >= 0.99 else 0.0
            fall = 1e-3 if kept == math.inf else 0.0
        shift = self._shift + 100 * model.noise
        return Accuracy(gap, shift, _INNER_ITERATIONS, self._deadline, kept, shared, fall)
