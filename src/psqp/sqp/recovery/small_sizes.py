"""Points that pass the stopping test only because some variables' sizes are far too small.

Both estimates of the gain let a variable move by a few sizes at most. One that began at 1e-17 in
place of zero may have to move much further. Its true size is the move at which it begins to matter
beside the other variables, in f or in some row.
"""

import numpy as np

from psqp.evaluation import draws
from psqp.evaluation.point import evaluate, far_values
from psqp.sqp.scaling.tiny_starts import steady
from psqp.sqp.state import State
from psqp.sqp.stopping import plateaus
from psqp.sqp.stopping.newton_model import NewtonModel
from psqp.sqp.stopping.walks import far_beyond
from subsolvers.linalg.matrices import Array, Csr

# A variable is small if a move by its size changes the Lagrangian by less than this many times
# the allowed gain.
_NEGLIGIBLE = 1e3
# A slope is no error of the multipliers if it is above this share of its own terms.
_UNBALANCED = 1e-4
# A move matters once it changes some function by this share of what the other variables give it.
_MATTERS = 0.03
# A size is far too small if a move by so many sizes does not matter.
_FAR = 1e3
# A variable without any slope is moved by up to so many sizes.
_FARTHEST = 1e30
# The most moves of a variable to one side. They grow tenfold, or faster if they must.
_MOST_MOVES = 28
# The most variables that are moved.
_MOST_TRIED = 20
# The signs of a move upwards and of one downwards.
_SIDES = np.array([1.0, -1.0])


@np.errstate(all="ignore")
def true_sizes(state: State, model: NewtonModel, allowed: float, tol: float) -> Array | None:
    """Return larger sizes for the small variables, if some can gain more than `allowed` in those.

    A variable is suspected if nothing balances its slope, or if differences may have missed that.
    """
    point, y, sizes, evaluator = state.point, state.multipliers, state.sizes, state.evaluator
    rooms = np.array([evaluator.xu - point.x, point.x - evaluator.xl]) / sizes
    terms, roomy = point.slope_terms(y) * sizes, rooms > _FAR
    least = _NEGLIGIBLE * plateaus.share_of_each(len(sizes)) * allowed
    small = (terms + model.rates * model.curvature.lengths <= least) & roomy.any(axis=0)
    if not small.any() or type(point.jacobian) is not Csr or plateaus.is_zero(state, model):
        return None
    falls = -_SIDES[:, None] * (point.gradient + point.jacobian.rmatvec(y)) * sizes
    suspects = small & roomy & ((falls > _UNBALANCED * terms) | evaluator.uses_differences)
    inwards = _SIDES[rooms.argmax(axis=0)] * sizes * small
    if not suspects.any() or (weights := _weights_of_rows(state, inwards)) is None:
        return None
    shares = (point.magnitudes.rmatvec(weights) + np.abs(point.gradient) * tol / allowed) * sizes
    longest = np.minimum(np.where(shares > 0.0, _MATTERS / shares, _FARTHEST), rooms.max(axis=0))
    suspects &= longest > max(_FAR, far_beyond(len(sizes)))
    suspects &= (shares > 0.0) | evaluator.uses_differences
    # The other small variables may have to move with the suspects, unless nothing depends on them.
    factors, tried = longest * (small & (terms > 0.0)), np.zeros(len(sizes), bool)
    weights, confirmed = np.append(tol / allowed, weights), 0.0
    for j, side in np.argwhere(suspects.T)[:_MOST_TRIED]:
        move = _SIDES[side] * sizes * (np.arange(len(sizes)) == j)
        distance, gain = _reach(state, move, weights, min(longest[j], rooms[side, j]))
        factors[j] = max(factors[j] * tried[j], distance)
        tried[j], confirmed = True, max(confirmed, distance * (gain > allowed))
    return np.asarray(sizes * np.minimum(factors, confirmed)) if confirmed else None


def _weights_of_rows(state: State, move: Array) -> Array | None:
    """Return one over the terms that each row would have without the moved variables, or zero.

    The move shows which of the other variables' slopes hold a moved one as a factor.
    """
    point = state.point
    moved = evaluate(state.evaluator, point.x + move * draws.uniform(0.5, 1.0, len(move)))
    if moved is None or len(moved.entries.data) != len(point.entries.data):
        return None
    entries = point.entries.with_data(np.abs(steady(point.entries.data, moved.entries.data)))
    terms = entries.matvec(state.sizes * (move == 0.0))
    return np.asarray(np.divide(1.0, terms, out=np.zeros(len(terms)), where=terms > 1e-300))


def _reach(state: State, move: Array, weights: Array, most: float) -> tuple[float, float]:
    """Return the longest multiple of a move that hardly matters, and the largest gain on the way.

    The multiple is zero if the move changes nothing, since the variable then has no true size.
    """
    point, evaluator, longest, gain = state.point, state.evaluator, 0.0, 0.0
    for distance in np.geomspace(_FAR, most, int(min(_MOST_MOVES, np.log10(10 * most / _FAR)))):
        f, c = far_values(evaluator, (point.x + distance * move).clip(evaluator.xl, evaluator.xu))
        changes = np.append(f - point.f, c - point.c)
        if not (share := weights @ np.abs(changes)) <= _MATTERS:
            break
        longest = distance * (share > 0.0)
        gain = max(gain, -changes[0] - state.multipliers @ changes[1:])
    return longest, gain
