"""ADAL, the alternating direction augmented Lagrangian method (Wang's thesis, chapter 3)."""

from typing import NamedTuple

import numpy as np

from subsolvers.linalg.matrices import Array
from subsolvers.splitting.block_weights import BlockWeights
from subsolvers.splitting.duality_gap import Certificate
from subsolvers.splitting.momentum import Momentum
from subsolvers.splitting.stacked import Stacked
from subsolvers.splitting.weighted_step import Reweighted
from subsolvers.subproblem import Estimate, Subproblem

_CG_TOLERANCE, _THESIS_CG_TOLERANCE = 0.01, 0.1
_RESTART = 0.999  # momentum lasts while the combined residual falls by this factor
# Iterations without a smaller gap, after which an estimate is final.
_PATIENCE, _THESIS_PATIENCE = 150, 1000


class _Iterate(NamedTuple):
    x: Array
    rows: Array  # Ãx + b
    curved: Array  # Hx
    dual: Array  # u


class Adal:
    """Minimises gᵀx + ½xᵀHx + dist(p, C) subject to Ax + b = p, by turns in p and in x.

    The penalty on block i is ‖A_i·x + b_i − p_i + μ_i·u_i‖²/2μ_i. Given `mu`, every μ_i stays at
    it, as in the thesis. Otherwise `BlockWeights` chooses them from the data and adapts them.

    Args:
        accelerated: Use Nesterov's extrapolation, restarted when the residuals stop falling.
        mu: The fixed penalty parameter of the thesis's method.
        factorize: Whether to factor matrices rather than use CG; None decides by the cost.

    Attributes:
        step_norm, residual: The two measures of the thesis's stopping rule, ‖Δx‖ and ‖Ax + b − p‖∗.
    """

    name = "adal"
    _iterate: _Iterate
    _base: _Iterate  # where the next step starts: the iterate, or a point beyond it
    _weights: Array  # 1/μ_i
    _combined: float  # the last step's primal and dual residuals, squared and weighted
    _momentum: Momentum

    def __init__(
        self, accelerated: bool = True, mu: float | None = None, factorize: bool | None = None
    ) -> None:
        self._accelerated, self._mu = accelerated, mu
        self.system = Reweighted(factorize)
        self._certificate = Certificate()

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        self._stacked = Stacked(problem, rho)
        self._begin(*self._stacked.warm_start(warm))

    def advance(self, gap: float) -> Estimate:
        stacked, base, old = self._stacked, self._base, self._iterate
        multipliers, _, split = self._split(base)
        gradient = stacked.linear + base.curved + stacked.rmatvec(multipliers)
        tolerance = _CG_TOLERANCE if self._mu is None else _THESIS_CG_TOLERANCE
        step = self.system.solve(-gradient, tolerance)
        motion = stacked.matvec(step)
        # This is u + (Ax + b − p)/μ, in a form that a tiny μ does not spoil.
        new = self._at(base.x + step, multipliers + self._weights * motion)

        residual = new.rows - split
        self.step_norm = float(np.linalg.norm(new.x - old.x))
        self.residual = float(stacked.sets.norms(residual).max(initial=0.0))
        combined = float(self._weights @ (residual**2 + motion**2))
        self._multipliers, anchors, split = self._split(new)
        if self._adaptive and self._adaptive.update(new.x, split, self._multipliers):
            self._weights, combined = self._adaptive.values, np.inf
            self.system.weigh(self._weights)

        self._base = self._iterate = new
        if self._accelerated and combined < _RESTART * self._combined:
            share = self._momentum.next()
            self._base = _Iterate(*(b + share * (b - a) for a, b in zip(old, new, strict=True)))
        else:
            self._momentum.restart()
        self._combined = combined
        return self._certificate.estimate(
            new.x, new.rows, new.curved, self._multipliers, anchors, gap
        )

    def _begin(self, x: Array, multipliers: Array) -> None:
        stacked = self._stacked
        self.system.load(stacked)
        self._certificate.load(stacked, _PATIENCE if self._mu is None else _THESIS_PATIENCE)
        self._base = self._iterate = self._at(x, multipliers)
        self._adaptive: BlockWeights | None = None
        if self._mu is None:
            self._adaptive = BlockWeights(
                stacked, x, self._iterate.rows, multipliers, self.system.direct
            )
            self._weights = self._adaptive.values
        else:
            self._weights = np.full(stacked.sets.size, 1.0 / self._mu)
        self.system.weigh(self._weights)
        self._multipliers, self._combined, self._momentum = multipliers, np.inf, Momentum()

    def _at(self, x: Array, dual: Array) -> _Iterate:
        return _Iterate(x, self._stacked.rows(x), self._stacked.curve(x), dual)

    def _split(self, at: _Iterate) -> tuple[Array, Array, Array]:
        """Minimise over p by (3.2.1); return the feasible multipliers û, their anchors, and p."""
        stacked = self._stacked
        shifted = at.rows + at.dual / self._weights
        anchors = stacked.sets.project(shifted)
        force = self._weights * (shifted - anchors)
        excess = np.maximum(stacked.soft * stacked.sets.norms(force), 1.0)
        return force / excess, anchors, anchors + (1 - 1 / excess) * (shifted - anchors)
