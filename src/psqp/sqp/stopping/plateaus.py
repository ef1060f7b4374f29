"""The lines along which a walk can tell a plateau from a minimum.

Far from its data a peak's position has no slope and no curvature, and neither has a variable that
is never used. They differ at a distance, where only the peak changes f. A variable also seems flat
if its size is far too small, as when it starts at 1e-17 in place of zero.
"""

import math
from functools import partial

import numpy as np

from psqp.evaluation import draws
from psqp.sqp.magnitudes import EPSILON
from psqp.sqp.state import State
from psqp.sqp.stopping.newton_model import NewtonModel
from psqp.sqp.stopping.walks import REAL, Walk, along, changes_at
from psqp.sqp.trail import KEPT
from subsolvers.linalg.matrices import Csr, Mask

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
# x creeps if it has grown fourfold while f fell by less than this share of its scale.
_CREEPING = 1e-2
# The valley is curved if the straight way back rises by this many times that fall.
_WALL = 10.0
# Rounding can hide a slope once a variable is this many times its first size.
_FAR_OFF = 1e6
# Terms of this many times the whole fall of f have a rounding error above the default tolerance.
_SWAMPING_TERMS = 1e10
# Noise of this share of the whole fall of f leaves no minimum to be seen.
_SWAMPING_NOISE = 0.1
# A minimum is zero if f is at most this many times the gain of Newton's step.
_NEARLY_ZERO = 10.0
# A minimum is also zero if f is at most this share of the first-order gain, which is always known.
_SHARE_OF_BOUND = 1e-3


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
    flat, faint = _flat_variables(state, model, allowed, REAL * noise)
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
    go = partial(along, state, model, allowed, noise, distances)
    weights = draws.uniform(0.8, 1.0, n)
    downhill = np.where(curvature.slope > 0.0, -weights, weights) * state.sizes * flat
    walks = [go(downhill)]
    if np.count_nonzero(flat) > 1 and not walks[0].is_near:
        walks.append(go((state.point.x - state.evaluator.x0) * flat))
        singles = flat.nonzero()[0][: _MOST_WALKS * (not walks[0].constant)]
        walks += [go(downhill * (np.arange(n) == j)) for j in singles]
    others = (faint & ~flat if np.count_nonzero(flat) <= _MOST_WALKS else faint).nonzero()[0]
    for j in others[:_MOST_WALKS]:
        walks.append(go(state.sizes * (np.arange(n) == j))._replace(plateau=None))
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
    ran_off = state.trail.ran_off(point, _FAR_OFF)
    return [Walk(plateau=ran_off)] if ran_off.any() else []


def may_hide_valley(state: State, model: NewtonModel, among: Mask | bool = True) -> bool:
    """Tell whether a flat, curved way is a reason for suspicion.

    Such ways are common on rows with a multiplier, so there some variable must have run off too.
    """
    if not model.curvature.priced.any():
        return True
    return bool((state.trail.ran_off(state.point) & among).any())


def share_of_each(n: int) -> float:
    """Return the share of the allowed gain that is negligible for one of n variables."""
    return min(1.0, _MANY / n)


def is_zero(state: State, model: NewtonModel) -> bool:
    """Tell whether the minimum is zero, as that of a perfect fit is. Nothing lies below it then."""
    f, errors = state.point.f, state.errors
    gain = max(_NEARLY_ZERO * model.decrease, _SHARE_OF_BOUND * errors.gain)
    return math.copysign(1.0, f) > 0.0 and f <= errors.noise + gain


def _flat_variables(
    state: State, model: NewtonModel, allowed: float, noise: float
) -> tuple[Mask, Mask]:
    """Return the variables that change neither f nor an active row, and the faint ones.

    A variable is faint if it is flat, or would be but for the change that other variables cause in
    its slope. Its own curvature may be as low as the square of that change over the largest one.
    """
    curvature, n, jacobian = model.curvature, state.evaluator.n, state.model.jacobian
    falls, rates = np.abs(curvature.slope) * curvature.lengths, model.rates * curvature.lengths
    m, least = curvature.m, share_of_each(n) * (allowed + noise)
    # A bound holds a variable only if the slope is known to press against it.
    room = np.where(curvature.slope > 0.0, curvature.below[m:], curvature.above[m:])
    inwards = (room > curvature.lengths) & (curvature.slope != 0.0)
    unknown = (falls <= noise) & state.evaluator.free & state.evaluator.uses_differences
    own = rates * (rates / (rates.max() + 1e-300))
    faint = (~curvature.active[m:] | inwards | unknown) & (falls + own <= least)
    if not faint.any() or type(jacobian) is not Csr:
        return np.zeros(n, bool), np.zeros(n, bool)
    rows = curvature.active[:m] / (curvature.reach[:m] + 1e-300)
    shares = jacobian.with_data(np.abs(jacobian.data)).rmatvec(rows) * curvature.lengths
    faint &= n * shares <= _LOOSE
    return faint & (falls + rates <= least), faint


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
    creeps = REAL * errors.noise < fall <= _CREEPING * errors.scale
    moving = np.abs(way) >= state.sizes / 2
    if creeps and (unfinished or may_hide_valley(state, model, moving)):
        # The change is NaN if the straight way back leaves the rows.
        straight = abs(changes_at(state, model, way, -0.5)[0]) <= _WALL * fall + allowed
        if unfinished or not straight:
            return Walk(plateau=moving)
    soft = model.soft_part(way / units, _SOFT * (allowed + REAL * noise)) * units
    long = (np.abs(soft) >= state.sizes / 2).any()
    return along(state, model, allowed, noise, _DISTANCES, soft) if long else Walk()
