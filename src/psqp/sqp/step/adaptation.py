"""What is adjusted after each step: the damping and rho."""

from psqp.sqp.presets import Method
from psqp.sqp.state import State
from psqp.sqp.step.directions import Direction
from psqp.sqp.step.line_search import LEAST_CUT, Step
from subsolvers.linalg.packed import dot
from subsolvers.subproblem import NEAR_CAP

# The damping is this share of the curvature that would have stopped a short step where it ended.
_DAMPING_SHARE = 0.1
# The factor of one rise of rho, of one fall of it or of the damping, and the steps of a pause.
_FACTOR = 5
# Rho rises finitely often, so that the convergence theory holds from the last rise on.
_MAX_RISES = 100


def adapt_damping(state: State, direction: Direction, length: float) -> None:
    """After a deep cut, add part of the curvature that would have stopped the step there.

    Backtracking alone keeps a direction that a nearly singular Jacobian has spoilt.
    """
    if length >= 1.0:
        state.penalty.damp(state.penalty.damping / _FACTOR)
    elif length < LEAST_CUT:
        needed = direction.decrease / (length * dot(direction.step, direction.step) + 1e-300)
        state.penalty.damp(max(2 * state.penalty.damping, _DAMPING_SHARE * needed))


class NoAdaptation:
    def before_move(self, state: State, step: Step) -> None:
        pass

    def after_move(self, state: State, direction: Direction, step: Step) -> None:
        pass


class Adaptation(NoAdaptation):
    """Raises rho while the multipliers are far below their cap, and lowers it if φ is unbounded.

    A rho that an early iterate forced down would make every later step creep along the rows.
    """

    def __init__(self, method: Method) -> None:
        self._least_rho, self._adapts_rho = method.rule.least_rho, method.adapts_rho
        self._rises = self._pause = 0

    def before_move(self, state: State, step: Step) -> None:
        if not state.restoring:
            state.penalty.follow(step.length)

    def after_move(self, state: State, direction: Direction, step: Step) -> None:
        if self._adapts_rho and not state.restoring:
            self._adapt_rho(state, step)
        adapt_damping(state, direction, step.length)

    def _adapt_rho(self, state: State, step: Step) -> None:
        self._pause -= 1
        if step.unbounded and state.penalty.rho > self._least_rho:
            state.penalty.change(max(state.penalty.rho / _FACTOR, self._least_rho), "growth")
            self._pause = _FACTOR
        if self._pause > 0 or self._rises >= _MAX_RISES:
            return
        highest = state.penalty.first_rho
        if step.curved:  # The objective may have become far flatter than where it was scaled.
            highest /= min(1.0, max(state.model.gradient_size, self._least_rho))
        rise = min(NEAR_CAP / (state.penalty.largest_dual + 1e-300), _FACTOR)
        rho = min(rise * state.penalty.rho, highest)
        if rho >= 2 * state.penalty.rho:  # Near a solution rho stays still.
            self._rises += 1
            state.penalty.change(rho, "recovery")
