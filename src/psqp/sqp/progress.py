"""The one measure of progress, behind every kind of patience."""

import math

from psqp.sqp.state import State

# The idle steps after which a point is as accurate as it will cheaply get, and a phase is stuck.
_SETTLED, _STUCK = 3, 30
# The shares of the violation and of f's scale by which the merit function must fall.
_VIOLATION_GAIN, _OBJECTIVE_GAIN = 1e-3, 1e-8
# A step that the search cut to less than this share of x's size, as at a kink, is a jam.
_JAM = 1e-6


class Progress:
    """Counts the steps since one last halved the error, or lowered the merit function."""

    def __init__(self, state: State) -> None:
        self._state = state
        self.begin()

    def begin(self) -> None:
        self.idle = self.steps = 0
        self._error = self._f = self._violation = math.inf

    @property
    def settled(self) -> bool:
        return self.idle >= _SETTLED

    @property
    def stuck(self) -> bool:
        return self.idle >= _STUCK

    def note(self, length: float) -> None:
        state, errors, model = self._state, self._state.errors, self._state.model
        self.steps += 1
        weight = state.penalty.rho * state.scaling.objective
        fall = self._violation - model.violation + (weight and weight * (self._f - state.point.f))
        least = _VIOLATION_GAIN * model.violation + model.noise
        least += weight * (_OBJECTIVE_GAIN * errors.scale + errors.noise)
        if length < 0.1 and state.meter.last_step < _JAM:
            self.idle += _STUCK // 4 + 1
        elif state.distance < self._error / 2 or fall > least:
            self._error = min(self._error, state.distance)
            self.idle, self._f, self._violation = 0, state.point.f, model.violation
        else:
            self.idle += 1
