"""RIPADM, the regularised interior proximal alternating direction method (Alvarez et al.)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import aslinearoperator

from subsolvers.linalg.matrices import Array, Csr, Jacobian
from subsolvers.splitting.stacked import row_squares
from subsolvers.toolbox import inputs
from subsolvers.toolbox.functions import Checked, Function
from subsolvers.toolbox.horizon import Horizon
from subsolvers.toolbox.proximal_gradient import ProximalGradient
from subsolvers.toolbox.result import Progress, Result, Status, ratio
from subsolvers.toolbox.rounds import Rounds

_MU, _NU = 1.0, 2.0  # of the log-quadratic distance, as in the paper's experiments
_INNER_REDUCTION = 0.1
_PROXIMAL_SHARES = 0.05, 1e-4  # default weights of the two distances, over λ‖A‖² and λ‖B‖²
_BALANCE_PERIOD, _IMBALANCE = 10, 5.0  # λ changes when one residual is this far above the other
_MAX_CHANGES = 50  # of λ; the convergence theory needs it to be constant in the end
_HUGE_MISS = 1e10  # From this distance between the start and the equations, the first λ is lowered.
_HUGE_LIMIT = 1e6  # With such an entry in b, each row must meet `tol` by itself.
_CERTAIN = 1e-9  # relative error in a proof of infeasibility


def ripadm(
    B: Any,
    b: ArrayLike,
    *,
    g: Function | None = None,
    g_smooth: Function | None = None,
    A: Any = None,
    f: Function | None = None,
    x0: ArrayLike = 1.0,
    z0: ArrayLike = 0.0,
    multipliers0: ArrayLike = 0.0,
    penalty: float | None = None,
    tol: float = 1e-6,
    max_iterations: int = 100_000,
    time_limit: float | None = None,
) -> Result:
    """Minimise f(x) + g(z) + g_smooth(z) subject to Ax + Bz = b and x ≥ 0.

    The log-quadratic distance keeps every x strictly positive. Both blocks are minimised inexactly,
    by proximal gradient steps, with errors that are summable as the paper's (11) and (13) require.

    Args:
        B, A, b: Shapes (p, m), (p, n) and (p,). Without A it is I, and x the slack of Bz ≤ b.
        g: A function with a `prox`.
        g_smooth, f: Functions with a `gradient`.
        penalty: The paper's fixed λ. By default λ adapts a limited number of times, and the
            proximal terms are scaled to the matrices.

    Returns:
        A result with both `x` and `z`. `INFEASIBLE` means that no x ≥ 0 and z meet the equations.
    """
    progress = Progress(tol, max_iterations, time_limit)
    right = inputs.with_transpose("B", B)
    p = inputs.count("the number of rows of B", right.shape[0])
    left = None if A is None else inputs.with_transpose("A", A, p)
    target, y = inputs.vector("b", b, p), inputs.vector("multipliers0", multipliers0, p)
    x = inputs.vector("x0", x0, p if left is None else left.shape[1])
    z = inputs.vector("z0", z0, right.shape[1])
    if x.min() <= 0:
        raise ValueError(f"x0 must be strictly positive, but its least entry is {x.min()}")
    cost, rough = Checked("f", f, "gradient"), Checked("g", g, "prox")
    smooth = Checked("g_smooth", g_smooth, "gradient")
    problem = _Problem(left, right, target, cost, rough, smooth, A is None and f is None)
    fixed = inputs.optional("penalty", penalty)
    if not problem.is_slack:
        result = _iterate(problem, progress, fixed, x, z, y, lambda z: False)
        assert result is not None
        return result
    return _with_near_limits(problem, progress, fixed, x, z, y)


class _Problem(NamedTuple):
    """The arguments of `ripadm`, checked."""

    left: Jacobian | None  # A, where None is I
    right: Jacobian  # B
    target: Array  # b
    cost: Checked  # f
    rough: Checked  # g
    smooth: Checked  # g_smooth
    is_slack: bool  # whether x is only the slack of Bz ≤ b, with neither A nor f


def _with_near_limits(
    problem: _Problem, progress: Progress, penalty: float | None, x: Array, z: Array, y: Array
) -> Result:
    """Solve with x as the free slack of Bz ≤ b, leaving out the rows whose b is far away."""
    right, target = problem.right, problem.target
    rooms = (target - right.matvec(z)) / _row_norms(right)
    horizon = Horizon(np.append(np.abs(z), np.maximum(-rooms, 0.0)))
    while True:
        far = horizon.hides(rooms)
        near = problem._replace(right=_select(right, ~far), target=target[~far])

        def is_passed(z: Array, far: np.ndarray = far) -> bool:
            return bool(far.any() and (right.matvec(z) > target)[far].any())

        result = _iterate(near, progress, penalty, x[~far], z, y[~far], is_passed)
        if result is not None:
            break
        horizon.widen()
    assert result.z is not None
    slacks, multipliers = target - right.matvec(result.z), np.zeros(len(target))
    slacks[~far], multipliers[~far] = result.x, result.multipliers
    return replace(result, x=slacks, multipliers=multipliers)


def _iterate(
    problem: _Problem,
    progress: Progress,
    penalty: float | None,
    x: Array,
    z: Array,
    y: Array,
    is_passed: Callable[[Array], bool],
) -> Result | None:
    """Run the method from (x, z, y). Return None once z has passed a limit that was left out."""
    left, right, target, cost, rough, smooth, is_slack = problem
    left = Csr.of(scipy.sparse.eye_array(len(target))) if left is None else left
    first, second = _Block(left, cost), _Block(right, smooth)
    # λ times the first residual is the first force, and rounding in a huge one hides the gradient.
    miss = np.abs(left.matvec(x) + right.matvec(z) - target).max(initial=0.0) / (second.gain or 1.0)
    step, changes = penalty or 1.0 / (second.gain or 1.0) / (miss if miss > _HUGE_MISS else 1.0), 0
    rounds, norm = Rounds(), np.linalg.norm
    while True:
        weights = [1 / (2 * step), 1 / step]
        if penalty is None:
            gains = first.gain or 1.0, second.gain or 1.0
            weights = [s * step * gain**2 for s, gain in zip(_PROXIMAL_SHARES, gains, strict=True)]
        old_z, old_image = z, right.matvec(z)
        x = first.interior_step(x, y + step * (old_image - target), step, weights[0], is_slack)
        image = left.matvec(x)
        z = second.proximal_step(z, y + step * (image - target), step, weights[1], rough)
        if is_passed(z):
            return None
        new_image = right.matvec(z)
        residual = image + new_image - target
        y = y + step * residual

        size = max(norm(image), norm(new_image), norm(target))
        primal = rounds.relative_length(norm(residual), size)
        if primal <= progress.tol and np.abs(target).max(initial=0.0) > _HUGE_LIMIT:
            primal = max(primal, _worst_row(residual, first.terms(x) + second.terms(z), target))
        force = norm(y) + ratio(norm(smooth.gradient(z)), second.gain or 1.0)
        slope = cost.gradient(x) + left.rmatvec(y)
        # The distance also stops x at the boundary, so test x by complementarity itself.
        stiffness = ratio(force, size) * first.gain**2 or 1.0
        error_x = norm(np.minimum(slope, stiffness * x)) / (first.gain or 1.0)
        error_z = (weights[1] * norm(z - old_z) + second.inner.error) / (second.gain or 1.0)
        dual = rounds.relative_force(max(error_x, error_z), force)
        progress.inner_iterations = first.inner.steps + second.inner.steps
        objective = cost.value(x) + rough.value(z) + smooth.value(z)
        status = progress.record(objective, max(primal, dual), None, step)
        if status is None and primal > progress.tol and _separates(residual, first, second, target):
            status = Status.INFEASIBLE
        if status is not None:
            return progress.result(status, x, z=z, multipliers=y)
        due = len(progress.history) % (_BALANCE_PERIOD + changes) == 0
        if penalty is None and due and changes < _MAX_CHANGES:
            imbalance = min(max(ratio(primal, dual), 1e-2), 1e2)
            if not 1 / _IMBALANCE <= imbalance <= _IMBALANCE:
                step, changes = step * imbalance**0.5, changes + 1


def log_quadratic_prox(point: Array, centre: Array, weight: float) -> Array:
    """Minimise ½‖x − point‖² + weight·d(x, centre) over x > 0, with d the distance (16)."""
    a = 1 + weight * _NU
    half_b = (weight * (_MU - _NU) * centre - point) / 2
    c = weight * _MU * centre**2
    # The positive root of ax² + bx − c, in the form that does not cancel.
    larger = np.abs(half_b) + np.sqrt(half_b**2 + a * c)
    root = np.where(half_b > 0, c / np.where(half_b > 0, larger, 1.0), larger / a)
    return np.maximum(root, np.finfo(float).tiny)


class _Block:
    """One block v: it minimises smooth(v) + pullᵀMv + λ/2·‖Mv‖² plus a distance from the last."""

    def __init__(self, matrix: Jacobian, smooth: Checked) -> None:
        self.matrix, self._smooth, self.inner = matrix, smooth, ProximalGradient()
        probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
        self.gain = ratio(np.linalg.norm(matrix.rmatvec(probe)), np.linalg.norm(probe))
        self._calls, self._budget = 0, np.inf

    def terms(self, v: Array) -> Array:
        """Return the size of the terms in each row of Mv, as if no entry of v were below 1."""
        sizes = np.maximum(np.abs(v), 1.0)
        if isinstance(self.matrix, Csr):
            return self.matrix.with_data(np.abs(self.matrix.data)).matvec(sizes)
        return _row_norms(self.matrix) * float(np.linalg.norm(sizes))

    def interior_step(
        self, old: Array, pull: Array, step: float, weight: float, slack: bool
    ) -> Array:
        if slack:  # formula (42)
            return log_quadratic_prox(-pull / step, old, weight / step)
        return self._minimize(old, pull, step, lambda v, t: log_quadratic_prox(v, old, weight * t))

    def proximal_step(
        self, old: Array, pull: Array, step: float, weight: float, rough: Checked
    ) -> Array:
        def prox(point: Array, length: float) -> Array:
            damping = 1 + weight * length
            return rough.prox((point + weight * length * old) / damping, length / damping)

        return self._minimize(old, pull, step, prox)

    def _minimize(self, old: Array, pull: Array, step: float, prox: Any) -> Array:
        def gradient(v: Array) -> Array:
            return self._smooth.gradient(v) + self.matrix.rmatvec(
                pull + step * self.matrix.matvec(v)
            )

        def tolerance(v: Array) -> float:
            return self._budget / self._calls**1.1 / max(1.0, float(np.linalg.norm(v)))

        self._calls += 1
        if self._budget in (0, np.inf):
            self._budget = float(
                np.linalg.norm(gradient(old)) * max(1.0, float(np.linalg.norm(old)))
            )
        return self.inner.minimize(gradient, prox, old, _INNER_REDUCTION, tolerance)


def _worst_row(residual: Array, terms: Array, target: Array) -> float:
    """Judge each row by itself, since a huge one hides the others in a norm."""
    sizes = terms + np.abs(target)
    return float((np.abs(residual) / np.where(sizes > 0, sizes, 1.0)).max(initial=0.0))


def _row_norms(matrix: Jacobian) -> Array:
    squares = row_squares(matrix)
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _select(matrix: Jacobian, rows: np.ndarray) -> Jacobian:
    if rows.all():
        return matrix
    choice = scipy.sparse.eye_array(len(rows), format="csr")[rows]
    if isinstance(matrix, Csr):
        return Csr.of(choice @ matrix.to_scipy())
    return aslinearoperator(choice) @ matrix


def _separates(residual: Array, first: _Block, second: _Block, target: Array) -> bool:
    """Test Farkas's alternative with u the residual: Aᵀu ≥ 0, Bᵀu = 0 and bᵀu < 0."""
    size = float(np.linalg.norm(residual))
    return bool(
        residual @ target < -0.5 * size**2
        and np.linalg.norm(second.matrix.rmatvec(residual)) <= _CERTAIN * second.gain * size
        and first.matrix.rmatvec(residual).min() >= -_CERTAIN * first.gain * size
    )
