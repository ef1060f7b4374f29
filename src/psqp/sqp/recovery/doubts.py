"""Where to look again from a solution that may be no minimum."""

import numpy as np

from psqp.evaluation.point import Point, evaluate
from psqp.sqp.magnitudes import FAR_STEP, NEIGHBOURHOOD
from psqp.sqp.state import State
from psqp.sqp.stopping import saddles
from psqp.sqp.stopping.incumbent import Candidate
from psqp.sqp.stopping.run_off import run_off


def is_better(second: Candidate, first: Candidate, margin: float) -> bool:
    """Tell whether it is lower, or as low and more accurate."""
    new, old = (max(each.errors.optimality, each.errors.violation) for each in (second, first))
    return second.point.f < first.point.f + (margin if new < old else -margin)


def point_to_look_from(state: State, tol: float) -> Point | None:
    evaluator, point = state.evaluator, state.point
    if (lost := run_off(state, Candidate.of(state))) is not None:
        # The start itself has led to the plateau, and exponents underflow less nearer to zero.
        x = np.where(lost.variables, evaluator.x0 * (NEIGHBOURHOOD if lost.plateau else 1), point.x)
        return evaluate(evaluator, np.clip(x, evaluator.xl, evaluator.xu))
    return downhill(state) if state.errors.degenerate else saddles.way_down(state, tol)


def downhill(state: State) -> Point | None:
    evaluator, point = state.evaluator, state.point
    x = point.x - FAR_STEP * state.sizes * np.sign(point.gradient)
    return evaluate(evaluator, np.clip(x, evaluator.xl, evaluator.xu))
