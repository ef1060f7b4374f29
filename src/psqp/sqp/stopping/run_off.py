"""Variables that have gone far, to where neither f nor a row depends on them any longer."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from psqp.evaluation.evaluator import BudgetExhausted
from psqp.sqp.magnitudes import EPSILON, SHORT_STEP
from psqp.sqp.state import State
from psqp.sqp.stopping.incumbent import Candidate
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr, Mask

# A variable has gone far once it has moved by so many times its first magnitude, or so many ones.
_FAR = 5.0


class RunOff(NamedTuple):
    variables: Mask
    plateau: bool  # f is the same halfway back to the start, so nothing shows a minimum.


def run_off(state: State, at: Candidate) -> RunOff | None:
    """Find the variables that have run off at this point. If f has no slope, any may have."""
    point, x0, jacobian, fit = at.point, state.evaluator.x0, at.point.jacobian, state.evaluator.fit
    scale = min(at.errors.scale, abs(point.f))
    if fit is not None and not at.weights.any():
        inside = (state.evaluator.xl < point.x) & (point.x < state.evaluator.xu)
        if inside.all() and (idle := fit.idle(point.x) & (point.x != x0)).any():
            return RunOff(idle, True)
    distance, slopes = _extent(point.x, x0, point.gradient)
    level = slopes < EPSILON * scale and _FAR * distance > 1.0
    if not (distance > _FAR or level) or type(jacobian) is not Csr:
        return None
    sizes = np.maximum(np.abs(point.x), at.sizes)
    in_rows = jacobian.with_data(np.abs(jacobian.data)).rmatvec(state.scaling.rows)
    slight = SHORT_STEP / len(x0)  # Among many variables, each has a small share of any sum.
    free = (in_rows * sizes < slight) & (point.x != x0)
    way = np.abs(point.x - x0)
    far = free & (way > _FAR * np.maximum(np.abs(x0), 1.0))
    flat = free if level else far & (np.abs(point.gradient) * way < EPSILON * scale)
    with suppress(BudgetExhausted):
        if flat.any() and not state.uses_exact:
            f, c = state.evaluator.values(np.where(flat, (point.x + x0) / 2, point.x))
            if abs(f - point.f) <= EPSILON * scale and np.array_equal(c, point.c):
                # Curved rows often switch a variable off, as a bar of no area does its strain.
                return RunOff(flat, state.evaluator.linear or not len(c))
    far &= (np.abs(point.gradient) + state.meter.slope_changes) * sizes < slight * scale
    return RunOff(far, False) if far.any() else None


@kernel
def _extent(x: Array, x0: Array, gradient: Array) -> tuple[float, float]:
    """Return the largest relative distance from the start, and the change of f over the way."""
    distance = slopes = 0.0
    for j in range(len(x)):
        distance = max(distance, abs(x[j] - x0[j]) / max(abs(x0[j]), 1.0))
        slopes += abs(gradient[j] * (x[j] - x0[j]))
    return distance, slopes
