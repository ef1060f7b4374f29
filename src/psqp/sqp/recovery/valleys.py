"""The variables that a solution leaves undetermined, and a start from which to try them again.

A spare parameter is undetermined, and does no harm. So are the parameters of a curve that has left
its data or rests on one point of them. Only a solve from elsewhere tells these cases apart.
"""

import numpy as np

from psqp.evaluation.point import Point, evaluate, far_values
from psqp.sqp.state import State
from psqp.sqp.stopping import plateaus
from psqp.sqp.stopping.newton_model import NewtonModel
from psqp.sqp.stopping.walks import changes_at
from subsolvers.linalg.matrices import Array, Mask

# A variable may be lost if it changes the Lagrangian by less than this share of the scale of f.
_NEGLIGIBLE = 1e-5
# A lost variable's influence must also have fallen by this factor since the start.
_FADED = 1e3
# A way is one-sided if going back changes the Lagrangian this many times more than going on.
_ONE_SIDED = 100.0
# In keeping the rows, a move of a variable that has run off costs only this share of another's.
_CHEAP = 1e-4
# A direction is flat below this share of the curvature that its variables have one by one.
_FLAT = 1e-8
# A differenced gradient resolves less, so there a direction is flat below this share.
_FLAT_BY_DIFFERENCES = 1e-5
# A direction is also flat if f changes along it by less than this share of its scale over a length.
_SLIGHT = 1e-3
# A valley is sampled this share of the lengths ahead of x.
_AHEAD = 0.3
# A valley is also sampled behind x, at this share of the distance ahead.
_BEHIND = 0.3
# A valley is straight if both samples fit one parabola to this relative error.
_PARABOLIC = 0.02
# A change of f along a valley is real from this many times its noise.
_WALL = 10.0
# A variable takes part in a valley if it has this share of the valley's direction.
_TAKES_PART = 1e-4
# A valley's variables start again at whichever of these shares of x0 gives the lowest f.
_TOWARDS_ZERO = 0.1, 0.01, 0.001


def undetermined(state: State, model: NewtonModel, allowed: float) -> Mask:
    """Return the variables that have been lost on the way, or else those of a flat valley."""
    if plateaus.is_zero(state, model):
        return np.zeros(state.evaluator.n, bool)
    if (lost := _lost(state, model, allowed)).any() or (lost := _gone(state, model, allowed)).any():
        return lost
    return _valley(state, model) if plateaus.may_hide_valley(state, model) else lost


def _lost(state: State, model: NewtonModel, allowed: float) -> Mask:
    """Return the variables that mattered at the start, and now matter only on the way back to it.

    Their influence on the terms of the Lagrangian is compared over the same move at both points.
    """
    curvature, trail, y = model.curvature, state.trail, state.multipliers
    moves = np.minimum(state.sizes, trail.first_sizes)
    bends = model.rates / curvature.lengths * (moves / curvature.units) ** 2
    now = state.point.slope_terms(y) * moves + bends
    lost = (now <= _NEGLIGIBLE * state.errors.scale) & ~curvature.active[curvature.m :]
    if lost.any():
        lost &= trail.first.slope_terms(y) * moves > _FADED * now
    way = (state.point.x - trail.first.x) * lost
    return lost & (lost.any() and _is_one_sided(state, model, way, allowed, np.inf))


def _gone(state: State, model: NewtonModel, allowed: float) -> Mask:
    """Return the variables that have run off, if f stays flat as they go further along the rows."""
    curvature = model.curvature
    far = state.trail.ran_off(state.point) & ~curvature.active[curvature.m :]
    if not far.any():
        return far
    outwards = far * state.point.centred / curvature.units
    model.keep_rows_by(np.where(far, _CHEAP, 1.0))
    line = model.along_rows(outwards)
    far &= line * outwards >= outwards**2 / 2  # The rows hold the others in place.
    way, flat = line * curvature.units, _SLIGHT * state.errors.scale
    return far & (far.any() and _is_one_sided(state, model, way, allowed, flat))


def _is_one_sided(
    state: State, model: NewtonModel, way: Array, allowed: float, most: float
) -> bool:
    """Tell whether the Lagrangian changes by no more than `most` onwards, and far more back."""
    onwards = abs(_rise(state, model, way))
    return onwards <= most and abs(_rise(state, model, -way)) > _ONE_SIDED * onwards + allowed


def _valley(state: State, model: NewtonModel) -> Mask:
    """Return the variables of a flat valley that is no parabola, or that x has run off along.

    Rows with a price bend every valley, so on them only the second counts.
    """
    evaluator, errors, curvature = state.evaluator, state.errors, model.curvature
    moving, curved = np.zeros(evaluator.n, bool), False
    share = _FLAT_BY_DIFFERENCES if evaluator.uses_differences and not state.fits else _FLAT
    for direction in model.flat_directions(_SLIGHT * errors.scale, share):
        move = _AHEAD * direction * curvature.units
        ahead, behind = (_rise(state, model, t * move) for t in (1.0, -_BEHIND))
        if abs(behind - _BEHIND**2 * ahead) + _WALL * errors.noise < _PARABOLIC * behind:
            continue  # The valley is straight, and x is at its lowest point.
        moving |= np.abs(direction) >= _TAKES_PART * curvature.lengths
        curved |= max(abs(ahead), abs(behind)) > _WALL * errors.noise
    curved &= moving.sum() > 1 and not curvature.priced.any()
    return moving & bool(curved or (moving & state.trail.ran_off(state.point)).any())


def _rise(state: State, model: NewtonModel, move: Array) -> float:
    """Return the change of the Lagrangian, which is infinite where the functions are undefined."""
    return float(np.nan_to_num(changes_at(state, model, move, 1.0)[1], nan=np.inf))


def start_off(state: State, valley: Mask) -> Point | None:
    """Return a start outside the valley. Exponents do the least harm near zero.

    A variable that has ended near zero starts near its x0 instead. Each look has a start of its
    own, or a repeated one would only confirm itself.
    """
    evaluator, x0 = state.evaluator, state.evaluator.x0
    drawn = x0 * np.random.default_rng(evaluator.nfev).uniform(0.5, 1.5, len(x0))
    near_zero = np.abs(state.point.x) < _TOWARDS_ZERO[0] * np.abs(x0)
    starts = [np.where(valley, np.fmax(share, near_zero) * drawn, x0) for share in _TOWARDS_ZERO]
    starts = [start.clip(evaluator.xl, evaluator.xu) for start in starts]
    lowest = min(starts, key=lambda x: np.nan_to_num(far_values(evaluator, x)[0], nan=np.inf))
    return evaluate(evaluator, lowest) or evaluate(evaluator, x0)
