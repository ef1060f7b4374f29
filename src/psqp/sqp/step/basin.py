"""Whether a long step may have left the basin in which it began.

A lower merit function at the end of such a step says little, because a peak that is thrown out of
its data lowers it too. The step is trusted if the functions are parabolas along it.
"""

from collections.abc import Callable

import numpy as np

from psqp.sqp.state import State
from psqp.sqp.step.trials import STRIDE, Trial
from subsolvers.linalg.matrices import Array, Jacobian

# A move is tested if it is this many times longer than all before it in the phase.
_UNUSUAL = 4.0
# The functions are straight if they depart from their tangents by less than this share.
_STRAIGHT = 0.05
# The functions are parabolas if a nearer trial misses that shape by this share of its change.
_PARABOLIC = 0.1
# No nearer trial is needed if the slopes at both ends of the step predict the functions' change
# to within this share of the quadratic part.
_QUADRATIC = 0.01


class Basin:
    """Remembers each variable's longest move in this phase, and tests the moves that exceed it."""

    def __init__(self, state: State) -> None:
        self._state, self._longest = state, np.zeros(state.evaluator.n)

    def note(self, step: Array) -> None:
        np.maximum(self._longest, np.abs(step), out=self._longest)

    def may_leave(
        self, step: Array, trial: Trial, nearer: Callable[[], Trial | None], noise: float
    ) -> bool:
        """Test f, and then the rows that the trial violates. `nearer` tries a shorter step.

        A variable that stands for the objective can make every step long, so for the rows each
        variable's move is compared with its own earlier ones.
        """
        state, model = self._state, self._state.model
        moves, usual = np.abs(step), _UNUSUAL * self._longest
        if state.restoring or (moves <= usual).all():
            return False
        if moves.max() > usual.max() and (slope := float(model.gradient @ step)) < 0.0:
            weights = np.append(state.scaling.objective, np.zeros(len(trial.c)))
            if self._bends(weights, -slope, step, trial, nearer, noise / state.penalty.rho):
                return True
        if state.evaluator.linear or not trial.violation:
            return False
        violated = (trial.c < state.evaluator.cl) | (trial.c > state.evaluator.cu)
        weights = np.append(0.0, state.scaling.rows * violated)
        terms = weights[1:] @ state.point.magnitudes.matvec(moves * state.scaling.variables)
        return self._bends(weights, terms + noise / _STRAIGHT, step, trial, nearer, noise)

    def _bends(
        self,
        weights: Array,
        terms: float,
        step: Array,
        trial: Trial,
        nearer: Callable[[], Trial | None],
        noise: float,
    ) -> bool:
        """Tell whether f and c, with these weights, are no parabolas along the step.

        `terms` is the size of their linear change before its terms cancel.
        """
        evaluator, point = self._state.evaluator, self._state.point

        def change(at: Trial) -> Array:
            return np.append(at.f - point.f, at.c - point.c)

        def norm(values: Array) -> float:
            return float(weights @ np.abs(values))

        linear = _slopes(point.gradient, point.jacobian, step * self._state.scaling.variables)
        quadratic = change(trial) - linear
        if norm(quadratic) <= _STRAIGHT * terms:
            return False
        if not evaluator.uses_differences:  # The derivatives are needed anyway if x moves there.
            ends = (point.gradient, point.jacobian), evaluator.derivatives(*trial[:3])
            mean = sum(_slopes(*end, trial.x - point.x) for end in ends) / 2
            if norm(mean - change(trial)) <= _QUADRATIC * norm(quadratic):
                return False
        linear, quadratic = linear / STRIDE, quadratic / STRIDE**2
        allowed = _PARABOLIC * (norm(linear) + norm(quadratic)) + noise
        inner = nearer()
        return inner is not None and not norm(change(inner) - linear - quadratic) <= allowed


def _slopes(gradient: Array, jacobian: Jacobian, move: Array) -> Array:
    return np.append(gradient @ move, jacobian.matvec(move))
