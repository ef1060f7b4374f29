"""Turns the iterates of IRWA and ADAL into feasible pairs with a proven duality gap."""

from collections.abc import Callable

import numpy as np

from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.systems import WeightedSystem
from subsolvers.sets.basic import Ball, Intervals
from subsolvers.sets.product import Product
from subsolvers.splitting.stacked import Stacked
from subsolvers.splitting.weighted_step import conjugate_gradients, woodbury
from subsolvers.subproblem import Estimate

_ROUNDING = 4 * np.finfo(float).eps
_SINGULAR = 1e12  # condition number from which H⁻¹ would be mostly rounding error
_PROGRESS = 0.99  # a gap that does not fall below this share of its record has not moved
_PRIMAL_PROGRESS = 1e-9  # where there is no gap: the share of the decrease that counts as a move
# CG approaches rᵀH⁻¹r from below. At this residual its relative error is under 1e-20·cond(H).
_INVERSE_TOLERANCE = 1e-10
_INVERSE_PERIOD = 10  # iterations between two such solves while the gap is clearly too large


class Certificate:
    """Keeps the best primal and the best dual point of a `Stacked` problem.

    The dual value of multipliers u, normal to the sets at points p, is
    −½rᵀH⁻¹r + uᵀ(b − p) with r = g + Ãᵀu, so no support function is needed.
    """

    def __init__(self) -> None:
        self._system = WeightedSystem()

    def load(self, stacked: Stacked, patience: float) -> None:
        """Start afresh. After `patience` iterations without progress an estimate is final."""
        self._stacked, self._patience = stacked, patience
        self._inverse = self._invert()
        self._reference = stacked.value(stacked.origin())
        self._best: Estimate | None = None
        self._record = self._lowest = np.inf
        self._idle = self._count = 0

    @property
    def definite(self) -> bool:
        """Whether H is positive definite, so that all multipliers have a finite dual value."""
        return self._inverse is not None

    def estimate(
        self, x: Array, rows: Array, curved: Array, multipliers: Array, anchors: Array, gap: float
    ) -> Estimate:
        """Judge x, with its `rows` and H·x, and `multipliers` that are normal at `anchors`."""
        stacked, m = self._stacked, self._stacked.m
        step = self._feasible(x, multipliers, anchors)
        if step is not x:
            rows, curved = stacked.rows(step), stacked.curve(step)
        violation = stacked.row_sets.distance(rows[:m])
        primal = float(step @ (stacked.linear + 0.5 * curved)) + violation

        # Rounding may leave a norm one ulp above 1.
        eta = multipliers[:m] / np.maximum(stacked.row_sets.norms(multipliers[:m]), 1.0)
        pull = stacked.linear + stacked.problem.jacobian.rmatvec(eta)
        constant = float(eta @ (stacked.offset - anchors[:m]))
        z, support = self._bound_multipliers(step, pull + curved, multipliers, anchors)
        dual = constant - support - self._conjugate(pull + z, step, curved, primal, constant, gap)
        if stacked.bounded:
            # The linearisation at the step is a bound that needs no inverse.
            linearised = -0.5 * float(step @ curved) - self._support(-(pull + curved))
            dual = max(dual, constant + linearised)
        dual = dual if np.isfinite(dual + primal) else -np.inf  # An overflow proves nothing.

        noise = np.abs(step) @ np.abs(stacked.linear) + violation
        noise += np.abs(eta) @ np.abs(anchors[:m])
        noise = _ROUNDING * noise + stacked.problem.noise
        return self._keep_best(Estimate(step, eta, z, primal, dual, violation), float(noise))

    def _keep_best(self, new: Estimate, noise: float) -> Estimate:
        old = self._best
        if old is not None and old.dual > -np.inf:
            if old.primal < new.primal:
                new.step, new.primal, new.violation = old.step, old.primal, old.violation
            if old.dual > new.dual:
                new.multipliers, new.bound_multipliers = old.multipliers, old.bound_multipliers
                new.dual = old.dual
        new.dual = min(new.dual, new.primal)
        width = new.primal - new.dual
        if width < np.inf:
            progress = width <= _PROGRESS * self._record
        else:
            least = noise + _PRIMAL_PROGRESS * abs(self._reference - new.primal)
            progress = new.primal < self._lowest - least
        self._idle = 0 if progress else self._idle + 1
        if progress:
            self._record, self._lowest = width, new.primal
        new.final = bool(width <= noise or self._idle >= self._patience)
        self._best = new
        return new

    def _feasible(self, x: Array, multipliers: Array, anchors: Array) -> Array:
        """Move x into X, and onto the bounds that have a multiplier."""
        stacked = self._stacked
        if not stacked.bounded:
            return x
        step = stacked.problem.domain.project(x)
        if isinstance(stacked.problem.domain, Intervals):
            step = np.where(multipliers[stacked.m :] != 0, anchors[stacked.m :], step)
        return x if np.array_equal(step, x) else step

    def _bound_multipliers(
        self, step: Array, slope: Array, multipliers: Array, anchors: Array
    ) -> tuple[Array, float]:
        """Return z and σ_X(z). On a box, z takes up whatever slope the bounds can."""
        stacked, domain = self._stacked, self._stacked.problem.domain
        if not stacked.bounded:
            return np.zeros(stacked.n), 0.0
        if isinstance(domain, Intervals):
            z = np.where(step == np.where(slope > 0, domain.lower, domain.upper), -slope, 0.0)
            return z, float(z @ step)
        z = multipliers[stacked.m :].copy()
        return z, float(z @ anchors[stacked.m :])

    def _support(self, direction: Array) -> float:
        domain = self._stacked.problem.domain
        if isinstance(domain, Intervals):
            return domain.support(direction)
        assert isinstance(domain, Product)
        ball, *others = domain.parts
        if isinstance(ball, Ball) and not others:
            reach = ball.radius * np.linalg.norm(direction)
            return float(direction @ np.asarray(ball.center) + reach)
        return np.inf

    def _conjugate(
        self, r: Array, step: Array, curved: Array, primal: float, constant: float, gap: float
    ) -> float:
        """Return ½rᵀH⁻¹r, or inf where it is unknown or, for an operator, not worth its cost."""
        if not r.any():
            return 0.0
        if self._inverse is None:
            return np.inf
        # Expanding about the step leaves only the small residual to the inverse and its errors.
        residual = r + curved
        known = -float(step @ (r + 0.5 * curved))
        if not isinstance(self._stacked.problem.hessian, LowRank | Csr):
            self._count += 1
            ceiling = constant - known
            hopeless = primal - ceiling > gap * (self._reference - ceiling)
            if hopeless and self._count % _INVERSE_PERIOD != 1:
                return np.inf
        remainder = 0.5 * float(residual @ self._inverse(residual))
        return known + remainder if remainder >= 0 else np.inf

    def _invert(self) -> Callable[[Array], Array] | None:
        """Return the product with H⁻¹, or None if H is singular."""
        stacked = self._stacked
        hessian, proximal, n = stacked.problem.hessian, stacked.problem.proximal, stacked.n
        if not stacked.diagonal.all():
            return None
        if stacked.rho == 0:
            return lambda r: r / proximal
        if isinstance(hessian, LowRank):
            return woodbury(hessian.scaled(stacked.rho, proximal))
        inverse: Callable[[Array], Array] = self._inverse_by_cg
        if isinstance(hessian, Csr):
            no_rows = Csr(np.zeros(0), np.zeros(0, np.int32), np.zeros(1, np.int32), n)
            self._system.load(hessian, no_rows, stacked.rho, proximal)
            if not self._system.factor(np.zeros(0), 0.0):
                return None
            inverse = self._system.solve
        if proximal == 0:
            probe = np.random.default_rng(0).standard_normal(n)
            if not probe @ (inverse(stacked.diagonal * probe)) < _SINGULAR * n:
                return None
        return inverse

    def _inverse_by_cg(self, r: Array) -> Array:
        curve, limit = self._stacked.curve, 2 * len(r) + 50
        with np.errstate(all="ignore"):  # CG breaks down on a singular H, which NaN then reports
            solution, steps = conjugate_gradients(curve, r, np.copy, _INVERSE_TOLERANCE, limit)
        return solution if steps < limit else np.full(len(r), np.nan)
