"""Turns an iterate of IRWA or ADAL into a feasible primal-dual pair, and measures its gap.

With r = g + Hd + Aᵀη + z, the duality gap is

    Σ [dist(A_i·d, limits_i) + η_i·(limit_i − A_i·d)] + ½rᵀH⁻¹r

where limit_i is the limit that η_i points at. For a quasi-Newton Hessian this is a true bound. Any
other Hessian may be indefinite, so a diagonal matrix replaces H⁻¹, and |rᵀd| is added for the flat
directions that the diagonal overlooks. The gap is then only a local estimate.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.compiled import kernel
from subsolvers.linalg.low_rank import apply_inverse
from subsolvers.linalg.packed import assign, dot, largest
from subsolvers.splitting.intervals.state import Data, Iterate, clip, model_shift

# A row's value has this relative rounding error.
_ROUNDING = 4e-16
# An iteration makes progress if its gap is below this share of the best gap so far.
_PROGRESS = 0.9
# The solve gives up after so many iterations without progress.
_PATIENCE = 100
# The solve gives up after so many iterations at one ρ.
_MAX_ITERATIONS = 1000


class Quality(NamedTuple):
    """The values of a primal-dual pair.

    Attributes:
        decrease: The fall of the objective from d = 0.
        needed_shift: The shift of H without which the step would lead uphill, or 0.
        final: Whether further iterations cannot improve the pair.
    """

    value: float
    gap: float
    violation: float
    decrease: float
    largest_multiplier: float
    needed_shift: float
    final: bool


@kernel
def move_inside(data: Data, at: Iterate) -> None:
    """Clip the step to its bounds, put it on those with a multiplier, and set residual = g."""
    m = len(at.values) - len(at.step)
    for j in range(len(at.step)):
        lower, upper, z = data.lower[m + j], data.upper[m + j], at.multipliers[m + j]
        at.step[j] = upper if z > 0.0 else lower if z < 0.0 else clip(at.step[j], lower, upper)
        at.residual[j] = data.gradient[j]


@kernel
def assess(data: Data, at: Iterate) -> Quality:
    """Measure the pair, given g + Aᵀη + z in `residual`. If progress has ended, return the best."""
    m, y, step, residual = len(at.values) - len(at.step), at.multipliers, at.step, at.residual
    status, shift = at.status[0], model_shift(data, at)
    initial = violation = slack = size = curvature = length = 0.0
    for i in range(m):
        initial += max(data.lower[i], -data.upper[i], 0.0)
        violation += max(data.lower[i] - at.values[i], at.values[i] - data.upper[i], 0.0)
        if y[i] != 0.0:
            slack += y[i] * ((data.upper[i] if y[i] > 0.0 else data.lower[i]) - at.values[i])
            size += abs(at.values[i])
    for j in range(len(step)):
        hessian_step = at.hessian_step[j] + shift * data.sizes[j] * step[j]
        curvature += hessian_step * step[j]
        length += data.sizes[j] * step[j] ** 2
        slope = residual[j] + hessian_step - y[m + j]
        # Where the slope points out of an active bound, it becomes that bound's multiplier.
        held = step[j] == (data.lower[m + j] if slope > 0.0 else data.upper[m + j])
        y[m + j], residual[j] = (-slope, 0.0) if held else (0.0, slope)
    apply_inverse(data.inverse, residual, at.image)
    dual_error = 0.5 * abs(dot(residual, at.image))
    if not data.convex:
        dual_error += abs(dot(residual, step))
    value = dot(data.gradient, step) + 0.5 * curvature + violation
    gap, needed = max(slack + violation, 0.0) + dual_error, 0.0
    noise = data.noise + _ROUNDING * (size + 10 * largest(step))
    # With negative curvature along d, a minimiser of the model need not be downhill.
    near = gap < 0.5 * abs(initial - value)
    if not data.convex and near and curvature < min(0.0, value - initial - noise):
        gap, needed = np.inf, shift - 2 * curvature / length

    status["earlier_gap"], status["gap"] = status["gap"], gap
    status["rows_dominate"] = slack + violation > dual_error
    status["iterations"] += 1
    status["idle"] += 1
    if gap < _PROGRESS * status["best_gap"]:
        status["best_gap"], status["best_value"], status["best_violation"] = gap, value, violation
        status["idle"] = 0.0
        assign(at.best_step, step)
        assign(at.best_multipliers, y)
    spent = status["idle"] > _PATIENCE or status["iterations"] > _MAX_ITERATIONS
    final = spent or not abs(value) < np.inf
    if final and status["best_gap"] < np.inf:
        gap, value, violation = status["best_gap"], status["best_value"], status["best_violation"]
        assign(step, at.best_step)
        assign(y, at.best_multipliers)
    final = final or gap <= noise
    return Quality(value, gap, violation, initial - value, largest(y[:m]), needed, final)
