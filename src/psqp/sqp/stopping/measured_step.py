"""The search along Newton's step by the measured curvature."""

import numpy as np

from psqp.evaluation.point import evaluate, far_values
from psqp.sqp.state import State, Step
from psqp.sqp.stopping.newton_model import NewtonModel
from subsolvers.linalg.matrices import Array

# The factor on a rejected length, and the tries at each that take x back onto curved rows.
_CUT, _CORRECTIONS = 0.2, 3
# A step whose gain is already allowed is cut until it promises this share of that gain.
_SHORTEST = 0.05
# The step is doubled, up to this length, if f falls by that many times the model's decrease.
_LONGEST, _OUTDONE = 1e6, 1.1
# A variable is tried at zero once it is below this share of its way from the start.
_VANISHED = 1e-7


def search(state: State, model: NewtonModel, least: float, allowed: float) -> Step | None:
    """Return a point along the step at which f has fallen by half of `least`, if there is one.

    A step that promises less than the `allowed` gain is cut only a few times.
    """
    curvature, step = model.curvature, model.step
    if not model.decrease > least:
        return None
    change = np.concatenate((state.model.jacobian.matvec(step), step))
    room = np.where(change > 0, curvature.above, curvature.below)
    blocking = ~curvature.active & (np.abs(change) > 0.0)
    longest = float((room[blocking] / np.abs(change[blocking])).min(initial=_LONGEST))
    gain, x = _trial(state, model, length := min(1.0, longest), least / 2)
    while not gain > least / 2:
        length *= _CUT
        if not 2 * length * model.decrease > min(allowed, max(least, _SHORTEST * model.decrease)):
            return None
        gain, x = _trial(state, model, length, least / 2)
    while length >= 1.0 and gain > _OUTDONE * model.decrease and 2 * length <= longest:
        further = _trial(state, model, 2 * length, gain)
        if not further[0] > gain:
            break
        length, (gain, x) = 2 * length, further
    point = evaluate(state.evaluator, _with_zeros(state, x)) or evaluate(state.evaluator, x)
    return None if point is None else Step(point, length)


def _trial(state: State, model: NewtonModel, length: float, wanted: float) -> tuple[float, Array]:
    """Return the fall of f less the price of leaving the rows, and the point."""
    evaluator, point, curvature = state.evaluator, state.point, model.curvature
    held = model.held[: curvature.m] & (model.tangents is not None)
    move = length * model.step
    for _ in range(_CORRECTIONS if held.any() and not evaluator.linear else 1):
        x = np.clip(point.x + move * curvature.units, evaluator.xl, evaluator.xu)
        f, c = far_values(evaluator, x)
        drift = np.abs(curvature.y * (c - point.c)) @ held
        strayed = state.scaling.violation(c) - state.model.violation
        gain = point.f - f - drift - max(strayed, 0.0) * state.unscale / state.penalty.rho
        # Far from the rows, f may fall faster than any price rises.
        gain = (
            gain
            if strayed * state.unscale <= length * model.decrease * state.penalty.rho
            else -np.inf
        )
        lagrangian = point.f - f - curvature.y @ (c - point.c)
        if not gain <= wanted < lagrangian or model.tangents is None:
            break
        move = move - model.tangents.restore(state.scaling.rows * (c - point.c))
    return float(gain) if np.isfinite(gain) else -np.inf, x


def _with_zeros(state: State, x: Array) -> Array:
    """Set the variables that are heading for zero to exactly that, if f is then lower.

    Numbers get denser towards zero, so steps alone would approach it until they underflow.
    """
    evaluator, violation = state.evaluator, state.scaling.violation
    vanishing = np.abs(x) <= _VANISHED * np.maximum(np.abs(evaluator.x0), state.meter.sizes)
    zeros = np.clip(np.where(vanishing, 0.0, x), evaluator.xl, evaluator.xu)
    (f, c), (lower, rows) = evaluator.values(x), evaluator.values(zeros)
    return zeros if lower < f and violation(rows) <= violation(c) + state.model.noise else x
