"""The `al` subsolver: an augmented Lagrangian method with Newton steps on a factorisation."""

import numpy as np

from subsolvers import barrier, newton
from subsolvers.compiled import kernel
from subsolvers.elastic import (
    ADDED_SHIFT,
    AUGMENTATION,
    LAST_SHIFT,
    STEPS,
    Elastic,
    Memory,
    Quality,
    elastic_form,
    stiffening,
)
from subsolvers.matrices import Array, Csr, LowRank
from subsolvers.model import Model, assign, dot, largest
from subsolvers.subproblem import Estimate, Subproblem
from subsolvers.systems import Factor, WeightedSystem

# Newton steps make accuracy cheap, so a looser gap than this is never worth its risk.
_LOOSEST_GAP = 1e-6
# Rounding may keep the errors this far above their targets in a point that is still good.
_TOLERABLE_ERROR = 1e3
_DESCENT_STEPS = 50
_MAX_CONVEXIFICATIONS = 12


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
        self._memory = Memory(np.empty(0), np.array([newton.FIRST_AUGMENTATION, 0.0, 0.0, 0.0]))
        self._length = 0.0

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
        problem, system = self._problem, self.system
        assert problem is not None
        m, y = len(problem.offset), self._multipliers.copy()
        step = np.zeros(len(problem.gradient))
        limits = problem.sets.lower, problem.sets.upper, problem.domain.lower, problem.domain.upper
        primal, dual, violation, steps, self._length = _solve(
            system.model,
            system.storage,
            self._memory,
            problem.gradient,
            problem.offset,
            limits,
            (self._cap, float(problem.noise), min(gap, _LOOSEST_GAP), self._length),
            step,
            y,
        )
        self._multipliers = y
        return Estimate(step, y[:m], y[m:], primal, dual, violation, steps, True)

    def _load(self, problem: Subproblem, rho: float) -> None:
        hessian, jacobian = problem.hessian, problem.jacobian
        if not (isinstance(hessian, LowRank | Csr) and isinstance(jacobian, Csr)):
            raise TypeError("subsolver 'al' needs matrices; for operators use 'irwa' or 'adal'")
        self.system.load(hessian, jacobian, rho, problem.proximal)
        self._rho = rho
        self._memory.weights[0] = np.nan
        self._memory.numbers[ADDED_SHIFT] = 0.0


@kernel
def _error(quality: Quality) -> float:
    return max(quality.gap_error, quality.residual_error)


@kernel
def _stiffen(qp: Elastic, d: Array, y: Array) -> None:
    """Raise the units by a power of 16, so that similar multipliers leave the factor valid."""
    factor = 16.0 ** np.floor(0.25 * np.log2(stiffening(qp, d, y)))
    for i in range(len(y)):
        qp.unit[i] *= factor


@kernel
def _search(
    qp: Elastic, factor: Factor, memory: Memory, d: Array, y: Array, tolerance: float, length: float
) -> Quality:
    """Try the three methods from the cheapest on, and leave the best pair in d and y."""
    force = min(max(largest(y), largest(qp.gradient), 1e-3 * qp.unit[-1] * length), 1.0)
    _stiffen(qp, d, y)
    best = newton.settle(qp, factor, memory, d, y, tolerance)
    if _error(best) <= _TOLERABLE_ERROR:
        return best
    memory.numbers[AUGMENTATION] = newton.FIRST_AUGMENTATION
    if qp.cap < np.inf:
        best = barrier.follow_path(qp, factor, memory, d, y, tolerance, length, force)
        _stiffen(qp, d, y)
        other_d, other_y = d.copy(), y.copy()
        polished = newton.settle(qp, factor, memory, other_d, other_y, tolerance)
        if _error(polished) <= max(_error(best), 1.0) and _error(polished) < np.inf:
            best = polished
            assign(d, other_d)
            assign(y, other_y)
        if best.gap_error <= _TOLERABLE_ERROR:
            return best
    other_d, other_y = np.zeros(len(d)), np.zeros(len(y))
    if best.primal < qp.initial:
        assign(other_d, d)
        assign(other_y, y)
    damped = newton.descend(qp, factor, memory, other_d, other_y, tolerance, _DESCENT_STEPS)
    if damped.primal < best.primal or _error(damped) <= 1.0:
        best = damped
        assign(d, other_d)
        assign(y, other_y)
    return best


@kernel
def _solve(
    model: Model,
    factor: Factor,
    memory: Memory,
    gradient: Array,
    offset: Array,
    limits: tuple[Array, Array, Array, Array],
    settings: tuple[float, float, float, float],
    d: Array,
    y: Array,
) -> tuple[float, float, float, int, float]:
    cap, noise, tolerance, length = settings
    qp, numbers, m = (
        elastic_form(model, gradient, offset, limits, cap, noise),
        memory.numbers,
        len(offset),
    )
    numbers[STEPS] = 0.0
    if np.isnan(memory.weights[0]):
        numbers[AUGMENTATION] = max(newton.FIRST_AUGMENTATION, 0.5 * numbers[AUGMENTATION])
    length = length if length > 0.0 else 1.0
    for i in range(m):
        length = max(length, qp.lower[i], -qp.upper[i])
    for _ in range(_MAX_CONVEXIFICATIONS):
        quality = _search(qp, factor, memory, d, y, tolerance, length)
        # With negative curvature along d, a minimiser of the model need not be downhill.
        if quality.curvature >= 0.0 or qp.initial - quality.primal + noise >= -quality.curvature:
            break
        extra = max(-2 * quality.curvature / dot(d, d), numbers[ADDED_SHIFT])
        model.shift[0] += extra
        numbers[ADDED_SHIFT] += extra
        numbers[LAST_SHIFT], memory.weights[0] = numbers[ADDED_SHIFT], np.nan
    steps = max(1, int(numbers[STEPS]))
    if not np.isfinite(quality.primal):
        assign(d, np.zeros(len(d)))
        assign(y, np.zeros(len(y)))
        return qp.initial, -np.inf, qp.initial, steps, 0.0
    for j in range(len(d)):
        d[j] = min(max(d[j], qp.lower[m + j]), qp.upper[m + j])
    dual = quality.primal - quality.gap if quality.residual_error <= _TOLERABLE_ERROR else -np.inf
    return quality.primal, dual, quality.violation, steps, largest(d)
