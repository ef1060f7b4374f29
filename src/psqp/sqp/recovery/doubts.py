"""Where to look again from a solution that may be no minimum, and which result to keep."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from psqp.evaluation.point import Point, evaluate
from psqp.sqp.recovery import relaxation, small_sizes, valleys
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
        sizes: The least units of the look, if the present ones are far too small.
    """

    solution: Candidate
    limits: tuple[Array, Array]
    valley: Mask
    reason: str
    margin: float
    point: Point
    stages: list[tuple[Array, Array]] = field(default_factory=list)
    ceiling: float = _LOOK_CEILING
    refutable: bool = True
    sizes: Array | None = None

    def stands(self, found: Candidate | None, best: Candidate) -> bool:
        """Tell whether the solution survives a look that has `found` one, or not, and seen `best`.

        A valley that is harmless has the same depth from any start, so there the look must agree.
        """
        refuted = self.refutable and best.point.f < self.solution.point.f - self.margin
        harmless = not self.valley.any() or self.agrees_with(found)
        return harmless and not (refuted or self.is_beaten_by(found))

    def agrees_with(self, found: Candidate | None) -> bool:
        return found is not None and abs(found.point.f - self.solution.point.f) <= self.margin

    def is_beaten_by(self, found: Candidate | None) -> bool:
        return found is not None and found.point.f < self.solution.point.f - self.margin

    def is_worth_tightening(self, f: float) -> bool:
        """Tell whether the solution of a relaxed problem is clearly lower."""
        return f < self.solution.point.f - relaxation.GAIN * abs(self.solution.point.f)


def about(
    state: State, solution: Candidate, model: NewtonModel | None, tol: float, aside: Array | None
) -> list[Doubt]:
    """Doubt a solution with sizes that are far too small, or whose rows have no interior, or a
    saddle, or one in a curved valley.

    A saddle stays unseen in a variable whose size is far too small. `aside` moves such variables.
    """
    evaluator, errors, point, found = state.evaluator, solution.errors, state.point, []
    allowed, margin = tol * errors.scale + errors.noise, tol * (errors.scale + errors.curvature)
    doubt = partial(Doubt, solution, (evaluator.cl, evaluator.cu), np.zeros(evaluator.n, bool))
    if model and (sizes := small_sizes.true_sizes(state, model, allowed, tol)) is not None:
        found.append(doubt("some sizes are far too small", allowed, point, sizes=sizes))
    if stages := relaxation.stages(state):
        relaxed = doubt("some rows have no interior", margin, point, stages, math.inf)
        return [*found, replace(relaxed, refutable=False)]
    if model is None:
        return found
    if below := saddles.way_down(state, model, tol):
        found.append(doubt("f curves down", margin, below))
    valley = valleys.undetermined(state, model, allowed)
    if valley.any() and (start := valleys.start_off(state, valley)):
        found.append(replace(doubt("x lies in a flat valley", allowed, start), valley=valley))
    if not found and aside is not None:
        moved = evaluate(evaluator, (point.x + aside).clip(evaluator.xl, evaluator.xu))
        return [doubt("a small size may hide a saddle", margin, moved)] if moved else []
    return found
