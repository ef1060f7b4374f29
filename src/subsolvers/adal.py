"""ADAL, the alternating direction augmented Lagrangian method (Wang's thesis, chapter 3)."""

import numpy as np

from subsolvers.certificate import Certificate
from subsolvers.matrices import Array
from subsolvers.momentum import Momentum
from subsolvers.reweighted import Reweighted
from subsolvers.stacked import Stacked
from subsolvers.subproblem import Estimate, Subproblem

_THESIS_CG_TOLERANCE = 0.1
_RESTART = 0.999  # momentum lasts while the combined residual falls by this factor

_CG_TOLERANCE = 0.03
_PERIOD = 2  # iterations between two changes of the weights
_FIRST_STRIDE = np.log(10.0)  # a weight changes by at most a factor of 10 at a time
_TURN, _RUN = 0.5, 1.2  # what happens to a row's stride when it turns back, and when it goes on
_FADE = 200.0  # changes after which the longest stride is halved; then it falls like 1/k²
_FAST_CONTRACTION = 0.02  # a row whose residual falls this fast needs no more weight
_MAX_STIFFNESS, _MIN_STIFFNESS = 1e15, 1e-8  # limits of a weight, over its natural one
_ROUNDING = 8 * np.finfo(float).eps
_PATIENCE = 200


class Adal:
    """Alternates between p and x on gᵀx + ½xᵀHx + dist(p, C) + Σ ‖A_i·x + b_i − p_i + μ_i·u_i‖²/2μ_i.

    Given `mu`, every μ_i stays at it, as in the thesis. Otherwise the weight 1/μ_i of each block
    starts from the data and follows the curvature ‖Δu_i‖/‖Δp_i‖ that its distance function shows:
    up on active rows, down on the others. The changes are summable, which keeps the convergence.

    Args:
        accelerated: Use Nesterov's extrapolation, restarted when the residuals stop falling.
        mu: The fixed penalty parameter μ of the thesis's method.
        factorize: Whether to factor matrices rather than use CG; None decides by the cost.
    """

    name = "adal"

    def __init__(
        self, accelerated: bool = True, mu: float | None = None, factorize: bool | None = None
    ) -> None:
        self._accelerated, self._given = accelerated, mu
        self.system = Reweighted(factorize)
        self._certificate = Certificate()

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        stacked = self._stacked = Stacked(problem, rho)
        self._begin(*stacked.warm_start(warm))

    def set_rho(self, rho: float) -> None:
        multipliers = self._stacked.shrink(self._feasible, rho)
        self._stacked.set_rho(rho)
        self._begin(self._state[0], multipliers)

    def advance(self, gap: float) -> Estimate:
        stacked, weights = self._stacked, self._weights
        x, rows, curved, dual = self._base
        feasible, _, split = self._split(rows, dual)
        gradient = stacked.linear + curved + stacked.rmatvec(feasible)
        tolerance = _CG_TOLERANCE if self._given is None else _THESIS_CG_TOLERANCE
        step = self.system.solve(-gradient, tolerance)
        motion = stacked.matvec(step)
        x = x + step
        state = x, stacked.rows(x), stacked.curve(x), feasible + weights * motion

        residual = state[1] - split
        self.step_norm = float(np.linalg.norm(x - self._state[0]))
        self.residual = float(stacked.sets.norms(residual).max(initial=0.0))
        self._feasible, anchors, split = self._split(state[1], state[3])
        estimate = self._certificate.estimate(*state[:3], self._feasible, anchors, gap)

        self._count += 1
        combined = float(weights @ (residual**2 + motion**2))
        if self._given is None and self._count >= self._due and self._adapt(state, split):
            combined = np.inf
        share = 0.0
        if self._accelerated and combined < _RESTART * self._combined:
            share = self._momentum.next()
        else:
            self._momentum.restart()
        self._base = state
        if share:
            self._base = tuple(b + share * (b - a) for a, b in zip(self._state, state, strict=True))
        self._state, self._combined = state, combined
        return estimate

    def _begin(self, x: Array, multipliers: Array) -> None:
        stacked = self._stacked
        self.system.load(stacked)
        self._certificate.load(stacked, _PATIENCE if self._given is None else np.inf)
        if self._given is None:
            self._natural = stacked.natural_weight(x) / stacked.scales
            self._weights = self._natural
        else:
            self._weights = np.full(stacked.sets.size, 1.0 / self._given)
        self.system.weigh(self._weights)
        self._state: tuple[Array, ...] = (x, stacked.rows(x), stacked.curve(x), multipliers)
        self._base = self._state
        self._feasible, _, split = self._split(self._state[1], multipliers)
        self._seen = self._feasible, split, np.zeros_like(split)
        self._strides = np.zeros(stacked.sets.size)
        self._count, self._due, self._changes, self._combined = 0, 1, 0, np.inf
        self._momentum = Momentum()

    def _split(self, rows: Array, dual: Array) -> tuple[Array, Array, Array]:
        """Minimise over p by (3.2.1); return the feasible multipliers û, their anchors, and p."""
        stacked = self._stacked
        shifted = rows + dual / self._weights
        anchors = stacked.sets.project(shifted)
        force = self._weights * (shifted - anchors)
        excess = np.maximum(stacked.soft * stacked.sets.norms(force), 1.0)
        return force / excess, anchors, anchors + (1 - 1 / excess) * (shifted - anchors)

    def _adapt(self, state: tuple[Array, ...], split: Array) -> bool:
        """Move the weights towards the curvatures seen since the last time, if any needs to."""
        stacked, weights, norms = self._stacked, self._weights, self._stacked.sets.norms
        old_feasible, old_split, old_residual = self._seen
        residual = norms(state[1] - split)
        self._seen = self._feasible, split, residual
        pushed, moved = norms(self._feasible - old_feasible) / weights, norms(split - old_split)
        noise = _ROUNDING * (norms(self._feasible) / weights + norms(split))
        wanted = np.log((pushed + noise + 1e-300) / (moved + noise + 1e-300))
        wanted[(wanted > 0) & (residual <= _FAST_CONTRACTION * old_residual)] = 0.0

        longest = _FIRST_STRIDE / (1 + (self._changes / _FADE) ** 2)
        turned = wanted * self._strides < 0
        limit = np.where(self._strides == 0, longest, np.abs(self._strides))
        limit = np.minimum(np.where(turned, _TURN, _RUN) * limit, longest)
        self._strides = np.where(wanted == 0, self._strides, np.copysign(limit, wanted))
        new = weights * np.exp(np.clip(wanted, -limit, limit))
        new = np.clip(new, _MIN_STIFFNESS * self._natural, _MAX_STIFFNESS * self._natural)
        self._changes += 1
        self._due = self._count + _PERIOD + self._changes // 10
        if np.allclose(new, weights, rtol=0.2, atol=0.0):
            return False
        self._weights = new
        self.system.weigh(new)
        return True
