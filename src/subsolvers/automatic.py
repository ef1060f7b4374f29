"""The `auto` subsolver: a first-order method while that costs less than factors, `al` otherwise.

Costs are counted, never timed, so that a run can be repeated. Their unit is that of `linalg.fill`.
"""

import math
from collections.abc import Callable
from functools import partial

from subsolvers.al.solver import AugmentedLagrangian
from subsolvers.coordinate_descent import CoordinateDescent
from subsolvers.linalg.fill import NEVER_DENSE, may_factor
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.packed import NO_ENTRIES, largest
from subsolvers.linalg.systems import ALWAYS_DENSE
from subsolvers.splitting.intervals.solver import IntervalAdal
from subsolvers.subproblem import UNWATCHED, Estimate, Subproblem, Subsolver, Watch, is_solved
from subsolvers.working_set import WorkingSet, is_tall

_FACTORIZATIONS = 3  # that `al` needs for a typical subproblem
# A product with the matrices pays for each entry and each row or variable, and in CG for Python.
_PER_ENTRY, _PER_NODE, _PER_CG_STEP = 3.0, 20.0, 1e5
_LEAST_SWEEPS = 15  # what even the cheapest factor is worth, with its share of the analysis
_LOOKS = 3  # at the rate of the sweeps, in one budget
_LEAST_CG_STEPS = 1000  # a smaller budget would hardly ever finish a subproblem
_COLD = 2.0  # `al` would begin without a warm start, and with the rest of its analysis
_CHEAP_ROWS = 0.1  # of the whole factor's cost: one without H is then worth it inside CG
_STEPS_PER_ITERATION = 5  # what an iteration of `adal` costs beside its steps of CG
_USEFUL_GAP = 0.1  # a first-order method that gives up further away than this has lost
_FIRST_PAUSE, _PAUSE_GROWTH = 30, 4  # subproblems left to `al` after a first-order method lost


class Automatic:
    """Gives a first-order method as much work as `al` is foreseen to need, and then hands over.

    That method is `cd` for a quasi-Newton Hessian, and `adal` by CG for any other. Where no factor
    fits in memory and in the time that is left, it has no limit. `name` is that of the solver at
    work.
    """

    def __init__(self) -> None:
        self._newton = AugmentedLagrangian()
        self._sweeps: CoordinateDescent | None = None
        self._splitting: IntervalAdal | None = None
        self._current: CoordinateDescent | IntervalAdal | AugmentedLagrangian = self._newton
        self._wait, self._pause = 0, _FIRST_PAUSE
        self._steps_left = 0.0  # of CG for `adal`, which keeps what it saves on one subproblem

    @property
    def name(self) -> str:
        return self._current.name

    @classmethod
    def for_shape(cls, n: int, lower: Array, upper: Array) -> Callable[[], Subsolver]:
        """Return what solves subproblems in n variables, whose rows have these limits.

        With few variables, preparing the sweeps already costs more than a dense factor. So it does
        on a working set, whose rows change too often for a first-order method to settle.
        """
        if is_tall(n, lower, upper):
            return partial(WorkingSet, AugmentedLagrangian if n <= NEVER_DENSE else cls)
        return AugmentedLagrangian if n <= ALWAYS_DENSE else cls

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        self._problem, self._rho, self._warm = problem, rho, warm
        self._wait, self._current = self._wait - 1, self._newton
        if self._wait < 0 or not self._newton.foresee(problem).allows(problem.deadline):
            if isinstance(problem.hessian, LowRank):
                self._current = self._sweeps = self._sweeps or CoordinateDescent()
                # The ordering that a forecast takes is only paid for if the first sweeps fail.
                self._budget, self._look = float(_LEAST_SWEEPS), _LEAST_SWEEPS / _LOOKS
                self._first: tuple[int, float] | None = None
            elif (steps := self._products_worth(_PER_CG_STEP)) >= _LEAST_CG_STEPS:
                self._steps_left += steps if self._splitting else _COLD * steps
                self._current = self._splitting = self._splitting or self._new_splitting()
            else:  # The factor is cheap, and its pattern seldom grows.
                self._wait = _FIRST_PAUSE
        if self._current is not self._newton:
            self._initial, self._done = problem.sets.distance(problem.offset), 0
        self._current.start(problem, rho, warm)

    def set_rho(self, rho: float) -> None:
        self._rho, self._first = rho, None
        self._current.set_rho(rho)

    def advance(self, gap: float, watch: Watch = UNWATCHED) -> Estimate:
        current = self._current
        if isinstance(current, AugmentedLagrangian):
            return current.advance(gap, watch)
        if isinstance(current, CoordinateDescent):
            estimate, lost = self._sweep(current, gap, watch)
        else:
            estimate, lost = self._split(current, gap, watch)
        if not lost:
            return estimate
        self._wait, self._pause, self._steps_left = self._pause, _PAUSE_GROWTH * self._pause, 0.0
        self._current, self._sweeps, self._splitting = self._newton, None, None
        self._newton.start(self._problem, self._rho, self._warm)
        better = self.advance(gap, watch)
        better.iterations += estimate.iterations
        better.factorizations += estimate.factorizations
        return better

    def _new_splitting(self) -> IntervalAdal:
        """Let CG use a factor of the rows alone, if nearly all the fill comes from H."""
        jacobian, whole = self._problem.jacobian, self._newton.foresee(self._problem)
        assert isinstance(jacobian, Csr)
        cheap = may_factor(NO_ENTRIES, jacobian, _CHEAP_ROWS * whole.flops)
        return IntervalAdal(factorize="rows" if cheap else False)

    def _split(self, splitting: IntervalAdal, gap: float, watch: Watch) -> tuple[Estimate, bool]:
        """Take one iteration, and tell whether `adal` has lost."""
        budget = splitting.budget
        budget.most_products = budget.products + self._steps_left
        estimate = splitting.advance(gap, watch)
        self._steps_left = budget.most_products - budget.products - _STEPS_PER_ITERATION
        if self._steps_left == math.inf:
            return estimate, False
        stuck = estimate.final and not self._solves(estimate, max(gap, _USEFUL_GAP), watch)
        return estimate, stuck or self._steps_left <= 0.0

    def _sweep(self, sweeps: CoordinateDescent, gap: float, watch: Watch) -> tuple[Estimate, bool]:
        """Sweep up to the next look at the rate, and tell whether `cd` has lost."""
        left = min(watch.iterations, max(1.0, self._look - self._done))
        estimate = sweeps.advance(gap, watch._replace(iterations=left))
        self._done += estimate.iterations
        if self._solves(estimate, gap, watch) or not (
            estimate.final or self._done + 1 > self._look
        ):
            return estimate, False
        needed = math.inf if estimate.final else self._sweeps_needed(estimate, gap)
        if needed > self._budget == _LEAST_SWEEPS:
            self._budget += self._products_worth(0.0)
        self._look += self._budget / _LOOKS
        # The first few sweeps say little about many more.
        early = self._done < self._budget / _LOOKS and not estimate.final
        return estimate, needed > self._budget and not early

    def _target(self, estimate: Estimate, gap: float) -> float:
        return gap * (self._initial - estimate.dual) + self._problem.noise

    def _solves(self, estimate: Estimate, gap: float, watch: Watch) -> bool:
        width, size = abs(estimate.primal - estimate.dual), largest(estimate.multipliers)
        return is_solved(watch, self._target(estimate, gap), width, estimate.violation, size)

    def _sweeps_needed(self, estimate: Estimate, gap: float) -> float:
        """Return the sweeps in all that would close the gap, at the rate since the first look."""
        width, target = estimate.primal - estimate.dual, self._target(estimate, gap)
        if self._first is None:
            self._first = self._done, width
            return self._done
        first_done, first_width = self._first
        if not (target > 0.0 and 0.0 < width < 0.99 * first_width):
            return math.inf
        rate = math.log(first_width / width) / (self._done - first_done)
        return self._done + max(math.log(width / target), 1.0) / rate

    def _products_worth(self, overhead: float) -> float:
        """Return the products with the matrices that cost as much as a subproblem of `al`."""
        hessian, jacobian = self._problem.hessian, self._problem.jacobian
        assert isinstance(jacobian, Csr) and isinstance(hessian, Csr | LowRank)
        entries = len(hessian.data) if isinstance(hessian, Csr) else 2 * hessian.factors.size
        cost = _PER_ENTRY * (2 * len(jacobian.data) + entries) + _PER_NODE * sum(jacobian.shape)
        forecast = self._newton.foresee(self._problem)
        products = _FACTORIZATIONS * forecast.flops / (cost + overhead)
        return products if forecast.allows(self._problem.deadline) else math.inf
