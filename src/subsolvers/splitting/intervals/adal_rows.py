"""ADAL's update of the split variables p, the multipliers u and the weights 1/μ_i.

The spring of row i is its term of the augmented Lagrangian, anchored at p_i with the force u_i.

Each row has its own μ_i. Its weight rises while the row stays at a limit and falls while it stays
away, so that once the active rows are known the method converges like Newton's. A row that changes
sides takes shorter strides, and so comes to rest at a moderate weight, as in the thesis's method.
"""

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.splitting.intervals.springs import (
    STIFFEST,
    Data,
    Iterate,
    cap_of,
    clip,
    drop_stray_multipliers,
    is_free,
)

# Weights, in units. The first ones trust the warm multipliers, but not beyond a quick correction.
_EQUATION, _HELD, _RELEASED, _LIGHTEST = 1e8, 1e5, 1e-5, 1e-10
_LEAST_CEILING = 1e4
# A stride is the logarithm of the factor on a weight. Those downwards are longer, because a row
# that is held too hard blocks the step, where one that is held too lightly is soon noticed.
_FIRST_STRIDE, _LONGEST_STRIDE, _LENGTHEN, _SHORTEN, _DOWNWARDS = 2.0, 6.0, 1.5, 0.5, 1.5
_FARTHEST_SECANT = 1e8  # from the weight; beyond this it is rounding error
# With no row changing sides, a gap that shrinks by less than this moves the ceiling tenfold.
_SLOW, _CEILING_STEP = 0.1, 10.0


@kernel
def begin(data: Data, at: Iterate, strides: Array) -> None:
    """Anchor the rows that have multipliers, or are violated, at their limits."""
    status = at.status[0]
    status["stiffness"] = max(_EQUATION, 0.5 * status["stiffness"])
    drop_stray_multipliers(data, at)
    for i in range(len(strides)):
        lower, upper, value, y = data.lower[i], data.upper[i], at.values[i], at.multipliers[i]
        anchor = upper if y > 0.0 else lower if y < 0.0 else clip(value, lower, upper)
        weight = _HELD if y != 0.0 or anchor != value else _RELEASED
        if abs(y) >= cap_of(data, i) and (value - anchor) * y > 0.0:
            anchor, weight = value, _RELEASED
        elif lower == upper:
            weight = max(status["stiffness"], data.rigidity)
        at.anchors[i], at.offsets[i], at.forces[i], strides[i] = anchor, 0.0, y, _FIRST_STRIDE
        at.weights[i] = 0.0 if is_free(data, i) else weight * data.units[i]


@routine
def _side(data: Data, i: int, force: float) -> float:
    """Return 0 for a row inside its limits, ±1 for one held at a limit, and ±2 beyond it."""
    if abs(force) >= cap_of(data, i):
        return 2.0 * np.sign(force)
    if data.lower[i] == data.upper[i]:
        return 1.0
    return np.sign(force)


@kernel
def update(data: Data, at: Iterate, strides: Array) -> None:
    """Take the move, minimise over p by the thesis's (3.2.1), and update u and the weights."""
    status, steady = at.status[0], True
    for j in range(len(at.step)):
        at.step[j] += at.move[j]
    for i in range(len(strides)):
        weight, split, old = at.weights[i], at.anchors[i], at.forces[i]
        if weight == 0.0:
            continue
        lower, upper, cap, force = data.lower[i], data.upper[i], cap_of(data, i), old + at.push[i]
        new = clip(force + weight * (split - upper), 0.0, cap)
        new += clip(force + weight * (split - lower), -cap, 0.0)
        side = _side(data, i, new)
        held = abs(side) == 1.0
        if held:
            at.anchors[i] = upper if new > 0.0 else lower
        else:
            at.anchors[i] += (at.push[i] + (old - new)) / weight
        at.forces[i] = at.multipliers[i] = new
        if side == _side(data, i, old) or (held and old == 0.0 and split == at.anchors[i]):
            strides[i] = min(_LENGTHEN * strides[i], _LONGEST_STRIDE)
        else:
            # Go half way, in logarithms, to the slope that the row has just shown.
            steady, strides[i] = False, _SHORTEN * strides[i]
            secant = (abs(new - old) + 1e-300) / (weight * abs(at.anchors[i] - split) + 1e-300)
            weight *= np.sqrt(clip(secant, 1 / _FARTHEST_SECANT, _FARTHEST_SECANT))
        weight *= np.exp(strides[i] if held else -_DOWNWARDS * strides[i])
        ceiling = max(status["stiffness"], data.rigidity if lower == upper else 0.0)
        weight = clip(weight, _LIGHTEST * data.units[i], ceiling * data.units[i])
        if weight != at.weights[i]:
            at.weights[i], status["stale"] = weight, 1.0
    if steady and status["gap"] > _SLOW * status["earlier_gap"]:
        factor = _CEILING_STEP if status["loose"] else 1 / _CEILING_STEP
        status["stiffness"] = clip(factor * status["stiffness"], _LEAST_CEILING, STIFFEST)
