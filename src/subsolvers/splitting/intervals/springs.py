"""The arrays that both methods iterate on. Those of length m + n hold the rows, then the bounds.

An iteration replaces the penalty on row i by a spring, whose force at the row's value t is
forces[i] + weights[i]·(t − anchors[i] − offsets[i]), and minimises the quadratic that results. An
anchor is usually a limit of the row, and is kept apart from the offset since that may be tiny.
"""

from typing import Any, NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.low_rank import Inverse
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import largest

STIFFEST = 1e14  # in units; beyond this H is rounding error beside the springs
# Where H is flat, the scale of the weights comes from this share of the largest force.
_FLAT_SCALE = 1e-3
_LEAST_SIZE = 1e-6  # of the typical curvature, for a variable that enters H nowhere


class Data(NamedTuple):
    """min gᵀd + ½dᵀHd + Σ dist(A_i·d, [lower_i, upper_i]) within the bounds."""

    gradient: Array
    lower: Array
    upper: Array
    units: Array  # the weight at which a row is as stiff as H typically is
    sizes: Array  # the curvature of H along each variable, roughly
    inverse: Inverse  # H⁻¹ if H is `convex`, and else that of diag(sizes)
    convex: bool  # whether H is known to be positive definite
    noise: float  # a duality gap below this counts as closed
    rigidity: float  # the least weight of an equation, in units


STATUS = np.dtype(
    [
        ("iterations", float),  # at this ρ
        ("factorizations", float),  # since the last estimate
        ("stale", float),  # 1 if the weights or the shift have changed since the last factor
        ("stiffness", float),  # in units: the highest weight in ADAL, and 1/ε in IRWA
        ("shift", float),  # the multiple of the sizes that is added to H
        ("last_shift", float),  # that of an earlier subproblem, as a hint
        ("gap", float),  # of the latest pair
        ("earlier_gap", float),  # of the one before
        ("loose", float),  # 1 if that gap is mostly the rows' error, which stiffer springs remove
        ("best_gap", float),  # of the best pair
        ("best_value", float),
        ("best_violation", float),
        ("idle", float),  # iterations since it was found
        ("lightness", float),  # IRWA's least weight, in units
        ("round", float),  # iterations since IRWA last recentred
        ("trusting", float),  # 1 if IRWA's springs hold the equations at their limits
    ]
)


class Iterate(NamedTuple):
    """The springs, the last solution for them, and the feasible pair made from that."""

    anchors: Array
    offsets: Array
    forces: Array
    weights: Array
    move: Array  # from the step to the point where the springs balance
    push: Array  # the change of their forces on the way
    step: Array  # d, inside the bounds
    multipliers: Array  # (η, z)
    values: Array  # (Ad, d)
    curved: Array  # Hd, without the shift
    best_step: Array
    best_multipliers: Array
    residual: Array  # scratch, n entries
    image: Array  # likewise
    status: Any  # one `STATUS`

    @classmethod
    def of(cls, m: int, n: int) -> "Iterate":
        short = "move", "step", "curved", "best_step", "residual", "image"
        arrays = [np.zeros(n if name in short else m + n) for name in cls._fields[:-1]]
        return cls._make([*arrays, np.zeros(1, STATUS)])


@kernel
def set_units(data: Data, at: Iterate) -> None:
    """Turn the rows' squared norms in `units` into weights, and put a floor under `sizes`."""
    sizes, units, m = data.sizes, data.units, len(data.units) - len(data.sizes)
    typical = 0.0
    for j in range(len(sizes)):
        typical += sizes[j] / len(sizes)
    force = max(largest(data.gradient), largest(at.multipliers[:m]))
    typical = max(typical, _FLAT_SCALE * force, 1e-100)
    for i in range(len(units)):
        units[i] = typical / units[i] if i < m and units[i] > 1e-100 else typical
    for j in range(len(sizes)):
        sizes[j] += _LEAST_SIZE * typical
        if not data.convex:
            data.inverse.diagonal[j] = 1.0 / sizes[j]


@routine
def cap_of(data: Data, i: int) -> float:
    """Return the largest force of row i, which a bound does not have."""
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
