"""When the iterates have left the range in which their scaling holds."""

import numpy as np

from psqp.evaluation.point import Point, evaluate, far_values
from psqp.sqp.errors import row_violations
from psqp.sqp.magnitudes import EPSILON, ROUNDED
from psqp.sqp.scaling.scaler import Scaler
from psqp.sqp.state import State
from subsolvers.linalg.matrices import Array

# The factors by which x, or a derivative, may grow within a phase.
_X_GROWTH, _SLOPE_GROWTH = 100.0, 1e3
# A unit may be longer than its variable's measured length by this factor.
_LONGEST_UNIT = 100.0
# A step is beyond the reach of the units at this many sizes.
_LEAP = 1e6
# The steps of a phase after which the units are fitted again, unless its error is below the next.
_REVIEWS, _NEARLY_SOLVED = (10, 40, 160, 640), 1e-4
# x has settled far below its units if it is under the first share of them, and the last step was
# under the second share of x.
_FAR_BELOW, _AT_REST = 1e-3, 0.1


def is_outgrown(state: State, scaler: Scaler, steps: int) -> bool:
    """Tell whether x or the derivatives are of another order than when the phase began."""
    model, first = state.model, state.first_model
    steepest = max(model.gradient_size, model.entry_size)
    return (
        model.x_size > _X_GROWTH * first.x_size
        or steepest > _SLOPE_GROWTH * max(1.0, first.gradient_size, first.entry_size)
        or units_are_too_long(state, scaler)
        or shrunk_sizes(state) is not None
        or (
            steps in _REVIEWS
            and state.distance > _NEARLY_SOLVED
            and scaler.would_change(state.point, state.scaling)
        )
    )


def units_are_too_long(state: State, scaler: Scaler) -> bool:
    if not state.evaluator.lengths.known:
        return False
    too_long = (state.scaling.variables > _LONGEST_UNIT * state.sizes).any()
    return bool(too_long) and scaler.would_change(state.point, state.scaling)


def shrunk_sizes(state: State, at_rest: bool = False) -> Array | None:
    """Return shorter sizes of the variables if x has settled far below them, but not at zero."""
    meter = state.meter
    step = 0.0 if at_rest else meter.last_step
    if state.restoring or state.evaluator.x_scale is not None or step > _AT_REST * _FAR_BELOW:
        return None
    extent = float((np.abs(state.point.x) / meter.sizes).max())
    settled = step < _AT_REST * extent and (EPSILON if at_rest else ROUNDED) < extent < _FAR_BELOW
    return extent * meter.sizes if settled else None


def leap_to_rows(state: State) -> Point | None:
    """Return a point with half of the violation, if the rows' slopes put one far beyond the sizes.

    No step in the current units could find it, as rounding hides what such a step changes.
    """
    evaluator, point = state.evaluator, state.point
    excess = point.c - np.clip(point.c, evaluator.cl, evaluator.cu)
    with np.errstate(all="ignore"):
        slope = point.jacobian.rmatvec(excess / np.abs(excess).max()) * evaluator.free
        move = slope * (excess @ (excess / np.abs(excess).max()) / (slope @ slope))
    if not _LEAP < np.abs(move / state.sizes).max() < np.inf:
        return None
    x = np.clip(point.x - move, evaluator.xl, evaluator.xu)
    halved = row_violations(evaluator, far_values(evaluator, x)[1]).sum() < np.abs(excess).sum() / 2
    return evaluate(evaluator, x) if halved else None
