"""When the iterates have left the range in which their scaling holds."""

import numpy as np

from psqp.evaluation.point import Point, evaluate, far_values
from psqp.sqp.errors import row_violations
from psqp.sqp.magnitudes import HALF_DIGITS
from psqp.sqp.scaling.scaler import Scaler
from psqp.sqp.state import State

# The factor by which x may grow within a phase.
_X_GROWTH = 100.0
# The factor by which a derivative may grow within a phase.
_SLOPE_GROWTH = 1e3
# A unit may be longer than its variable's measured length by this factor.
_LONGEST_UNIT = 100.0
# A step is beyond the reach of the units at this many sizes.
_LEAP = 1e6
# The steps of a phase after which the fit of the units is reviewed.
_REVIEWS = 10, 40, 160, 640
# Neither a review nor a faded gradient disturbs a phase whose error is below this.
_NEARLY_SOLVED = 1e-4


def is_outgrown(state: State, scaler: Scaler, steps: int) -> bool:
    """Tell whether x or the derivatives are of another order than when the phase began."""
    model, first = state.model, state.first_model
    steepest = max(model.gradient_size, model.entry_size)
    return (
        model.x_size > _X_GROWTH * first.x_size
        or steepest > _SLOPE_GROWTH * max(1.0, first.gradient_size, first.entry_size)
        or units_are_too_long(state, scaler)
        or _objective_has_faded(state)
        or (
            steps in _REVIEWS
            and state.distance > _NEARLY_SOLVED
            and scaler.would_change(state.point, state.scaling)
        )
    )


def needs_fresh_units(state: State) -> bool:
    """Tell whether ∇f has changed by so many orders that the last fit of the units is no guide."""
    first = max(1.0, state.first_model.gradient_size)
    return _objective_has_faded(state) or state.model.gradient_size > _SLOPE_GROWTH**2 * first


def _objective_has_faded(state: State) -> bool:
    """Tell whether ∇f has become negligible beside the rows, at an unsolved point on them."""
    faded = state.model.gradient_size < HALF_DIGITS * state.first_model.gradient_size
    errors = state.errors
    unsolved = errors.infeasibility <= _NEARLY_SOLVED < errors.optimality
    return faded and unsolved and errors.gain > errors.scale and state.evaluator.m > 0


def units_are_too_long(state: State, scaler: Scaler) -> bool:
    """Tell whether some unit is far beyond its measured length, and a new fit would change it."""
    return (
        state.evaluator.lengths.known
        and bool((state.scaling.variables > _LONGEST_UNIT * state.sizes).any())
        and scaler.would_change(state.point, state.scaling)
    )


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
