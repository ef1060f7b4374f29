"""The `al` subsolver: an augmented Lagrangian method with Newton steps on a factorisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from subsolvers.al import interior_point, newton
from subsolvers.al.elastic import Data, Memory, Quality, bend_up
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.systems import WeightedSystem
from subsolvers.subproblem import Estimate, Subproblem

# Newton steps make accuracy cheap, so a looser gap than this is never worth its risk.
LOOSEST_GAP = 1e-6
# Rounding may keep the errors this far above their targets in a point that is still good.
_TOLERABLE_ERROR = 1e3
_USEFUL_GAP = 0.1  # of the decrease; a step this good is not worth a last attempt
# The full Newton steps that may fail to lessen the misplaced rows, from a guess and from the path.
_PATIENCE, _POLISHING_PATIENCE = 2, 0
_DESCENT_STEPS = 50
_MAX_CONVEXIFICATIONS = 12


class _Attempt(NamedTuple):
    step: Array
    multipliers: Array
    quality: Quality


class AugmentedLagrangian:
    """Solves a subproblem with intervals and explicit matrices; from a good start, in one call.

    It tries full Newton steps from the warm active set. If they do not settle, an interior-point
    method finds the active set, and damped Newton steps are the last resort.

    An indefinite sparse Hessian gets the diagonal shift that makes it definite on the active rows
    and the step a descent direction. Near a regular solution that is none. The values of an
    estimate include the shift, and its dual is then only a local bound.

    Args:
        cap: The bound on the rows' multipliers. Infinity makes the rows hard.
    """

    name = "al"

    def __init__(self, cap: float = 1.0) -> None:
        self._system, self._cap = WeightedSystem(), float(cap)
        self._memory = Memory.of(0)
        self._loaded: tuple[object, object, float, float] = None, None, 0.0, 0.0

    @property
    def shift(self) -> float:
        """The multiple of its absolute row sums that was added to an indefinite H."""
        return float(self._memory.notes["added_shift"])

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        self._problem, self._rho = problem, rho
        if warm is None:
            self._multipliers = np.zeros(len(problem.offset) + len(problem.gradient))
        else:
            self._multipliers = np.concatenate((warm.multipliers, warm.bound_multipliers))
        if len(self._memory.weights) != len(self._multipliers):
            self._memory = Memory.of(len(self._multipliers))
        # A second-order correction changes only the offset, and keeps the factor.
        hessian, jacobian, *numbers = self._loaded
        same = hessian is problem.hessian and jacobian is problem.jacobian
        if not (same and numbers == [problem.proximal, rho]):
            self._load()

    def set_rho(self, rho: float) -> None:
        self._multipliers, self._rho = self._multipliers * (rho / self._rho), rho
        self._load()

    def advance(self, gap: float) -> Estimate:
        problem, notes, gap = self._problem, self._memory.notes, min(gap, LOOSEST_GAP)
        notes["steps"] = notes["factorizations"] = 0
        for bends in range(_MAX_CONVEXIFICATIONS):
            d, y, quality = self._attempt(newton.settle, self._multipliers, gap, _PATIENCE)
            if not quality.error <= _TOLERABLE_ERROR:
                d, y, quality = self._solve_from_scratch(gap, keep_shift=bends > 0)
            # With negative curvature along d, a minimiser of the model need not be downhill.
            if quality.curvature >= min(0.0, -quality.decrease - problem.noise):
                break
            bend_up(self._data(), self._memory, d, quality.curvature)
        m, steps = len(problem.offset), max(1, int(notes["steps"]))
        work = steps, True, int(notes["factorizations"])
        if not quality.primal < np.inf:
            initial, y = problem.sets.distance(problem.offset), np.zeros(len(y))
            return Estimate(np.zeros(len(d)), y[:m], y[m:], initial, -np.inf, initial, *work)
        self._multipliers = y
        bounded = quality.residual_error <= _TOLERABLE_ERROR
        dual = quality.primal - quality.gap if bounded else -np.inf
        return Estimate(d, y[:m], y[m:], quality.primal, dual, quality.violation, *work)

    def _solve_from_scratch(self, gap: float, keep_shift: bool) -> _Attempt:
        guess = self._multipliers
        self._memory.notes["augmentation"] = newton.FIRST_AUGMENTATION
        if self._cap == np.inf:
            return self._attempt(newton.descend, np.zeros(len(guess)), gap, _DESCENT_STEPS)
        if self.shift and not keep_shift:  # It was made for rows that turned out to be wrong.
            self._load()
        path = self._attempt(interior_point.follow_path, guess, gap, False)
        if isinstance(self._problem.hessian, Csr) and not (
            path.quality.error <= _TOLERABLE_ERROR and path.quality.decrease > 0.0
        ):
            path = self._attempt(interior_point.follow_path, guess, gap, True)
        polished = self._attempt(newton.settle, path.multipliers, gap, _POLISHING_PATIENCE)
        quality = path.quality
        if polished.quality.error <= max(quality.error, 1.0) and polished.quality.error < np.inf:
            return polished
        if quality.gap_error <= _TOLERABLE_ERROR or quality.gap < _USEFUL_GAP * quality.decrease:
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
        return model, problem.gradient, problem.offset, limits, self._cap, noise, self._memory.form

    def _load(self) -> None:
        problem = self._problem
        hessian, jacobian = problem.hessian, problem.jacobian
        if not (isinstance(hessian, LowRank | Csr) and isinstance(jacobian, Csr)):
            raise TypeError("subsolver 'al' needs matrices; for operators use 'irwa' or 'adal'")
        self._system.load(hessian, jacobian, self._rho, problem.proximal, indefinite=True)
        self._loaded = hessian, jacobian, problem.proximal, self._rho
        self._memory.notes["factored"], self._memory.notes["added_shift"] = False, 0.0
