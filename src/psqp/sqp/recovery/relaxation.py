"""A second look at a solution where rows have no interior, by Scholtes's relaxation.

A row such as a·b ≤ 0 with a, b ≥ 0 has no interior, so the feasible set falls into thin branches,
and the iteration ends at a minimum of the first one that it meets. With the limits of such rows
moved outwards the branches join. Moving them back by stages follows the objective to a good one.
"""

import numpy as np

from psqp.evaluation.point import evaluate, nearby
from psqp.sqp.state import State
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array, Csr

# The stages, as shares of what each row's curvature adds over the sizes of its variables.
_STAGES = 1.0, 0.1, 0.01, 0.001
# A stage must end this share of |f| below the solution, or the relaxation is given up.
GAIN = 0.001
# The rows' curvature is taken from a point this share of the sizes away.
_SAMPLE_MOVE = 0.3
# A scaled row has no interior if no move takes it further inside than this.
_NO_INTERIOR = 1e-6


def stages(state: State) -> list[tuple[Array, Array]]:
    """Return the rows' limits for each stage, or none if all curved rows have an interior."""
    evaluator, point, sizes = state.evaluator, state.point, state.scaling.variables
    marks, values = np.zeros((2, evaluator.m)), (point.x, point.c, sizes, state.scaling.rows)
    curved = type(point.jacobian) is Csr and not evaluator.linear
    matters = curved and state.errors.gradient_size > 0.0
    if not (matters and _without_interior(point.entries, values, evaluator.limits, marks)):
        return []
    other = evaluate(evaluator, nearby(evaluator, point.x, _SAMPLE_MOVE, sizes, seed=0)) or point
    change = abs(other.entries.to_scipy() - point.entries.to_scipy())
    below, above = marks * (change @ np.maximum(sizes, np.abs(point.centred))) / _SAMPLE_MOVE
    wider = [(evaluator.cl - share * below, evaluator.cu + share * above) for share in _STAGES]
    return wider if below.any() or above.any() else []


@direct
def _without_interior(
    jacobian: Csr, values: tuple[Array, Array, Array, Array], limits: Array, marks: Array
) -> bool:
    """Mark the limits from which no move within the bounds takes the linearised row inwards."""
    (x, c, sizes, scales), n, found = values, jacobian.columns, False
    xl, xu, cl, cu = limits[0, :n], limits[1, :n], limits[0, n:], limits[1, n:]
    at_lower, at_upper = marks[0], marks[1]
    for i in range(len(c)):
        least = most = c[i]
        for entry in range(jacobian.indptr[i], jacobian.indptr[i + 1]):
            j, slope = jacobian.indices[entry], jacobian.data[entry]
            down, up = -slope * min(x[j] - xl[j], sizes[j]), slope * min(xu[j] - x[j], sizes[j])
            least, most = least + min(down, up), most + max(down, up)
        if (most - cl[i]) * scales[i] <= _NO_INTERIOR:
            at_lower[i], found = 1.0, True
        if (cu[i] - least) * scales[i] <= _NO_INTERIOR:
            at_upper[i], found = 1.0, True
    return found
