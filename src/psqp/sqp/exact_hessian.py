"""The user's Hessian of the Lagrangian, as a subsolver can take it."""

import math

import numpy as np
import scipy.sparse

from psqp.evaluation.evaluator import Evaluator
from psqp.sqp.scaling import Scaling
from subsolvers.linalg.matrices import Array, Csr, Jacobian
from subsolvers.linalg.packed import dot
from subsolvers.linalg.systems import WeightedSystem
from subsolvers.subproblem import Estimate

# Shifts and the stiffness across the active rows are multiples of the Hessian's largest entry.
_LEAST_SIZE, _LEAST_SHIFT, _SHIFT_GROWTH, _STIFFNESS = 1e-8, 1e-8, 4.0, 10.0
_LONGEST_ROW = 200  # entries; the square of a longer row would fill the matrix


class ExactHessian:
    """`al` convexifies it on the active rows only; for other subsolvers it must be `definite`."""

    def __init__(self, evaluator: Evaluator, definite: bool) -> None:
        self._evaluator = evaluator
        self._system = WeightedSystem() if definite else None
        self._shift = 0.0

    def at(
        self,
        x: Array,
        weights: Array,
        scaling: Scaling,
        jacobian: Jacobian,
        active: Estimate | None,
    ) -> Csr:
        """Return the scaled Lagrangian's Hessian, without the entries that are not finite.

        Near a solution, `active` holds the multipliers that tell which rows and bounds are.
        """
        hessian = scaling.hessian(self._evaluator.hessian(x, weights, scaling.objective))
        if not math.isfinite(dot(hessian.data, hessian.data)):
            hessian = hessian.with_data(np.where(np.isfinite(hessian.data), hessian.data, 0.0))
        if self._system is None:
            return hessian
        size = max(float(np.abs(hessian.data).max(initial=0.0)), _LEAST_SIZE)
        matrix = hessian.to_scipy()
        if active is not None and not self._is_definite(matrix, _LEAST_SHIFT * size):
            matrix = matrix + _STIFFNESS * size * _across(jacobian, active)
        self._shift = max(_LEAST_SHIFT * size, self._shift / _SHIFT_GROWTH**3)
        while not self._is_definite(matrix, self._shift):
            self._shift *= _SHIFT_GROWTH
        return Csr.of(matrix + 2 * self._shift * scipy.sparse.eye_array(len(x)))

    def _is_definite(self, matrix: scipy.sparse.csr_array, shift: float) -> bool:
        assert self._system is not None
        no_rows = Csr.of(scipy.sparse.csr_array((0, matrix.shape[0])))
        self._system.load(Csr.of(matrix), no_rows, 1.0, 0.0)
        return self._system.factor(np.empty(0), shift)


def _across(jacobian: Jacobian, active: Estimate) -> scipy.sparse.csr_array:
    """Return Σ aaᵀ over the active rows and bounds, which changes no step that keeps them."""
    total = scipy.sparse.diags_array(np.abs(np.sign(active.bound_multipliers))).tocsr()
    if isinstance(jacobian, Csr):
        short = np.diff(jacobian.indptr) <= _LONGEST_ROW
        rows = jacobian.to_scipy()[short & (active.multipliers != 0)]
        total = total + rows.T @ rows
    return total
