"""The two models of the Lagrangian's Hessian in scaled units: L-BFGS and the user's own."""

from typing import Protocol

import numpy as np
import scipy.sparse

from psqp.evaluator import Evaluator
from psqp.lbfgs import Lbfgs
from psqp.point import Point, Scaling
from subsolvers.matrices import Array, Csr, LowRank
from subsolvers.systems import WeightedSystem

_NO_PAIRS = np.empty((0, 0)), np.empty((0, 0))


class Curvature(Protocol):
    """B ≈ ∇²(objective·f + yᵀc), for the scaling's objective factor and weights y of the rows."""

    def matrix(self, point: Point, scaling: Scaling, y: Array) -> LowRank | Csr: ...

    def learn(self, old: Point, new: Point, scaling: Scaling, y: Array, pull: Array) -> None:
        """Take note of a step. `pull` is Jᵀy at the new point."""

    def reset(self, scale: float) -> None:
        """Forget the past; `scale` guesses the size of the curvature."""

    def pairs(self) -> tuple[Array, Array]: ...


class QuasiNewton(Lbfgs):
    """L-BFGS on the gradient of the Lagrangian."""

    def matrix(self, point: Point, scaling: Scaling, y: Array) -> LowRank:
        return self.current

    def learn(self, old: Point, new: Point, scaling: Scaling, y: Array, pull: Array) -> None:
        change = scaling.objective * (new.gradient - old.gradient)
        if old.jacobian is not new.jacobian:
            change += pull - old.jacobian.rmatvec(y)
        self.update(new.x - old.x, change)


class Exact:
    """The user's Hessian. `al` convexifies it on the active rows; other solvers need it definite."""

    def __init__(self, evaluator: Evaluator, definite: bool) -> None:
        self._evaluator = evaluator
        self._system = WeightedSystem() if definite else None
        self._shift = 0.0

    def matrix(self, point: Point, scaling: Scaling, y: Array) -> LowRank | Csr:
        hessian = self._evaluator.hessian(point.x, y, scaling.objective)
        if not np.isfinite(hessian.data.sum()):
            hessian.data[~np.isfinite(hessian.data)] = 0.0
        return hessian if self._system is None else self._made_definite(hessian, self._system)

    def learn(self, old: Point, new: Point, scaling: Scaling, y: Array, pull: Array) -> None:
        pass

    def reset(self, scale: float) -> None:
        pass

    def pairs(self) -> tuple[Array, Array]:
        return _NO_PAIRS

    def _made_definite(self, hessian: Csr, system: WeightedSystem) -> Csr:
        """Add twice the least shift, in steps of four, at which Cholesky succeeds."""
        n = hessian.columns
        system.load(hessian, Csr.of(scipy.sparse.csr_array((0, n))), 1.0, 0.0)
        least = 1e-8 * max(1.0, float(np.abs(hessian.data).max(initial=0.0)))
        self._shift = max(least, self._shift / 16)
        while not system.factor(np.empty(0), self._shift):
            self._shift *= 4
        return Csr.of(hessian.to_scipy() + 2 * self._shift * scipy.sparse.eye_array(n))
