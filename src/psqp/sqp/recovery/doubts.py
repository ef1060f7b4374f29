"""Where to look again from a solution that may be no minimum, and which result to keep."""

from dataclasses import dataclass, field

import numpy as np

from psqp.evaluation.point import Point, evaluate, far_values
from psqp.sqp.recovery import relaxation
from psqp.sqp.state import State
from psqp.sqp.stopping import plateaus, saddles
from psqp.sqp.stopping.incumbent import Candidate
from psqp.sqp.stopping.newton_model import NewtonModel
from subsolvers.linalg.matrices import Array, Mask

# A look past a point without multipliers starts this share of the sizes downhill.
_DOWNHILL = 0.3
# A variable has run off once it is this many times its first size.
_RUN_OFF = 100.0
# A direction is flat below this share of the curvature that its variables have one by one. The
# second is what differences can resolve.
_FLAT, _FLAT_BY_DIFFERENCES = 1e-8, 1e-5
# A direction is also flat if f changes along it by less than this share of its scale over a length.
_SLIGHT = 1e-3
# A valley bends if f rises along it by this many times what its curvature gives over a length.
_WALL = 10.0
# A valley is also sampled behind x, at this share of the distance ahead.
_BEHIND = 0.3
# The valley is straight if both samples fit one parabola to this relative error.
_PARABOLIC = 0.02
# The variables that have this share of the direction start again at one of these shares of x0.
_TAKES_PART, _TOWARDS_ZERO = 1e-4, (0.1, 0.01, 0.001)


@dataclass
class Doubt:
    """A solution that is set aside, and the second look at it.

    Attributes:
        margin: The fall of f that makes another solution better.
        stages: The relaxed limits of the rows that are still to be tried.
        point: Where the look starts if there are none.
        refutable: Whether any lower point shows that the solution was none.
        ran_off: Variables that have run far along a valley. The look must then confirm f.
    """

    solution: Candidate
    margin: float
    point: Point
    stages: list[tuple[Array, Array]] = field(default_factory=list)
    refutable: bool = False
    ran_off: Mask | None = None

    def is_beaten_by(self, other: Candidate | None) -> bool:
        """Tell whether the other point is lower, or as low and more accurate."""
        if other is None:
            return False
        new, old = (max(c.errors.optimality, c.errors.violation) for c in (other, self.solution))
        return other.point.f < self.solution.point.f + (self.margin if new < old else -self.margin)

    def is_confirmed_by(self, other: Candidate | None) -> bool:
        return other is not None and abs(other.point.f - self.solution.point.f) <= self.margin

    def is_worth_tightening(self, f: float) -> bool:
        """Tell whether the solution of a relaxed problem is clearly lower."""
        return f < self.solution.point.f - relaxation.GAIN * abs(self.solution.point.f)


def doubt(
    state: State, solution: Candidate, model: NewtonModel | None, first_sizes: Array, tol: float
) -> Doubt | None:
    """Doubt a solution whose rows have no interior, or that lacks multipliers, or that is a saddle,
    or that lies in a flat valley that bends."""
    margin = tol * (solution.errors.scale + solution.errors.stiffness)
    if stages := relaxation.stages(state):
        return Doubt(solution, margin, state.point, stages)
    if state.errors.degenerate:
        point = downhill(state)
        return None if point is None else Doubt(solution, margin, point)
    convex = model is not None and model.is_convex_throughout() and state.errors.spread > 0.0
    released = model is not None and (model.held & ~model.curvature.held).any()
    if (released or not convex) and (
        point := saddles.way_down(state, tol, bool(model and model.concave))
    ) is not None:
        return Doubt(solution, margin, point, refutable=True)
    return None if model is None else _of_a_valley(state, solution, model, first_sizes, tol)


def _of_a_valley(
    state: State, solution: Candidate, model: NewtonModel, first_sizes: Array, tol: float
) -> Doubt | None:
    """Doubt a solution in a flat valley that bends, or along which a variable has run off.

    A spare parameter makes such a valley. So does a curve that rests on one data point, because its
    exponent is far too large. Only a solve from elsewhere tells them apart, and exponents do the
    least harm near zero.
    """
    evaluator, point, errors, curvature = (
        state.evaluator,
        state.point,
        state.errors,
        model.curvature,
    )
    if (
        plateaus.is_zero(state, model)
        or curvature.active[: curvature.m].any()
        or not model.complete
    ):
        return None

    def inside(x: Array) -> Array:
        return np.clip(x, evaluator.xl, evaluator.xu)

    def value(x: Array) -> float:
        return float(np.nan_to_num(far_values(evaluator, inside(x))[0], nan=np.inf))

    share = _FLAT_BY_DIFFERENCES if evaluator.uses_differences and not state.fits else _FLAT
    moving, bent = np.zeros(evaluator.n, bool), False
    for direction, bend in model.flat_directions(_SLIGHT * errors.scale, share):
        move = _DOWNHILL * direction * curvature.units
        ahead, behind = (value(point.x + t * move) - point.f for t in (1.0, -_BEHIND))
        if abs(behind - _BEHIND**2 * ahead) + _WALL * errors.noise < _PARABOLIC * behind:
            continue  # The valley is straight, and x is at its lowest point.
        moving |= np.abs(direction) >= _TAKES_PART * curvature.lengths
        bent |= ahead > _WALL * bend + errors.noise
    ran_off = moving & (np.abs(point.x) > _RUN_OFF * first_sizes)
    if not (ran_off.any() or (bent and moving.sum() > 1)):
        return None
    starts = [np.where(moving, each * evaluator.x0, point.x) for each in _TOWARDS_ZERO]
    start = evaluate(evaluator, inside(min(starts, key=value))) or evaluate(evaluator, evaluator.x0)
    margin, named = tol * errors.scale + errors.noise, ran_off if ran_off.any() else None
    return None if start is None else Doubt(solution, margin, start, refutable=True, ran_off=named)


def downhill(state: State) -> Point | None:
    evaluator, point = state.evaluator, state.point
    x = point.x - _DOWNHILL * state.sizes * np.sign(point.gradient)
    return evaluate(evaluator, np.clip(x, evaluator.xl, evaluator.xu))
