"""Where to look again from a solution that may be no minimum, and which result to keep."""

import math
from dataclasses import dataclass, field

import numpy as np

from psqp.evaluation.point import Point, evaluate
from psqp.sqp.recovery import relaxation, valleys
from psqp.sqp.state import State
from psqp.sqp.stopping import saddles
from psqp.sqp.stopping.incumbent import Candidate
from psqp.sqp.stopping.newton_model import NewtonModel
from subsolvers.linalg.matrices import Array, Mask

# A second look keeps the scaled violation below this, so that it stays near its rows.
_LOOK_CEILING = 0.1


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


def about(
    state: State, solution: Candidate, model: NewtonModel | None, tol: float, aside: Array | None
) -> list[Doubt]:
    """Doubt a solution whose rows have no interior, or a saddle, or one in a curved valley.

    A saddle stays unseen in a variable whose size is far too small. `aside` moves such variables.
    """
    evaluator, errors, found = state.evaluator, solution.errors, []
    margin, limits = tol * (errors.scale + errors.curvature), (evaluator.cl, evaluator.cu)
    no_valley = np.zeros(evaluator.n, bool)
    if stages := relaxation.stages(state):
        reason, point = "some rows have no interior", state.point
        return [Doubt(reason, solution, margin, point, limits, no_valley, stages, math.inf, False)]
    if model is None:
        return []
    if below := saddles.way_down(state, model, tol):
        found.append(Doubt("f curves down", solution, margin, below, limits, no_valley))
    allowed = tol * errors.scale + errors.noise
    valley = valleys.undetermined(state, model, allowed)
    if valley.any() and (start := valleys.start_off(state, valley)):
        found.append(Doubt("x lies in a flat valley", solution, allowed, start, limits, valley))
    box = evaluator.xl, evaluator.xu
    if aside is not None and (moved := evaluate(evaluator, (state.point.x + aside).clip(*box))):
        found.append(Doubt("a size is far too small", solution, margin, moved, limits, no_valley))
    return found
