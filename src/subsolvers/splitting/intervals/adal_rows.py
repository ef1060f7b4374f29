"""ADAL's update of the split variables p, the multipliers u and the weights 1/μ_i.

ADAL (thesis, chapter 3) gives each row a split variable p_i = A_i·d, and minimises

    gᵀd + ½dᵀHd + Σ [dist(p_i, limits_i) + u_i·(A_i·d − p_i) + (A_i·d − p_i)²/(2μ_i)]

over d and p in turn. So the quadratic of row i has the centre p_i, the dual u_i and the weight
1/μ_i.

The thesis has one fixed μ. Here a row's weight rises while the row stays at a limit, and falls
while it stays away, so that once the active rows are known the method converges like Newton's. The
weight of a row that changes sides moves by ever smaller factors, and so settles at a moderate
value.
"""

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.splitting.intervals.state import (
    MOST_WEIGHT,
    Data,
    Iterate,
    cap_of,
    clip,
    drop_stray_multipliers,
    is_free,
)

# An equation's first weight is at least so many units.
_EQUATION = 1e8
# An inequality that has a multiplier or is violated starts with this weight. That trusts the warm
# start, and yet allows a quick correction.
_HELD = 1e5
# A row that is expected to stay away from its limits starts with this weight.
_RELEASED = 1e-5
# No weight falls below so many units.
_LEAST_WEIGHT = 1e-10
# The ceiling on the weights never falls below so many units.
_LEAST_CEILING = 1e4
# Each iteration multiplies or divides a weight by exp(rate), and each rate starts at this value.
_FIRST_RATE = 2.0
# No rate exceeds this value.
_MOST_RATE = 6.0
# A row's rate grows by this factor while the row stays on its side of the limit.
_RATE_RISE = 1.5
# A row's rate shrinks by this factor when the row changes sides.
_RATE_FALL = 0.5
# Weights fall at this multiple of the rate at which they rise. Too large a weight blocks the step,
# whereas too small a weight is soon noticed.
_DOWNWARDS = 1.5
# A secant that differs from the weight by more than this factor is rounding error.
_FARTHEST_SECANT = 1e8
# Convergence is slow if no row changes sides, and yet more than this share of the gap is left.
_SLOW = 0.1
# Slow convergence raises or lowers the ceiling on the weights by this factor.
_CEILING_STEP = 10.0


@kernel
def begin(data: Data, at: Iterate, rates: Array) -> None:
    """Centre the quadratics of the rows that have multipliers, or are violated, on their limits."""
    status = at.status[0]
    status["weight_scale"] = max(_EQUATION, 0.5 * status["weight_scale"])
    drop_stray_multipliers(data, at)
    for i in range(len(rates)):
        lower, upper, value, y = data.lower[i], data.upper[i], at.values[i], at.multipliers[i]
        centre = upper if y > 0.0 else lower if y < 0.0 else clip(value, lower, upper)
        weight = _HELD if y != 0.0 or centre != value else _RELEASED
        if abs(y) >= cap_of(data, i) and (value - centre) * y > 0.0:
            centre, weight = value, _RELEASED
        elif lower == upper:
            weight = max(status["weight_scale"], data.equation_weight)
        at.centres[i], at.offsets[i], at.duals[i], rates[i] = centre, 0.0, y, _FIRST_RATE
        at.weights[i] = 0.0 if is_free(data, i) else weight * data.units[i]


@routine
def _side(data: Data, i: int, dual: float) -> float:
    """Return 0 for a row inside its limits, ±1 for one held at a limit, and ±2 beyond it."""
    if abs(dual) >= cap_of(data, i):
        return 2.0 * np.sign(dual)
    if data.lower[i] == data.upper[i]:
        return 1.0
    return np.sign(dual)


@kernel
def update(data: Data, at: Iterate, rates: Array) -> None:
    """Take the move, minimise over p by the thesis's (3.2.1), and update u and the weights."""
    status, steady = at.status[0], True
    for j in range(len(at.step)):
        at.step[j] += at.move[j]
    for i in range(len(rates)):
        weight, split, old = at.weights[i], at.centres[i], at.duals[i]
        if weight == 0.0:
            continue
        lower, upper, cap = data.lower[i], data.upper[i], cap_of(data, i)
        dual = old + at.dual_move[i]
        new = clip(dual + weight * (split - upper), 0.0, cap)
        new += clip(dual + weight * (split - lower), -cap, 0.0)
        side = _side(data, i, new)
        held = abs(side) == 1.0
        if held:
            at.centres[i] = upper if new > 0.0 else lower
        else:
            at.centres[i] += (at.dual_move[i] + (old - new)) / weight
        at.duals[i] = at.multipliers[i] = new
        if side == _side(data, i, old) or (held and old == 0.0 and split == at.centres[i]):
            rates[i] = min(_RATE_RISE * rates[i], _MOST_RATE)
        else:
            # The new weight is the geometric mean of the old one and the secant |Δu/Δp|.
            steady, rates[i] = False, _RATE_FALL * rates[i]
            secant = (abs(new - old) + 1e-300) / (weight * abs(at.centres[i] - split) + 1e-300)
            weight *= np.sqrt(clip(secant, 1 / _FARTHEST_SECANT, _FARTHEST_SECANT))
        weight *= np.exp(rates[i] if held else -_DOWNWARDS * rates[i])
        ceiling = max(status["weight_scale"], data.equation_weight if lower == upper else 0.0)
        weight = clip(weight, _LEAST_WEIGHT * data.units[i], ceiling * data.units[i])
        if weight != at.weights[i]:
            at.weights[i], status["stale"] = weight, 1.0
    if steady and status["gap"] > _SLOW * status["earlier_gap"]:
        factor = _CEILING_STEP if status["rows_dominate"] else 1 / _CEILING_STEP
        status["weight_scale"] = clip(factor * status["weight_scale"], _LEAST_CEILING, MOST_WEIGHT)
