"""The subproblem in the form that kernels take, and the measures of a point's accuracy.

The rows are *elastic*: they may be violated, at the price `cap` for each unit of violation. A row's
*unit* is the weight w at which ½w·(A_i·d)² has the typical curvature of H. The constants of this
package give weights as multiples of that unit.
"""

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

# This weight holds a variable exactly at its bound. On the diagonal, a huge weight is harmless.
PINNED = 1e30
# Newton steps on the active set make accuracy cheap, so they never aim at a looser gap than this.
LOOSEST_GAP = 1e-6
# Where H has next to no curvature, this share of the gradient or the multipliers stands in for it.
FLAT_SCALE = 1e-3
# Units rise only by powers of this number, so that similar multipliers can reuse a factor.
_UNIT_BASE = 16.0

# A row's value has this relative rounding error.
_ROUNDING = 4e-16
# The gap may hold so many rounding errors of d's largest entry.
_STEP_ROUNDINGS = 10
# The dual residual may hold so many rounding errors of the largest multiplier.
_MULTIPLIER_ROUNDINGS = 100
# A dual residual below this share of the gradient is far under any stopping tolerance.
_NEGLIGIBLE_RESIDUAL = 1e-10
# The dual residual may be this share of √tolerance·‖Hd‖, since it enters the gap as its square.
_RESIDUAL_SHARE = 0.1

# These are the rows' lower and upper limits, and then the step's lower and upper bounds.
Limits = tuple[Array, Array, Array, Array]


class Elastic(NamedTuple):
    """min gᵀd + ½dᵀHd + cap·Σ dist(A_i·d, [lower_i, upper_i]) over d within its bounds.

    Vectors of length m + n hold the rows and then the bounds.

    Attributes:
        unit: The weight at which each row has the typical curvature of H.
        noise: The duality gap below which only rounding is left.
        initial: The objective at d = 0.
    """

    model: Model
    gradient: Array
    lower: Array
    upper: Array
    cap: float
    unit: Array
    noise: float
    initial: float


class Vectors(NamedTuple):
    """The work space of a Newton step.

    Attributes:
        values, target: (Ad, d), and the change in these that the step aims at.
        dual: The change in the multipliers.
        residual: The gradient of the Lagrangian.
    """

    values: Array
    weights: Array
    target: Array
    dual: Array
    residual: Array
    step: Array


class Quality(NamedTuple):
    """The objective, the duality gap and the errors of a primal-dual pair.

    Attributes:
        gap_error, residual_error: The gap and the dual residual, each divided by its target.
        error: The larger of those two. The pair is accurate enough when this is at most 1.
        curvature, decrease: dᵀHd, and the fall of the objective from d = 0.
        allowance: The part of `gap` that stands for the dual residual.
    """

    primal: float
    gap: float
    violation: float
    gap_error: float
    residual_error: float
    error: float
    curvature: float
    decrease: float
    allowance: float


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
    typical = max(typical_curvature(model), FLAT_SCALE * model.scale * largest(gradient), 1e-100)
    initial = 0.0
    for i in range(m):
        lower[i], upper[i] = row_lower[i] - offset[i], row_upper[i] - offset[i]
        initial += max(lower[i], -upper[i], 0.0)
        square = 0.0
        for entry in range(rows.indptr[i], rows.indptr[i + 1]):
            square += rows.data[entry] ** 2
        unit[i] = typical / square if square > 1e-100 else typical
    for j in range(n):
        lower[m + j], upper[m + j], unit[m + j] = step_lower[j], step_upper[j], typical
        scaled[j] = model.scale * gradient[j]
    return initial


@routine
def unit_shortfall(qp: Elastic, d: Array, y: Array) -> float:
    """Return the factor by which `unit` is too small for multipliers as large as y."""
    return max(1.0, FLAT_SCALE * largest(y[: len(y) - len(d)]) / qp.unit[-1])


@routine
def raise_units(qp: Elastic, d: Array, y: Array) -> None:
    """Raise the units by their `unit_shortfall`, rounded down to a power of `_UNIT_BASE`."""
    exponent = np.log2(unit_shortfall(qp, d, y)) / np.log2(_UNIT_BASE)
    factor = _UNIT_BASE ** np.floor(exponent)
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
    curvature, hessian_size = linearize(qp, d, y, values, residual)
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
        _RESIDUAL_SHARE * np.sqrt(tolerance) * hessian_size + floor + 1e-300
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
