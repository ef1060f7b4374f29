"""What to do when the iteration is stuck, from the mildest remedy to a verdict."""

from dataclasses import dataclass

import numpy as np

from psqp.directions import Direction
from psqp.point import Point, Scaling, evaluate
from psqp.residuals import row_violations, violation_stationarity
from psqp.result import Status
from psqp.state import SATURATED, State
from subsolvers.matrices import Array

# The sizes of the random moves, relative to x: the first leaves a saddle, the others a basin.
_KICKS = (0.01, 0.3, 1.0, 3.0)
_RESTART_ITERATIONS = 100  # for a restart to beat a known stationary point of the violation
_STATIONARY = 1e-6
_STATIONARY_WHEN_STUCK = 1e-4  # where rounding hides any further decrease
_BLOCKED_ITERATIONS = 5
_WINDOW = 50


@dataclass
class Certificate:
    """A stationary point of the l1 violation, with the multipliers that prove it."""

    point: Point
    multipliers: Array
    violation: float


class Recovery:
    """Moves the state between optimising, restoring feasibility and restarting.

    Its methods return a status to end the run, or None to go on.
    """

    def __init__(self, state: State, feasibility_tol: float) -> None:
        self.certificate: Certificate | None = None
        self._state, self._feasibility_tol = state, feasibility_tol
        self._kicks = 0
        self._start = state.point
        self._new_phase()
        needs_feasible_start = state.evaluator.linear or not state.point.gradient.any()
        if needs_feasible_start and not self._feasible():
            self._restore(state.scaling.rows)
            self._goal = 0.0 if state.evaluator.linear else np.inf
            self._restorations = 0

    def at_stationary_violation(self, direction: Direction, tolerance: float = _STATIONARY) -> bool:
        state = self._state
        return (
            state.restoring
            and state.largest_dual >= SATURATED
            and direction.decrease <= 1e-3 * state.model.violation
            and not self._feasible()
            and violation_stationarity(
                state.evaluator, state.point, state.rho * state.weights, state.scaling.rows
            )
            <= tolerance
        )

    def leave_stationary_violation(self) -> Status | None:
        """Confirm the point in the user's own units, then look elsewhere before giving up."""
        state, point = self._state, self._state.point
        rows = state.scaling.rows
        if rows.min() != rows.max():
            self._restore(np.full(len(rows), np.exp(np.log(rows).mean())))
            return None
        violation = self._user_violation()
        if self.certificate is None or violation < self.certificate.violation:
            self.certificate = Certificate(point, state.rho * state.weights / rows, violation)
        return Status.INFEASIBLE if state.evaluator.linear else self._restart()

    def after_failed_search(self, direction: Direction) -> Status | None:
        state = self._state
        if self._sharpen_differences():
            return None
        if self.at_stationary_violation(direction, _STATIONARY_WHEN_STUCK):
            return self.leave_stationary_violation()
        return self._unstick()

    def after_step(self, direction: Direction, length: float) -> Status | None:
        state = self._state
        self._age += 1
        if length < 1e-3 or state.residuals.optimality < 1e-4:
            self._sharpen_differences()
        if state.restoring:
            if state.model.violation <= self._goal or self._feasible():
                if state.point.gradient.any():
                    self._optimize()
                    return None
            if self.certificate is not None and self._age >= _RESTART_ITERATIONS:
                if self._user_violation() > 0.9 * self.certificate.violation:
                    return self._restart()
        else:
            blocked = direction.estimate.violation > 0.9 * state.model.violation
            blocked = (
                blocked
                and state.largest_dual >= 0.5
                and not self._feasible()
                and state.rho * state.model.gradient_size < 1e-3
            )
            self._blocked = self._blocked + 1 if blocked else 0
            if self._blocked >= _BLOCKED_ITERATIONS:
                self._restore(state.scaling.rows)
                return None
        if self._age % _WINDOW == 0 and self._creeping():
            return self.after_failed_search(direction)
        return None

    def _creeping(self) -> bool:
        """Tell whether a whole window of iterations has improved nothing by much."""
        state = self._state
        old, new = self._mark, (state.model.f, state.model.violation, state.residuals.optimality)
        self._mark = new
        if state.restoring:
            return new[1] > (1 - 1e-3) * old[1]
        if not self._feasible() and new[1] < 0.5 * old[1]:
            return False
        return old[0] - new[0] <= 1e-8 * abs(new[0]) and new[2] > 0.5 * old[2]

    def _unstick(self) -> Status | None:
        state = self._state
        self._failures += 1
        if self._failures <= 2:
            failures, rows = self._failures, state.scaling.rows
            if state.restoring:
                state.begin(state.point, state.scaling)
            else:
                state.trusts_exact = not state.trusts_exact
                self._optimize()
            self._failures = failures
            return None
        if not state.restoring and not self._feasible():
            self._restore(state.scaling.rows)
            return None
        rows = state.scaling.rows
        if state.restoring and rows.min() != rows.max():
            self._restore(np.full(len(rows), np.exp(np.log(rows).mean())))
            return None
        return self._restart()

    def _restart(self) -> Status | None:
        """Begin again from a random point nearby."""
        state, evaluator = self._state, self._state.evaluator
        while self._kicks < len(_KICKS):
            centre = state.point.x if self._kicks % 2 == 0 else self._start.x
            size = _KICKS[self._kicks] * np.maximum(1.0, np.abs(centre))
            x = centre + size * np.random.default_rng(self._kicks).uniform(-1.0, 1.0, len(size))
            self._kicks += 1
            # Reflecting at the bounds moves a variable that sits on one.
            x = 2 * np.clip(x, evaluator.xl, evaluator.xu) - x
            point = evaluate(evaluator, np.clip(x, evaluator.xl, evaluator.xu))
            if point is not None:
                restoring = state.restoring or evaluator.linear
                state.point = point
                self._optimize()
                if restoring and not self._feasible():
                    self._restore(state.scaling.rows)
                return None
        return Status.STALLED

    def _restore(self, rows: Array) -> None:
        state = self._state
        state.begin(state.point, Scaling(state.evaluator, 0.0, rows))
        self._new_phase()
        self._restorations = getattr(self, "_restorations", 0) + 1
        thorough = state.evaluator.linear or self._restorations > 1
        self._goal = 0.0 if thorough else 0.01 * state.model.violation

    def _optimize(self) -> None:
        state = self._state
        state.begin(state.point, Scaling.at(state.evaluator, state.point))
        self._new_phase()

    def _new_phase(self) -> None:
        state = self._state
        self._age = self._blocked = self._failures = 0
        self._mark = (np.inf, np.inf, np.inf)

    def _sharpen_differences(self) -> bool:
        state = self._state
        if not (state.evaluator.uses_differences and state.evaluator.refine_differences()):
            return False
        state.point = evaluate(state.evaluator, state.point.x) or state.point
        state.model = state.scaling.linearize(state.point)
        state.set_weights(state.weights)
        return True

    def _feasible(self) -> bool:
        return self._state.residuals.violation <= self._feasibility_tol

    def _user_violation(self) -> float:
        return float(row_violations(self._state.evaluator, self._state.point.c).sum())
