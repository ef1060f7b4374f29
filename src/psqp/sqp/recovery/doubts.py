"""Where to look again from a solution that may be no minimum, and which result to keep."""

import math
from dataclasses import dataclass, field

import numpy as np

from psqp.evaluation.point import Point, evaluate, far_values
from psqp.sqp.recovery import relaxation
from psqp.sqp.state import State
from psqp.sqp.stopping import plateaus, saddles
from psqp.sqp.stopping.incumbent import Candidate
from psqp.sqp.stopping.newton_model import NewtonModel
from subsolvers.linalg.matrices import Array, Mask

# A second look keeps the scaled violation below this, so that it stays near its rows.
_LOOK_CEILING = 0.1
# A variable has run off once it is this many times its first size.
_RUN_OFF = 100.0
# A direction is flat below this share of the curvature that its variables have one by one.
_FLAT = 1e-8
# A differenced gradient resolves less, so there a direction is flat below this share.
_FLAT_BY_DIFFERENCES = 1e-5
# A direction is also flat if f changes along it by less than this share of its scale over a length.
_SLIGHT = 1e-3
# A valley is sampled this share of the lengths ahead of x.
_AHEAD = 0.3
# A valley is also sampled behind x, at this share of the distance ahead.
_BEHIND = 0.3
# A valley is straight if both samples fit one parabola to this relative error.
_PARABOLIC = 0.02
# A change of f along a valley is real from this many times its noise.
_WALL = 10.0
# A variable takes part in a valley if it has this share of the valley's direction.
_TAKES_PART = 1e-4
# A valley's variables start again at whichever of these shares of x0 gives the lowest f.
_TOWARDS_ZERO = 0.1, 0.01, 0.001


@dataclass
class Doubt:
    """A solution that is set aside, and the second look at it.

    Attributes:
        reason: What is doubtful, for the log.
        margin: The change of f that makes another point a different solution.
        point, ceiling: Where the look starts, and the scaled violation that it may not pass.
        limits, stages: The rows' own limits, and the wider ones that are to be tried first.
        valley: The variables of a flat valley, if that is the reason.
        refutable: Whether any lower point shows that the solution was none.
    """

    reason: str
    solution: Candidate
    margin: float
    point: Point
    limits: tuple[Array, Array]
    valley: Mask
    stages: list[tuple[Array, Array]] = field(default_factory=list)
    ceiling: float = _LOOK_CEILING
    refutable: bool = True

    def stands(self, found: Candidate | None, best: Candidate) -> bool:
        """Tell whether the solution survives a look that has `found` one, or not, and seen `best`.

        A valley that is harmless has the same depth from any start, so there the look must agree.
        """
        f = self.solution.point.f
        refuted = self.refutable and best.point.f < f - self.margin
        agrees = found is not None and abs(found.point.f - f) <= self.margin
        return not (refuted or self.is_beaten_by(found)) and (agrees or not self.valley.any())

    def is_beaten_by(self, found: Candidate | None) -> bool:
        return found is not None and found.point.f < self.solution.point.f - self.margin

    def is_worth_tightening(self, f: float) -> bool:
        """Tell whether the solution of a relaxed problem is clearly lower."""
        return f < self.solution.point.f - relaxation.GAIN * abs(self.solution.point.f)


def doubt(
    state: State, solution: Candidate, model: NewtonModel | None, tol: float, aside: Array | None
) -> Doubt | None:
    """Doubt a solution whose rows have no interior, or a saddle, or one in a curved valley.

    A saddle stays unseen in a variable whose size is far too small. `aside` moves such variables.
    """
    evaluator, errors = state.evaluator, solution.errors
    margin, limits = tol * (errors.scale + errors.curvature), (evaluator.cl, evaluator.cu)
    no_valley = np.zeros(evaluator.n, bool)
    if stages := relaxation.stages(state):
        reason, point = "some rows have no interior", state.point
        return Doubt(reason, solution, margin, point, limits, no_valley, stages, math.inf, False)
    if model is None:
        return None
    if below := saddles.way_down(state, model, tol):
        return Doubt("f curves down", solution, margin, below, limits, no_valley)
    box = evaluator.xl, evaluator.xu
    if aside is not None and (moved := evaluate(evaluator, (state.point.x + aside).clip(*box))):
        return Doubt("a size is far too small", solution, margin, moved, limits, no_valley)
    valley = _valley(state, model)
    if not (valley.any() and (start := _start_off(state, valley))):
        return None
    margin = tol * errors.scale + errors.noise
    return Doubt("x lies in a flat valley", solution, margin, start, limits, valley)


def _valley(state: State, model: NewtonModel) -> Mask:
    """Return the variables of a flat valley that is no parabola, or that x has run off along.

    A spare parameter makes such a valley. So does a curve that rests on one data point, because its
    exponent is far too large. Only a solve from elsewhere tells them apart.
    """
    evaluator, point, errors = state.evaluator, state.point, state.errors
    curvature, moving, curved = model.curvature, np.zeros(evaluator.n, bool), False
    on_rows = curvature.active[: curvature.m].any()
    if on_rows or plateaus.is_zero(state, model):
        return moving
    share = _FLAT_BY_DIFFERENCES if evaluator.uses_differences and not state.fits else _FLAT
    for direction in model.flat_directions(_SLIGHT * errors.scale, share):
        move = _AHEAD * direction * curvature.units
        ahead, behind = (_value(state, point.x + t * move) - point.f for t in (1.0, -_BEHIND))
        if abs(behind - _BEHIND**2 * ahead) + _WALL * errors.noise < _PARABOLIC * behind:
            continue  # The valley is straight, and x is at its lowest point.
        moving |= np.abs(direction) >= _TAKES_PART * curvature.lengths
        curved |= max(abs(ahead), abs(behind)) > _WALL * errors.noise
    ran_off = moving & (np.abs(point.centred) > _RUN_OFF * state.trail.first_sizes)
    return moving & bool(ran_off.any() or (curved and moving.sum() > 1))


def _start_off(state: State, valley: Mask) -> Point | None:
    """Return a start outside the valley. Exponents do the least harm near zero.

    A variable that has ended near zero starts near its x0 instead. Each look has a start of its
    own, or a repeated one would only confirm itself.
    """
    evaluator, x0 = state.evaluator, state.evaluator.x0
    drawn = x0 * np.random.default_rng(evaluator.nfev).uniform(0.5, 1.5, len(x0))
    near_zero = np.abs(state.point.x) < _TOWARDS_ZERO[0] * np.abs(x0)
    starts = [np.where(valley, np.fmax(share, near_zero) * drawn, x0) for share in _TOWARDS_ZERO]
    lowest = min(starts, key=lambda x: _value(state, x))
    return evaluate(evaluator, lowest.clip(evaluator.xl, evaluator.xu)) or evaluate(evaluator, x0)


def _value(state: State, x: Array) -> float:
    evaluator = state.evaluator
    f = far_values(evaluator, x.clip(evaluator.xl, evaluator.xu))[0]
    return float(np.nan_to_num(f, nan=np.inf))
