"""A second look at a solution where rows are pinched against the bounds, by Scholtes's relaxation.

A row such as a·b ≤ 0 with a, b ≥ 0 has no interior, so the feasible set falls into thin branches,
and the iteration ends at a minimum of the first one that it meets. With the limits of such rows
moved outwards the branches join. Moving them back by stages follows the objective to a good one.
"""

from collections.abc import Callable

import numpy as np

from psqp.evaluation.point import evaluate, nearby
from psqp.result import Status
from psqp.sqp.recovery.remedies import Recovery
from psqp.sqp.state import State
from psqp.sqp.stopping.criteria import StoppingTest
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr

# The stages, as shares of what each row's curvature adds over the sizes of its variables.
_STAGES = 1.0, 0.1, 0.01, 0.001
_PINCHED = 1e-6  # of a scaled row: the most room that counts as none
_MOVE = 0.3  # relative to x, to the point that shows the curvature
_WORTHWHILE = 1e-3  # of the objective: the least that a stage must still promise


def widths(state: State) -> tuple[Array, Array] | None:
    """Return how far to move each row's lower and upper limit, or None if no row is pinched."""
    evaluator, point, jacobian = state.evaluator, state.point, state.point.jacobian
    if evaluator.linear or type(jacobian) is not Csr or state.errors.gradient_size == 0.0:
        return None
    box, rows = (evaluator.xl, evaluator.xu), (evaluator.cl, evaluator.cu, state.scaling.rows)
    sizes, pinched = state.scaling.variables, np.zeros((2, evaluator.m))
    if not (_STAGES and _find_pinched(jacobian, point.x, point.c, sizes, box, rows, pinched)):
        return None
    other = evaluate(evaluator, nearby(evaluator, point.x, _MOVE, sizes, seed=0))
    if other is None or type(other.jacobian) is not Csr:
        return None
    change = abs(other.jacobian.to_scipy() - jacobian.to_scipy())
    below, above = pinched * (change @ np.maximum(sizes, np.abs(point.x))) / _MOVE
    return (below, above) if below.any() or above.any() else None


def follow(
    state: State,
    widths: tuple[Array, Array],
    test: StoppingTest,
    recovery: Recovery,
    iterate: Callable[[], Status],
) -> Status:
    """Iterate on the relaxed problems, and then on the user's. Return how the last run ended.

    A stage that is no better than the solution ends the look.
    """
    evaluator, (below, above) = state.evaluator, widths
    cl, cu, goal = evaluator.cl, evaluator.cu, state.point.f - _WORTHWHILE * abs(state.point.f)
    test.relaxed = True
    try:
        for share in _STAGES:
            evaluator.limit_rows(cl - share * below, cu + share * above)
            recovery.look_from(state.point)
            status = iterate()
            if not (status == Status.CONVERGED and state.point.f < goal):
                return status
    finally:
        evaluator.limit_rows(cl, cu)
        test.relaxed = False
    recovery.look_from(state.point)
    return iterate()


@kernel
def _find_pinched(
    jacobian: Csr,
    x: Array,
    c: Array,
    sizes: Array,
    box: tuple[Array, Array],
    rows: tuple[Array, Array, Array],
    pinched: Array,
) -> bool:
    """Mark the limits from which no move within the bounds takes the linearised row inwards."""
    (xl, xu), (cl, cu, scales), found = box, rows, False
    at_lower, at_upper = pinched[0], pinched[1]
    for i in range(len(c)):
        least = most = c[i]
        for entry in range(jacobian.indptr[i], jacobian.indptr[i + 1]):
            j, slope = jacobian.indices[entry], jacobian.data[entry]
            down, up = -slope * min(x[j] - xl[j], sizes[j]), slope * min(xu[j] - x[j], sizes[j])
            least, most = least + min(down, up), most + max(down, up)
        if (most - cl[i]) * scales[i] <= _PINCHED:
            at_lower[i], found = 1.0, True
        if (cu[i] - least) * scales[i] <= _PINCHED:
            at_upper[i], found = 1.0, True
    return found
