"""Variables that have gone far, to where neither f nor a row depends on them any longer."""

import numpy as np

from psqp.evaluation.point import Point
from psqp.sqp.errors import SHORT_STEP
from psqp.sqp.state import State
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr, Indices

# A variable has gone far once it has moved by so many times its first magnitude, or so many ones.
_FAR = 5.0


def run_off(state: State, point: Point) -> Indices | None:
    """Return the variables that have run off at `point`, a solution, or None if none has."""
    x0, jacobian = state.evaluator.x0, point.jacobian
    if not _has_gone_far(point.x, x0) or type(jacobian) is not Csr:
        return None
    sizes = np.maximum(np.abs(point.x), state.meter.sizes)
    far = np.abs(point.x - x0) > _FAR * np.maximum(np.abs(x0), 1.0)
    slopes = np.abs(point.gradient) + state.meter.slope_changes
    far &= slopes * sizes < SHORT_STEP * state.errors.scale
    far &= (
        jacobian.with_data(np.abs(jacobian.data)).rmatvec(state.scaling.rows) * sizes < SHORT_STEP
    )
    return far.nonzero()[0].astype(np.int32) if far.any() else None


@kernel
def _has_gone_far(x: Array, x0: Array) -> bool:
    count = 0
    for j in range(len(x)):
        count += abs(x[j] - x0[j]) > _FAR * max(abs(x0[j]), 1.0)
    return count > 0
