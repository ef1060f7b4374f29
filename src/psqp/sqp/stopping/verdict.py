"""Whether the iterate is a solution. Nothing here changes the run."""

import math
from typing import NamedTuple

from psqp.options import DEFAULT_FEASIBILITY_TOL, DEFAULT_TOL, Options
from psqp.sqp.errors import Errors
from psqp.sqp.magnitudes import FAR_LARGER
from psqp.sqp.presets import Method
from psqp.sqp.state import State
from psqp.sqp.stopping import conditions
from psqp.sqp.stopping.conditions import NEARLY


class Pass(NamedTuple):
    """The f of a point that has passed, the gain that was allowed there, and its accuracy."""

    level: float
    allowed: float
    accuracy: float | None


class Verdict:
    """
    Attributes:
        tol: The tolerance of the relative conditions. Only `optimality` has the tighter `own_tol`.
        aim: The accuracy to which a solution is polished, if the user asked for one.
    """

    def __init__(self, state: State, options: Options, method: Method) -> None:
        self._state, self.own_tol, self.tol = state, method.tol, max(method.tol, DEFAULT_TOL)
        tighter = method.tol if method.tol < DEFAULT_TOL else math.inf
        self.aim = min(options.aim or math.inf, tighter)
        self._feasibility_tol = options.feasibility_tol or DEFAULT_FEASIBILITY_TOL
        self._relative_feasibility = max(self._feasibility_tol, DEFAULT_FEASIBILITY_TOL)
        self._demands = options.tol or math.inf, options.feasibility_tol or math.inf

    @property
    def _allowed_excess(self) -> float:
        return self._state.phase.tolerated or self._feasibility_tol

    def feasible(self, errors: Errors | None = None) -> bool:
        errors = errors or self._state.errors
        relative = errors.infeasibility <= self._relative_feasibility
        return relative and errors.excess <= self._allowed_excess

    def may_tolerate(self, last_resort: bool) -> bool:
        """Tell whether a stationary violation is small beside the rows' terms.

        One that is sizeable in the user's units counts only as a last resort.
        """
        errors = self._state.errors
        near = last_resort or errors.excess <= NEARLY * self._feasibility_tol
        small = NEARLY * errors.infeasibility <= self._relative_feasibility
        return near and small and not self.feasible()

    def first_order(self) -> Pass | None:
        state = self._state
        allowed = conditions.allowance(state.errors, self.tol)
        gain = conditions.first_order_gain(state)
        if not state.evaluator.has_objective or (
            gain <= allowed and conditions.multipliers_are_sound(state, self.tol)
        ):
            return Pass(state.point.f, allowed, gain / (state.errors.scale + 1e-300))
        return None

    def meets_demands(self) -> bool:
        errors = self._state.errors
        return errors.optimality <= self._demands[0] and errors.violation <= self._demands[1]

    def shortfall(self, passed: Pass) -> float:
        """Return the factor by which a solution falls short of being polished."""
        state, errors = self._state, self._state.errors
        # Differences make each step dear, so a point that meets (2) is polished only for an aim.
        enough = state.evaluator.uses_differences and errors.gain <= self.own_tol * errors.scale
        enough |= (
            state.fits
            and state.evaluator.uses_differences
            and FAR_LARGER * (passed.accuracy or 0.0) <= self.own_tol
        )
        # On equations alone the last steps converge fastest, and the rows are all that x has.
        margin = NEARLY if errors.gradient_size else NEARLY * FAR_LARGER
        return max(
            errors.optimality / (self.aim if enough else min(self.own_tol, self.aim)),
            margin * errors.infeasibility / self._relative_feasibility,
            NEARLY * errors.excess / self._allowed_excess,
            max(errors.error, errors.excess) / self.aim,
        )

    def is_polished_enough(self, errors: Errors) -> bool:
        """Tell whether a solution will do once progress has ended."""
        evaluator = self._state.evaluator
        inexact = evaluator.noisy or evaluator.uses_differences
        stationary = inexact or errors.optimality <= NEARLY * self.own_tol
        return stationary and NEARLY * errors.excess <= self._allowed_excess


class AbsoluteVerdict(Verdict):
    """The thesis's test, on the two measures in the user's units."""

    def feasible(self, errors: Errors | None = None) -> bool:
        return (errors or self._state.errors).violation <= self._feasibility_tol

    def first_order(self) -> Pass | None:
        state = self._state
        return Pass(state.point.f, 0.0, None) if state.errors.optimality <= self.own_tol else None

    def shortfall(self, passed: Pass) -> float:
        return 0.0
