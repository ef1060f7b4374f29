"""IRWA's line search on the smoothed penalty, and its reweighting.

Row i costs √(e² + ε²), or e²/2ε for a bound, where its excess e is how far it lies beyond its
limits after a shift. The shift centres the smoothing on the multipliers, and is renewed whenever
the iterates settle, so the method converges without ε → 0.

The thesis's weight 1/√(e² + ε²) draws every row towards a force of zero. Here each row keeps a
guess of its multiplier, and its spring is the secant to the point where it would have that force.
So a row that stays violated is not held back, and one that is about to bind is felt in advance.
"""

from typing import NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import assign, dot
from subsolvers.splitting.intervals.springs import (
    STIFFEST,
    Data,
    Iterate,
    cap_of,
    clip,
    drop_stray_multipliers,
    is_free,
)

# 1/ε, in units. It starts high, in the hope that the warm active set is right, and softens at once
# if that fails: a stiff search finds only one new active row at a time.
_FIRST_STIFFNESS, _DISAPPOINTED, _EQUATION_BOOST = 1e4, 0.01, 1e4
_QUICK_ROUND, _STIFFEN, _LONGEST_ROUND, _SOFTEN = 2, 10.0, 25, 0.5
_FIRST_LIGHTNESS, _LIGHTEN, _LIGHTEST = 1e-7, 0.01, 1e-30  # the least weight, in units
_SATURATED = 0.9  # a guess from which its row is expected to stay violated
_SHARPNESS, _SHARPEST = (
    1e-5,
    1e-8,
)  # such a row's ε, over its distance and the others' ε
_MAX_TILT = 100.0  # a longer shift, in units of ε, would hold a multiplier at 1 for too long
_FOREWARNING = 0.1  # the weight, in units, that gives the guess of a row that the move would cross
_MARGIN = 0.01  # the share of its distance from ±1 that a guess keeps
# Step lengths: from the first the iterates count as settled, and from the second the springs'
# balance is a better estimate than the search's point.
_SETTLED, _NEARLY_FULL, _LONGEST_STEP = 0.7, 0.9, 2.0
_SEARCH_STEPS, _LEVEL_SLOPE = 40, 1e-4


class Irwa(NamedTuple):
    """The point that the searches lower the smoothed penalty at, with the smoothing."""

    point: Array
    bases: Array  # the rows' values there are bases + gaps, each base within its limits
    gaps: Array
    motion: Array  # of the rows along the search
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
    """Return the excess over the force."""
    return np.sqrt(excess**2 + epsilon**2) if cap_of(data, i) == 1.0 else epsilon


@routine
def _tilt(data: Data, i: int, force: float) -> float:
    """Return the excess, in units of ε, at which row i has this force."""
    return force / np.sqrt(max(1.0 - (force / cap_of(data, i)) ** 2, _MAX_TILT**-2))


@routine
def _centre(data: Data, at: Iterate, own: Irwa) -> None:
    """Choose each ε, and the shift that gives a row its multiplier when it is at its limit."""
    for i in range(len(at.forces)):
        stiffness, guess = at.status[0]["stiffness"], own.guesses[i]
        saturated = abs(guess) >= _SATURATED * cap_of(data, i)
        if data.lower[i] == data.upper[i] and not saturated:
            stiffness = max(min(_EQUATION_BOOST * stiffness, STIFFEST), data.rigidity)
        epsilon = 1.0 / (stiffness * data.units[i])
        distance = _excess(data, i, own.bases[i], own.gaps[i])
        if saturated and distance * guess > 0.0:
            epsilon = clip(_SHARPNESS * abs(distance), _SHARPEST * epsilon, epsilon)
        own.epsilon[i], own.shifts[i] = epsilon, epsilon * _tilt(data, i, at.multipliers[i])


@routine
def _weigh(data: Data, at: Iterate, own: Irwa, settled: bool) -> None:
    """Set the springs: secants, or tangents at the guesses where those are trusted.

    Secants always give a descent direction. Tangents give Newton's step for the guessed active set.
    """
    status = at.status[0]
    for i in range(len(at.forces)):
        if is_free(data, i):
            at.anchors[i] = at.offsets[i] = at.forces[i] = at.weights[i] = 0.0
            continue
        lower, upper, epsilon, guess = data.lower[i], data.upper[i], own.epsilon[i], own.guesses[i]
        base, gap, share = own.bases[i], own.gaps[i], guess / cap_of(data, i)
        excess = _excess(data, i, base, gap + own.shifts[i])
        radius = _radius(data, i, excess, epsilon)
        force, limit, weight = excess / radius, upper if guess > 0.0 else lower, 0.0
        trusted = settled and at.multipliers[i] * guess > 0.0
        if (status["trusting"] > 0.0 if lower == upper else trusted) and abs(share) < _SATURATED:
            base, gap, force = limit, epsilon * _tilt(data, i, guess) - own.shifts[i], guess
            weight = (1.0 - share**2) ** 1.5 / epsilon
        elif excess != 0.0 or lower == upper:
            weight = max(1.0 - share * force, (epsilon / radius) ** 2) / radius
        elif guess != 0.0:
            weight = abs(guess) / (abs(limit - base - gap - own.shifts[i]) + epsilon * abs(guess))
        at.anchors[i], at.offsets[i], at.forces[i] = base, gap, force
        at.weights[i] = max(weight, status["lightness"] * data.units[i])
    status["stale"] = 1.0


@kernel
def begin(data: Data, at: Iterate, own: Irwa) -> None:
    """Start from the step, with its multipliers as the guesses."""
    status = at.status[0]
    status["stiffness"], status["lightness"] = _FIRST_STIFFNESS, _FIRST_LIGHTNESS
    status["round"], status["trusting"] = 0.0, 1.0
    drop_stray_multipliers(data, at)
    assign(own.point, at.step)
    assign(own.guesses, at.multipliers)
    for i in range(len(at.forces)):
        own.bases[i] = clip(at.values[i], data.lower[i], data.upper[i])
        own.gaps[i] = at.values[i] - own.bases[i]
    _centre(data, at, own)
    _weigh(data, at, own, status["trusting"] > 0.0)


@kernel
def aim(at: Iterate, own: Irwa) -> None:
    """Put the direction from the point to the springs' balance in `residual`, and fill `motion`."""
    for j in range(len(own.point)):
        at.residual[j] = (at.step[j] - own.point[j]) + at.move[j]
    for i in range(len(at.forces)):
        if at.weights[i] > 0.0:
            gap = at.offsets[i] + at.push[i] / at.weights[i]
            own.motion[i] = (at.anchors[i] - own.bases[i]) + (gap - own.gaps[i])


@routine
def _place(at: Iterate, own: Irwa, i: int, length: float) -> tuple[float, float]:
    """Return row i along the search as (base, gap), measured from the nearer end."""
    if length < 0.5:
        return own.bases[i], own.gaps[i] + length * own.motion[i]
    gap = at.offsets[i] + at.push[i] / at.weights[i]
    return at.anchors[i], gap + (length - 1.0) * own.motion[i]


@routine
def _slope(
    data: Data, at: Iterate, own: Irwa, curvature: float, length: float
) -> tuple[float, float]:
    """Return two derivatives along the search. At length 1, g + Hd is minus the springs' pull."""
    slope, bend = (length - 1.0) * curvature, curvature
    for i in range(len(at.forces)):
        if at.weights[i] > 0.0:
            base, gap = _place(at, own, i, length)
            excess = _excess(data, i, base, gap + own.shifts[i])
            radius = _radius(data, i, excess, own.epsilon[i])
            slope += own.motion[i] * (excess / radius - at.forces[i] - at.push[i])
            if excess != 0.0:
                bend += (own.motion[i] * own.epsilon[i] / radius) ** 2 / radius
    return slope, bend


@routine
def _search(data: Data, at: Iterate, own: Irwa, curvature: float) -> float:
    """Find a zero of the slope by Newton's method, with every third step a bisection."""
    low, high, length = 0.0, _LONGEST_STEP, 1.0
    first = _slope(data, at, own, curvature, low)[0]
    if not first < 0.0:
        return 0.0
    for count in range(_SEARCH_STEPS):
        slope, bend = _slope(data, at, own, curvature, length)
        if abs(slope) <= -_LEVEL_SLOPE * first:
            break
        low, high = (length, high) if slope < 0.0 else (low, length)
        length -= slope / bend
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
    guess = balanced = at.forces[i] + at.push[i]
    if lower < upper:
        overshoot = _excess(data, i, at.anchors[i], at.offsets[i] + at.push[i] / at.weights[i])
        side = np.sign(excess if excess != 0.0 else old if old != 0.0 else overshoot)
        least = _FOREWARNING * data.units[i] * side * overshoot if excess == 0.0 else 0.0
        guess = side * max(side * guess, least, 0.0)
    if cap == 1.0:
        guess = clip(guess, _MARGIN * (1.0 + old) - 1.0, 1.0 - _MARGIN * (1.0 - old))
    own.guesses[i] = guess
    if lower == upper or (length > _NEARLY_FULL and balanced * excess > 0.0):
        at.multipliers[i] = clip(balanced, -cap, cap)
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
    for i in range(len(at.forces)):
        if at.weights[i] > 0.0:
            _advance_row(data, at, own, i, length)
    # Where not even the secants lead downhill, the point is the minimiser.
    settled = length > _SETTLED or (length == 0.0 and not status["trusting"])
    status["round"] += 1
    status["trusting"] = settled or length > 0.0
    factor = 0.0
    if status["round"] >= _LONGEST_ROUND:
        factor, status["round"] = _SOFTEN, 0.0
    elif settled:
        quick, status["round"] = status["round"] <= _QUICK_ROUND, 0.0
        factor = _STIFFEN if quick else 1.0
        if quick and not status["loose"]:
            status["lightness"] = max(_LIGHTEN * status["lightness"], _LIGHTEST)
    elif status["iterations"] == 0:
        factor = _DISAPPOINTED
    if factor:
        status["stiffness"] = clip(factor * status["stiffness"], 1.0, STIFFEST)
        _centre(data, at, own)
    _weigh(data, at, own, settled)
