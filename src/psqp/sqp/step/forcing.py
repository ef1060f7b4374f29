"""How accurately each subproblem is solved: the relative duality gap that is asked for."""

import math
from typing import NamedTuple

from psqp.sqp.presets import Method
from psqp.sqp.scaling.scaled import Scaling
from psqp.sqp.state import State

_TIGHTEST_GAP = 1e-6
_LOOSEST_INTERIOR_GAP = 0.1


class _Prediction(NamedTuple):
    scaling: Scaling
    rho: float
    f: float
    violation: float
    value: float  # J(d; ρ), the merit that the step was to reach, less ρf


class Forcing:
    """Tightens the gap as the run converges, or the convergence would be linear.

    A finished solve has the KKT error as its gap. An `early` one ends once (R_φ) holds, unless the
    last model predicted its step well: the gap is the root of that prediction's relative error,
    after Eisenstat and Walker (1996). Solving a model better than it fits would be wasted.

    The multipliers of an `interior` point are biased by its barrier, which spoils the next Hessian
    and shows in no prediction. So there an early end only allows a looser gap far from a solution,
    and none where L-BFGS learns the Lagrangian's curvature, whose pairs would keep the bias.
    """

    def __init__(self, method: Method, early: bool, interior: bool = False) -> None:
        self._early = early and not interior
        self._loosest = 1.0 - method.rule.beta_phi if early else method.loosest_gap
        if early and interior:
            self._loosest = _LOOSEST_INTERIOR_GAP
        self._finished = method.loosest_gap
        self._last: _Prediction | None = None

    def gap(self, state: State) -> float:
        error = math.sqrt(self._model_error(state)) if self._early else state.distance
        may_be_rough = self._early or state.uses_exact or state.restoring
        return min(max(error, _TIGHTEST_GAP), self._loosest if may_be_rough else self._finished)

    def remember(self, state: State, value: float) -> None:
        """Keep the value of the subproblem that was just solved, at the state's rho."""
        model = state.model
        self._last = _Prediction(state.scaling, state.penalty.rho, model.f, model.violation, value)

    def _model_error(self, state: State) -> float:
        last, model = self._last, state.model
        if last is None or last.scaling is not state.scaling:
            return math.inf
        reached = last.rho * (model.f - last.f) + model.violation
        promised = last.violation - last.value
        # A step that promised nothing was solved too roughly.
        return abs(reached - last.value) / promised if promised > 0.0 else 0.0
