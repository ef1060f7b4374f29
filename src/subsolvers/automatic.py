"""The `auto` subsolver: cheap sweeps while they close the duality gap fast, `al` otherwise."""

import math
from collections.abc import Callable

from subsolvers.al.solver import LOOSEST_GAP, AugmentedLagrangian
from subsolvers.coordinate_descent import CoordinateDescent
from subsolvers.linalg.matrices import Csr, LowRank
from subsolvers.linalg.systems import ALWAYS_DENSE
from subsolvers.subproblem import Estimate, Subproblem, Subsolver

_SWEEPS_PER_LOOK = 5
# A factorisation costs at least this many sweeps, counting its share of the analysis.
_LEAST_BUDGET = 15
# In a large matrix, long rows may fill the factor, though never beyond a dense one.
_FEW_ENTRIES, _DENSE_FLOPS_PER_ENTRY, _LARGEST_BUDGET = 50_000, 100, 2000
_FIRST_PAUSE, _PAUSE_GROWTH = 30, 4  # subproblems left to `al` after the sweeps fell behind


class Automatic:
    """Watches the rate of coordinate descent, and hands over if it would miss its budget.

    `name` is that of the solver at work.
    """

    def __init__(self) -> None:
        self._sweeps = CoordinateDescent(sweeps=_SWEEPS_PER_LOOK)
        self._newton = AugmentedLagrangian()
        self._current: Subsolver = self._sweeps
        self._wait, self._pause = 0, _FIRST_PAUSE

    @property
    def name(self) -> str:
        return self._current.name

    @classmethod
    def for_size(cls, n: int) -> Callable[[], Subsolver]:
        """With few variables, preparing the sweeps already costs more than a dense factor."""
        return AugmentedLagrangian if n <= ALWAYS_DENSE else cls

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        self._wait -= 1
        if self._wait < 0 and isinstance(problem.hessian, LowRank):
            self._problem, self._rho, self._warm = problem, rho, warm
            self._initial = problem.sets.distance(problem.offset)
            self._done, self._last_gap = 0, math.inf
            self._current = self._sweeps
        else:
            self._current = self._newton
        self._current.start(problem, rho, warm)

    def set_rho(self, rho: float) -> None:
        self._rho, self._last_gap = rho, math.inf
        self._current.set_rho(rho)

    def advance(self, gap: float) -> Estimate:
        if self._current is self._newton:
            return self._newton.advance(gap)
        gap = min(gap, LOOSEST_GAP)  # A step's quality must not depend on who computed it.
        iterations = 0
        while True:
            estimate = self._sweeps.advance(gap)
            iterations += estimate.iterations
            target = gap * (self._initial - estimate.dual) + self._problem.noise
            if abs(estimate.primal - estimate.dual) <= target:
                estimate.final = True
            elif estimate.final or self._falls_behind(estimate, target):
                self._wait, self._pause = self._pause, _PAUSE_GROWTH * self._pause
                self._sweeps = CoordinateDescent(sweeps=_SWEEPS_PER_LOOK)  # frees its arrays
                self._current = self._newton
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
        """Guess the sweeps that a factorisation is worth, without paying for an ordering."""
        jacobian = self._problem.jacobian
        assert isinstance(jacobian, Csr)
        entries = len(jacobian.data)
        if entries < _FEW_ENTRIES:
            return _LEAST_BUDGET
        length = entries / jacobian.shape[0]
        dense = (jacobian.columns**3 / entries + length) / _DENSE_FLOPS_PER_ENTRY
        return min(_LEAST_BUDGET + min(length**2, dense), _LARGEST_BUDGET)
