"""The signs that a phase is getting nowhere, or has outgrown its scaling."""

import math

from psqp.sqp.directions import Direction
from psqp.sqp.penalty import SATURATED
from psqp.sqp.state import State

# Steps are blocked when they leave most of the violation, and either the objective hardly counts
# or x hardly moves.
_BLOCKED_STEPS, _BLOCKED_SHARE, _BLOCKED_FORCE, _BLOCKED_MOVE = 5, 0.9, 1e-3, 1e-3
# The iteration creeps if a window of steps gains less than these shares.
_WINDOW, _LEAST_VIOLATION_GAIN, _LEAST_OBJECTIVE_GAIN = 50, 1e-3, 1e-8
# It is jammed, as at a kink, after this many steps in a row that the search cut to almost nothing.
_JAMMED_STEPS, _CUT, _TINY_STEP, _NO_STEP = 4, 0.1, 1e-5, 1e-14
# The scaling is out of range when x, or a derivative, has grown by these factors.
_X_RANGE, _DERIVATIVE_RANGE = 100, 1e3


class Watch:
    """Follows the steps of one phase.

    Attributes:
        age: The steps so far.
        blocked, stuck, out_of_range: What the last step completes.
    """

    def __init__(self, state: State) -> None:
        self._state, model = state, state.model
        self._largest_x = _X_RANGE * model.x_size
        self._largest_entry = _DERIVATIVE_RANGE * max(1.0, model.gradient_size, model.entry_size)
        self.age = self._blocked = self._jammed = 0
        self.blocked = self.stuck = self.out_of_range = False
        self._mark = math.inf, math.inf, math.inf

    def step(self, direction: Direction, length: float, feasible: bool) -> None:
        state, model = self._state, self._state.model
        self.age += 1
        blocked = (
            not feasible
            and direction.violation > _BLOCKED_SHARE * model.violation
            and state.penalty.largest_dual >= SATURATED / 2
            and (
                state.penalty.rho * model.gradient_size < _BLOCKED_FORCE
                or (length == 1.0 and state.gauge.last_step < _BLOCKED_MOVE)
            )
        )
        self._blocked = self._blocked + 1 if blocked else 0
        jammed = state.gauge.last_step < (_TINY_STEP if length < _CUT else _NO_STEP)
        self._jammed = self._jammed + 1 if jammed else 0
        self.blocked = self._blocked >= _BLOCKED_STEPS
        creeps = self.age % _WINDOW == 0 and self._creeps(feasible)
        self.stuck = creeps or self._jammed >= _JAMMED_STEPS
        self.out_of_range = (
            model.x_size > self._largest_x
            or max(model.gradient_size, model.entry_size) > self._largest_entry
        )

    def _creeps(self, feasible: bool) -> bool:
        state, (f, violation, error) = self._state, self._mark
        self._mark = state.model.f, state.model.violation, state.errors.error
        if state.restoring:
            return state.model.violation > (1 - _LEAST_VIOLATION_GAIN) * violation
        if not feasible and state.model.violation < 0.5 * violation:
            return False
        stagnant = f - state.model.f <= _LEAST_OBJECTIVE_GAIN * abs(state.model.f)
        return stagnant and state.errors.error > 0.5 * error
