"""Search directions: the subproblem at each iterate, and what is asked of its solver."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.preconditioner import scaled_preconditioner
from psqp.options import DEFAULT_FEASIBILITY_TOL, Options
from psqp.result import InnerIteration
from psqp.sqp.magnitudes import HALF_DIGITS, ROUNDED
from psqp.sqp.presets import Method
from psqp.sqp.state import State
from psqp.sqp.step.forcing import Forcing
from subsolvers.al.elastic import FLAT_SCALE
from subsolvers.compiled import direct
from subsolvers.dust import Demand, PenaltyDriver
from subsolvers.linalg.fill import ALWAYS_DENSE
from subsolvers.linalg.matrices import Array, Hessian
from subsolvers.linalg.packed import dot, largest
from subsolvers.penalty_rules import LEAST_RHO, Parameters
from subsolvers.subproblem import Subproblem, Subsolver

# ω falls by this factor in each iteration, so that it cannot hide a violation for long.
_SHIFT_DECAY = 0.7
# The model's decrease must keep this share of the decrease in linearised violation.
_FAIR_SHARE = 0.1
# A step may violate linear rows by this share of their tolerance.
_LINEAR_SHARE = 0.01


@dataclass(slots=True)
class Effort:
    """What the history keeps of the work on one direction, its correction included."""

    subsolver: str = ""
    inner_iterations: int = 0
    factorizations: int = 0
    inner: tuple[InnerIteration, ...] = ()


@dataclass(slots=True)
class Direction:
    """A step, with the subproblem that it solves."""

    step: Array
    size: float  # its largest entry
    slope: float  # of the scaled objective
    violation: float  # of the linearised rows
    decrease: float  # of the merit function's linear model
    subproblem: Subproblem
    demand: Demand
    effort: Effort
    trusted: bool = False  # whether the search begins with the full step, however long that is


class Directions:
    """Solves the subproblems, and leaves the new rho and multipliers in the state."""

    _DEEPEST_FALL = 0.0

    def __init__(
        self,
        method: Method,
        make_solver: Callable[[], Subsolver],
        evaluator: Evaluator,
        options: Options,
    ) -> None:
        parameters = Parameters(method.beta_phi, method.beta_v, method.theta)
        self._driver = PenaltyDriver(make_solver, method.rule, parameters, options.record_inner)
        self._interior = self._driver.solver.name == "al"
        self._dense = self._interior and evaluator.n <= ALWAYS_DENSE
        self._method, self._deadline = method, evaluator.deadline
        self._feasibility_tol = options.feasibility_tol or DEFAULT_FEASIBILITY_TOL
        self._preconditioner = options.preconditioner

    def begin(self) -> None:
        """Start a phase, whose scaled values cannot be compared with those of the last."""
        self._shift = self._method.omega
        self._forcing = Forcing(self._method, self._stops_early(), self._interior, self._dense)

    def find(self, state: State) -> Direction:
        self._shift *= _SHIFT_DECAY
        demand = self._demand(state, state.evaluator.linear)
        return self._solve(state, self._subproblem(state), demand, Effort())

    def _subproblem(self, state: State) -> Subproblem:
        model, hessian = state.model, state.hessian()
        subproblem = Subproblem(
            model.gradient,
            hessian,
            model.jacobian,
            model.c,
            model.sets,
            model.room,
            self._least_proximal(state) + self._damping(state, hessian),
            model.noise,
            deadline=self._deadline,
        )
        if self._preconditioner is not None:
            x, rows = state.point.x, state.scaling.rows
            subproblem.preconditioner = scaled_preconditioner(self._preconditioner, x, rows)
        return subproblem

    def _least_proximal(self, state: State) -> float:
        """Return H₀, as a share of the curvature at which the gradient would move x by its size.

        BFGS is definite, so where a dense factor solves with it, H₀ need not bias the step.
        """
        model, definite = state.model, self._dense and not (state.uses_exact or state.restoring)
        slope = state.penalty.rho * (model.gradient_size or FLAT_SCALE)
        return (ROUNDED if definite else HALF_DIGITS) * slope / model.x_size

    def _solve(
        self, state: State, subproblem: Subproblem, demand: Demand, effort: Effort
    ) -> Direction:
        """Run the driver, and add its work to `effort`."""
        model = state.model
        estimate, rho, iterations, changes, factorizations, trace = self._driver.solve(
            subproblem,
            state.penalty.rho,
            state.penalty.duals,
            demand,
            model.violation,
            state.restoring,
        )
        done = effort.inner_iterations
        state.penalty.adopt(estimate, rho, [(done + at, rule, new) for at, rule, new in changes])
        self._forcing.remember(state, estimate.primal)
        step, gain = estimate.step, model.violation - estimate.violation
        slope, size = _slope_and_size(step, model.gradient)
        allowed = (1 - _FAIR_SHARE) * (gain + demand.shift)
        if rho * slope > allowed > 0.0 and not self._method.rule.exclusive:
            state.penalty.change(
                max(allowed / slope, min(LEAST_RHO, rho)), "share", done + iterations
            )
        effort.inner += tuple(InnerIteration(done + row[0], *row[1:]) for row in trace)
        effort.subsolver, effort.inner_iterations = self._driver.solver.name, done + iterations
        effort.factorizations += factorizations
        decrease = gain - state.penalty.rho * slope
        return Direction(
            step, size, slope, estimate.violation, decrease, subproblem, demand, effort
        )

    def correct(
        self, state: State, direction: Direction, move: Array, length: float, trial: Array
    ) -> Array | None:
        """Return the e for which length·(d + length·e) offsets the rows' curvature.

        It offsets that of a fit's residuals too. The trial point is at length·move. Returns None if
        e would outweigh d, or overflow.
        """
        first, step = direction.subproblem, direction.step
        evaluator, scaling = state.evaluator, state.scaling
        change = scaling.rows * evaluator.values(trial)[1] - first.offset
        if not largest(change) < length * sys.float_info.max:
            return None
        offset = first.offset + change / length - first.jacobian.matvec(move)
        second, initial = replace(first, offset=offset), first.sets.distance(offset)
        if evaluator.fit is not None and state.fits:
            error = evaluator.fit.second_order(state.point.x, trial)
            second.gradient = (
                first.gradient + scaling.objective * scaling.variables * error / length
            )
        outcome = self._driver.solve(
            second, state.penalty.rho, state.penalty.duals, direction.demand, initial, True
        )
        direction.effort.inner_iterations += outcome.iterations
        direction.effort.factorizations += outcome.factorizations
        correction = outcome.estimate.step - step
        return correction / length if 0.0 < largest(correction) <= direction.size else None

    def _demand(self, state: State, linear: bool) -> Demand:
        """Ask for a step that keeps `linear` rows.

        The zero step leaves such rows no worse, so rho may fall without limit until the step does
        as well. Its fall stays limited where the step must also remove a violation.
        """
        model, allowed, fall = state.model, math.inf, self._DEEPEST_FALL
        if linear and not state.restoring:
            reaches = self._must_reach_rows(state)
            tolerated = _LINEAR_SHARE * self._feasibility_tol * state.scaling.rows.min(initial=0.1)
            allowed = max((not reaches) * model.violation, tolerated) + 10 * model.noise
            fall *= reaches
        shift = self._shift + 100 * model.noise
        return Demand(self._forcing.gap(state), shift, self._deadline, allowed, fall)

    def _must_reach_rows(self, state: State) -> bool:
        return False

    def _stops_early(self) -> bool:
        return False

    def _damping(self, state: State, hessian: Hessian) -> float:
        return state.penalty.damping


@direct
def _slope_and_size(step: Array, gradient: Array) -> tuple[float, float]:
    return dot(gradient, step), largest(step)
