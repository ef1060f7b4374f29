"""The one measure of progress, behind every kind of patience."""

import math

from psqp.sqp.state import State

# A violation that keeps this share of its size has not fallen.
NO_GAIN = 0.9
# The idle steps after which a point is as accurate as it will cheaply get.
SETTLED = 3
# The idle steps for which tests that are weaker than Armijo's may accept a step.
PATIENCE = 10
# The idle steps after which a phase is stuck.
_STUCK = 30
# The share of the violation by which the merit function must fall for a step to count.
_VIOLATION_GAIN = 1e-3
# The same share of f's scale, which is a hundredth of the default tolerance.
_OBJECTIVE_GAIN = 1e-8
# A step that the search cut to less than this share of x's size, as at a kink, is a jam.
_JAM = 1e-6


class Progress:
    """Counts the steps since one last halved the error, or lowered the merit function.

    Attributes:
        steps, idle: The steps of this phase, and that count. Four jams make a phase stuck.
        settled, stuck: Whether the count has reached the two limits.
        was_cut: Whether the search shortened the last step.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self.begin()

    def begin(self) -> None:
        self.idle = self.steps = 0
        self.settled = self.stuck = self.was_cut = False
        self._error = self._f = self._violation = math.inf

    def note(self, length: float) -> None:
        state = self._state
        errors, model = state.errors, state.model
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
        self.steps, self.was_cut = self.steps + 1, length < 1.0
        self.settled, self.stuck = self.idle >= SETTLED, self.idle >= _STUCK
