"""The `cd` subsolver: coordinate descent on the dual (thesis 6.3 and 7.3), with CG on the free set.

For multipliers y = (η, z) the step is d = −H⁻¹(ρg + Aᵀη + z), and the dual's slope in y_i is how
far row i lies beyond its limit. A bound is a row of its own. Since H⁻¹ is diagonal plus low rank,
one coordinate costs the row's nonzeros plus the rank.

Sweeps find the free set, the multipliers that are neither zero nor at their cap. Conjugate
gradients then maximise over that set alone, until the slopes outside it outweigh those inside.
"""

from typing import Any, NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.low_rank import Inverse, apply_inverse
from subsolvers.linalg.matrices import Array, Csr, LowRank, multiply
from subsolvers.linalg.packed import Model, add_rows_transposed, apply_hessian, assign, dot, largest
from subsolvers.subproblem import UNWATCHED, Estimate, Subproblem, Watch, is_solved, needs_driver

# CG goes on until the squared slopes outside the free set are this many times those inside.
_PROPORTION = 300.0
_CUTS, _CUT = 3, 0.25  # how often and how far a projected step of CG is shortened
_PATIENCE, _PATIENCE_PER_UNKNOWN = 100, 5  # iterations without progress, before a pair is final
_WORK_PER_CALL = 5e6  # numbers touched, some milliseconds, before the clock and Ctrl-C get a turn
_ROUNDING = 4e-16
# Progress is a gap below this share of its record, or a rise of the dual by this share of the gap.
_NARROWER, _HIGHER = 0.9, 0.01

_STATUS = np.dtype(
    [
        ("inside", float),  # the squared slopes on the free set, each over its curvature
        ("outside", float),  # the same for the multipliers that would leave zero or their cap
        ("previous", float),  # `inside` at the last step of CG, or 0 to restart it
        ("record", float),  # the gap at the last progress
        ("gained", float),  # the dual's rise since then
        ("idle", float),  # and the iterations
    ]
)


class _Dual(NamedTuple):
    """Vectors of length m + n hold the rows and then the bounds."""

    model: Model
    gradient: Array  # ρg
    inverse: Inverse  # H⁻¹
    projected: Array  # the products of the rows with the factors of H⁻¹, shape (m + n, r)
    curvature: Array  # a_iᵀH⁻¹a_i
    lower: Array
    upper: Array
    cap: float
    noise: float


class _Iterate(NamedTuple):
    """The step is kept up to date, since computing it from y would magnify y's rounding errors."""

    multipliers: Array  # y
    unclipped: Array  # its step, which may pass the bounds
    ascent: Array  # the slopes on the free set over their curvatures, and 0 elsewhere
    slopes: Array
    direction: Array  # of CG
    change: Array  # a trial change of y
    force: Array  # scratch, n entries
    image: Array  # likewise
    low_rank: Array  # scratch, r entries
    status: Any  # one `_STATUS`


class CoordinateDescent:
    """Needs sparse rows, intervals and a diagonal-plus-low-rank Hessian, and factors nothing.

    An iteration is a sweep or a step of CG, which cost about the same.

    Args:
        cap: The bound on the rows' multipliers. Infinity makes the rows hard.
        sweeps: Given this, the method is the thesis's: plain sweeps, up to so many in a call.

    After `advance`, `residual` is the largest entry of the dual's projected gradient.
    """

    name = "cd"

    def __init__(self, cap: float = 1.0, sweeps: int | None = None) -> None:
        self._cap, self._sweeps = float(cap), sweeps
        self.residual = np.inf

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        self._problem = problem
        if warm is None:
            self._load(rho, np.zeros(len(problem.offset) + len(problem.gradient)))
        else:
            self._load(rho, np.concatenate((warm.multipliers, warm.bound_multipliers)))

    def set_rho(self, rho: float) -> None:
        self._load(rho, self._iterate.multipliers * (rho / self._rho))

    def advance(self, gap: float, watch: Watch = UNWATCHED) -> Estimate:
        m, step = len(self._problem.offset), np.empty(len(self._problem.gradient))
        most = int(min(self._sweeps or self._stretch, watch.iterations))
        primal, width, violation, self.residual, done, final = _advance(
            self._dual, self._iterate, watch, step, gap, most, self._sweeps is None
        )
        y = self._iterate.multipliers.copy()
        return Estimate(step, y[:m], y[m:], primal, primal - width, violation, done, final)

    def _load(self, rho: float, multipliers: Array) -> None:
        problem, self._rho = self._problem, rho
        hessian, jacobian, size = problem.hessian, problem.jacobian, len(multipliers)
        if not (isinstance(hessian, LowRank) and isinstance(jacobian, Csr)):
            raise TypeError(
                "subsolver 'cd' needs a matrix of rows and a diagonal-plus-low-rank Hessian"
            )
        diagonal = rho * hessian.diagonal + problem.proximal
        inverse = Inverse.of(diagonal, hessian.factors, hessian.signs, rho)
        rank, n = inverse.factors.shape
        self._stretch = 1 + _WORK_PER_CALL // (len(jacobian.data) + size * (1 + rank))
        self._dual = _Dual(
            Model.of(hessian, jacobian, rho, problem.proximal),
            rho * problem.gradient,
            inverse,
            np.zeros((size, rank)),
            np.zeros(size),
            np.concatenate((problem.sets.lower - problem.offset, problem.domain.lower)),
            np.concatenate((problem.sets.upper - problem.offset, problem.domain.upper)),
            self._cap,
            float(problem.noise),
        )
        ascent, slopes, direction, change = np.zeros((4, size))
        unclipped, force, image = np.empty((3, n))
        self._iterate = _Iterate(
            multipliers,
            unclipped,
            ascent,
            slopes,
            direction,
            change,
            force,
            image,
            np.empty(rank),
            np.zeros(1, _STATUS),
        )
        _prepare(self._dual, self._iterate)


@kernel
def _prepare(dual: _Dual, at: _Iterate) -> None:
    """Fill the rows' projections and curvatures, and find the step of the first multipliers."""
    rows, inverse, projected = dual.model.jacobian, dual.inverse, dual.projected
    m, rank = len(rows.indptr) - 1, len(inverse.weights)
    for j in range(len(at.force)):
        dual.curvature[m + j], at.force[j] = inverse.diagonal[j], dual.gradient[j]
        for k in range(rank):
            projected[m + j, k] = inverse.factors[k, j]
    for i in range(m):
        for entry in range(rows.indptr[i], rows.indptr[i + 1]):
            column, value = np.uint32(rows.indices[entry]), rows.data[entry]
            dual.curvature[i] += value * value * inverse.diagonal[column]
            for k in range(rank):
                projected[i, k] += value * projected[m + column, k]
    for i in range(len(dual.curvature)):
        curvature = dual.curvature[i]
        for k in range(rank):
            curvature += inverse.weights[k] * projected[i, k] ** 2
        dual.curvature[i] = max(curvature, _ROUNDING * dual.curvature[i])
    add_rows_transposed(rows, at.multipliers, at.force)
    apply_inverse(inverse, at.force, at.image)
    for j in range(len(at.force)):
        at.unclipped[j] = -at.image[j]
    at.status[0]["outside"] = at.status[0]["record"] = np.inf


@routine
def _best_multiplier(
    old: float, value: float, curvature: float, lower: float, upper: float, cap: float
) -> float:
    """Maximise the dual over one multiplier, given the row's value at the current step."""
    if curvature > 0.0:
        above, below = old + (value - upper) / curvature, old + (value - lower) / curvature
        return min(max(above, 0.0), cap) + max(min(below, 0.0), -cap)
    return np.sign(value - min(max(value, lower), upper)) * cap if cap < np.inf else 0.0


@routine
def _sweep(dual: _Dual, at: _Iterate) -> float:
    """Maximise over each multiplier in turn; return a lower bound on the dual's rise.

    The low-rank part of the step's change is gathered, and applied once at the end.
    """
    rows, inverse, projected = dual.model.jacobian, dual.inverse, dual.projected
    y, d, low_rank = at.multipliers, at.unclipped, at.low_rank
    data, indices, indptr = rows.data, rows.indices, rows.indptr
    m, rank, rise = len(indptr) - 1, len(low_rank), 0.0
    for k in range(rank):
        low_rank[k] = 0.0
    for i in range(len(y)):
        if dual.lower[i] == -np.inf and dual.upper[i] == np.inf and y[i] == 0.0:
            continue
        value, cap = 0.0, dual.cap
        if i < m:
            for entry in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                value += data[entry] * d[np.uint32(indices[entry])]
        else:
            value, cap = d[i - m], np.inf
        for k in range(rank):
            value -= projected[i, k] * low_rank[k]
        new = _best_multiplier(y[i], value, dual.curvature[i], dual.lower[i], dual.upper[i], cap)
        change, y[i] = new - y[i], new
        if change == 0.0:
            continue
        rise += 0.5 * dual.curvature[i] * change**2
        if i < m:
            for entry in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                column = np.uint32(indices[entry])
                d[column] -= change * data[entry] * inverse.diagonal[column]
        else:
            d[i - m] -= change * inverse.diagonal[i - m]
        for k in range(rank):
            low_rank[k] += change * inverse.weights[k] * projected[i, k]
    for k in range(rank):
        factor, weight = inverse.factors[k], low_rank[k]
        for j in range(len(d)):
            d[j] -= weight * factor[j]
    return rise


@routine
def _end_of_piece(dual: _Dual, i: int, y: float, direction: float) -> float:
    """Return where multiplier i, moving from y in this direction, meets zero or its cap."""
    if y * direction < 0.0 and dual.lower[i] < dual.upper[i]:
        return 0.0
    cap = dual.cap if i < len(dual.model.jacobian.indptr) - 1 else np.inf
    return cap if direction > 0.0 else -cap


@routine
def _respond(dual: _Dual, at: _Iterate, change: Array) -> float:
    """Set image = H⁻¹Aᵀ·change, and return the dual's curvature along that change."""
    for j in range(len(at.force)):
        at.force[j] = 0.0
    add_rows_transposed(dual.model.jacobian, change, at.force)
    apply_inverse(dual.inverse, at.force, at.image)
    return max(dot(at.force, at.image), 0.0)


@routine
def _conjugate_step(dual: _Dual, at: _Iterate) -> float:
    """Take a step of CG on the free set; return the dual's rise.

    A step that would leave the set is projected back, and cut until it gains more than stopping
    at the first edge would. That lets many multipliers leave at once.
    """
    y, direction, change, status = at.multipliers, at.direction, at.change, at.status[0]
    share = status["inside"] / status["previous"] if status["previous"] > 0.0 else 0.0
    edge = np.inf
    for i in range(len(y)):
        direction[i] = at.ascent[i] + share * direction[i] if at.ascent[i] != 0.0 else 0.0
        if direction[i] != 0.0:
            edge = min(edge, (_end_of_piece(dual, i, y[i], direction[i]) - y[i]) / direction[i])
    slope, curvature = dot(at.slopes, direction), _respond(dual, at, direction)
    length, status["previous"] = slope / curvature, 0.0
    if not (slope > 0.0 and min(length, edge) < np.inf):
        status["outside"] = np.inf
        return 0.0
    if length < edge:
        status["previous"] = status["inside"]
        for i in range(len(y)):
            y[i] += length * direction[i]
        for j in range(len(at.image)):
            at.unclipped[j] -= length * at.image[j]
        return 0.5 * length * slope
    sure, rise = edge * (slope - 0.5 * edge * curvature), 0.0
    for cuts in range(_CUTS + 1):
        last = cuts == _CUTS or not edge < length < np.inf
        length = edge if last else length
        for i in range(len(y)):
            change[i] = length * direction[i]
            if direction[i] != 0.0:
                room = _end_of_piece(dual, i, y[i], direction[i]) - y[i]
                change[i] = room if room / direction[i] <= length * (1 + _ROUNDING) else change[i]
        rise = dot(at.slopes, change) - 0.5 * _respond(dual, at, change)
        if last or rise > sure:
            break
        length *= _CUT
    for i in range(len(y)):
        if change[i] != 0.0:
            end = _end_of_piece(dual, i, y[i], direction[i])
            y[i] = end if change[i] == end - y[i] else y[i] + change[i]
    for j in range(len(at.image)):
        at.unclipped[j] -= at.image[j]
    return rise


@routine
def _measure_slopes(dual: _Dual, at: _Iterate) -> float:
    """Fill the slopes and their sums in the status; return the largest projected one.

    Leaves the rows' values at the unclipped step in `change`.
    """
    rows, y, values = dual.model.jacobian, at.multipliers, at.change
    m, inside, outside, residual = len(rows.indptr) - 1, 0.0, 0.0, 0.0
    multiply(rows.data, rows.indices, rows.indptr, at.unclipped, values[:m])
    assign(values[m:], at.unclipped)
    for i in range(len(y)):
        lower, upper, value = dual.lower[i], dual.upper[i], values[i]
        slope = value - (
            upper if y[i] > 0.0 else lower if y[i] < 0.0 else min(max(value, lower), upper)
        )
        capped = i < m and abs(y[i]) >= dual.cap
        if capped and slope * y[i] > 0.0:
            slope = 0.0
        scaled = slope / dual.curvature[i] if dual.curvature[i] > 0.0 else 0.0
        if capped or (y[i] == 0.0 and lower < upper):
            outside, at.ascent[i] = outside + slope * scaled, 0.0
        else:
            inside, at.ascent[i] = inside + slope * scaled, scaled + 1e-300
        at.slopes[i], residual = slope, max(residual, abs(slope))
    at.status[0]["inside"], at.status[0]["outside"] = inside, outside
    return residual


@routine
def _measure_gap(dual: _Dual, at: _Iterate, step: Array) -> tuple[float, float, float]:
    """Clip the step to its bounds; return its value, the duality gap and the violation.

    The gap is the complementarity error plus ½‖·‖²_H of what the bounds cut from the step.
    """
    rows, y, values, cut = dual.model.jacobian, at.multipliers, at.change, at.force
    m, gap, violation = len(rows.indptr) - 1, 0.0, 0.0
    for j in range(len(step)):
        step[j] = values[m + j] = min(max(at.unclipped[j], dual.lower[m + j]), dual.upper[m + j])
        cut[j] = step[j] - at.unclipped[j]
    if largest(cut) > 0.0:
        multiply(rows.data, rows.indices, rows.indptr, step, values[:m])
        apply_hessian(dual.model, cut, at.image)
        gap = 0.5 * dot(cut, at.image)
    for i in range(len(y)):
        violation += max(dual.lower[i] - values[i], values[i] - dual.upper[i], 0.0)
        if y[i] != 0.0:
            gap += y[i] * ((dual.upper[i] if y[i] > 0.0 else dual.lower[i]) - values[i])
    apply_hessian(dual.model, step, at.image)
    primal = dot(dual.gradient, step) + 0.5 * dot(step, at.image) + violation
    return primal, gap + violation, violation


@kernel
def _advance(
    dual: _Dual,
    at: _Iterate,
    watch: Watch,
    step: Array,
    tolerance: float,
    most: int,
    accelerated: bool,
) -> tuple[float, float, float, float, int, bool]:
    """Iterate until the watch ends the stretch.

    Returns the value, gap, violation and residual, the iterations, and whether progress has ended.
    """
    status, m, initial = at.status[0], len(dual.model.jacobian.indptr) - 1, 0.0
    for i in range(m):
        initial += max(dual.lower[i], -dual.upper[i], 0.0)
    patience, done = _PATIENCE + _PATIENCE_PER_UNKNOWN * min(len(at.multipliers), 2 * len(step)), 0
    while True:
        if accelerated and status["outside"] < _PROPORTION * status["inside"]:
            rise = _conjugate_step(dual, at)
        else:
            rise, status["previous"] = _sweep(dual, at), 0.0
        done += 1
        residual = _measure_slopes(dual, at)
        primal, gap, violation = _measure_gap(dual, at, step)
        status["gained"] += rise
        status["idle"] += 1
        if abs(gap) < _NARROWER * status["record"] or status["gained"] > _HIGHER * abs(gap):
            status["record"], status["gained"], status["idle"] = (
                min(abs(gap), status["record"]),
                0.0,
                0.0,
            )
        size = largest(at.multipliers[:m])
        final = status["idle"] > patience or not residual > _ROUNDING * largest(step)
        target = tolerance * (initial - primal + gap) + dual.noise
        if (
            final
            or done >= most
            or is_solved(watch, target, gap, violation, size)
            or needs_driver(watch, primal, gap, violation, size)
        ):
            return primal, gap, violation, residual, done, final
