"""The fits for which floating-point numbers have too little range or too few digits."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from psqp.result import Result, Status
from subsolvers.linalg.matrices import Array

# Beyond these sizes of the residuals, their squares or the gradient have no range to spare.
_TINY, _HUGE = 1e-140, 1e140
# The terms of undetermined parameters have cancelled if their sum is this share of them.
_CANCELLED = 1e-6
_OVERFLOW = (
    "The residuals reach {:.0e}, so their squares overflow. Start nearer to the data, or divide "
    "the residuals by a constant."
)
_UNDERFLOW = (
    "The residuals are below {:.0e}, so their squares underflow. Multiply them by a constant."
)
_DEPENDENT = (
    "The columns of the Jacobian are dependent to within their error, and the terms cancel, so x "
    "may lie above the minimum. Centre the data, or use fewer parameters."
)


def failure(fit: Result, first: Array) -> dict[str, Any]:
    """Return the fields that must change in such a fit, whose residuals at x0 were `first`."""
    largest = np.abs(fit.fun).max()
    if fit.status == Status.EVALUATION_ERROR and _HUGE < largest < np.inf:
        return {"message": _OVERFLOW.format(largest)}
    if fit.status not in (Status.CONVERGED, Status.STALLED) or largest == 0.0:
        return {}
    stalled = {"success": False, "status": Status.STALLED}
    if np.abs(first).max() < _TINY:
        return stalled | {"message": _UNDERFLOW.format(_TINY)}
    return stalled | {"message": _DEPENDENT} if _is_unresolved(fit) else {}


def _is_unresolved(fit: Result) -> bool:
    """Tell columns that are merely too close, as high powers of dates are, from a spare parameter.

    Such columns lie in a ladder of ever smaller singular values. The fit has then used the rungs
    that it could resolve, which takes at least three parameters whose terms nearly cancel.
    """
    lost = np.isinf(fit.get("standard_errors", 0.0))
    if lost.sum() < 3 or len(fit.fun) <= len(fit.x) or isinstance(fit.jac, LinearOperator):
        return False
    J, x = scipy.sparse.csr_array(fit.jac), fit.x * lost
    terms, left = np.linalg.norm(abs(J) @ np.abs(x)), np.linalg.norm(fit.fun)
    return bool(np.linalg.norm(J @ x) + left < _CANCELLED * terms)
