"""ADAL for general sets: as in chapter 3 of Wang's thesis, and with a weight for each block."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from subsolvers.linalg.matrices import Array
from subsolvers.splitting.block_weights import BlockWeights
from subsolvers.splitting.general import (
    BLOCK_CG_TOLERANCE,
    THESIS_CG_TOLERANCE,
    THESIS_PATIENCE,
    GeneralSolver,
    checked_parameter,
)
from subsolvers.subproblem import Estimate

_RESTART = 0.999  # momentum lasts while the combined residual falls by this factor
# The μ for the support vector machines, the one experiment that the thesis solves accurately (4.3).
THESIS_MU = 1.0


class _Iterate(NamedTuple):
    x: Array
    rows: Array  # Ãx + b
    curved: Array  # Hx
    dual: Array  # u


class _Adal(GeneralSolver):
    """Minimises gᵀx + ½xᵀHx + dist(p, C) subject to Ax + b = p, by turns in p and in x.

    The penalty on block i is ‖A_i·x + b_i − p_i + μ_i·u_i‖²/2μ_i. The extrapolation restarts when
    the residuals stop falling. `residual` is the largest block of Ax + b − p.
    """

    _iterate: _Iterate
    _base: _Iterate  # where the next step starts: the iterate, or a point beyond it
    _weights: Array  # 1/μ_i
    _combined: float  # the last step's primal and dual residuals, squared and weighted

    def _begin(self, x: Array, multipliers: Array) -> None:
        self._base = self._iterate = self._at(x, multipliers)
        self._weights, self._combined = self._first_weights(), np.inf
        self.system.weigh(self._weights)

    @abstractmethod
    def _first_weights(self) -> Array: ...

    def _new_weights(self, x: Array, split: Array, multipliers: Array) -> Array | None:
        """Return the weights for the next iteration, or None to keep them."""
        return None

    def _step(self, gap: float) -> Estimate:
        stacked, base, old = self._stacked, self._base, self._iterate
        multipliers, _, split = self._split(base)
        gradient = stacked.linear + base.curved + stacked.rmatvec(multipliers)
        step = self.system.solve(-gradient, self._cg_tolerance)
        motion = stacked.matvec(step)
        # This is u + (Ax + b − p)/μ, in a form that a tiny μ does not spoil.
        new = self._at(base.x + step, multipliers + self._weights * motion)

        residual = new.rows - split
        self.step_norm = float(np.linalg.norm(new.x - old.x))
        self.residual = float(stacked.sets.norms(residual).max(initial=0.0))
        combined = float(self._weights @ (residual**2 + motion**2))
        multipliers, anchors, split = self._split(new)
        if (weights := self._new_weights(new.x, split, multipliers)) is not None:
            self._weights, combined = weights, np.inf
            self.system.weigh(weights)

        self._base = self._iterate = new
        if self._accelerated and combined < _RESTART * self._combined:
            share = self._momentum.next()
            self._base = _Iterate(*(b + share * (b - a) for a, b in zip(old, new, strict=True)))
        else:
            self._momentum.restart()
        self._combined = combined
        return self._certificate.estimate(new.x, new.rows, new.curved, multipliers, anchors, gap)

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


class ThesisAdal(_Adal):
    """The published method: one fixed μ, and CG. The default is that of the thesis's SVMs (4.3)."""

    name, _patience, _cg_tolerance = "thesis-adal", THESIS_PATIENCE, THESIS_CG_TOLERANCE

    def __init__(
        self, mu: float = THESIS_MU, accelerated: bool = True, factorize: bool | None = False
    ) -> None:
        super().__init__(accelerated, factorize)
        self._mu = checked_parameter("mu", mu)

    def _first_weights(self) -> Array:
        return np.full(self._stacked.sets.size, 1.0 / self._mu)


class BlockAdal(_Adal):
    """Needs no μ: `BlockWeights` chooses one for each block from the data, and adapts it."""

    name, _patience, _cg_tolerance = "block-adal", 150, BLOCK_CG_TOLERANCE

    def _first_weights(self) -> Array:
        x, rows, _, multipliers = self._iterate
        self._adaptive = BlockWeights(self._stacked, x, rows, multipliers, self.system.direct)
        return self._adaptive.values

    def _new_weights(self, x: Array, split: Array, multipliers: Array) -> Array | None:
        return self._adaptive.values if self._adaptive.update(x, split, multipliers) else None
