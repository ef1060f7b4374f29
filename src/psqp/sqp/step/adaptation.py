"""What is adjusted after each step: the damping and rho."""

from psqp.sqp.state import State
from psqp.sqp.step.directions import Direction
from psqp.sqp.step.line_search import Step
from subsolvers.linalg.packed import dot

_SHORT_STEP = 0.02  # ordinary backtracking stays above this, and damping it would only slow it
_DAMPING_SHARE, _DAMPING_DECAY = 0.1, 0.2
_LARGEST_RISE, _LEAST_RISE = 5.0, 2.0  # the latter keeps rho still near a solution
_DUAL_MARGIN = 0.5  # a rise leaves the multipliers at this share of their cap
_MAX_RISES = 100  # finitely many, so that the convergence theory holds from the last one on
_FENCE_FALL, _FENCE_PAUSE = 0.25, 5  # the pause, in steps, keeps a rise from undoing the fall
_TINY = 1e-12


def adapt_damping(state: State, direction: Direction, length: float) -> None:
    """After a very short step, add part of the curvature that would have stopped it there.

    Backtracking alone keeps a direction that a nearly singular Jacobian has spoilt.
    """
    if length >= 1.0:
        state.penalty.damp(_DAMPING_DECAY * state.penalty.damping)
    elif length < _SHORT_STEP:
        needed = direction.decrease / (length * dot(direction.step, direction.step) + 1e-300)
        state.penalty.damp(max(2 * state.penalty.damping, _DAMPING_SHARE * needed))


class RhoControl:
    """Raises rho while the multipliers are far below their cap, and lowers it at the fence.

    A rho that an early iterate forced down would make every later step creep along the rows.
    """

    def __init__(self, least_rho: float) -> None:
        self._least_rho = least_rho
        self._rises = self._pause = 0

    def adapt(self, state: State, step: Step) -> None:
        self._pause -= 1
        if step.fenced and state.penalty.rho > self._least_rho:
            state.penalty.change(max(_FENCE_FALL * state.penalty.rho, self._least_rho), "growth")
            self._pause = _FENCE_PAUSE
        if self._pause > 0 or self._rises >= _MAX_RISES:
            return
        highest = state.penalty.first_rho
        if step.hindered:  # The objective may have become far flatter than where it was scaled.
            highest /= min(1.0, max(state.model.gradient_size, _TINY))
        rise = min(_DUAL_MARGIN / max(state.penalty.largest_dual, _TINY), _LARGEST_RISE)
        rho = min(rise * state.penalty.rho, highest)
        if rho >= _LEAST_RISE * state.penalty.rho:
            self._rises += 1
            state.penalty.change(rho, "recovery")
