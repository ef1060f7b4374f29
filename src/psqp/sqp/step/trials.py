"""The points along a step, and what the first of them shows about the model."""

from typing import NamedTuple

import numpy as np

from psqp.sqp.magnitudes import HALF_DIGITS
from psqp.sqp.state import State
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array, Hessian
from subsolvers.linalg.packed import largest

# No first trial may make x this many times larger than it has been in this phase.
MOST_GROWTH = 10.0
# The factor by which a step is cut until it stays in its basin, or lengthened.
STRIDE = 4.0


class Trial(NamedTuple):
    """A point along the step. `fall` is that of the scaled f, and `change` that of φ."""

    x: Array
    f: float
    c: Array
    violation: float
    fall: float
    change: float


def is_exact_along(state: State, hessian: Hessian, step: Array) -> bool:
    """Tell whether f is quadratic and c is linear up to the first trial point along this step.

    The search needs the values there anyway, and the evaluator remembers them.
    """
    model, scaling, x = state.model, state.scaling, np.empty(len(step))
    length = min(1.0, MOST_GROWTH * model.x_size / (largest(step) + 1e-300))
    moved = advance(state.point.x, step, length, scaling.variables, state.evaluator.limits, x)
    (f, c), move = state.evaluator.values(x), (x - state.point.x) / scaling.variables
    with np.errstate(all="ignore"):
        rows = np.abs(scaling.rows * c - model.c - model.jacobian.matvec(move)).max(initial=0.0)
        linear, quadratic = model.gradient @ move, move @ hessian.matvec(move) / 2
        error = abs(scaling.objective * f - model.f - linear - quadratic)
    allowed = HALF_DIGITS * (abs(linear) + abs(quadratic)) + scaling.objective * state.errors.noise
    return bool(moved and error <= allowed and rows <= HALF_DIGITS * largest(move) + model.noise)


@direct
def advance(
    x: Array, step: Array, length: float, variables: Array, limits: Array, out: Array
) -> bool:
    """Set out = x + length·step·variables, inside the bounds; False if that is x itself.

    A step as long as the room to a bound ends exactly on it.
    """
    lower, upper, moved = limits[0], limits[1], False
    for j in range(len(x)):
        move = length * step[j]
        out[j] = min(max(x[j] + move * variables[j], lower[j]), upper[j]) + 0.0
        if move <= (lower[j] - x[j]) / variables[j]:
            out[j] = lower[j]
        elif move >= (upper[j] - x[j]) / variables[j]:
            out[j] = upper[j]
        moved |= out[j] != x[j]
    return moved
