"""Walks along the directions in which f is flat, which tell a plateau from a minimum.

Far from its data a peak's position has no slope and no curvature, and neither has a variable that
is never used. They differ at a distance, where only the peak changes f. A variable also seems flat
if its size is far too small, as when it starts at 1e-17 in place of zero.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from psqp.evaluation import draws
from psqp.evaluation.point import evaluate, far_values
from psqp.sqp.errors import row_violations
from psqp.sqp.magnitudes import EPSILON
from psqp.sqp.state import State, Step
from psqp.sqp.stopping import measured_step
from psqp.sqp.stopping.newton_model import NewtonModel
from psqp.sqp.trail import KEPT
from subsolvers.linalg.matrices import Array, Csr, Mask

# A variable is flat if a move by its length changes f by less than the allowed gain. Among more
# than so many variables, each gets a smaller share of that.
_MANY = 1e3
# A direction is soft if its curvature gives less than this many times that gain over a length.
_SOFT = 1e3
# An active row does not hold a variable that changes it by less than this share of its terms.
_LOOSE = 1e-4
# Up to so many flat variables are walked one by one, and more of them together.
_MOST_WALKS = 4
# The distances of a walk, in sizes.
_DISTANCES = 0.3, 1, 3, 10, 30, 100, 1e3
# Further distances, which find a variable whose size is far too small.
_FAR_DISTANCES = tuple(np.logspace(6, 30, 7))
# f keeps falling if its fall grows by this factor over ten times the distance.
_STILL_FALLING = 5.0
_MOST_STRIDES = 6
# A side is open if f is flat as far as this.
_OPEN = 100.0
# A walk may violate the scaled rows by this share of its own length.
_STRAYED = 1e-9
# x creeps if it has grown fourfold while f fell by less than this share of its scale.
_CREEPING = 1e-2
# The valley is curved if the straight way back rises by this many times that fall.
_WALL = 10.0
# A change of f by this many times its noise is the least that is surely real.
_LOW = 30.0
# The edge of a flat stretch is traced from this many times the noise of f.
_HIGH = 1e9
# The edge of a flat stretch is traced down to this many times the noise of f.
_MIDDLE = 1e5
_MOST_BISECTIONS = 40
# A variable has run off once it is this many times its size at the start.
_RUN_OFF = 1e6
# Terms of this many times the whole fall of f have a rounding error above the default tolerance.
_SWAMPING_TERMS = 1e10
# Noise of this share of the whole fall of f leaves no minimum to be seen.
_SWAMPING_NOISE = 0.1
# A minimum is zero if f is at most this many times the gain of Newton's step.
_NEARLY_ZERO = 10.0


class Walk(NamedTuple):
    """The outcome: a lower point, or the variables that are on a plateau, or neither.

    Attributes:
        constant: Whether f has never changed.
        aside: A move by which the Lagrangian bends clearly, if that takes very many sizes.
    """

    lower: Step | None = None
    plateau: Mask | None = None
    constant: bool = False
    aside: Array | None = None

    @property
    def is_near(self) -> bool:
        return self.lower is not None and self.lower.length <= _OPEN


def walk(state: State, model: NewtonModel, allowed: float, unfinished: bool) -> Walk:
    """Walk along the valley that x has crept through, and along the flat variables.

    The run is `unfinished` if Newton's step promises a gain that no search could find.
    """
    point, errors = state.point, state.errors
    # The zero of a sum of squares needs no other evidence.
    zero = point.f == 0.0 and is_zero(state, model)
    if zero and not (errors.spread or model.rates.any()):
        return Walk()
    # An f that has underflowed to zero shows nothing of its own rounding.
    noise = errors.noise + zero * EPSILON * errors.spread
    flat, faint = _flat_variables(state, model, allowed, _LOW * noise)
    walks = _along_variables(state, model, allowed, noise, flat, faint) if faint.any() else []
    walks += _ends_by_rounding(state, model)
    walks.append(_along_valley(state, model, allowed, noise, unfinished))
    # A lower point that is very far away is a poor way off a plateau.
    best = max(walks, key=lambda each: (each.is_near, each.plateau is not None, bool(each.lower)))
    asides = [each.aside for each in walks if each.aside is not None]
    return best._replace(aside=np.sum(asides, axis=0)) if asides else best


def _along_variables(
    state: State, model: NewtonModel, allowed: float, noise: float, flat: Mask, faint: Mask
) -> list[Walk]:
    """Walk along the flat variables together and singly, and then along the other faint ones."""
    curvature, n = model.curvature, len(flat)
    # Only a slope, or a difference that may hide one, is a reason to go very far.
    very_far = state.evaluator.uses_differences or curvature.slope[faint].any()
    distances = _DISTANCES + _FAR_DISTANCES * bool(very_far)
    along = partial(_along, state, model, allowed, noise, distances)
    weights = draws.uniform(0.8, 1.0, n)
    downhill = np.where(curvature.slope > 0.0, -weights, weights) * state.sizes * flat
    walks = [along(downhill)]
    if np.count_nonzero(flat) > 1 and not (walks[0].constant or walks[0].is_near):
        walks.append(along((state.point.x - state.evaluator.x0) * flat))
        walks += [along(downhill * (np.arange(n) == j)) for j in flat.nonzero()[0][:_MOST_WALKS]]
    # A size that is far too small leaves a slope that is large beside its rate of change.
    others = (faint & ~flat if np.count_nonzero(flat) <= _MOST_WALKS else faint).nonzero()[0]
    suspicion = np.abs(curvature.slope[others]) / (model.rates[others] + 1e-150)
    for j in others[np.argsort(-suspicion, kind="stable")[:_MOST_WALKS]]:
        walks.append(along(state.sizes * (np.arange(n) == j))._replace(plateau=None))
    # Where no limit holds, a variable that has stopped mattering has been lost on the way. And if
    # none has ever mattered, nothing shows a minimum.
    lost = flat & (state.trail.first.gradient != 0.0) | flat.all()
    free = not (curvature.active.any() or is_zero(state, model) or (flat.all() and curvature.m))
    return walks + [Walk(plateau=lost)] * bool(walks[0].constant and lost.any() and free)


def _ends_by_rounding(state: State, model: NewtonModel) -> list[Walk]:
    """Find a valley that x has followed until the rounding of f's terms hides its slope.

    A convex quadratic that is unbounded along a ray seems to have a minimum there.
    """
    point, walls = state.point, float(model.rates @ model.curvature.lengths)
    hidden = max(walls / _SWAMPING_TERMS, state.errors.noise / _SWAMPING_NOISE)
    if not (point.f < 0.0 and state.trail.first.f - point.f < hidden):
        return []
    ran_off = np.abs(point.centred) > _RUN_OFF * state.trail.first_sizes
    return [Walk(plateau=ran_off)] if ran_off.any() else []


def is_zero(state: State, model: NewtonModel) -> bool:
    """Tell whether the minimum is zero, as that of a perfect fit is. Nothing lies below it then."""
    f = state.point.f
    return math.copysign(1.0, f) > 0.0 and f <= state.errors.noise + _NEARLY_ZERO * model.decrease


def _flat_variables(
    state: State, model: NewtonModel, allowed: float, noise: float
) -> tuple[Mask, Mask]:
    """Return the variables that change neither f nor an active row, and the faint ones.

    A variable is faint if it is flat, or would be but for the change that other variables cause in
    its slope. Its own curvature may be as low as the square of that change over the largest one.
    """
    curvature, n, jacobian = model.curvature, state.evaluator.n, state.model.jacobian
    slopes, rates = np.abs(curvature.slope) * curvature.lengths, model.rates * curvature.lengths
    m, least = curvature.m, min(1.0, _MANY / n) * (allowed + noise)
    # A bound holds a variable only if the slope is known to press against it.
    room = np.where(curvature.slope > 0.0, curvature.below[m:], curvature.above[m:])
    inwards = (room > curvature.lengths) & (curvature.slope != 0.0)
    unknown = (slopes <= noise) & state.evaluator.free & state.evaluator.uses_differences
    own = rates * (rates / (rates.max() + 1e-300))
    faint = (~curvature.active[m:] | inwards | unknown) & (slopes + own <= least)
    if not faint.any() or type(jacobian) is not Csr:
        return np.zeros(n, bool), np.zeros(n, bool)
    rows = curvature.active[:m] / (curvature.reach[:m] + 1e-300)
    shares = jacobian.with_data(np.abs(jacobian.data)).rmatvec(rows) * curvature.lengths
    faint &= n * shares <= _LOOSE
    return faint & (slopes + rates <= least), faint


def _along_valley(
    state: State, model: NewtonModel, allowed: float, noise: float, unfinished: bool
) -> Walk:
    """Judge a long last stretch of the way that has gained almost nothing.

    If it is curved, no straight step can show where it leads, and it may have no end.
    """
    point, marks, errors = state.point, state.trail.marks, state.errors
    if len(marks) < KEPT or not 0.0 <= (fall := marks[0].f - point.f) <= _CREEPING * errors.spread:
        return Walk()
    way, units = point.x - marks[0].x, model.curvature.units
    creeps = _LOW * errors.noise < fall <= _CREEPING * errors.scale
    if creeps and (unfinished or _changes(state, way, -0.5)[0] > _WALL * fall + allowed):
        return Walk(plateau=np.abs(way) >= state.sizes / 2)
    soft = model.soft_part(way / units, _SOFT * (allowed + _LOW * noise)) * units
    long = (np.abs(soft) >= state.sizes / 2).any()
    return _along(state, model, allowed, noise, _DISTANCES, soft) if long else Walk()


def _along(
    state: State,
    model: NewtonModel,
    allowed: float,
    noise: float,
    distances: tuple[float, ...],
    line: Array,
) -> Walk:
    """Go along the line until f changes clearly or a row is violated, and then the other way."""
    if not line.any():
        return Walk()
    highest = max(allowed, _HIGH * noise)
    seen, lagrangians = dict[float, float](), dict[float, float]()

    def rise(distance: float) -> float:
        seen[distance], lagrangians[distance] = _changes(state, line, distance)
        return seen[distance]

    def extent(side: float) -> float:
        """Return the first distance at which f is not flat."""
        clear = (t for t in distances if not -allowed <= rise(side * t) <= highest)
        return next(clear, math.inf)

    ahead = extent(1.0)
    behind = ahead if min(seen.values()) < -allowed else extent(-1.0)
    (near, side), (far, _) = sorted([(ahead, 1.0), (behind, -1.0)])
    edge = far > _OPEN * max(near, 1.0) and rise(side * near) > highest
    fades = edge and _fades(lambda t: rise(side * t), near, noise)
    if lower := [(change, t) for t, change in seen.items() if change < -allowed]:
        first = min(lower)[1]
        if point := evaluate(state.evaluator, _at(state, line, _lengthened(rise, first))):
            return Walk(Step(point, abs(first)))
    if not fades:
        found = _beyond(state, model, line, allowed, noise, lagrangians)
        return found._replace(constant=near == math.inf)
    shares = np.abs(line / state.sizes)
    return Walk(plateau=shares >= _LOOSE * shares.max())


def _lengthened(rise: Callable[[float], float], distance: float) -> float:
    """Go tenfold further while f keeps falling, so that the variable reaches its true size."""
    for _ in range(_MOST_STRIDES):
        if not rise(10 * distance) < _STILL_FALLING * rise(distance):
            break
        distance *= 10
    return distance


def _beyond(
    state: State,
    model: NewtonModel,
    line: Array,
    allowed: float,
    noise: float,
    changes: dict[float, float],
) -> Walk:
    """Judge a line by the `changes` of the Lagrangian that a walk along it has seen.

    The walk may have stridden over a minimum, or f may fall only once the rows are restored.
    """
    clear = {t: change for t, change in changes.items() if _LOW * noise < abs(change) < math.inf}
    if not clear:
        return Walk()
    nearest, given = min(clear, key=abs), model.curvature.slope @ (line / model.curvature.units)
    slope = clear[nearest] / nearest if state.evaluator.uses_differences else float(given)
    if step := measured_step.descend(state, model, line, slope, allowed + _LOW * noise):
        return Walk(step)
    both = max((t for t in clear if -t in clear), default=0.0)
    if not (both and (bend := abs(clear[both] + clear[-both]) / 2) > _LOW * noise):
        return Walk()
    distance = both * math.sqrt(max(allowed, _HIGH * noise) / bend)
    return Walk(aside=distance * line) if distance > _OPEN else Walk()


def _fades(rise: Callable[[float], float], outside: float, noise: float) -> bool:
    """Tell whether f sinks into its noise as a tail does, and not at an edge as max(0, x)² does.

    A tail needs a similar distance for each factor by which it falls. A power is gone a little
    beyond the place where it has fallen to a ten-thousandth.
    """
    floor, start = rise(-_OPEN / 3 * outside), -outside

    def place_of(level: float, outside: float) -> float:
        inside = start
        for _ in range(_MOST_BISECTIONS):
            height = rise(middle := (inside + outside) / 2) - floor
            if level / 3 <= height <= 3 * level:
                return middle
            inside, outside = (inside, middle) if height > level else (middle, outside)
        return math.nan

    high = place_of(_HIGH * noise, outside)
    middle = place_of(_MIDDLE * noise, high) if math.isfinite(high) else high
    return math.isfinite(middle) and rise(middle - 0.3 * (high - middle)) - floor > _LOW * noise


def _at(state: State, line: Array, distance: float) -> Array:
    return np.clip(state.point.x + distance * line, state.evaluator.xl, state.evaluator.xu)


def _changes(state: State, line: Array, distance: float) -> tuple[float, float]:
    """Return the changes of f and of the Lagrangian at this multiple of the line.

    The first is NaN where a row is violated. A violation that is too slight for that is charged at
    its multiplier.
    """
    (f, c), model = far_values(state.evaluator, _at(state, line, distance)), state.model
    strayed = state.scaling.violation(c) - 2 * model.violation - model.noise
    added = row_violations(state.evaluator, c) - row_violations(state.evaluator, state.point.c)
    change = f - state.point.f + float(np.abs(state.multipliers) @ np.fmax(added, 0.0))
    lagrangian = f - state.point.f + float(state.multipliers @ (c - state.point.c))
    return change if strayed <= _STRAYED * model.x_size * abs(distance) else math.nan, lagrangian
