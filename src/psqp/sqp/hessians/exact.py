"""The user's Hessian of the Lagrangian, as a subsolver can take it."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from psqp.evaluation.hessian import UserHessian
from psqp.sqp.scaling.scaled import Scaling
from subsolvers.linalg.matrices import Array, Csr


class ExactHessian:
    """The Hessian may be indefinite, and each subsolver shifts it as far as the active rows need.

    An operator stays one, unless the subsolver needs a `matrix`.
    """

    def __init__(self, hessian: UserHessian, matrix: bool) -> None:
        self._evaluate = hessian if matrix else hessian.as_given

    def at(self, x: Array, weights: Array, scaling: Scaling) -> Csr | LinearOperator:
        """Return the scaled Lagrangian's Hessian, with zero for whatever is not finite."""
        given, units = self._evaluate(x, weights, scaling.objective), scaling.variables
        if isinstance(given, Csr):
            return scaling.hessian(given)
        return LinearOperator(
            given.shape, lambda d: _finite(units * given.matvec(units * d)), dtype=float
        )


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
