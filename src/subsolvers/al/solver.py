"""The `al` subsolver: an augmented Lagrangian method with Newton steps on a factorisation."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subsolvers.al import interior_point, newton
from subsolvers.al.elastic import Data, Memory, Quality, bend_up, elastic_form, leads_uphill
from subsolvers.al.newton import LOOSEST_GAP, TOLERABLE_ERROR
from subsolvers.al.stepwise import Estimates, Stepwise
from subsolvers.compiled import clock
from subsolvers.linalg.fill import Forecast
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.packed import largest
from subsolvers.linalg.systems import ALWAYS_DENSE, WeightedSystem
from subsolvers.subproblem import Estimate, Subproblem, Watched, is_solved, needs_driver

_MANY_ROWS = 1000  # beyond these, a subproblem is large however few its variables are
_USEFUL_GAP = 0.1  # of the decrease; a step this good is not worth a last attempt
# The full Newton steps that may fail to lessen the misplaced rows, from a guess and from the path.
_PATIENCE, _POLISHING_PATIENCE = 2, 0
_DESCENT_STEPS = 50
_MAX_CONVEXIFICATIONS = 12


class _Attempt(NamedTuple):
    step: Array
    multipliers: Array
    quality: Quality


class AugmentedLagrangian(Watched):
    """Solves a subproblem with intervals and explicit matrices.

    A small one is solved in one call. That tries full Newton steps from the warm active set. If
    they do not settle, an interior-point method finds the active set, and damped Newton steps are
    the last resort. A large one is left to `Stepwise`, and the `watch` sees each of its iterates.

    An indefinite sparse Hessian gets the diagonal shift that makes it definite on the active rows
    and the step a descent direction. Near a regular solution that is none. The values of an
    estimate include the shift, and its dual is then only a local bound.
    """

    name = "al"
    _problem: Subproblem

    def __init__(self) -> None:
        self._system, self._memory = WeightedSystem(), Memory.of(0)
        self._stepwise: Stepwise | None = None
        self._estimates: Estimates
        self._loaded: tuple[object, object, float, float] = None, None, 0.0, 0.0

    @property
    def shift(self) -> float:
        """The multiple of its absolute row sums that was added to an indefinite H."""
        return float(self._memory.notes["added_shift"])

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        m, n = len(problem.offset), len(problem.gradient)
        if warm is None or rho == 0.0:  # Without an objective, the multipliers are others.
            self._multipliers = np.zeros(m + n)
        else:
            self._multipliers = np.concatenate((warm.multipliers, warm.bound_multipliers))
        if len(self._memory.weights) != m + n:
            self._memory, large = Memory.of(m + n), n > ALWAYS_DENSE or m > _MANY_ROWS
            self._stepwise = Stepwise(self._system, self._memory, n) if large else None
        # A second-order correction changes only the offset, and keeps the factor.
        hessian, jacobian, *numbers = self._loaded
        same = hessian is problem.hessian and jacobian is problem.jacobian
        same = same and numbers == [problem.proximal, rho]
        correction = same and problem.gradient is self._problem.gradient
        correction = correction and problem.offset is not self._problem.offset
        self._problem, self._rho = problem, rho
        if not same:
            self._load()
        if self._stepwise is None:
            return
        self._latest = self._zero_step(self._multipliers)
        self._initial = self._latest.primal
        if correction:
            self._estimates = self._stepwise.correct(self._data(), self._multipliers)
        else:
            self._estimates = self._stepwise.solve(self._data(), None, self._multipliers)

    def set_rho(self, rho: float) -> None:
        if self._stepwise is not None:
            latest = self._latest
            self._multipliers = np.concatenate((latest.multipliers, latest.bound_multipliers))
        self._multipliers, self._rho = self._multipliers * (rho / self._rho), rho
        self._load()
        if self._stepwise is not None:
            self._latest = self._zero_step(self._multipliers)
            self._estimates = self._stepwise.solve(self._data(), latest.step, self._multipliers)

    def foresee(self, problem: Subproblem) -> Forecast:
        """Return the cost of one factorisation. The ordering that this takes is kept."""
        return self._system.foresee(*_matrices(problem))

    def advance(self, gap: float) -> Estimate:
        if self._stepwise is not None:
            return self._take_steps(self._stepwise, float(gap))
        notes = self._memory.notes
        notes["steps"] = notes["factorizations"] = 0
        estimate = self._solve_whole(min(gap, LOOSEST_GAP))
        estimate.iterations = max(1, int(notes["steps"]))
        estimate.factorizations = int(notes["factorizations"])
        return estimate

    def rehearse(self) -> None:
        """Call the kernels of the last resorts on a small subproblem, so that they are compiled."""
        self._attempt(interior_point.follow_path, self._multipliers, LOOSEST_GAP, False)
        step = self._attempt(newton.descend, self._multipliers, LOOSEST_GAP, _DESCENT_STEPS).step
        bend_up(elastic_form(*self._data()), self._memory, step, -1.0)

    def _take_steps(self, stepwise: Stepwise, gap: float) -> Estimate:
        """Go on to an iterate that the driver must see, or to the deadline."""
        stepwise.gap, stepwise.steps, stepwise.factorizations = gap, 0, 0
        for estimate in self._estimates:
            if estimate is None:
                if clock() > self.watch.deadline:
                    break
                continue
            self._latest = estimate
            if estimate.final or self._is_due(estimate, gap, stepwise.steps):
                break
        else:
            self._latest = replace(self._latest, final=True)
        steps, count = max(1, stepwise.steps), stepwise.factorizations
        return replace(self._latest, iterations=steps, factorizations=count)

    def _is_due(self, estimate: Estimate, gap: float, steps: int) -> bool:
        """Apply the driver's tests. Near a solution, closing the gap is not yet the end."""
        watch, width = self.watch, estimate.primal - estimate.dual
        state = width, estimate.violation, largest(estimate.multipliers)
        target = gap * (self._initial - estimate.dual) + self._problem.noise
        if is_solved(watch, target, *state):
            return gap > LOOSEST_GAP
        return steps >= watch.iterations or needs_driver(watch, estimate.primal, *state)

    def _zero_step(self, y: Array) -> Estimate:
        problem = self._problem
        d, m = np.zeros(len(problem.gradient)), len(problem.offset)
        initial = problem.sets.distance(problem.offset)
        return Estimate(d, np.clip(y[:m], -1.0, 1.0), y[m:], initial, -np.inf, initial)

    def _solve_whole(self, gap: float) -> Estimate:
        problem = self._problem
        for bends in range(_MAX_CONVEXIFICATIONS):
            d, y, quality = self._attempt(newton.settle, self._multipliers, gap, _PATIENCE)
            if not quality.error <= TOLERABLE_ERROR:
                d, y, quality = self._solve_from_scratch(gap, keep_shift=bends > 0)
            if not leads_uphill(quality, problem.noise):
                break
            bend_up(elastic_form(*self._data()), self._memory, d, quality.curvature)
        if not quality.primal < np.inf:
            return replace(self._zero_step(np.zeros(len(y))), final=True)
        m = len(problem.offset)
        self._multipliers = y
        bounded = quality.residual_error <= TOLERABLE_ERROR
        dual = quality.primal - quality.gap if bounded else -np.inf
        return Estimate(d, y[:m], y[m:], quality.primal, dual, quality.violation, final=True)

    def _solve_from_scratch(self, gap: float, keep_shift: bool) -> _Attempt:
        guess = self._multipliers
        self._memory.notes["augmentation"] = newton.FIRST_AUGMENTATION
        if self.shift and not keep_shift:  # It was made for rows that turned out to be wrong.
            self._load()
        path = self._attempt(interior_point.follow_path, guess, gap, False)
        if isinstance(self._problem.hessian, Csr) and not (
            path.quality.error <= TOLERABLE_ERROR and path.quality.decrease > 0.0
        ):
            path = self._attempt(interior_point.follow_path, guess, gap, True)
        polished = self._attempt(newton.settle, path.multipliers, gap, _POLISHING_PATIENCE)
        quality = path.quality
        if polished.quality.error <= max(quality.error, 1.0) and polished.quality.error < np.inf:
            return polished
        if quality.gap_error <= TOLERABLE_ERROR or quality.gap < _USEFUL_GAP * quality.decrease:
            return path
        start = path.multipliers if quality.decrease > 0.0 else np.zeros(len(guess))
        damped = self._attempt(newton.descend, start, gap, _DESCENT_STEPS)
        better = damped.quality.error <= 1.0 or damped.quality.primal < quality.primal
        return damped if better else path

    def _attempt(
        self, method: Callable[..., Quality], start: Array, gap: float, setting: int
    ) -> _Attempt:
        d, y = np.zeros(len(self._problem.gradient)), start.copy()
        storage = self._system.storage
        return _Attempt(d, y, method(self._data(), storage, self._memory, d, y, gap, setting))

    def _data(self) -> Data:
        problem, sets, domain = self._problem, self._problem.sets, self._problem.domain
        limits = sets.lower, sets.upper, domain.lower, domain.upper
        model, noise = self._system.model, float(problem.noise)
        return model, problem.gradient, problem.offset, limits, 1.0, noise, self._memory.form

    def _load(self) -> None:
        problem = self._problem
        hessian, jacobian = _matrices(problem)
        self._system.load(hessian, jacobian, self._rho, problem.proximal, indefinite=True)
        self._loaded = hessian, jacobian, problem.proximal, self._rho
        self._memory.notes["factored"], self._memory.notes["added_shift"] = False, 0.0


def _matrices(problem: Subproblem) -> tuple[LowRank | Csr, Csr]:
    hessian, jacobian = problem.hessian, problem.jacobian
    if not (isinstance(hessian, LowRank | Csr) and isinstance(jacobian, Csr)):
        raise TypeError("subsolver 'al' needs matrices; for operators use 'irwa' or 'adal'")
    return hessian, jacobian
