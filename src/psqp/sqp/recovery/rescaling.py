"""When the iterates have left the range in which their scaling holds."""

import numpy as np

from psqp.options import DEFAULT_TOL
from psqp.sqp.magnitudes import FAR_LARGER, NEIGHBOURHOOD, ROUNDED, SHORT_STEP
from psqp.sqp.scaling.scaler import Scaler
from psqp.sqp.state import State
from subsolvers.linalg.matrices import Array

# The steps of a phase after which the units are fitted again, to see whether they still hold.
_REVIEWS = 10, 40, 160, 640


def is_outgrown(state: State, scaler: Scaler, steps: int) -> bool:
    """Tell whether x or the derivatives are of another order than when the phase began."""
    model, first = state.model, state.first_model
    steepest = max(model.gradient_size, model.entry_size)
    return (
        model.x_size > NEIGHBOURHOOD * FAR_LARGER * first.x_size
        or steepest > FAR_LARGER * max(1.0, first.gradient_size, first.entry_size)
        or better_sizes(state) is not None
        or (
            steps in _REVIEWS
            and state.distance > SHORT_STEP
            and scaler.would_change(state.point, state.scaling)
        )
    )


def better_sizes(state: State) -> Array | None:
    """Return other sizes of the variables, where the iterates have come to rest against them.

    They are longer for variables whose slope no move nearby removes, and all are shorter if
    x has settled far below them, though away from zero.
    """
    meter, errors = state.meter, state.errors
    if state.restoring or state.evaluator.x_scale is not None:
        return None
    if DEFAULT_TOL * errors.beyond > errors.gain and errors.error < DEFAULT_TOL:
        slope = state.point.gradient + state.point.jacobian.rmatvec(state.multipliers)
        longer = np.maximum(meter.sizes, np.minimum(state.sizes / DEFAULT_TOL, 1.0))
        return np.where(np.abs(slope) > NEIGHBOURHOOD * meter.slope_changes, longer, meter.sizes)
    if meter.last_step > SHORT_STEP and not meter.too_long:
        return None
    extent = state.extent
    settled = meter.last_step < NEIGHBOURHOOD * extent and ROUNDED < extent < 1 / FAR_LARGER
    return max(extent, ROUNDED) * meter.sizes if settled or meter.too_long else None
