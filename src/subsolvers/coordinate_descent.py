"""The `cd` subsolver: coordinate descent on the dual (thesis 6.3 and 7.3).

With H⁻¹ = diag(e) + FᵀSF and r = ρg + Aᵀη + z, the step is d = −H⁻¹r. Keeping r and SFr up to
date makes one coordinate cost the row's nonzeros plus the rank. A bound is a row of its own.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array, Csr, LowRank, add_transposed, multiply
from subsolvers.linalg.packed import assign, dot
from subsolvers.subproblem import Estimate, Subproblem

# A call sweeps until it has touched about this many numbers, which hides the cost of the call
# on a small problem and leaves DUST a look at every sweep of a large one.
_WORK_PER_CALL = 20_000
_MAX_SWEEPS_PER_CALL = 50
_SHRUNK_SWEEPS = 3  # over the rows with multipliers, after each sweep over all


class _Dual(NamedTuple):
    jacobian: Csr
    gradient: Array  # ρg
    inverse_diagonal: Array
    columns: Array  # Fᵀ, shape (n, r)
    projected: Array  # AFᵀ, shape (m, r)
    signs: Array
    curvature: Array  # a_iᵀH⁻¹a_i for the rows, then the bounds
    lower: Array
    upper: Array
    cap: float


class CoordinateDescent:
    """Needs sparse rows, intervals and a diagonal-plus-low-rank Hessian, and factors nothing.

    Args:
        cap: The bound on the rows' multipliers. Infinity makes the rows hard.
        sweeps: The most sweeps in one `advance`; by default it follows the problem's size.

    After `advance`, `residual` is the largest entry of the dual's projected gradient.
    """

    name = "cd"

    def __init__(self, cap: float = 1.0, sweeps: int | None = None) -> None:
        self._cap, self._sweeps = float(cap), sweeps
        self.residual = np.inf

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        self._problem = problem
        if warm is None:
            self._multipliers = np.zeros(len(problem.offset) + len(problem.gradient))
        else:
            self._multipliers = np.concatenate((warm.multipliers, warm.bound_multipliers))
        self._load(rho)

    def set_rho(self, rho: float) -> None:
        self._multipliers = self._multipliers * (rho / self._rho)
        self._load(rho)

    def advance(self, gap: float) -> Estimate:
        problem, dual = self._problem, self._dual
        work = len(dual.jacobian.data) + len(dual.lower) * (1 + len(dual.signs))
        sweeps = self._sweeps or min(1 + _WORK_PER_CALL // work, _MAX_SWEEPS_PER_CALL)
        m, y = len(problem.offset), self._multipliers.copy()
        step, hessian = np.empty(len(problem.gradient)), self._hessian
        primal, bound, violation, self.residual, done, final = _advance(
            dual,
            hessian.diagonal,
            hessian.factors,
            hessian.signs,
            y,
            step,
            sweeps,
            gap,
            problem.noise,
        )
        self._multipliers = y
        return Estimate(step, y[:m], y[m:], primal, bound, violation, done, final)

    def _load(self, rho: float) -> None:
        problem, self._rho = self._problem, rho
        jacobian = problem.jacobian
        if not (isinstance(problem.hessian, LowRank) and isinstance(jacobian, Csr)):
            raise TypeError(
                "subsolver 'cd' needs a matrix of rows and a diagonal-plus-low-rank Hessian"
            )
        self._hessian = problem.hessian.scaled(rho, problem.proximal)
        inverse = self._hessian.inverse()
        columns = np.ascontiguousarray(inverse.factors.T)
        projected, curvature = _project_rows(jacobian, inverse.diagonal, columns, inverse.signs)
        self._dual = _Dual(
            jacobian,
            rho * problem.gradient,
            inverse.diagonal,
            columns,
            projected,
            inverse.signs,
            curvature,
            np.concatenate((problem.sets.lower - problem.offset, problem.domain.lower)),
            np.concatenate((problem.sets.upper - problem.offset, problem.domain.upper)),
            self._cap,
        )


@kernel
def _project_rows(rows: Csr, diagonal: Array, columns: Array, signs: Array) -> tuple[Array, Array]:
    m, (n, rank) = len(rows.indptr) - 1, columns.shape
    projected, curvature = np.zeros((m, rank)), np.zeros(m + n)
    for i in range(m):
        for entry in range(rows.indptr[i], rows.indptr[i + 1]):
            column, value = np.uint32(rows.indices[entry]), rows.data[entry]
            curvature[i] += value * value * diagonal[column]
            for k in range(rank):
                projected[i, k] += value * columns[column, k]
        for k in range(rank):
            curvature[i] += signs[k] * projected[i, k] ** 2
    for j in range(n):
        curvature[m + j] = diagonal[j]
        for k in range(rank):
            curvature[m + j] += signs[k] * columns[j, k] ** 2
    return projected, curvature


@routine
def _best_multiplier(
    old: float, value: float, curvature: float, lower: float, upper: float, cap: float
) -> float:
    """Maximise the dual over one multiplier, given the row's value at the current step."""
    free = value + curvature * old
    excess = free - min(max(free, lower), upper)
    if curvature > 0.0:
        return min(max(excess / curvature, -cap), cap)
    return np.sign(excess) * cap if cap < np.inf else 0.0


@routine
def _sweep(dual: _Dual, y: Array, scaled: Array, low_rank: Array, everything: bool) -> None:
    """Update y in place, and with it scaled = diag(e)·r and low_rank = SFr."""
    rows, _, diagonal, columns, projected, signs, curvature, lower, upper, cap = dual
    data, indices, indptr = rows.data, rows.indices, rows.indptr
    m, rank = projected.shape
    for i in range(m):
        if not everything and y[i] == 0.0:
            continue
        value, start, stop = 0.0, np.uint32(indptr[i]), np.uint32(indptr[i + 1])
        for entry in range(start, stop):
            value -= data[entry] * scaled[np.uint32(indices[entry])]
        for k in range(rank):
            value -= projected[i, k] * low_rank[k]
        new = _best_multiplier(y[i], value, curvature[i], lower[i], upper[i], cap)
        change, y[i] = new - y[i], new
        if change != 0.0:
            for entry in range(start, stop):
                column = np.uint32(indices[entry])
                scaled[column] += change * data[entry] * diagonal[column]
            for k in range(rank):
                low_rank[k] += change * signs[k] * projected[i, k]
    for j in range(len(scaled)):
        i = m + j
        if y[i] == 0.0 and (not everything or (lower[i] == -np.inf and upper[i] == np.inf)):
            continue
        value = -scaled[j]
        for k in range(rank):
            value -= columns[j, k] * low_rank[k]
        new = _best_multiplier(y[i], value, curvature[i], lower[i], upper[i], np.inf)
        change, y[i] = new - y[i], new
        scaled[j] += change * diagonal[j]
        for k in range(rank):
            low_rank[k] += change * signs[k] * columns[j, k]


@kernel
def _advance(
    dual: _Dual,
    diagonal: Array,
    factors: Array,
    signs: Array,
    y: Array,
    d: Array,
    sweeps: int,
    tolerance: float,
    noise: float,
) -> tuple[float, float, float, float, int, bool]:
    rows, lower, upper, columns = dual.jacobian, dual.lower, dual.upper, dual.columns
    (m, rank), n = dual.projected.shape, len(d)
    scaled, low_rank, values, clipped = (
        dual.gradient.copy(),
        np.zeros(rank),
        np.empty(m),
        np.empty(n),
    )
    add_transposed(rows.data, rows.indices, rows.indptr, y[:m], scaled)
    for j in range(n):
        entry = scaled[j] + y[m + j]
        scaled[j] = entry * dual.inverse_diagonal[j]
        for k in range(rank):
            low_rank[k] += entry * dual.signs[k] * columns[j, k]
    initial, before, done = 0.0, y.copy(), 0
    for i in range(m):
        initial += max(lower[i], -upper[i], 0.0)
    while True:
        for repeat in range(1 + _SHRUNK_SWEEPS if done else 1):
            _sweep(dual, y, scaled, low_rank, repeat == (_SHRUNK_SWEEPS if done else 0))
            done += 1
        gap = violation = residual = 0.0
        for j in range(n):
            free = -scaled[j] - dot(columns[j], low_rank)
            d[j] = min(max(free, lower[m + j]), upper[m + j])
            clipped[j] = d[j] - free
            residual = max(residual, abs(clipped[j]))
        multiply(rows.data, rows.indices, rows.indptr, d, values)
        for i in range(m + n):
            value = values[i] if i < m else d[i - m]
            distance = max(lower[i] - value, value - upper[i], 0.0)
            violation += distance
            if y[i] != 0.0:
                room = (upper[i] if y[i] > 0.0 else lower[i]) - value
                gap += y[i] * room
                distance = (
                    max(room * np.sign(y[i]), 0.0) if i < m and abs(y[i]) == dual.cap else abs(room)
                )
            residual = max(residual, distance)
        curvature = spill = 0.0
        for j in range(n):
            curvature += diagonal[j] * d[j] ** 2
            spill += diagonal[j] * clipped[j] ** 2
        for k in range(len(signs)):
            curvature += signs[k] * dot(factors[k], d) ** 2
            spill += signs[k] * dot(factors[k], clipped) ** 2
        primal = dot(dual.gradient, d) + 0.5 * curvature + violation
        # J − D is the complementarity error plus the H-norm of what the bounds cut from the step.
        gap += violation + 0.5 * spill
        still = True
        for i in range(m + n):
            still &= abs(y[i] - before[i]) <= 1e-15 * abs(y[i])
        if still or done >= sweeps or 0.0 <= gap <= tolerance * (initial - primal + gap) + noise:
            return primal, primal - gap, violation, residual, done, still
        assign(before, y)
