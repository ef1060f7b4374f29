"""What to do when the iteration is stuck, from the mildest remedy to a verdict.

The remedies are: sharper differences; a fresh start at the same point, with new scaling and the
other Hessian; restoration, which minimises the violation alone; and a restart from a random point
nearby. Each is used a finite number of times.
"""

import math
from dataclasses import dataclass

import numpy as np

from psqp.evaluation.point import Point, evaluate, nearby
from psqp.result import Status
from psqp.sqp.directions import Direction
from psqp.sqp.penalty import SATURATED
from psqp.sqp.phases import Phases
from psqp.sqp.residuals import row_violations, violation_stationarity
from psqp.sqp.saddles import point_to_look_from
from psqp.sqp.scaling import Scaling
from psqp.sqp.state import State
from subsolvers.linalg.matrices import Array

# The sizes of the restarts' moves, relative to x: the first leaves a saddle, the others a basin.
_KICKS = (0.01, 0.3, 1.0, 3.0)
_RESTART_ITERATIONS = 100  # for a restart to beat a known stationary point of the violation
_RESTORATION_GOAL = 0.01  # of the violation, the first time; later ones go all the way
# After trouble the rows are probably inconsistent, and without damping the subproblem is nearly a
# linear program, which is hard on every subsolver. Relative to violation/‖x‖².
_RESTORING_DAMPING = 0.01
# Of the violation. The looser one serves where rounding hides any further decrease.
_STATIONARY, _STATIONARY_WHEN_STUCK = 1e-6, 1e-4
_NEARLY_OPTIMAL = 1e-4  # forward differences mislead from here on, and a restart gains nothing
_VERY_SHORT_STEP = 1e-3
# Steps are blocked when they leave most of the violation although the objective hardly counts.
_BLOCKED_STEPS, _BLOCKED_SHARE, _BLOCKED_FORCE = 5, 0.9, 1e-3
# The iteration creeps if a window of steps gains less than these shares.
_WINDOW, _LEAST_VIOLATION_GAIN, _LEAST_OBJECTIVE_GAIN = 50, 1e-3, 1e-8


@dataclass
class Certificate:
    """A stationary point of the l1 violation, with the multipliers that prove it."""

    point: Point
    multipliers: Array
    violation: float


class Recovery:
    """Moves the state between optimising, restoring and restarting.

    Its methods return a status to end the run, or None to go on.
    """

    def __init__(self, state: State, feasibility_tol: float) -> None:
        self.certificate: Certificate | None = None
        self._state, self._feasibility_tol = state, feasibility_tol
        self._first_x, self._phases = state.point.x, Phases()
        self._goal = 0.0
        self._age = self._blocked = 0
        self._mark = math.inf, math.inf, math.inf

    def prepare(self) -> None:
        """Restore first where the rows are linear, or where there is no objective to follow."""
        state = self._state
        if (state.evaluator.linear or state.gradient_size == 0.0) and not self._feasible():
            self._phases.take("prepare")
            self._enter(Scaling(state.evaluator, 0.0, state.scaling.rows))
            self._goal = 0.0 if state.evaluator.linear else math.inf
            state.penalty.damp(0.0)

    def look_again(self) -> bool:
        """Move away from a solution that may be a saddle; False if there is no such doubt."""
        point = point_to_look_from(self._state, self._first_x)
        if point is not None:
            self._phases.take("look again")
            self._enter(Scaling.at(self._state.evaluator, point), point)
        return point is not None

    def at_stationary_violation(self, direction: Direction, tolerance: float = _STATIONARY) -> bool:
        state = self._state
        if not (state.restoring and state.penalty.largest_dual >= SATURATED) or self._feasible():
            return False
        if direction.decrease > 10 * _STATIONARY_WHEN_STUCK * state.model.violation:
            return False
        y, rows = state.penalty.rho * state.penalty.weights, state.scaling.rows
        return violation_stationarity(state.evaluator, state.point, y, rows) <= tolerance

    def leave_stationary_violation(self) -> Status | None:
        """Confirm the point in the user's own units, then look elsewhere before giving up."""
        state = self._state
        if self._level_rows():
            return None
        violation = self._user_violation()
        if self.certificate is None or violation < self.certificate.violation:
            y = state.penalty.rho * state.penalty.weights / state.scaling.rows
            self.certificate = Certificate(state.point, y, violation)
        return Status.INFEASIBLE if state.evaluator.linear else self._restart()

    def after_failure(self, direction: Direction) -> Status | None:
        """Apply the mildest remedy that is left."""
        state = self._state
        if self._sharpen_differences():
            return None
        if self.at_stationary_violation(direction, _STATIONARY_WHEN_STUCK):
            return self.leave_stationary_violation()
        if self._phases.take("fresh start"):
            state.switch_hessian()
            self._enter(state.scaling if state.restoring else self._rescaled())
            return None
        if self._feasible():
            return Status.STALLED if state.optimality < _NEARLY_OPTIMAL else self._restart()
        if not state.restoring:
            return self._restore()
        return None if self._level_rows() else self._restart()

    def after_step(self, direction: Direction, length: float) -> Status | None:
        state = self._state
        self._age += 1
        if length < _VERY_SHORT_STEP or (
            state.optimality < _NEARLY_OPTIMAL and not state.restoring
        ):
            self._sharpen_differences()
        if not state.restoring:
            self._blocked = self._blocked + 1 if self._is_blocked(direction) else 0
            if self._blocked >= _BLOCKED_STEPS:
                return self._restore()
        elif state.gradient_size > 0.0 and (
            state.model.violation <= self._goal or self._feasible()
        ):
            self._phases.take("resume")
            self._enter(self._rescaled())
            return None
        elif (
            self.certificate is not None
            and self._age >= _RESTART_ITERATIONS
            and self._user_violation() > _BLOCKED_SHARE * self.certificate.violation
        ):
            return self._restart()
        if self._age % _WINDOW == 0 and self._creeps():
            return self.after_failure(direction)
        return None

    def _is_blocked(self, direction: Direction) -> bool:
        state, model = self._state, self._state.model
        return (
            direction.violation > _BLOCKED_SHARE * model.violation
            and state.penalty.largest_dual >= SATURATED / 2
            and state.penalty.rho * model.gradient_size < _BLOCKED_FORCE
            and not self._feasible()
        )

    def _creeps(self) -> bool:
        state = self._state
        f, violation, optimality = self._mark
        self._mark = state.model.f, state.model.violation, state.optimality
        if state.restoring:
            return state.model.violation > (1 - _LEAST_VIOLATION_GAIN) * violation
        if not self._feasible() and state.model.violation < 0.5 * violation:
            return False
        stagnant = f - state.model.f <= _LEAST_OBJECTIVE_GAIN * abs(state.model.f)
        return stagnant and state.optimality > 0.5 * optimality

    def _sharpen_differences(self) -> bool:
        state = self._state
        if not (state.evaluator.uses_differences and state.evaluator.refine_differences()):
            return False
        state.replace(evaluate(state.evaluator, state.point.x) or state.point)
        return True

    def _restore(self) -> Status | None:
        state, spent = self._state, self._phases.spent
        if not self._phases.take("restore"):
            return self._restart()
        if spent["restore"] > 2:
            state.switch_hessian()
        moved = spent["restart"] or spent["look again"]
        first = spent["restore"] == 1 and not moved and not state.evaluator.linear
        self._goal = _RESTORATION_GOAL * state.model.violation if first else 0.0
        self._enter(Scaling(state.evaluator, 0.0, state.scaling.rows))
        return None

    def _level_rows(self) -> bool:
        """Go on restoring with the rows weighted as the user wrote them, if they are not yet."""
        rows = self._state.scaling.rows
        if rows.min() == rows.max():
            return False
        self._phases.take("level")
        level = np.full(len(rows), np.exp(np.log(rows).mean()))
        self._goal = 0.0
        self._enter(Scaling(self._state.evaluator, 0.0, level))
        return True

    def _restart(self) -> Status | None:
        """Begin again from a random point, in turn near this one and near the first."""
        state, evaluator = self._state, self._state.evaluator
        restoring = state.restoring or evaluator.linear
        while self._phases.take("restart"):
            kick = self._phases.spent["restart"] - 1
            centre = self._first_x if kick % 2 else state.point.x
            point = evaluate(evaluator, nearby(evaluator, centre, _KICKS[kick], kick))
            if point is not None:
                self._phases.take("resume")
                self._enter(Scaling.at(evaluator, point), point)
                return self._restore() if restoring and not self._feasible() else None
        return Status.STALLED

    def _enter(self, scaling: Scaling, point: Point | None = None) -> None:
        """Start a phase at `point`, or else at the current one."""
        state = self._state
        state.begin(point or state.point, scaling)
        if state.restoring:
            state.penalty.damp(_RESTORING_DAMPING * state.model.violation / state.model.x_size**2)
        self._age = self._blocked = 0
        self._mark = math.inf, math.inf, math.inf

    def _rescaled(self) -> Scaling:
        return Scaling.at(self._state.evaluator, self._state.point)

    def _feasible(self) -> bool:
        return self._state.violation <= self._feasibility_tol

    def _user_violation(self) -> float:
        return float(row_violations(self._state.evaluator, self._state.point.c).sum())
