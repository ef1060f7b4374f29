"""The `al` subsolver: an augmented Lagrangian method with Newton steps on a factorisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from subsolvers import barrier, newton
from subsolvers.compiled import kernel, routine
from subsolvers.elastic import (
    ADDED_SHIFT,
    AUGMENTATION,
    LENGTH,
    STEPS,
    Elastic,
    Memory,
    Quality,
    convexify,
    elastic_form,
    shift_shape,
    stiffening,
)
from subsolvers.matrices import Array, Csr, LowRank
from subsolvers.model import largest
from subsolvers.subproblem import Estimate, Subproblem
from subsolvers.systems import Factor, WeightedSystem

# Newton steps make accuracy cheap, so a looser gap than this is never worth its risk.
_LOOSEST_GAP = 1e-6
# Rounding may keep the errors this far above their targets in a point that is still good.
_TOLERABLE_ERROR = 1e3
_DESCENT_STEPS = 50
_MAX_CONVEXIFICATIONS = 12


class _Attempt(NamedTuple):
    step: Array
    multipliers: Array
    quality: Quality
    error: float


class AugmentedLagrangian:
    """Solves a subproblem with intervals and explicit matrices in one compiled call.

    It tries full Newton steps from the warm active set. If they do not settle, an interior-point
    method finds the active set, and damped Newton steps are the last resort. An indefinite sparse
    Hessian gets the multiple of I that makes it definite on the active rows and the step a descent
    direction; the values of an estimate then include that shift, and its dual is a local one.

    Args:
        cap: The bound on the rows' multipliers. Infinity makes the rows hard.
    """

    name = "al"

    def __init__(self, cap: float = 1.0) -> None:
        self.system = WeightedSystem()
        self._cap = float(cap)
        self._problem: Subproblem | None = None
        self._rho = np.nan
        self._memory = Memory(
            np.empty(0), np.array([newton.FIRST_AUGMENTATION, 0.0, 0.0, 0.0, 0.0])
        )

    @property
    def shift(self) -> float:
        """The multiple of I that was added to an indefinite H."""
        return float(self._memory.numbers[ADDED_SHIFT])

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        last, self._problem = self._problem, problem
        if warm is None:
            self._multipliers = np.zeros(len(problem.offset) + len(problem.gradient))
        else:
            self._multipliers = np.concatenate((warm.multipliers, warm.bound_multipliers))
        if len(self._memory.weights) != len(self._multipliers):
            self._memory = Memory(np.empty(len(self._multipliers)), self._memory.numbers)
        # A second-order correction changes only the offset, and keeps the factor.
        if not (
            last is not None
            and last.hessian is problem.hessian
            and last.jacobian is problem.jacobian
            and last.proximal == problem.proximal
            and rho == self._rho
        ):
            self._load(problem, rho)

    def set_rho(self, rho: float) -> None:
        assert self._problem is not None
        self._multipliers = self._multipliers * (rho / self._rho)
        self._load(self._problem, rho)

    def advance(self, gap: float) -> Estimate:
        problem, numbers = self._problem, self._memory.numbers
        assert problem is not None
        numbers[STEPS] = 0.0
        for _ in range(_MAX_CONVEXIFICATIONS):
            best = self._search(problem, gap)
            quality = best.quality
            # With negative curvature along d, a minimiser of the model need not be downhill.
            if quality.decrease + problem.noise >= -quality.curvature or quality.curvature >= 0.0:
                break
            self._convexify(problem, best.step, quality.curvature)
        m, steps = len(problem.offset), max(1, int(numbers[STEPS]))
        d, y = best.step, best.multipliers
        if not quality.primal < np.inf:
            initial = problem.sets.distance(problem.offset)
            d, y = np.zeros(len(d)), np.zeros(len(y))
            return Estimate(d, y[:m], y[m:], initial, -np.inf, initial, steps, True)
        self._multipliers = y
        valid = quality.residual_error <= _TOLERABLE_ERROR
        dual = quality.primal - quality.gap if valid else -np.inf
        return Estimate(d, y[:m], y[m:], quality.primal, dual, quality.violation, steps, True)

    def _search(self, problem: Subproblem, gap: float) -> _Attempt:
        """Try the methods from the cheapest on."""
        y = self._multipliers
        best = self._attempt(_settle, problem, y, min(gap, _LOOSEST_GAP), 2)
        self.log = f"s{self._memory.numbers[STEPS]:.0f}:{best.error:.0e}"
        if best.error <= _TOLERABLE_ERROR:
            return best
        self._memory.numbers[AUGMENTATION] = newton.FIRST_AUGMENTATION
        if self._cap < np.inf:
            tol = min(gap, 1e-6)
            best = self._attempt(_follow_path, problem, y, tol, 1)
            self.log += f" i{self._memory.numbers[STEPS]:.0f}:{best.quality.gap_error:.0e},{best.quality.residual_error:.0e}"
            if (
                isinstance(problem.hessian, Csr)
                and not 1
                and not (best.error <= _TOLERABLE_ERROR and best.quality.decrease > 0)
            ):
                best = self._attempt(_follow_path, problem, y, tol, 1)
                self.log += f" I{self._memory.numbers[STEPS]:.0f}:{best.error:.0e}"
            polished = self._attempt(_settle, problem, best.multipliers, min(gap, _LOOSEST_GAP), 0)
            self.log += f" p{self._memory.numbers[STEPS]:.0f}:{polished.error:.0e}"
            if polished.error <= max(best.error, 1.0) and polished.error < np.inf:
                return polished
            if (
                best.quality.gap_error <= _TOLERABLE_ERROR
                or 0
                or best.quality.gap < 0.1 * best.quality.decrease
            ):
                return best
        start = best.multipliers if best.quality.decrease > 0.0 else np.zeros(len(y))
        damped = self._attempt(_descend, problem, start, min(gap, _LOOSEST_GAP), _DESCENT_STEPS)
        self.log += f" d{self._memory.numbers[STEPS]:.0f}:{damped.error:.0e}"
        return (
            damped if damped.error <= 1.0 or damped.quality.primal < best.quality.primal else best
        )

    def _attempt(
        self,
        method: Callable[..., Quality],
        problem: Subproblem,
        start: Array,
        gap: float,
        limit: int,
    ) -> _Attempt:
        d, y = np.zeros(len(problem.gradient)), start.copy()
        data = self._data(problem)
        quality = method(data, self.system.storage, self._memory, d, y, gap, limit)
        return _Attempt(d, y, quality, max(quality.gap_error, quality.residual_error))

    def _data(self, problem: Subproblem) -> tuple:
        sets, domain = problem.sets, problem.domain
        limits = sets.lower, sets.upper, domain.lower, domain.upper
        model, noise = self.system.model, float(problem.noise)
        return model, problem.gradient, problem.offset, limits, self._cap, noise

    def _convexify(self, problem: Subproblem, step: Array, curvature: float) -> None:
        _bend_up(self._data(problem), self._memory, step, curvature)

    def _load(self, problem: Subproblem, rho: float) -> None:
        hessian, jacobian = problem.hessian, problem.jacobian
        if not (isinstance(hessian, LowRank | Csr) and isinstance(jacobian, Csr)):
            raise TypeError("subsolver 'al' needs matrices; for operators use 'irwa' or 'adal'")
        self.system.load(hessian, jacobian, rho, problem.proximal, indefinite=True)
        self._rho = rho
        numbers = self._memory.numbers
        self._memory.weights[0] = np.nan
        numbers[ADDED_SHIFT] = 0.0
        numbers[AUGMENTATION] = max(newton.FIRST_AUGMENTATION, 0.5 * numbers[AUGMENTATION])


@routine
def _stiffen(qp: Elastic, d: Array, y: Array) -> None:
    """Its units grow with y by powers of 16, so that similar multipliers leave the factor valid."""
    factor = 16.0 ** np.floor(0.25 * np.log2(stiffening(qp, d, y)))
    for i in range(len(y)):
        qp.unit[i] *= factor


@routine
def _finish(qp: Elastic, memory: Memory, d: Array, quality: Quality) -> Quality:
    m = len(qp.lower) - len(d)
    for j in range(len(d)):
        d[j] = min(max(d[j], qp.lower[m + j]), qp.upper[m + j])
    if quality.primal < np.inf:
        memory.numbers[LENGTH] = largest(d)
    return quality


@kernel
def _settle(
    data: tuple, factor: Factor, memory: Memory, d: Array, y: Array, gap: float, patience: int
) -> Quality:
    qp = elastic_form(*data)
    _stiffen(qp, d, y)
    return _finish(
        qp, memory, d, newton.settle(qp, factor, memory, d, y, gap, patience, np.empty((5, len(y))))
    )


@kernel
def _follow_path(
    data: tuple, factor: Factor, memory: Memory, d: Array, y: Array, gap: float, keep: int
) -> Quality:
    qp = elastic_form(*data)
    _stiffen(qp, d, y)
    length = memory.numbers[LENGTH] if memory.numbers[LENGTH] > 0.0 else 1.0
    for i in range(len(y) - len(d)):
        length = max(length, qp.lower[i], -qp.upper[i])
    force = min(max(largest(y), largest(qp.gradient), 1e-3 * qp.unit[-1] * length), 1.0)
    count = barrier.count_sides(qp, len(y) - len(d))
    space = np.empty((6, len(y))), np.zeros((11, count)), np.empty(count, np.uint32)
    quality = barrier.follow_path(qp, factor, memory, d, y, gap, length, force, keep > 0, space)
    return _finish(qp, memory, d, quality)


@kernel
def _descend(
    data: tuple, factor: Factor, memory: Memory, d: Array, y: Array, gap: float, steps: int
) -> Quality:
    qp = elastic_form(*data)
    _stiffen(qp, d, y)
    return _finish(qp, memory, d, newton.descend(qp, factor, memory, d, y, gap, steps))


@kernel
def _bend_up(data: tuple, memory: Memory, d: Array, curvature: float) -> None:
    """Turn the negative curvature along d into as much positive curvature."""
    qp = elastic_form(*data)
    size = 0.0
    for j in range(len(d)):
        size += shift_shape(qp, j) * d[j] ** 2
    convexify(qp, memory, max(-2 * curvature / size, memory.numbers[ADDED_SHIFT]))
    memory.weights[0] = np.nan
