"""Iteratively reweighted least squares for sums of norms (Beck 2015, section 4)."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from subsolvers.linalg.matrices import Array, Csr
from subsolvers.sets.basic import Ball, Intervals, Point, Projection
from subsolvers.sets.product import Product
from subsolvers.splitting.block_irwa import BlockIrwa
from subsolvers.splitting.stacked import Stacked
from subsolvers.splitting.weighted_step import Reweighted
from subsolvers.subproblem import Estimate, Subproblem
from subsolvers.toolbox import inputs, set_inputs
from subsolvers.toolbox.alternating import alternate
from subsolvers.toolbox.functions import Checked, Function
from subsolvers.toolbox.horizon import NearProblem
from subsolvers.toolbox.metric import metric
from subsolvers.toolbox.result import Progress, Result, ratio

_SMOOTHING_SHARE = 0.1  # of the remaining error that the smoothing may add
_SOLVE_TOLERANCE = 1e-10
_INNER_REDUCTION = 0.1
_MAX_INNER_STEPS = 100
_REMEASURED = 4  # M is measured again each time that the steps have grown by this factor
_MISSHAPEN = 30.0  # the factor by which a step's curvature must pass that of M to change its shape


def irls(
    A: Any,
    b: ArrayLike,
    sizes: ArrayLike = 1,
    *,
    smooth: Function | None = None,
    domain: Any = None,
    x0: ArrayLike | None = None,
    smoothing: float | None = None,
    tol: float = 1e-6,
    max_iterations: int = 10_000,
    time_limit: float | None = None,
) -> Result:
    """Minimise s(x) + Σ ‖A_i·x + b_i‖₂ over x in `domain`.

    This alternates between x and z on s(x) + ½Σ ((‖A_i·x + b_i‖² + η²)/z_i + z_i). By default η
    falls with the error. The duality gap is reported where there is neither an s nor a domain.

    Args:
        A, b: Shapes (m, n) and (m,); A is dense, sparse or a `LinearOperator`.
        sizes: The number of rows in each block, or one number for all.
        smooth: s, with a `gradient`.
        smoothing: Keep η at this value, as Beck does, and minimise and report the objective with
            √(‖·‖² + η²) for each norm. Its minimum is at most η for each block above the true one.
    """
    progress = Progress(tol, max_iterations, time_limit)
    matrix = inputs.with_transpose("A", A)
    m, n = matrix.shape
    offset, blocks = inputs.vector("b", b, m), _blocks(sizes, m)
    region, term = set_inputs.domain("domain", domain, n), Checked("smooth", smooth, "gradient")
    x = region.project(inputs.vector("x0", 0.0 if x0 is None else x0, n))
    identity = inputs.diagonal(np.ones(n))
    step = _WeightedStep(Subproblem(np.zeros(n), identity, matrix, offset, blocks, region), term)
    start, count = blocks.distance(step.rows(x)), len(blocks.starts)
    eta = inputs.optional("smoothing", smoothing) or start / count or 1.0

    def radii(x: Array) -> Array:
        return np.hypot(blocks.norms(step.rows(x)), eta)

    iterates = alternate(step.minimize, radii, x)
    while True:
        x, old_radii, new_radii = next(iterates)
        rows = step.rows(x)
        # These multipliers are stationary for the problem itself, but may be a little too long.
        multipliers, total = rows / old_radii, blocks.distance(rows)
        excess = max(float(blocks.norms(multipliers).max()), 1.0)
        width = total - float(multipliers @ rows) / excess
        objective, gap = term.value(x) + total, None
        size = max(abs(objective), total, tol * start)
        error = max(ratio(width + (excess - 1) * (size - total), size), step.error)
        if smoothing:
            objective += float(new_radii[blocks.starts].sum()) - total
            error = max(float(blocks.norms(multipliers - rows / new_radii).max()), step.error)
        else:
            gap = max(width, 0.0) if smooth is None and domain is None else None
            eta = min(eta, max(_SMOOTHING_SHARE * error * size / count, 1e-150))
        progress.inner_iterations = step.count
        status = progress.record(objective, error, gap, eta)
        if status is not None:
            return progress.result(status, x, multipliers=multipliers / excess)


def l1_regression(A: Any, b: ArrayLike, **options: Any) -> Result:
    """Minimise ‖Ax − b‖₁, with the `options` of `irls`."""
    return irls(A, -inputs.vector("b", b), **options)


def fermat_weber(anchors: ArrayLike, weights: ArrayLike = 1.0, **options: Any) -> Result:
    """Minimise Σ weights_i·‖x − anchors_i‖ for anchors of shape (k, n), with `irls`'s `options`."""
    points = inputs.explicit("anchors", inputs.matrix("anchors", anchors)).to_scipy().toarray()
    count, n = points.shape
    factors = inputs.vector("weights", weights, count)
    if (factors < 0).any():
        raise ValueError(f"weights must not be negative, but the least is {factors.min()}")
    matrix = scipy.sparse.kron(factors[:, None], scipy.sparse.eye_array(n))
    options.setdefault("x0", points.mean(axis=0))
    return irls(matrix, -(factors[:, None] * points).ravel(), n, **options)


def _blocks(sizes: ArrayLike, rows: int) -> Product:
    inputs.count("the number of rows of A", rows)
    counts = [inputs.count("sizes", size) for size in inputs.vector("sizes", sizes).tolist()]
    if np.ndim(sizes) == 0:
        counts *= max(rows // counts[0], 1)
    if sum(counts) != rows:
        raise ValueError(f"sizes must add up to the {rows} rows of A, but add up to {sum(counts)}")
    return Product([Point(np.zeros(count)) for count in counts])


class _WeightedStep:
    """Minimises s(x) + ½Σ ‖A_i·x + b_i‖²/z_i over X, replacing s by quadratic majorants.

    Their curvature is a multiple of M, the Hessian of s, so that the units of x do not matter.

    Attributes:
        count: The quadratic problems solved so far.
        error: The gradient that the majorant left out, relative to the forces.
    """

    def __init__(self, problem: Subproblem, smooth: Checked) -> None:
        self._problem, self._smooth = problem, smooth
        free = set_inputs.domain("domain", None, len(problem.gradient))
        self._stacked = Stacked(replace(problem, domain=free), 0.0)
        self._near = NearProblem(Stacked(problem, 0.0))
        self._system, self._solver = Reweighted(None), BlockIrwa()
        self._warm: Estimate | None = None
        self._curvature, self._due = 0.0, 0
        self.count, self.error = 0, 0.0

    def rows(self, x: Array) -> Array:
        return self._stacked.rows(x)

    def minimize(self, x: Array, radii: Array) -> Array:
        slope, first, norm = self._smooth.gradient(x), None, np.linalg.norm
        if slope.any() and self.count >= self._due:
            self._due = _REMEASURED * (self.count + 1)
            if (
                shape := metric(self._smooth.gradient, self._problem.domain.project, x)
            ) is not None:
                self._adopt(shape)
                self._curvature = 1.0
        if slope.any() and not self._curvature:
            self._curvature = 1e-3 * float(norm(slope) / (norm(x) or 1.0))
        for _ in range(_MAX_INNER_STEPS):
            new = self._solve(x, slope, 1 / radii)
            new_slope, step = self._smooth.gradient(new), new - x
            image, bend = self._problem.hessian.matvec(step), float((new_slope - slope) @ step)
            seen = ratio(bend, float(step @ image))
            if seen > self._curvature * (1 + 1e-9) and norm(step) > 1e-14 * norm(x):
                self._stiffen(step, bend, seen)
                continue
            left_out = float(norm(new_slope - slope - self._curvature * image))
            force = norm(new_slope) + norm(np.sqrt(self._stacked.scales) * self.rows(new) / radii)
            x, slope, self.error = new, new_slope, ratio(left_out, force)
            self._curvature *= 0.9
            first = left_out if first is None else first
            if left_out <= _INNER_REDUCTION * first or self.error <= _SOLVE_TOLERANCE:
                break
        return x

    def _stiffen(self, step: Array, bend: float, seen: float) -> None:
        """Raise the multiple. Where s is far from its first shape, add to M's diagonal instead."""
        problem = self._problem
        if isinstance(problem.hessian, Csr) and seen > _MISSHAPEN * max(self._curvature, 1.0):
            M = problem.hessian.to_scipy()
            ridge = scipy.sparse.diags_array(bend / (M.diagonal() @ step**2) * M.diagonal())
            self._adopt(M + ridge)
        else:
            self._curvature = max(1.5 * self._curvature, seen)

    def _adopt(self, M: Any) -> None:
        self._problem = replace(self._problem, hessian=Csr.of(M))
        self._stacked = Stacked(replace(self._stacked.problem, hessian=self._problem.hessian), 0.0)

    def _solve(self, x: Array, slope: Array, weights: Array) -> Array:
        """Minimise slopeᵀd + ½·curvature·dᵀMd + ½‖A(x + d) + b‖²_W, and return x + d."""
        while self._near.is_passed_by(new := self._solve_near(x, slope, weights)):
            self._near.widen()
        return new

    def _solve_near(self, x: Array, slope: Array, weights: Array) -> Array:
        stacked = self._stacked
        self.count += 1
        gradient = slope + stacked.rmatvec(weights * self.rows(x))
        if self._near.stacked.bounded:
            return self._solve_in_domain(x, gradient, weights)
        stacked.set_rho(self._curvature)
        self._system.load(stacked)
        self._system.weigh(weights)
        return x - self._system.solve(gradient, _SOLVE_TOLERANCE)

    def _solve_in_domain(self, x: Array, gradient: Array, weights: Array) -> Array:
        matrix, n, M = self._problem.jacobian, len(x), self._problem.hessian
        shape = M.to_scipy() if isinstance(M, Csr) else scipy.sparse.eye_array(n)
        if isinstance(matrix, Csr):
            rows = matrix.to_scipy()
            hessian = Csr.of(rows.T @ (rows * weights[:, None]) + self._curvature * shape)
        else:
            hessian = LinearOperator(
                (n, n),
                lambda v: matrix.rmatvec(weights * matrix.matvec(v)) + self._curvature * shape @ v,
                dtype=float,
            )
        # In terms of the step, the decrease is not lost beside the objective's value.
        region = self._near.problem.domain
        moved = _translated(region, x)
        none = set_inputs.product("sets", [], 0)
        problem = Subproblem(gradient, hessian, Csr.of(np.zeros((0, n))), x[:0], none, moved, 0.0)
        self._solver.start(problem, 1.0, self._warm)
        for _ in range(_MAX_INNER_STEPS):
            estimate = self._warm = self._solver.advance(_SOLVE_TOLERANCE)
            if estimate.final or estimate.primal - estimate.dual <= -1e-8 * estimate.primal:
                break
        return region.project(x + estimate.step) if estimate.primal < 0 else x


def _translated(region: Any, x: Array) -> Any:
    """Return the set of the steps d with x + d in `region`."""
    if isinstance(region, Intervals):
        return Intervals(region.lower - x, region.upper - x)
    if isinstance(region.parts[0], Ball) and len(region.parts) == 1:
        return Product([Ball(np.asarray(region.parts[0].center) - x, region.parts[0].radius)])

    def project(step: Array) -> Array:
        point = x + step
        nearest = region.project(point)
        return np.where(nearest == point, step, nearest - x)

    return Product([Projection(len(x), project)])
