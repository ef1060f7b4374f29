"""The slopes that seem to promise nothing only because a variable's size is far too small.

Both estimates of the gain let a variable move by a few sizes at most. One that began at 1e-17 in
place of zero may have to move much further, and its slope then outlasts any such move.
"""

import numpy as np

from psqp.sqp.state import State, Step
from psqp.sqp.stopping import measured_step
from psqp.sqp.stopping.newton_model import NewtonModel
from subsolvers.linalg.matrices import Array

# A slope is no rounding error of the multipliers if it is above this share of its own terms.
_UNBALANCED = 1e-4
# The most variables that are followed one by one.
_MOST_SINGLES = 10


def descend(state: State, model: NewtonModel, allowed: float) -> Step | None:
    """Follow such slopes along the rows, and return a point that gains more than `allowed`.

    They are followed together, and then singly for the variables that f itself depends on.
    """
    curvature, n = model.curvature, state.evaluator.n
    terms = state.point.slope_terms(state.multipliers) * state.sizes
    gains = _most_gains(state, model)
    suspects = (gains > allowed) & (
        np.abs(curvature.slope) * curvature.lengths > _UNBALANCED * terms
    )
    if not suspects.any():
        return None
    # The rows are kept by the variables whose moves cost the least.
    costs = model.rates * curvature.lengths + terms + _UNBALANCED * allowed
    model.keep_rows_by(costs)
    singles = (suspects & (state.point.gradient != 0.0)).nonzero()[0]
    singles = singles[np.argsort(-gains[singles], kind="stable")[:_MOST_SINGLES]]
    lines = [curvature.lengths * (np.arange(n) == j) for j in singles]
    if np.count_nonzero(suspects) > 1 or not lines:
        lines.insert(0, suspects * curvature.slope * curvature.lengths**2 / costs)
    for line in map(model.along_rows, lines):
        slope = float(curvature.slope @ line)
        if step := measured_step.descend(state, model, line * curvature.units, slope, allowed):
            return step
    return None


def _most_gains(state: State, model: NewtonModel) -> Array:
    """Return the most that each variable could gain alone, as far as its bound and rate tell.

    A rate includes the change that other variables cause in a slope. The variable's own curvature
    may be as low as the square of that rate over the largest one.
    """
    curvature, m, slope = model.curvature, model.curvature.m, model.curvature.slope
    room = np.where(slope > 0.0, curvature.below[m:], curvature.above[m:])
    largest = max((model.rates * curvature.lengths).max(), state.errors.scale)
    with np.errstate(all="ignore"):
        return np.asarray(np.minimum((slope / model.rates) ** 2 * largest, room * np.abs(slope)))
