"""IRWA's line search on the smoothed penalty, and its reweighting.

IRWA (thesis, chapter 2) smooths the penalty, and minimises

    gᵀd + ½dᵀHd + Σ √(e_i² + ε_i²)

Here the excess e_i is how far the row's value, plus a shift, lies beyond its limits. A bound costs
e²/2ε instead. The shift centres the smoothing on the multipliers, and is renewed whenever the
iterates settle, so the method converges without ε → 0.

The thesis's weight 1/√(e² + ε²) is the slope of the secant from the row's present multiplier to a
multiplier of zero. Here each row keeps a guess of its multiplier, and the secant goes to that
guess. A row that will stay violated then gets a small weight, and does not shorten the step. A row
that is about to become active gets a weight before it is violated.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import assign, dot
from subsolvers.splitting.intervals.state import (
    MOST_WEIGHT,
    Data,
    Iterate,
    cap_of,
    clip,
    drop_stray_multipliers,
    is_free,
)

# 1/ε starts at so many units, which is high in the hope that the warm active set is right.
_FIRST_SCALE = 1e4
# 1/ε is multiplied by this if the first step is short, because with a small ε each search finds
# only one new active row.
_FIRST_FALL = 0.01
# An equation's 1/ε is this many times that of an inequality.
_EQUATION_BOOST = 1e4
# A round lasts until the iterates settle, and is quick if it takes at most so many iterations.
_QUICK_ROUND = 2
# 1/ε is multiplied by this after a quick round.
_SCALE_RISE = 10.0
# A round is cut off after so many iterations.
_LONGEST_ROUND = 25
# 1/ε is multiplied by this after a round that was cut off.
_SCALE_FALL = 0.5
# The floor on the weights starts at so many units.
_FIRST_FLOOR = 1e-7
# The floor on the weights is multiplied by this after a quick round whose gap is mostly the dual
# residual.
_FLOOR_FALL = 0.01
# The floor on the weights never falls below so many units.
_LEAST_WEIGHT = 1e-30
# A row is expected to stay violated if its guessed multiplier is at least this large.
_SATURATED = 0.9
# A row that is expected to stay violated gets this share of its violation as its ε.
_VIOLATED_EPSILON = 1e-5
# The ε of a violated row is at least this share of the usual ε.
_LEAST_EPSILON = 1e-8
# A shift is at most this many times ε, since a longer one would hold a multiplier at 1 for too
# long.
_MAX_SHIFT = 100.0
# If the full move would violate an inactive row, the row's guessed multiplier is at least that
# violation times so many units.
_CROSSING_WEIGHT = 0.1
# A guessed multiplier keeps at least this share of its last distance from ±1.
_MARGIN = 0.01
# The iterates have settled if the line search finds a length above this.
_SETTLED = 0.7
# Above this length, the minimiser of the quadratics is a better estimate than the search's point.
_NEARLY_FULL = 0.9
# The line search goes no further than this multiple of the move.
_LONGEST_STEP = 2.0
# The line search makes at most so many trials.
_SEARCH_STEPS = 40
# The line search ends once the slope has fallen to this share of its first value.
_LEVEL_SLOPE = 1e-4


class Irwa(NamedTuple):
    """The point that the line searches move, and the smoothing of the penalty.

    Attributes:
        bases, gaps: The rows' values at the point are bases + gaps. Each base is within its limits.
        motion: The change of the rows' values over a step of length 1.
        epsilon, shifts, guesses: Each row's ε, its shift, and the guess of its multiplier.
    """

    point: Array
    bases: Array
    gaps: Array
    motion: Array
    epsilon: Array
    shifts: Array
    guesses: Array

    @classmethod
    def of(cls, m: int, n: int) -> "Irwa":
        return cls(np.zeros(n), *np.zeros((6, m + n)))


@routine
def _excess(data: Data, i: int, base: float, gap: float) -> float:
    """Return how far base + gap lies beyond the limits of row i, with its sign."""
    return max(base - data.upper[i] + gap, 0.0) + min(base - data.lower[i] + gap, 0.0)


@routine
def _radius(data: Data, i: int, excess: float, epsilon: float) -> float:
    """Return the excess divided by its multiplier: √(e² + ε²) for a row, and ε for a bound."""
    return np.sqrt(excess**2 + epsilon**2) if cap_of(data, i) == 1.0 else epsilon


@routine
def _excess_at(data: Data, i: int, dual: float) -> float:
    """Return the excess, as a multiple of ε, at which row i has this multiplier."""
    return dual / np.sqrt(max(1.0 - (dual / cap_of(data, i)) ** 2, _MAX_SHIFT**-2))


@routine
def _recentre(data: Data, at: Iterate, own: Irwa) -> None:
    """Choose each ε, and the shift that gives a row its multiplier when it is at its limit."""
    for i in range(len(at.duals)):
        weight_scale, guess = at.status[0]["weight_scale"], own.guesses[i]
        saturated = abs(guess) >= _SATURATED * cap_of(data, i)
        if data.lower[i] == data.upper[i] and not saturated:
            weight_scale = max(
                min(_EQUATION_BOOST * weight_scale, MOST_WEIGHT), data.equation_weight
            )
        epsilon = 1.0 / (weight_scale * data.units[i])
        distance = _excess(data, i, own.bases[i], own.gaps[i])
        if saturated and distance * guess > 0.0:
            epsilon = clip(_VIOLATED_EPSILON * abs(distance), _LEAST_EPSILON * epsilon, epsilon)
        own.epsilon[i], own.shifts[i] = epsilon, epsilon * _excess_at(data, i, at.multipliers[i])


@routine
def _weigh(data: Data, at: Iterate, own: Irwa, settled: bool) -> None:
    """Set the quadratics from secants of the penalty's derivative, or tangents at trusted guesses.

    Secants always give a descent direction. Tangents give Newton's step for the guessed active set.
    """
    status = at.status[0]
    for i in range(len(at.duals)):
        if is_free(data, i):
            at.centres[i] = at.offsets[i] = at.duals[i] = at.weights[i] = 0.0
            continue
        lower, upper, epsilon, guess = data.lower[i], data.upper[i], own.epsilon[i], own.guesses[i]
        base, gap, share = own.bases[i], own.gaps[i], guess / cap_of(data, i)
        excess = _excess(data, i, base, gap + own.shifts[i])
        radius = _radius(data, i, excess, epsilon)
        dual, limit, weight = excess / radius, upper if guess > 0.0 else lower, 0.0
        trusted = settled and at.multipliers[i] * guess > 0.0
        if (status["trusting"] > 0.0 if lower == upper else trusted) and abs(share) < _SATURATED:
            base, gap, dual = limit, epsilon * _excess_at(data, i, guess) - own.shifts[i], guess
            weight = (1.0 - share**2) ** 1.5 / epsilon
        elif excess != 0.0 or lower == upper:
            weight = max(1.0 - share * dual, (epsilon / radius) ** 2) / radius
        elif guess != 0.0:
            weight = abs(guess) / (abs(limit - base - gap - own.shifts[i]) + epsilon * abs(guess))
        at.centres[i], at.offsets[i], at.duals[i] = base, gap, dual
        at.weights[i] = max(weight, status["least_weight"] * data.units[i])
    status["stale"] = 1.0


@kernel
def begin(data: Data, at: Iterate, own: Irwa) -> None:
    """Start from the step, with its multipliers as the guesses."""
    status = at.status[0]
    status["weight_scale"], status["least_weight"] = _FIRST_SCALE, _FIRST_FLOOR
    status["round"], status["trusting"] = 0.0, 1.0
    drop_stray_multipliers(data, at)
    assign(own.point, at.step)
    assign(own.guesses, at.multipliers)
    for i in range(len(at.duals)):
        own.bases[i] = clip(at.values[i], data.lower[i], data.upper[i])
        own.gaps[i] = at.values[i] - own.bases[i]
    _recentre(data, at, own)
    _weigh(data, at, own, status["trusting"] > 0.0)


@kernel
def aim(at: Iterate, own: Irwa) -> None:
    """Put the direction to the quadratics' minimiser in `residual`, and fill `motion`."""
    for j in range(len(own.point)):
        at.residual[j] = (at.step[j] - own.point[j]) + at.move[j]
    for i in range(len(at.duals)):
        if at.weights[i] > 0.0:
            gap = at.offsets[i] + at.dual_move[i] / at.weights[i]
            own.motion[i] = (at.centres[i] - own.bases[i]) + (gap - own.gaps[i])


@routine
def _place(at: Iterate, own: Irwa, i: int, length: float) -> tuple[float, float]:
    """Return row i along the search as (base, gap), measured from the nearer end."""
    if length < 0.5:
        return own.bases[i], own.gaps[i] + length * own.motion[i]
    gap = at.offsets[i] + at.dual_move[i] / at.weights[i]
    return at.centres[i], gap + (length - 1.0) * own.motion[i]


@routine
def _slope(
    data: Data, at: Iterate, own: Irwa, curvature: float, length: float
) -> tuple[float, float]:
    """Return the first and second derivatives of the smoothed objective along the search.

    The slope needs no product with H, because g + Hd = −Aᵀ(duals + dual_move) at length 1.
    """
    slope, second = (length - 1.0) * curvature, curvature
    for i in range(len(at.duals)):
        if at.weights[i] > 0.0:
            base, gap = _place(at, own, i, length)
            excess = _excess(data, i, base, gap + own.shifts[i])
            radius = _radius(data, i, excess, own.epsilon[i])
            slope += own.motion[i] * (excess / radius - at.duals[i] - at.dual_move[i])
            if excess != 0.0:
                second += (own.motion[i] * own.epsilon[i] / radius) ** 2 / radius
    return slope, second


@routine
def _search(data: Data, at: Iterate, own: Irwa, curvature: float) -> float:
    """Find a zero of the slope by Newton's method, with every third step a bisection."""
    low, high, length = 0.0, _LONGEST_STEP, 1.0
    first = _slope(data, at, own, curvature, low)[0]
    if not first < 0.0:
        return 0.0
    for count in range(_SEARCH_STEPS):
        slope, second = _slope(data, at, own, curvature, length)
        if abs(slope) <= -_LEVEL_SLOPE * first:
            break
        low, high = (length, high) if slope < 0.0 else (low, length)
        length -= slope / second
        if count % 3 == 2 or not low < length < high:
            length = 0.5 * (low + high) if low > 0.0 else 0.1 * high
    return length


@routine
def _advance_row(data: Data, at: Iterate, own: Irwa, i: int, length: float) -> None:
    """Move row i along the search, and renew its guess and its multiplier."""
    lower, upper, cap, old = data.lower[i], data.upper[i], cap_of(data, i), own.guesses[i]
    base, gap = _place(at, own, i, length)
    own.bases[i] = clip(base + gap + own.shifts[i], lower, upper)
    own.gaps[i] = (base - own.bases[i]) + gap
    excess = _excess(data, i, own.bases[i], own.gaps[i] + own.shifts[i])
    guess = solved = at.duals[i] + at.dual_move[i]
    if lower < upper:
        overshoot = _excess(data, i, at.centres[i], at.offsets[i] + at.dual_move[i] / at.weights[i])
        side = np.sign(excess if excess != 0.0 else old if old != 0.0 else overshoot)
        least = _CROSSING_WEIGHT * data.units[i] * side * overshoot if excess == 0.0 else 0.0
        guess = side * max(side * guess, least, 0.0)
    if cap == 1.0:
        guess = clip(guess, _MARGIN * (1.0 + old) - 1.0, 1.0 - _MARGIN * (1.0 - old))
    own.guesses[i] = guess
    if lower == upper or (length > _NEARLY_FULL and solved * excess > 0.0):
        at.multipliers[i] = clip(solved, -cap, cap)
    else:
        at.multipliers[i] = excess / _radius(data, i, excess, own.epsilon[i])


@kernel
def update(data: Data, at: Iterate, own: Irwa) -> None:
    """Search along `residual`, whose product with H is `image`; then recentre, and reweigh."""
    status = at.status[0]
    length = _search(data, at, own, dot(at.residual, at.image))
    for j in range(len(at.step)):
        own.point[j] += length * at.residual[j]
        at.step[j] = at.step[j] + at.move[j] if length > _NEARLY_FULL else own.point[j]
    for i in range(len(at.duals)):
        if at.weights[i] > 0.0:
            _advance_row(data, at, own, i, length)
    # Where not even the secants lead downhill, the point is the minimiser.
    settled = length > _SETTLED or (length == 0.0 and not status["trusting"])
    status["round"] += 1
    status["trusting"] = settled or length > 0.0
    factor = 0.0
    if status["round"] >= _LONGEST_ROUND:
        factor, status["round"] = _SCALE_FALL, 0.0
    elif settled:
        quick, status["round"] = status["round"] <= _QUICK_ROUND, 0.0
        factor = _SCALE_RISE if quick else 1.0
        if quick and not status["rows_dominate"]:
            status["least_weight"] = max(_FLOOR_FALL * status["least_weight"], _LEAST_WEIGHT)
    elif status["iterations"] == 0:
        factor = _FIRST_FALL
    if factor:
        status["weight_scale"] = clip(factor * status["weight_scale"], 1.0, MOST_WEIGHT)
        _recentre(data, at, own)
    _weigh(data, at, own, settled)
