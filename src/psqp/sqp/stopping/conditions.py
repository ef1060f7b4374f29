"""The conditions (0) and (2) to (4) of docs/stopping.md, from what has been measured."""

import math
from typing import NamedTuple

from psqp.options import DEFAULT_TOL
from psqp.sqp.errors import Errors
from psqp.sqp.magnitudes import FAR_LARGER, NEIGHBOURHOOD
from psqp.sqp.state import State
from psqp.sqp.stopping.newton_check import RESOLUTION, Measurement

# The one margin of the test: within this factor of a limit is near it, on either side.
NEARLY = 10.0


class Fall(NamedTuple):
    """What f can still fall by the measured curvature, and what that is compared with.

    Attributes:
        gain: Δ, with the parts of G that no curvature reduces.
        allowed, limit: tol·S + N, and the same with Q added to S where the minimum is zero.
        relative: The gain over that scale.
        is_small: Whether (3) holds.
        may_be_hidden: Whether (4) does, if no point along Newton's step is lower.
    """

    gain: float
    allowed: float
    limit: float
    relative: float
    is_small: bool
    may_be_hidden: bool


def allowance(errors: Errors, tol: float) -> float:
    """tol·S + N"""
    return tol * errors.scale + errors.noise


def multipliers_are_sound(state: State, tol: float) -> bool:
    """(0)"""
    evaluator, errors = state.evaluator, state.errors
    if evaluator.noisy and NEARLY * errors.noise > errors.scale + errors.stiffness:
        return False
    small = errors.optimality <= NEARLY * tol
    if errors.degenerate:  # Such multipliers also magnify the error of differences.
        sharp = errors.leverage <= errors.usual / DEFAULT_TOL or not evaluator.uses_differences
        return small and sharp and errors.gain <= NEARLY * tol * errors.usual
    if small or (evaluator.noisy and evaluator.uses_differences):
        return True
    cancels = errors.gain <= max(DEFAULT_TOL * errors.slopes, _unseen_slope(state))
    return errors.optimality <= 1.0 and cancels


def _unseen_slope(state: State) -> float:
    """U, the slope that is left once no step can show a fall of f."""
    errors, differenced = state.errors, state.evaluator.uses_differences
    if state.meter.last_step > NEIGHBOURHOOD:  # K may be that of another region.
        return 0.0
    slope = math.sqrt(2 * errors.noise * errors.stiffness)
    if differenced and errors.leverage <= NEARLY**2 * errors.usual:
        slope = max(slope, DEFAULT_TOL / NEARLY * errors.stiffness)
    # Multipliers that leave more would falsify the measured curvature.
    if errors.leverage > RESOLUTION * errors.stiffness:
        slope = min(slope, errors.scale / NEARLY)
    # The rounding of x alone leaves a slope.
    return slope if differenced else max(slope, RESOLUTION * errors.stiffness)


def first_order_gain(state: State) -> float:
    """The G of (2), with what small units and forward differences may hide."""
    errors = state.errors
    return errors.gain + errors.beyond + state.evaluator.forward_step * errors.stiffness


def measured_fall(state: State, found: Measurement, tol: float) -> Fall:
    """(3) and (4), each with (0)."""
    errors, evaluator = state.errors, state.evaluator
    inexact = evaluator.noisy or evaluator.uses_differences
    gain, allowed = found.decrease + errors.gap + errors.beyond, allowance(errors, tol)
    if found.agrees and not state.fits:
        allowed += found.unresolved
    # With differences, a small Δ beside f can be their own error in a valley that leads on.
    vanishes = NEARLY * gain >= (errors.scale if inexact else min(errors.scale, abs(state.point.f)))
    softest = found.softest if vanishes else 0.0
    limit = allowed + tol * softest

    sound = multipliers_are_sound(state, tol)
    if found.sampled and errors.leverage:  # A sample excuses no large error of the multipliers.
        sound &= errors.optimality <= math.sqrt(tol)
    near = errors.error <= NEARLY * tol
    spanned = found.complete and evaluator.uses_differences
    blurred = evaluator.noisy or (inexact and FAR_LARGER * gain <= errors.scale)
    return Fall(
        gain,
        allowed,
        limit,
        relative=gain / (errors.scale + softest + 1e-300),
        is_small=sound and (near or spanned) and gain <= limit,
        may_be_hidden=sound and near and blurred and gain - found.decrease <= allowed,
    )
