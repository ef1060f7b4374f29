"""The subproblem with intervals as kernels see it, and how good a point of it is."""

from typing import Any, NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import (
    Model,
    add_rows_transposed,
    apply_hessian,
    apply_rows,
    assign,
    dot,
    largest,
    typical_curvature,
)
from subsolvers.linalg.systems import Factor, factorize

PINNED = 1e30  # A huge weight on the diagonal is harmless, and holds a bound exactly.
_ROUNDING = 4e-16
# Without curvature, the scale of the weights comes from this share of the gradient.
FLAT_SCALE = 1e-3
# A dual residual below this share of the gradient is far under any stopping tolerance.
_NEGLIGIBLE_RESIDUAL = 1e-10
_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 1e-6, 5.0, 1e20
_FIRST_GROWTH = 30.0  # while no earlier shift hints at the size
_LEAST_SHAPE = 1e-6  # of the stiffness, for when rounding spoils the pivot of a linear variable


class Elastic(NamedTuple):
    """min gᵀd + ½dᵀHd + cap·Σ dist(A_i·d, [lower_i, upper_i]), the bounds being hard.

    Vectors of length m + n hold the rows and then the bounds.
    """

    model: Model
    gradient: Array
    lower: Array
    upper: Array
    cap: float
    unit: Array  # the weight at which a row is as stiff as H is
    noise: float
    initial: float  # the value at d = 0


_NOTES = np.dtype(
    [
        ("augmentation", float),  # σ over the unit
        ("last_shift", float),  # what the last indefinite H needed
        ("added_shift", float),  # what has become part of this H
        ("length", float),  # of the last step
        ("steps", int),  # matrices factored, each once however many shifts it took
        ("factorizations", int),  # with those that met the wrong inertia
        ("factored", bool),  # whether the factor is that of `Memory.weights`
    ],
    align=True,
)


class Memory(NamedTuple):
    """What the kernels carry from one call to the next.

    Vectors share a block, because each array that is handed to a kernel costs time, and they are
    kept, because fresh pages are slow.
    """

    weights: Array  # those of the current factor
    notes: Any  # a record of `_NOTES`, which kernels change in place
    scratch: Array  # holds the `Vectors`
    form: Array  # holds the vectors of `Elastic`

    @classmethod
    def of(cls, size: int) -> "Memory":
        notes = np.zeros(1, _NOTES)[0]
        return cls(np.empty(size), notes, np.empty((6, size)), np.empty((4, size)))


class Vectors(NamedTuple):
    """The work space of a Newton step."""

    values: Array  # (Ad, d)
    weights: Array
    target: Array  # for the change in `values`
    dual: Array  # the change in the multipliers
    residual: Array  # of stationarity
    step: Array


@kernel
def vectors_in(scratch: Array, n: int) -> Vectors:
    return Vectors(scratch[0], scratch[1], scratch[2], scratch[3], scratch[4, :n], scratch[5, :n])


class Quality(NamedTuple):
    """A pair's objective, gap and errors. It is accurate enough when `error` is at most 1."""

    primal: float
    gap: float
    violation: float
    gap_error: float
    residual_error: float
    error: float  # the larger of the two
    curvature: float  # dᵀHd
    decrease: float  # from d = 0
    allowance: float  # the part of `gap` that stands for the dual residual


FAILURE = Quality(np.inf, np.inf, np.inf, np.inf, np.inf, np.inf, 0.0, -np.inf, np.inf)

# The arguments of `elastic_form`. Kernels take them, since handing an `Elastic` over costs more.
Data = tuple[Model, Array, Array, tuple[Array, Array, Array, Array], float, float, Array]


@kernel
def elastic_form(
    model: Model,
    gradient: Array,
    offset: Array,
    limits: tuple[Array, Array, Array, Array],
    cap: float,
    noise: float,
    form: Array,
) -> Elastic:
    """Build the `Elastic` in `form`: move the offset into the limits, and scale g by ρ."""
    rows, m, n = model.jacobian, len(offset), len(gradient)
    lower, upper, unit, scaled = form[0], form[1], form[2], form[3, :n]
    row_lower, row_upper, step_lower, step_upper = limits
    stiffness = max(typical_curvature(model), FLAT_SCALE * model.scale * largest(gradient), 1e-100)
    initial = 0.0
    for i in range(m):
        lower[i], upper[i] = row_lower[i] - offset[i], row_upper[i] - offset[i]
        initial += max(lower[i], -upper[i], 0.0)
        square = 0.0
        for entry in range(rows.indptr[i], rows.indptr[i + 1]):
            square += rows.data[entry] ** 2
        unit[i] = stiffness / square if square > 1e-100 else stiffness
    for j in range(n):
        lower[m + j], upper[m + j], unit[m + j] = step_lower[j], step_upper[j], stiffness
        scaled[j] = model.scale * gradient[j]
    return Elastic(model, scaled, lower, upper, cap, unit, noise, initial)


@routine
def stiffening(qp: Elastic, d: Array, y: Array) -> float:
    """Return the factor by which `unit` is too soft for multipliers as large as y."""
    return max(1.0, FLAT_SCALE * largest(y[: len(y) - len(d)]) / qp.unit[-1])


@routine
def stiffen(qp: Elastic, d: Array, y: Array) -> None:
    """Raise the units by a power of 16, so that similar multipliers leave the factor valid."""
    factor = 16.0 ** np.floor(0.25 * np.log2(stiffening(qp, d, y)))
    for i in range(len(y)):
        qp.unit[i] *= factor


@routine
def finish(qp: Elastic, memory: Memory, d: Array) -> None:
    """Put d inside its bounds to the last bit, and remember its size."""
    m = len(qp.lower) - len(d)
    for j in range(len(d)):
        d[j] = min(max(d[j], qp.lower[m + j]), qp.upper[m + j])
    if largest(d) < np.inf:
        memory.notes["length"] = largest(d)


@routine
def shift_shape(qp: Elastic, j: int) -> float:
    """Return entry j of the diagonal matrix of which a multiple is added to H.

    The absolute row sums make H diagonally dominant at a multiple of one, whatever the scale of
    the variables, and leave those that enter linearly alone.
    """
    if not may_be_indefinite(qp.model):
        return qp.unit[-1]
    entries, total = qp.model.entries, 0.0
    for entry in range(entries.indptr[j], entries.indptr[j + 1]):
        total += abs(entries.data[entry])
    return qp.model.scale * total + _LEAST_SHAPE * qp.unit[-1]


@routine
def may_be_indefinite(model: Model) -> bool:
    return model.entries.columns > 0 and len(model.diagonal) > 0 and model.scale > 0.0


@routine
def convexify(qp: Elastic, memory: Memory, multiple: float) -> None:
    """Add a multiple of the shift's shape to H, for the rest of this subproblem."""
    for j in range(len(qp.gradient)):
        qp.model.diagonal[j] += multiple * shift_shape(qp, j) / qp.model.scale
    memory.notes["added_shift"] += multiple


def leads_uphill(quality: Quality, noise: float) -> bool:
    """Tell whether negative curvature along d accounts for over half of the model's decrease."""
    return quality.curvature < min(0.0, -quality.decrease - noise)


@kernel
def bend_up(qp: Elastic, memory: Memory, d: Array, curvature: float) -> None:
    """Shift H so that `curvature` = dᵀHd < 0 changes its sign, and at least double the shift."""
    size = 0.0
    for j in range(len(d)):
        size += shift_shape(qp, j) * d[j] ** 2
    convexify(qp, memory, max(-2 * curvature / size, memory.notes["added_shift"]))
    memory.notes["factored"] = False


@routine
def is_factored(memory: Memory, weights: Array) -> bool:
    same = memory.notes["factored"]
    for i in range(len(weights)):
        same &= weights[i] == memory.weights[i]
    return same


@routine
def raise_shift(qp: Elastic, memory: Memory, weights: Array, extra: float) -> float:
    """Return the multiple to try after `extra` failed, and put its weights in `memory.weights`."""
    notes, least, m = memory.notes, _FIRST_SHIFT, len(weights) - len(qp.gradient)
    if may_be_indefinite(qp.model):
        least = max(least, notes["last_shift"] / _SHIFT_GROWTH, 0.5 * notes["added_shift"])
    growth = _SHIFT_GROWTH if notes["last_shift"] > 0.0 or extra > 0.01 else _FIRST_GROWTH
    extra = max(growth * extra, least)
    for j in range(len(qp.gradient)):
        memory.weights[m + j] = weights[m + j] + extra * shift_shape(qp, j)
    return extra if extra <= _LAST_SHIFT else np.inf


@routine
def accept_shift(qp: Elastic, memory: Memory, weights: Array, extra: float, keep: bool) -> None:
    """Note that `extra` gave a factor. With `keep`, the shift of an indefinite H joins it."""
    memory.notes["factored"] = True
    if extra > 0.0 and may_be_indefinite(qp.model):
        memory.notes["last_shift"] = memory.notes["added_shift"] + extra
        if not keep:
            return
        convexify(qp, memory, extra)
    assign(memory.weights, weights)


@routine
def refactor(qp: Elastic, factor: Factor, memory: Memory, weights: Array, keep: bool) -> float:
    """Factor for `weights`, unless that is done already, with as large a shift as it takes.

    Without `keep`, a shift only damps this factor's steps. Returns the multiple that was needed,
    or infinity if none helped.
    """
    if is_factored(memory, weights):
        return 0.0
    notes, extra = memory.notes, 0.0
    notes["steps"] += 1
    notes["factorizations"] += 1
    notes["factored"] = False
    assign(memory.weights, weights)
    while not factorize(factor, qp.model, memory.weights):
        extra = raise_shift(qp, memory, weights, extra)
        if extra == np.inf:
            return extra
        notes["factorizations"] += 1
    accept_shift(qp, memory, weights, extra, keep)
    return extra


@routine
def linearize(
    qp: Elastic, d: Array, y: Array, values: Array, residual: Array
) -> tuple[float, float]:
    """Set values = (Ad, d) and residual = g + Hd + Aᵀy + z; return dᵀHd and ‖Hd‖∞."""
    apply_rows(qp.model.jacobian, d, values)
    apply_hessian(qp.model, d, residual)
    curvature, size = dot(d, residual), largest(residual)
    for j in range(len(d)):
        residual[j] += qp.gradient[j]
    add_rows_transposed(qp.model.jacobian, y, residual)
    return curvature, size


@routine
def assess(
    qp: Elastic, d: Array, y: Array, values: Array, residual: Array, tolerance: float
) -> Quality:
    """Measure a feasible pair against the relative gap `tolerance`, and `linearize` there.

    The gap is the sum of the complementarity errors, which is free of cancellation, plus a
    first-order allowance for the dual residual, whose true effect is of second order.
    """
    curvature, pull = linearize(qp, d, y, values, residual)
    m, violation, gap, size, allowance = len(y) - len(d), 0.0, 0.0, 0.0, 0.0
    for i in range(len(y)):
        if i < m:
            violation += max(qp.lower[i] - values[i], values[i] - qp.upper[i], 0.0)
        if y[i] != 0.0:
            gap += y[i] * ((qp.upper[i] if y[i] > 0.0 else qp.lower[i]) - values[i])
            size += abs(values[i])
    for j in range(len(d)):
        allowance += abs(residual[j] * d[j])
    primal = dot(qp.gradient, d) + 0.5 * curvature + violation
    gap = max(gap + violation, 0.0)
    noise = qp.noise + _ROUNDING * (size + 10 * largest(d))
    floor = _NEGLIGIBLE_RESIDUAL * largest(qp.gradient) + 100 * _ROUNDING * largest(y)
    gap_error = gap / (tolerance * abs(qp.initial - primal) + noise + 1e-300)
    residual_error = largest(residual) / (0.1 * np.sqrt(tolerance) * pull + floor + 1e-300)
    if not np.isfinite(primal + gap + allowance):
        return FAILURE
    error, decrease = max(gap_error, residual_error), qp.initial - primal
    return Quality(
        primal,
        gap + allowance,
        violation,
        gap_error,
        residual_error,
        error,
        curvature,
        decrease,
        allowance,
    )
