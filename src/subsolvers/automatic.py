"""The `auto` subsolver: cheap sweeps while they close the duality gap fast, `al` otherwise."""

import math

from subsolvers.coordinate import CoordinateDescent
from subsolvers.lagrangian import AugmentedLagrangian
from subsolvers.matrices import LowRank
from subsolvers.subproblem import Estimate, Subproblem, Subsolver

_SWEEPS_PER_LOOK = 5
# A factorisation costs at least this many sweeps, counting its share of the analysis.
_LEAST_BUDGET = 15
# Rows this long on average may fill the factor, and finding that out is itself expensive.
_SWEEPS_PER_SQUARED_LENGTH = 1.0
_LARGEST_BUDGET = 2000
_FIRST_PAUSE, _PAUSE_GROWTH = 30, 4  # subproblems left to `al` after the sweeps fell behind
_LOOSEST_GAP = 1e-6  # so that the quality of a step does not depend on who computed it


class Automatic:
    """Watches the rate of coordinate descent, and hands over if it would miss its budget.

    `name` is that of the solver at work.
    """

    def __init__(self) -> None:
        self._sweeps = CoordinateDescent(sweeps=_SWEEPS_PER_LOOK)
        self._newton = AugmentedLagrangian()
        self._current: Subsolver = self._sweeps
        self._wait, self._pause = 0, _FIRST_PAUSE
        self.name = self._current.name

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        self._wait -= 1
        if self._wait < 0 and isinstance(problem.hessian, LowRank):
            self._problem, self._rho, self._warm = problem, rho, warm
            self._initial = problem.sets.distance(problem.offset)
            self._done, self._last_gap = 0, math.inf
            self._use(self._sweeps)
        else:
            self._use(self._newton)
        self._current.start(problem, rho, warm)

    def set_rho(self, rho: float) -> None:
        self._rho, self._last_gap = rho, math.inf
        self._current.set_rho(rho)

    def advance(self, gap: float) -> Estimate:
        if self._current is self._newton:
            return self._newton.advance(gap)
        gap = min(gap, _LOOSEST_GAP)
        iterations = 0
        while True:
            estimate = self._sweeps.advance(gap)
            iterations += estimate.iterations
            target = gap * (self._initial - estimate.dual) + self._problem.noise
            if abs(estimate.primal - estimate.dual) <= target:
                estimate.final = True
            elif estimate.final or self._falls_behind(estimate, target):
                self._wait, self._pause = self._pause, _PAUSE_GROWTH * self._pause
                self._use(self._newton)
                self._newton.start(self._problem, self._rho, self._warm)
                estimate = self._newton.advance(gap)
                iterations += estimate.iterations
            if estimate.final:
                estimate.iterations = iterations
                return estimate

    def _falls_behind(self, estimate: Estimate, target: float) -> bool:
        """Tell whether, at the latest rate, the gap would still be open at the budget's end."""
        gap, last = estimate.primal - estimate.dual, self._last_gap
        self._done += estimate.iterations
        self._last_gap = gap
        if not (target > 0.0 and 0.0 < gap < last):
            return True
        needed = estimate.iterations * math.log(gap / target) / math.log(last / gap)
        return self._done + needed > self._budget()

    def _budget(self) -> float:
        jacobian = self._problem.jacobian
        length = len(jacobian.data) / max(1, jacobian.shape[0])
        if len(jacobian.data) < 50_000:
            return _LEAST_BUDGET
        dense = (jacobian.columns**3 / len(jacobian.data) + length) / 100
        return min(
            _LEAST_BUDGET + min(_SWEEPS_PER_SQUARED_LENGTH * length**2, dense), _LARGEST_BUDGET
        )

    def _use(self, solver: Subsolver) -> None:
        self._current, self.name = solver, solver.name
