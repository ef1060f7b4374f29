"""The subproblem with intervals as kernels see it, and how good a point of it is."""

from typing import NamedTuple

import numpy as np

from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import (
    Model,
    add_rows_transposed,
    apply_hessian,
    apply_rows,
    dot,
    largest,
    typical_curvature,
)

PINNED = 1e30  # A huge weight on the diagonal is harmless, and holds a bound exactly.
# Newton steps on the active set make accuracy cheap, so they never aim at a looser gap than this.
LOOSEST_GAP = 1e-6
# Where H has next to no curvature, this share of the gradient or the multipliers stands in for it.
FLAT_SCALE = 1e-3
_STIFFENING_BASE = 16.0  # Units rise by its powers, so that similar multipliers keep the factor.

# The terms of the targets in `assess`.
_ROUNDING = 4e-16  # the relative error of a row's value
_STEP_ROUNDINGS = 10  # such errors of d's largest entry, which the gap is allowed
_MULTIPLIER_ROUNDINGS = 100  # such errors of the largest multiplier, which the residual is allowed
_NEGLIGIBLE_RESIDUAL = 1e-10  # This share of the gradient is far under any stopping tolerance.
_RESIDUAL_SHARE = 0.1  # of √tolerance·‖Hd‖, since the residual enters the gap as its square

Limits = tuple[Array, Array, Array, Array]  # lower and upper, of the rows and then of the step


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


class Vectors(NamedTuple):
    """The work space of a Newton step."""

    values: Array  # (Ad, d)
    weights: Array
    target: Array  # for the change in `values`
    dual: Array  # the change in the multipliers
    residual: Array  # of stationarity
    step: Array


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


@routine
def elastic_form(model: Model, cap: float, noise: float, initial: float, form: Array) -> Elastic:
    gradient = form[3, : model.jacobian.columns]
    return Elastic(model, gradient, form[0], form[1], cap, form[2], noise, initial)


@routine
def fill_form(model: Model, gradient: Array, offset: Array, limits: Limits, form: Array) -> float:
    """Move the offset into the limits, scale g by ρ and set the units. Return J(0)."""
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
    return initial


@routine
def stiffening(qp: Elastic, d: Array, y: Array) -> float:
    """Return the factor by which `unit` is too soft for multipliers as large as y."""
    return max(1.0, FLAT_SCALE * largest(y[: len(y) - len(d)]) / qp.unit[-1])


@routine
def stiffen(qp: Elastic, d: Array, y: Array) -> None:
    """Raise the units by the `stiffening`, rounded down to a power of `_STIFFENING_BASE`."""
    exponent = np.log2(stiffening(qp, d, y)) / np.log2(_STIFFENING_BASE)
    factor = _STIFFENING_BASE ** np.floor(exponent)
    for i in range(len(y)):
        qp.unit[i] *= factor


@routine
def clip(qp: Elastic, d: Array) -> None:
    """Put d inside its bounds to the last bit."""
    m = len(qp.lower) - len(d)
    for j in range(len(d)):
        d[j] = min(max(d[j], qp.lower[m + j]), qp.upper[m + j])


@routine
def leads_uphill(quality: Quality, noise: float) -> bool:
    """Tell whether negative curvature along d accounts for over half of the model's decrease."""
    return quality.curvature < min(0.0, -quality.decrease - noise)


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
    curvature, force = linearize(qp, d, y, values, residual)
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
    noise = qp.noise + _ROUNDING * (size + _STEP_ROUNDINGS * largest(d))
    floor = _NEGLIGIBLE_RESIDUAL * largest(
        qp.gradient
    ) + _MULTIPLIER_ROUNDINGS * _ROUNDING * largest(y)
    gap_error = gap / (tolerance * abs(qp.initial - primal) + noise + 1e-300)
    residual_error = largest(residual) / (
        _RESIDUAL_SHARE * np.sqrt(tolerance) * force + floor + 1e-300
    )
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
