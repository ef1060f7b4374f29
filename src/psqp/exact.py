"""The user's Hessian of the Lagrangian, as a subsolver can take it."""

import math

import numpy as np
import scipy.sparse

from psqp.evaluator import Evaluator
from subsolvers.matrices import Array, Csr
from subsolvers.model import dot
from subsolvers.systems import WeightedSystem

_LEAST_SHIFT, _SHIFT_GROWTH = 1e-8, 4.0


class ExactHessian:
    """`al` convexifies it on the active rows only; for other subsolvers it must be `definite`."""

    def __init__(self, evaluator: Evaluator, definite: bool) -> None:
        self._evaluator = evaluator
        self._system = WeightedSystem() if definite else None
        self._shift = 0.0

    def at(self, x: Array, weights: Array, objective: float) -> Csr:
        """Return objective·∇²f + Σ weights_i·∇²c_i, without the entries that are not finite."""
        hessian = self._evaluator.hessian(x, weights, objective)
        if not math.isfinite(dot(hessian.data, hessian.data)):
            hessian = hessian.with_data(np.where(np.isfinite(hessian.data), hessian.data, 0.0))
        return hessian if self._system is None else self._made_definite(hessian, self._system)

    def _made_definite(self, hessian: Csr, system: WeightedSystem) -> Csr:
        """Add twice the first multiple of I at which Cholesky succeeds."""
        n = hessian.columns
        system.load(hessian, Csr.of(scipy.sparse.csr_array((0, n))), 1.0, 0.0)
        least = _LEAST_SHIFT * max(1.0, float(np.abs(hessian.data).max(initial=0.0)))
        self._shift = max(least, self._shift / _SHIFT_GROWTH**2)
        while not system.factor(np.empty(0), self._shift):
            self._shift *= _SHIFT_GROWTH
        return Csr.of(hessian.to_scipy() + 2 * self._shift * scipy.sparse.eye_array(n))
