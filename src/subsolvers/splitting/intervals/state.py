"""The arrays that IRWA and ADAL iterate on.

An iteration replaces the penalty on row i by a quadratic in the row's value t. The derivative of
that quadratic is an estimate of the row's multiplier:

    duals[i] + weights[i]·(t − centres[i] − offsets[i])

A centre is usually a limit of the row. The offset is stored apart, because adding a tiny offset to
the centre would round it away. Arrays of length m + n hold the rows, and then the bounds.

A row's *unit* is the weight at which its quadratic has the typical curvature of H. The constants of
this package give weights as multiples of that unit.
"""

from typing import Any, NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.low_rank import Inverse
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import largest

# No weight exceeds so many units, because H would be lost in the rounding of the quadratics.
MOST_WEIGHT = 1e14
# The typical curvature counts as at least this share of the largest gradient entry or multiplier,
# so that the units stay positive where H is flat.
_FLAT_SCALE = 1e-3
# Each variable's curvature gains this share of the typical one, since H may have none for it.
_LEAST_SIZE = 1e-6


class Data(NamedTuple):
    """The problem min gᵀd + ½dᵀHd + Σ dist(A_i·d, [lower_i, upper_i]) within the bounds.

    Attributes:
        units: The weight at which each row's quadratic has the typical curvature of H.
        sizes: The rough curvature of H along each variable.
        inverse: H⁻¹ if H is `convex`, and otherwise the inverse of diag(sizes).
        convex: Whether H is known to be positive definite.
        noise: The duality gap below which only rounding is left.
        equation_weight: The least weight of an equation, in units.
    """

    gradient: Array
    lower: Array
    upper: Array
    units: Array
    sizes: Array
    inverse: Inverse
    convex: bool
    noise: float
    equation_weight: float


STATUS = np.dtype(
    [
        # These count the iterations at this ρ, and the factorisations since the last estimate.
        ("iterations", float),
        ("factorizations", float),
        # `stale` is 1 if the weights or the shift have changed since the last factorisation.
        ("stale", float),
        # `weight_scale` is ADAL's largest weight, or IRWA's 1/ε, in units.
        ("weight_scale", float),
        # H gains shift·diag(sizes). An earlier subproblem's shift is kept as a first guess.
        ("shift", float),
        ("last_shift", float),
        # These are the duality gaps of the latest two iterates.
        ("gap", float),
        ("earlier_gap", float),
        # `rows_dominate` is 1 if the gap is mostly the rows' error, which larger weights remove.
        ("rows_dominate", float),
        # These describe the best iterate so far, and `idle` counts the iterations since then.
        ("best_gap", float),
        ("best_value", float),
        ("best_violation", float),
        ("idle", float),
        # `least_weight` is IRWA's floor on the weights, in units.
        ("least_weight", float),
        # `round` counts the iterations since IRWA last recentred its smoothing.
        ("round", float),
        # `trusting` is 1 if IRWA's quadratics hold the equations at their limits.
        ("trusting", float),
    ]
)


class Iterate(NamedTuple):
    """The rows' quadratics, their last minimiser, and the feasible primal-dual pair made from it.

    Attributes:
        centres, offsets, duals, weights: The quadratics, as the module's docstring defines them.
        move: The change from `step` to the minimiser.
        dual_move: The minimiser's multipliers, less `duals`.
        step, multipliers: d, which is inside its bounds, and the multipliers (η, z).
        values, hessian_step: (Ad, d), and Hd without the shift.
        best_step, best_multipliers: The pair with the smallest gap so far.
        residual, image: Work space of n entries each.
        status: An array of one `STATUS`.
    """

    centres: Array
    offsets: Array
    duals: Array
    weights: Array
    move: Array
    dual_move: Array
    step: Array
    multipliers: Array
    values: Array
    hessian_step: Array
    best_step: Array
    best_multipliers: Array
    residual: Array
    image: Array
    status: Any

    @classmethod
    def of(cls, m: int, n: int) -> "Iterate":
        short = "move", "step", "hessian_step", "best_step", "residual", "image"
        arrays = [np.zeros(n if name in short else m + n) for name in cls._fields[:-1]]
        return cls._make([*arrays, np.zeros(1, STATUS)])


@kernel
def set_units(data: Data, at: Iterate) -> None:
    """Turn the rows' squared norms in `units` into weights, and put a floor under `sizes`."""
    sizes, units, m = data.sizes, data.units, len(data.units) - len(data.sizes)
    typical = 0.0
    for j in range(len(sizes)):
        typical += sizes[j] / len(sizes)
    slope = max(largest(data.gradient), largest(at.multipliers[:m]))
    typical = max(typical, _FLAT_SCALE * slope, 1e-100)
    for i in range(len(units)):
        units[i] = typical / units[i] if i < m and units[i] > 1e-100 else typical
    for j in range(len(sizes)):
        sizes[j] += _LEAST_SIZE * typical
        if not data.convex:
            data.inverse.diagonal[j] = 1.0 / sizes[j]


@routine
def cap_of(data: Data, i: int) -> float:
    """Return the largest multiplier that row i may have, which is infinite for a bound."""
    return 1.0 if i < len(data.lower) - len(data.gradient) else np.inf


@routine
def is_free(data: Data, i: int) -> bool:
    return data.lower[i] == -np.inf and data.upper[i] == np.inf


@routine
def clip(value: float, lower: float, upper: float) -> float:
    return min(max(value, lower), upper)


@routine
def model_shift(data: Data, at: Iterate) -> float:
    """Return the shift that is part of H. For a convex H it only damps the factor's steps."""
    return 0.0 if data.convex else at.status[0]["shift"]


@routine
def drop_stray_multipliers(data: Data, at: Iterate) -> None:
    """Drop the first multipliers that point at a limit which is not there."""
    for i in range(len(at.multipliers)):
        if not np.isfinite(data.upper[i] if at.multipliers[i] > 0.0 else data.lower[i]):
            at.multipliers[i] = 0.0
