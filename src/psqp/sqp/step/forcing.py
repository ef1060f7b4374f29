"""How accurately each subproblem is solved: the relative duality gap that is asked for."""

import math

from psqp.sqp.presets import Method
from psqp.sqp.scaling.scaled import Linearization
from psqp.sqp.state import State
from subsolvers.al.elastic import LOOSEST_GAP

# The gap at which an interior-point method may stop far from a solution.
_LOOSEST_INTERIOR_GAP = 0.1


class Forcing:
    """Tightens the gap as the run converges, since a fixed gap would make the convergence linear.

    A solve that is to be finished gets the relative KKT error as its gap.

    A solve that may end `early` should not be more accurate than its model is. Its gap is the root
    of the relative error with which the last model predicted its step, after Eisenstat and Walker
    (1996). While restoring, that gap is never above a finished solve's, since rough steps stall on
    ill-conditioned rows.

    That rule does not suit an `interior` point method. Its barrier biases the multipliers, which
    spoils the next Hessian but not the prediction. So it keeps the KKT error as its gap, and an
    early end only raises the upper limit on that. With L-BFGS the limit stays low, since the pairs
    would keep the bias.

    With a `dense` factor, interior-point steps cost less than the iteration around them. The gap is
    then the square of the KKT error, and at most 1e-6.
    """

    def __init__(self, method: Method, early: bool, interior: bool, dense: bool) -> None:
        self._early = early and not interior
        self._loosest = 1.0 - method.beta_phi if early else method.loosest_gap
        if early and interior:
            self._loosest = _LOOSEST_INTERIOR_GAP
        self._finished, self._always_tight = method.loosest_gap, dense
        self._last: tuple[Linearization, float, float] | None = None

    def gap(self, state: State) -> float:
        if self._always_tight:
            return min(max(state.distance, LOOSEST_GAP), math.sqrt(LOOSEST_GAP)) ** 2
        error = math.sqrt(self._model_error(state)) if self._early else state.distance
        may_be_rough = state.uses_exact or (not self._early if state.restoring else self._early)
        return min(max(error, LOOSEST_GAP), self._loosest if may_be_rough else self._finished)

    def remember(self, state: State, value: float) -> None:
        """Keep J(d; ρ) of the subproblem that was just solved, at the state's rho."""
        self._last = state.model, state.penalty.rho, value

    def _model_error(self, state: State) -> float:
        if self._last is None:
            return math.inf
        (before, rho, value), model = self._last, state.model
        reached, promised = rho * (model.f - before.f) + model.violation, before.violation - value
        # A step that promised nothing was solved too roughly.
        return abs(reached - value) / promised if promised > 0.0 else 0.0
