"""The loop that IRWA and ADAL share, written once for both kinds of system.

For a `Factored` system all of it is compiled. For a `Krylov` one, whose products may be the user's
Python functions, `run` is interpreted and calls the same kernels.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from subsolvers.compiled import compiled_as, kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.splitting.intervals import adal_rows, factored, irwa_rows
from subsolvers.splitting.intervals.gap import Quality, assess, move_inside
from subsolvers.splitting.intervals.irwa_rows import Irwa
from subsolvers.splitting.intervals.springs import Data, Iterate, model_shift
from subsolvers.subproblem import Watch, is_solved, needs_driver

_FIRST_SHIFT, _SHIFT_GROWTH, _LARGEST_SHIFT = 1e-6, 5.0, 1e20
_FIRST_GROWTH, _SIZEABLE_SHIFT = 30.0, 0.01  # the growth while nothing hints at the size
# When rounding spoils the factor of a convex H, the springs soften, and a fading shift damps it.
_SOFTEN, _SOFTEST, _FADE = 1e-3, 1e4, 0.1


def _for_either_system(compiled: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function that calls a `Factored` system's routine, or another system's method."""

    @compiled_as(compiled)
    def either(system: Any, *arguments: Any) -> Any:
        if isinstance(system, factored.Factored):
            return compiled(system, *arguments)
        return getattr(system, compiled.__name__)(*arguments)

    return either


curve = _for_either_system(factored.curve)
evaluate_rows = _for_either_system(factored.evaluate_rows)
add_pull = _for_either_system(factored.add_pull)
# Replaces (move, push) = (r, t) by the solution of Hs + Aᵀv = r, v = W(As − t), the bounds being
# rows of A, and returns NaN. If H needs a larger shift, it returns a guess of that, or 0, instead.
balance = _for_either_system(factored.balance)


@routine
def run(
    system: Any,
    data: Data,
    at: Iterate,
    strides: Array,
    irwa: Irwa,
    watch: Watch,
    tolerance: float,
    most: int,
) -> tuple[Quality, int]:
    """Iterate until the watch ends the stretch: by ADAL if it has `strides`, and else by IRWA."""
    if at.status[0]["iterations"] == 0:
        evaluate_rows(system, at.step, at.values)
        curve(system, at.step, at.curved)
        if len(strides):
            adal_rows.begin(data, at, strides)
        else:
            irwa_rows.begin(data, at, irwa)
    done = 0
    while True:
        done += 1
        if not _balance_springs(system, data, at):
            return Quality(np.inf, np.inf, np.inf, -np.inf, 0.0, 0.0, True), done
        if len(strides):
            adal_rows.update(data, at, strides)
        else:
            irwa_rows.aim(at, irwa)
            curve(system, at.residual, at.image)
            _add_shift(data, at, at.residual, at.image)
            irwa_rows.update(data, at, irwa)
        move_inside(data, at)
        evaluate_rows(system, at.step, at.values)
        curve(system, at.step, at.curved)
        add_pull(system, at.multipliers, at.residual)
        quality = assess(data, at)
        value, gap, violation, decrease, size, needed_shift, final = quality
        if needed_shift > 0.0:
            _raise_shift(data, at, needed_shift)
        if (
            final
            or done >= most
            or is_solved(watch, tolerance * (decrease + gap) + data.noise, gap, violation, size)
            or needs_driver(watch, value, gap, violation, size)
        ):
            return quality, done


@kernel
def run_compiled(
    system: factored.Factored,
    data: Data,
    at: Iterate,
    strides: Array,
    irwa: Irwa,
    watch: Watch,
    tolerance: float,
    most: int,
) -> tuple[Quality, int]:
    """The arguments are spelt out, because an interpreted kernel would get *args as one tuple."""
    return run(system, data, at, strides, irwa, watch, tolerance, most)


@routine
def _balance_springs(system: Any, data: Data, at: Iterate) -> bool:
    """Fill `move` and `push`, with as large a shift as that takes; False if none is enough."""
    status, first = at.status[0], True
    if data.convex and status["shift"] > 0.0:
        status["shift"] *= _FADE if status["shift"] > _FIRST_SHIFT else 0.0
        status["stale"] = 1.0
    while status["shift"] < _LARGEST_SHIFT:
        _set_right_side(data, at)
        add_pull(system, at.forces, at.move)
        _negate(at.move)
        needed = balance(system, data, at)
        if not needed >= 0.0:
            return True
        if data.convex and first:
            status["stiffness"], first = max(_SOFTEN * status["stiffness"], _SOFTEST), False
        _raise_shift(data, at, needed)
    return False


@routine
def _raise_shift(data: Data, at: Iterate, least: float) -> None:
    """Raise the shift to at least `least`, or by a guess if that is 0."""
    status = at.status[0]
    hinted = status["last_shift"] > 0.0 or status["shift"] > _SIZEABLE_SHIFT
    growth = 2.0 if least > 0.0 else _SHIFT_GROWTH if hinted else _FIRST_GROWTH
    least = max(least, _FIRST_SHIFT, status["last_shift"] / _SHIFT_GROWTH)
    status["shift"], status["stale"] = max(growth * status["shift"], least), 1.0
    if not data.convex:  # The earlier pairs belong to another model.
        status["best_gap"] = np.inf


@kernel
def _set_right_side(data: Data, at: Iterate) -> None:
    """Put g + Hd in `move`, and in `push` the way from each row's value to its spring."""
    shift = model_shift(data, at)
    for j in range(len(at.move)):
        at.move[j] = data.gradient[j] + at.curved[j] + shift * data.sizes[j] * at.step[j]
    for i in range(len(at.push)):
        at.push[i] = (at.anchors[i] - at.values[i]) + at.offsets[i] if at.weights[i] else 0.0


@kernel
def _negate(vector: Array) -> None:
    for j in range(len(vector)):
        vector[j] = -vector[j]


@kernel
def _add_shift(data: Data, at: Iterate, vector: Array, out: Array) -> None:
    shift = model_shift(data, at)
    for j in range(len(out)):
        out[j] += shift * data.sizes[j] * vector[j]
