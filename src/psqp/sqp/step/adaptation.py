"""The update after a step: of the multipliers, the damping and rho."""

from psqp.sqp.presets import Method
from psqp.sqp.state import State, Step
from psqp.sqp.step.directions import Direction
from subsolvers.penalty_rules import LEAST_RHO
from subsolvers.subproblem import NEAR_CAP

# The largest factor of one rise of rho.
_RHO_RISE = 5.0
# Rho rises at most so many times, so that the convergence theory holds from the last rise on.
_MOST_RISES = 100
# Rho rises by at least this factor or not at all, so that near a solution it stays still.
_LEAST_RISE = 2.0
# The factor of one fall of rho.
_RHO_FALL = 5.0
# The steps after such a fall in which rho may not rise.
_PAUSE_STEPS = 5
# An exact Hessian learns nothing from a step that was cut below this share, so damping is added.
_DEEP_CUT = 0.2
# The damping becomes this share of the curvature that would have stopped the step at its cut.
_DAMPING_SHARE = 0.1
# The damping falls by this factor after each full step.
_DAMPING_DECAY = 5.0


class Update:
    """Raises rho while the multipliers are far below their cap, and lowers it if φ is unbounded.

    A rho that an early iterate forced down would make every later step creep along the rows.
    """

    def __init__(self, state: State, method: Method) -> None:
        self._state = state
        self._adapts_rho, self._rises, self._pause = method.adapts_rho, 0, 0

    def __call__(self, direction: Direction, step: Step) -> None:
        state = self._state
        if not state.restoring:
            state.penalty.follow(step.length)
        state.move(step)
        if self._adapts_rho and not state.restoring:
            self._adapt_rho(step)
        if step.length >= 1.0:
            state.penalty.damp(state.penalty.damping / _DAMPING_DECAY)
        elif step.length < _DEEP_CUT and state.uses_exact:
            squared = float(direction.step @ direction.step)
            needed = direction.decrease / (step.length * squared + 1e-300)
            state.penalty.damp(max(2 * state.penalty.damping, _DAMPING_SHARE * needed))

    def _adapt_rho(self, step: Step) -> None:
        penalty, self._pause = self._state.penalty, self._pause - 1
        if step.unbounded and penalty.rho > LEAST_RHO:
            penalty.change(max(penalty.rho / _RHO_FALL, LEAST_RHO), "growth")
            self._pause = _PAUSE_STEPS
        if self._pause > 0 or self._rises >= _MOST_RISES:
            return
        highest = penalty.first_rho
        if step.curved:  # The objective may have become far flatter than where it was scaled.
            highest /= min(1.0, max(self._state.model.gradient_size, LEAST_RHO))
        rise = min(NEAR_CAP / (penalty.largest_dual + 1e-300), _RHO_RISE)
        if (rho := min(rise * penalty.rho, highest)) >= _LEAST_RISE * penalty.rho:
            self._rises += 1
            penalty.change(rho, "recovery")
