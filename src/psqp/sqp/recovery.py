"""What to do when the iteration is stuck, from the mildest remedy to a verdict.

The remedies are: sharper differences, or steps that fit the noise; a fresh start at the same point,
with new scaling and the other Hessian; restoration, which minimises the violation alone; a restart
from a random point nearby; and starting over in the user's units. `phases` holds their budgets.
"""

import math
from dataclasses import dataclass

import numpy as np

from psqp.evaluation.point import Point, evaluate, nearby
from psqp.result import Status
from psqp.sqp.criteria import Criteria
from psqp.sqp.directions import Direction
from psqp.sqp.evidence import Evidence
from psqp.sqp.penalty import SATURATED
from psqp.sqp.phases import Phases
from psqp.sqp.residuals import row_violations, violation_stationarity
from psqp.sqp.saddles import point_to_look_from
from psqp.sqp.scaler import Scaler
from psqp.sqp.scaling import Scaling
from psqp.sqp.state import State
from psqp.sqp.watch import Watch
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
_NEARLY_OPTIMAL = 1e-4  # from here on a restart gains nothing
_VERY_SHORT_STEP = 1e-3  # of the full one: differences may be to blame
_FAR_FROM_THE_ROWS = 0.01  # there the changes of f so far say nothing of those to come
# A KKT error of this size in the user's units casts doubt on the fitted ones. A far smaller one
# does so if the start misled the first fit, which shows in a unit that has grown by this factor.
_GROSS, _OUTGROWN = 1.0, 1e4

_REVIEWS = 10, 40, 160, 640  # the steps of a phase after which the units are fitted again
_BETTER_VIOLATION = 0.9  # of a known stationary violation: a restart that gets below may go on
_FRUITFUL = 1e-6  # of the objective's scale: the least that a remedy must gain


@dataclass
class Certificate:
    """A stationary point of the l1 violation, with the multipliers that prove it."""

    point: Point
    multipliers: Array
    violation: float
    levelled: bool  # whether the rows are weighted as the user wrote them


class Recovery:
    """Moves the state between the phases.

    Its methods return a status to end the run, or None to go on.
    """

    def __init__(
        self, state: State, scaler: Scaler, criteria: Criteria, evidence: Evidence
    ) -> None:
        self.certificate: Certificate | None = None
        self._state, self._scaler, self._criteria = state, scaler, criteria
        self._evidence, self._phases = evidence, Phases()
        self._first, self._goal, self._levelled = state.point, 0.0, False
        self._failed_at, self._first_units = math.inf, state.scaling.variables
        self._watch = Watch(state)

    def prepare(self) -> None:
        """Restore first where the rows are linear, or where there is no objective to follow."""
        state = self._state
        if (state.evaluator.linear or state.errors.gradient_size == 0.0) and not self._feasible():
            self._phases.take("prepare")
            self._enter(state.scaling.for_restoring())
            self._goal = 0.0 if state.evaluator.linear else math.inf
            state.penalty.damp(0.0)

    def look_again(self, short_run: bool) -> bool:
        """Move away from a solution that may be no minimum; False if there is no such doubt."""
        state = self._state
        misled = (state.scaling.variables > _OUTGROWN * self._first_units).any()
        suspect = state.errors.optimality > (_GROSS / _OUTGROWN if misled else _GROSS)
        if suspect and self._start_over("look again"):
            return True
        point = point_to_look_from(state, self._first.x, short_run)
        if point is not None:
            self.look_from(point)
        return point is not None

    def look_from(self, point: Point) -> None:
        """Begin the second look at `point`, or the next stage of it."""
        if not self._phases.take("look again") and self._state.restoring:
            self._phases.take("resume")
        self._enter(self._scaler.at(point), point)

    def overturn(self) -> bool:
        """Start afresh if an audit shows that the errors were measured wrongly."""
        if not self._evidence.audit():
            return False
        self._with_new_noise()
        return True

    def at_stationary_violation(self, direction: Direction, tolerance: float = _STATIONARY) -> bool:
        state, penalty = self._state, self._state.penalty
        if not (state.restoring and penalty.largest_dual >= SATURATED) or self._feasible():
            return False
        if direction.decrease > 10 * _STATIONARY_WHEN_STUCK * state.model.violation:
            return False
        y, rows, gauge = penalty.rho * penalty.weights, state.scaling.rows, state.gauge
        known = gauge.sizes, penalty.rho * gauge.pull_bends
        return violation_stationarity(state.evaluator, state.point, y, rows, *known) <= tolerance

    def leave_stationary_violation(self) -> Status | None:
        """Confirm the point in the user's own units, then look elsewhere before giving up."""
        state, known = self._state, self.certificate
        if self.overturn() or self._criteria.settle_for(state):
            return None
        rows, violation = state.scaling.rows, self._user_violation()
        levelled = rows.min() == rows.max()
        if known is None or (levelled, -violation) > (known.levelled, -known.violation):
            y = state.penalty.rho * state.penalty.weights / rows.max()
            self.certificate = Certificate(state.point, y, violation, levelled)
        if self._level_rows():
            return None
        return Status.INFEASIBLE if state.evaluator.linear else self._restart()

    def after_failure(self, direction: Direction) -> Status | None:
        """Apply the mildest remedy that is left."""
        state, criteria, evidence = self._state, self._criteria, self._evidence
        if evidence.sharpen_differences():
            return None
        if self._feasible() and evidence.probe_curvature():
            criteria.judge(state)
        if criteria.solution is not None:
            return Status.CONVERGED
        if self.at_stationary_violation(direction, _STATIONARY_WHEN_STUCK):
            return self.leave_stationary_violation()
        if evidence.examine(direction.step):
            self._with_new_noise()
            return None
        fruitless = self._fruitless()
        if fruitless and (criteria.acceptable or evidence.diagnosis.cause):
            return Status.STALLED
        if self._phases.take("fresh start"):
            state.switch_hessian()
            self._rescale()
            return None
        if self._feasible():
            return Status.STALLED if state.errors.error < _NEARLY_OPTIMAL else self._restart()
        if not state.restoring:
            return self._restore()
        return None if self._level_rows() else self._restart()

    def after_step(self, direction: Direction, length: float) -> Status | None:
        state, watch, evidence = self._state, self._watch, self._evidence
        feasible = self._feasible()
        watch.step(direction, length, feasible)
        if length < _VERY_SHORT_STEP:
            evidence.sharpen_differences()
        elif state.evaluator.uses_differences:
            evidence.sharpen_if_blurred()
        if self._criteria.looks_solved(state.errors) and state.errors.sharp_error > 1e-6:
            evidence.probe_curvature()
        if not state.restoring:
            if watch.blocked:
                return self._restore()
        elif state.errors.gradient_size > 0.0 and (state.model.violation <= self._goal or feasible):
            self._phases.take("resume")
            self._enter(self._scaler.at(state.point))
            return None
        elif (
            self.certificate is not None
            and watch.age >= _RESTART_ITERATIONS
            and self._user_violation() > _BETTER_VIOLATION * self.certificate.violation
        ):
            return self._restart()
        if (
            self._scaler.scales
            and not self._levelled
            and self._outgrown()
            and self._phases.take("rescale")
        ):
            self._rescale()
        elif watch.stuck:
            return self.after_failure(direction)
        return None

    def _outgrown(self) -> bool:
        """Tell whether the iterates have left the range of the scaling."""
        state = self._state
        if self._watch.out_of_range or self._shorter_sizes() is not None:
            return True
        due = self._watch.age in _REVIEWS and state.distance > _NEARLY_OPTIMAL
        return due and self._scaler.has_drifted(state.point, state.scaling)

    def _shorter_sizes(self) -> Array | None:
        state = self._state
        far = state.restoring or state.errors.infeasibility > _FAR_FROM_THE_ROWS
        if far or state.evaluator.x_scale is not None:
            return None
        return state.gauge.shorter_sizes(state.point, state.errors.scale)

    def _fruitless(self) -> bool:
        """Tell whether the objective is no lower than at the last failure at a feasible point."""
        if not self._feasible():
            return False
        state = self._state
        before, self._failed_at = self._failed_at, min(self._failed_at, state.point.f)
        return state.point.f > before - _FRUITFUL * state.errors.scale

    def _with_new_noise(self) -> None:
        """Drop what was learnt from the spoilt derivatives."""
        self._criteria.forget()
        self.certificate, self._failed_at = None, math.inf
        self._rescale()

    def _rescale(self) -> None:
        """Begin the current phase again in new units."""
        state = self._state
        scaling = self._scaler.at(state.point, sizes=self._shorter_sizes())
        if state.restoring:
            scaling = scaling.for_restoring(state.scaling.rows if self._levelled else None)
            self._goal *= scaling.violation(state.point.c) / (state.model.violation or 1.0) or 1.0
        self._enter(scaling, levelled=self._levelled)

    def _restore(self) -> Status | None:
        state, spent = self._state, self._phases.spent
        if not self._phases.take("restore"):
            return self._restart()
        if spent["restore"] > 2:
            state.switch_hessian()
        moved = spent["restart"] or spent["look again"]
        first = spent["restore"] == 1 and not moved and not state.evaluator.linear
        self._goal = _RESTORATION_GOAL * state.model.violation if first else 0.0
        self._enter(state.scaling.for_restoring())
        return None

    def _level_rows(self) -> bool:
        """Go on restoring with the rows weighted as the user wrote them, if they are not yet."""
        scaling, rows = self._state.scaling, self._state.scaling.rows
        if rows.min() == rows.max():
            return False
        self._phases.take("level")
        self._goal, level = 0.0, np.full(len(rows), np.exp(np.log(rows).mean()))
        self._enter(scaling.for_restoring(level), levelled=True)
        return True

    def _start_over(self, transition: str) -> bool:
        """Go back to the first point in the user's own units, since the fit may have erred."""
        scaling = self._scaler.as_given(self._first)
        if scaling is None or not self._phases.take(transition):
            return False
        self._enter(scaling, self._first)
        return True

    def _restart(self) -> Status | None:
        """Begin again from a random point, in turn near this one and near the first."""
        state, evaluator = self._state, self._state.evaluator
        if self._phases.spent["restart"] == 1 and self._start_over("start over"):
            return (
                self._restore() if state.errors.gradient_size == 0.0 or evaluator.linear else None
            )
        restoring, sizes = state.restoring or evaluator.linear, state.scaling.variables
        while self._phases.take("restart"):
            kick = self._phases.spent["restart"] - 1
            centre = self._first.x if kick % 2 else state.point.x
            last = kick == len(_KICKS) - 1  # It does not trust the units.
            sizes = np.maximum(sizes, 1.0) if last else sizes
            point = evaluate(evaluator, nearby(evaluator, centre, _KICKS[kick], sizes, kick))
            if point is not None:
                self._phases.take("resume")
                self._enter(self._scaler.at(point, anew=kick % 2 == 1), point)
                return self._restore() if restoring and not self._feasible() else None
        return Status.STALLED

    def _enter(self, scaling: Scaling, point: Point | None = None, levelled: bool = False) -> None:
        """Start a phase at `point`, or else at the current one."""
        state = self._state
        state.begin(point or state.point, scaling)
        if state.restoring:
            state.penalty.damp(_RESTORING_DAMPING * state.model.violation / state.model.x_size**2)
        self._watch, self._levelled = Watch(state), levelled

    def _feasible(self) -> bool:
        return self._criteria.feasible(self._state.errors)

    def _user_violation(self) -> float:
        return float(row_violations(self._state.evaluator, self._state.point.c).sum())
