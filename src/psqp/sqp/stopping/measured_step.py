"""The searches along the steps that a measurement proposes, which keep to the active rows."""

import math

import numpy as np

from psqp.evaluation.point import evaluate, far_values
from psqp.sqp.state import State, Step
from psqp.sqp.stopping.newton_model import NewtonModel
from subsolvers.linalg.matrices import Array

# The factor on a rejected length.
_CUT = 0.2
# The tries at each length, of which the later ones take x back onto curved rows.
_CORRECTIONS = 5
# A step whose gain is already allowed is cut until it promises this share of that gain.
_SHORTEST = 0.05
# The step is doubled while f falls by this many times the model's decrease.
_OUTDONE = 1.1
# The step is doubled up to this length.
_LONGEST = 1e6
# `descend` tries the points at which the slope promises these multiples of twice the allowed gain.
_PROMISES = np.logspace(0, 6, 7)
# A slope is not followed if the allowed gain would take more than this multiple of its line.
_FARTHEST = 1e30
# A variable is tried at zero once it is below this share of its way from the start.
_VANISHED = 1e-7


def search(state: State, model: NewtonModel, least: float, allowed: float) -> Step | None:
    """Return a point along Newton's step at which f has fallen by half of `least`, if there is one.

    A step that promises less than the `allowed` gain is cut only a few times.
    """
    curvature, step = model.curvature, model.step
    change = np.concatenate((state.model.jacobian.matvec(step), step))
    room = np.where(change > 0, curvature.above, curvature.below)
    blocking = ~curvature.active & (np.abs(change) > 0.0)
    longest = float((room[blocking] / np.abs(change[blocking])).min(initial=_LONGEST))

    def trial(length: float, wanted: float) -> tuple[float, Array]:
        return trial_at(state, model, length * step, length * model.decrease, wanted)

    gain, x = trial(length := min(1.0, longest), least / 2)
    while not gain > least / 2:
        length *= _CUT
        if not 2 * length * model.decrease > min(allowed, max(least, _SHORTEST * model.decrease)):
            return None
        gain, x = trial(length, least / 2)
    while length >= 1.0 and gain > _OUTDONE * model.decrease and 2 * length <= longest:
        further = trial(2 * length, gain)
        if not further[0] > gain:
            break
        length, (gain, x) = 2 * length, further
    point = evaluate(state.evaluator, _with_zeros(state, x)) or evaluate(state.evaluator, x)
    return Step(point, length) if point else None


def descend(
    state: State, model: NewtonModel, line: Array, slope: float, allowed: float
) -> Step | None:
    """Follow a line on which the Lagrangian has this slope, however far that is beside the sizes.

    The first trial is where the slope promises twice the `allowed` gain. A parabola has fallen by
    that gain there if it does so anywhere.
    """
    if not abs(slope) * _FARTHEST > allowed:
        return None
    gain, x, length, move = allowed, state.point.x, 0.0, line / model.curvature.units
    for promised in 2 * allowed * _PROMISES:
        further = trial_at(state, model, -promised / slope * move, promised, gain)
        if not further[0] > gain:
            break
        (gain, x), length = further, promised / abs(slope)
    return Step(point, length) if length and (point := evaluate(state.evaluator, x)) else None


def trial_at(
    state: State, model: NewtonModel, move: Array, promised: float, wanted: float
) -> tuple[float, Array]:
    """Return the fall of f less the price of leaving the rows, and the point."""
    evaluator, point, curvature = state.evaluator, state.point, model.curvature
    held = model.held[: curvature.m]
    for _ in range(_CORRECTIONS):
        x = np.clip(point.x + move * curvature.units, evaluator.xl, evaluator.xu)
        f, c = far_values(evaluator, x)
        drift = np.abs(curvature.y * (c - point.c)) @ held
        strayed = max(state.scaling.violation(c) - state.model.violation, 0.0)
        price = strayed * state.unscale / state.penalty.rho
        # Far from the rows, f may fall faster than any price rises.
        gain = point.f - f - drift - price if price <= promised else math.nan
        lagrangian = point.f - f - curvature.y @ (c - point.c)
        spoilt = not gain > wanted and lagrangian > wanted and held.any()
        if not spoilt or (back := model.back_to_rows(c - point.c)) is None:
            break
        move = move + back
    return float(gain), x


def _with_zeros(state: State, x: Array) -> Array:
    """Set the variables that are heading for zero to exactly that, if f is then lower.

    Numbers get denser towards zero, so steps alone would approach it until they underflow.
    """
    evaluator, violation = state.evaluator, state.scaling.violation
    vanishing = np.abs(x) <= _VANISHED * np.maximum(np.abs(evaluator.x0), state.meter.sizes)
    zeros = np.clip(np.where(vanishing, 0.0, x), evaluator.xl, evaluator.xu)
    (f, c), (lower, rows) = evaluator.values(x), evaluator.values(zeros)
    return zeros if lower < f and violation(rows) <= violation(c) + state.model.noise else x
