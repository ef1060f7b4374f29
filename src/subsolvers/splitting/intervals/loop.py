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
from subsolvers.splitting.intervals.state import Data, Iterate, model_shift
from subsolvers.subproblem import Watch, is_solved, needs_driver

# H gains a multiple of its variables' curvatures if it is not definite, and this is the least
# multiple.
_FIRST_SHIFT = 1e-6
# A shift that has proved too small grows by this factor.
_SHIFT_GROWTH = 5.0
# The search for a shift gives up at this value.
_LARGEST_SHIFT = 1e20
# A shift grows by this larger factor while nothing hints at the size that is needed.
_FIRST_GROWTH = 30.0
# A shift above this value counts as a hint at the size that is needed.
_SIZEABLE_SHIFT = 0.01
# If rounding spoils the factor of a convex H, the scale of the weights is multiplied by this.
_SCALE_FALL = 1e-3
# A spoilt factor never takes the scale of the weights below so many units.
_LEAST_SCALE = 1e4
# A convex H is shifted only to repair its factor, and that shift shrinks by this in each iteration.
_FADE = 0.1


def _for_either_system(compiled: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function that calls a `Factored` system's routine, or another system's method."""

    @compiled_as(compiled)
    def either(system: Any, *arguments: Any) -> Any:
        if isinstance(system, factored.Factored):
            return compiled(system, *arguments)
        return getattr(system, compiled.__name__)(*arguments)

    return either


multiply_hessian = _for_either_system(factored.multiply_hessian)
evaluate_rows = _for_either_system(factored.evaluate_rows)
add_transposed = _for_either_system(factored.add_transposed)
# This replaces (move, dual_move) = (r, t) by the solution (s, v) of Hs + Aᵀv = r, v = W(As − t),
# where the bounds count as rows of A, and returns NaN. If H needs a larger shift, it returns a
# guess of that shift instead, or 0 if it has no guess.
solve_system = _for_either_system(factored.solve_system)


@routine
def run(
    system: Any,
    data: Data,
    at: Iterate,
    rates: Array,
    irwa: Irwa,
    watch: Watch,
    tolerance: float,
    most: int,
) -> tuple[Quality, int]:
    """Iterate until the gap closes or the `watch` calls for the driver, at most `most` times.

    The method is ADAL if `rates` has entries, and otherwise IRWA.
    """
    if at.status[0]["iterations"] == 0:
        evaluate_rows(system, at.step, at.values)
        multiply_hessian(system, at.step, at.hessian_step)
        if len(rates):
            adal_rows.begin(data, at, rates)
        else:
            irwa_rows.begin(data, at, irwa)
    done = 0
    while True:
        done += 1
        if not _minimise_quadratics(system, data, at):
            return Quality(np.inf, np.inf, np.inf, -np.inf, 0.0, 0.0, True), done
        if len(rates):
            adal_rows.update(data, at, rates)
        else:
            irwa_rows.aim(at, irwa)
            multiply_hessian(system, at.residual, at.image)
            _add_shift(data, at, at.residual, at.image)
            irwa_rows.update(data, at, irwa)
        move_inside(data, at)
        evaluate_rows(system, at.step, at.values)
        multiply_hessian(system, at.step, at.hessian_step)
        add_transposed(system, at.multipliers, at.residual)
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
    rates: Array,
    irwa: Irwa,
    watch: Watch,
    tolerance: float,
    most: int,
) -> tuple[Quality, int]:
    """The arguments are spelt out, because an interpreted kernel would get *args as one tuple."""
    return run(system, data, at, rates, irwa, watch, tolerance, most)


@routine
def _minimise_quadratics(system: Any, data: Data, at: Iterate) -> bool:
    """Fill `move` and `dual_move`, shifting H as far as needed. Return False if no shift helps."""
    status, first = at.status[0], True
    if data.convex and status["shift"] > 0.0:
        status["shift"] *= _FADE if status["shift"] > _FIRST_SHIFT else 0.0
        status["stale"] = 1.0
    while status["shift"] < _LARGEST_SHIFT:
        _set_right_side(data, at)
        add_transposed(system, at.duals, at.move)
        _negate(at.move)
        needed = solve_system(system, data, at)
        if not needed >= 0.0:
            return True
        if data.convex and first:
            status["weight_scale"] = max(_SCALE_FALL * status["weight_scale"], _LEAST_SCALE)
            first = False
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
    """Put g + Hd in `move`, and each row's centre + offset − value in `dual_move`."""
    shift = model_shift(data, at)
    for j in range(len(at.move)):
        at.move[j] = data.gradient[j] + at.hessian_step[j] + shift * data.sizes[j] * at.step[j]
    for i in range(len(at.dual_move)):
        at.dual_move[i] = (at.centres[i] - at.values[i]) + at.offsets[i] if at.weights[i] else 0.0


@kernel
def _negate(vector: Array) -> None:
    for j in range(len(vector)):
        vector[j] = -vector[j]


@kernel
def _add_shift(data: Data, at: Iterate, vector: Array, out: Array) -> None:
    shift = model_shift(data, at)
    for j in range(len(out)):
        out[j] += shift * data.sizes[j] * vector[j]
