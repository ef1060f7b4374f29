"""What is adjusted after each step: the damping, rho, and whether the objective counts."""

from psqp.directions import Direction
from psqp.search import Accepted
from psqp.state import State
from subsolvers.model import dot

_SHORT_STEP = 0.02
_DAMPING_DECAY = 0.2
_LARGEST_RISE, _LEAST_RISE = 5.0, 2.0
_DUAL_MARGIN = 0.5  # a rise leaves the multipliers at this share of their cap
_MAX_RISES = 100  # finitely many, so that the convergence theory holds from the last one on


def adapt_damping(state: State, direction: Direction, length: float) -> None:
    """After a short step, add the curvature at which the subproblem would have stopped there.

    Backtracking alone keeps a direction that a nearly singular Jacobian has spoilt.
    """
    if length >= 1.0:
        state.damping *= _DAMPING_DECAY
    elif length < _SHORT_STEP:
        needed = direction.decrease / (length * dot(direction.step, direction.step))
        state.damping = max(2 * state.damping, 0.1 * needed)


class RhoRecovery:
    """Raises rho while the multipliers are far below their cap.

    A rho that an early iterate forced down would make every later step creep along the rows.
    """

    def __init__(self) -> None:
        self._rises = self._pause = 0

    def adapt(self, state: State, accepted: Accepted) -> None:
        if state.restoring:
            return
        if accepted.fenced:
            state.change_rho(max(0.25 * state.rho, 1e-12), "growth")
            self._pause = 5
            return
        self._pause -= 1
        if self._pause > 0 or (0 and not accepted.hindered):
            return
        room = _DUAL_MARGIN / max(state.largest_dual, 1e-300)
        highest = state.first_rho
        if accepted.hindered and 1:
            highest /= min(1.0, max(state.model.gradient_size, 1e-12))
        rho = min(state.rho * min(room, _LARGEST_RISE), highest)
        if rho >= _LEAST_RISE * state.rho and self._rises < _MAX_RISES:
            self._rises += 1
            state.change_rho(rho, "recovery")
