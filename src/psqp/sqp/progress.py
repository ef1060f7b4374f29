"""Whether the steps of a phase still achieve anything."""

import math

from psqp.sqp.magnitudes import ROUNDED
from psqp.sqp.state import State

# The idle steps after which a point is as accurate as it will cheaply get.
_SETTLED = 3
# The idle steps after which a phase is stuck.
_STUCK = 30
# To count, a step must lower the merit function by this share of the violation.
_VIOLATION_GAIN = 1e-3
# A step must also lower the merit function by this share of the scale of f.
_OBJECTIVE_GAIN = 1e-8
# A step is negligible, as at a kink, if the search has cut it below this share of its length.
_NEGLIGIBLE_CUT = 0.1
# A negligible step is also shorter than this share of the sizes.
_NEGLIGIBLE_SIZE = 1e-6
# A negligible step counts as so many idle steps, and so does an idle one within the rounding of x.
_NEGLIGIBLE_STEPS = 8


class Progress:
    """Counts the steps since one last halved the error, or lowered the merit function.

    A phase that is stuck gets one more iteration, in which derivatives and curvature are measured
    with care. If that is idle too, the phase is exhausted.

    Attributes:
        steps, idle: The steps of this phase, and that count.
        settled, stuck, exhausted: How far the count has come.
        length: The share of its direction that the last step took, or zero if the search failed.
    """

    def __init__(self, state: State) -> None:
        self._state, self.steps, self.length = state, 0, 1.0
        self.reset()

    def reset(self) -> None:
        self.idle, self.settled, self.stuck, self.exhausted = 0, False, False, False
        self._error = self._f = self._violation = math.inf

    def note(self, length: float) -> None:
        state = self._state
        errors, model = state.errors, state.model
        weight = state.penalty.rho * state.scaling.objective
        fall = self._violation - model.violation + (weight and weight * (self._f - state.point.f))
        least = _VIOLATION_GAIN * model.violation + model.noise
        least += weight * (_OBJECTIVE_GAIN * errors.scale + errors.noise)
        if length == 0.0:
            self.idle += _STUCK
        elif length < _NEGLIGIBLE_CUT and state.meter.last_step < _NEGLIGIBLE_SIZE:
            self.idle += _NEGLIGIBLE_STEPS
        elif state.distance < self._error / 2 or fall > least:
            self._error = min(self._error, state.distance)
            self.idle, self._f, self._violation = 0, state.point.f, model.violation
        else:
            self.idle += _NEGLIGIBLE_STEPS if state.meter.last_step < ROUNDED else 1
        self.steps, self.length = self.steps + 1, length
        self.exhausted = self.stuck and self.idle >= _STUCK
        self.settled, self.stuck = self.idle >= _SETTLED, self.idle >= _STUCK
