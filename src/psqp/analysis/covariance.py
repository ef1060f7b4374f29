"""A fit's result, with the covariance of its parameters on the active constraints.

That is s²·Z(ZᵀJᵀJZ)⁻¹Zᵀ, where Z spans the moves that keep the active limits, and s² is the sum of
squares over the degrees of freedom. JᵀJ is never formed, since that squares J's condition.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from psqp.analysis.kkt import Kkt, Limits, Resolution, as_sparse, rough_sizes, tangents, with_bounds
from psqp.analysis.rates import Samples, jitter, measure
from psqp.analysis.squares import DENSE, ROUNDING, Squares
from psqp.dependence import dependencies, null_combinations
from psqp.evaluation.columns import ColouredColumns
from psqp.evaluation.evaluator import Evaluator
from psqp.result import Result
from subsolvers.linalg.matrices import Array, Csr, Mask

_BLOCK = 64  # the columns of a large covariance that are found at a time
# The solver's error in the gradient and in x, as a share of their statistical spread.
_SOLVER_ERROR = 1e-6
# A singular value of a differenced J may be mere error below this, so J is then measured again.
_SUSPECT = 1e-4
# The error of differenced constraints, as a share of their gradients.
_ROW_ERROR = 1e-8
# The least error of a large J that its factor resolves, and the largest that is allowed for.
_SPARSE_ERRORS = 1e-12, 1e-6


class Spread(NamedTuple):
    """All that the covariance needs.

    Attributes:
        total, residuals: The sum of squares and its terms, or a robust loss's stand-ins for them.
        errors: The relative error of each column of J.
        widened: Whether the stand-ins are of a wider loss than was fitted.
        variance: That of the residuals, if it is known and need not be estimated from them.
    """

    jacobian: Any
    active_rows: Any
    free: Mask
    total: float
    residuals: Array | None = None
    errors: Array | float = ROUNDING
    widened: bool = False
    variance: float | None = None

    def covariance(self) -> Array:
        found = np.zeros((len(self.free), len(self.free)))
        for columns, block in self.columns():
            found[np.ix_(self.free, columns)] = block
        return found

    def columns(self) -> Iterator[tuple[Any, Array]]:
        """Yield the indices of some free variables, and their columns among the free ones."""
        if not len(indices := self.free.nonzero()[0]):
            return
        J, A = as_sparse(self.jacobian)[:, self.free], self.active_rows[:, self.free]
        units = _units(J, A)
        A = A[~np.isin(np.arange(A.shape[0]), dependencies(A, units)[1])]
        errors = np.broadcast_to(self.errors, self.free.shape)[self.free]
        inverse = _dense if len(self.free) <= DENSE else _sparse
        J = (J * units).tocsr()
        times, lost, rank = inverse(J, (A * units).tocsr(), errors)
        total, shift, spare = self.total, 0.0, J.shape[0] - rank
        if self.residuals is not None and np.isfinite(total):
            # What one more step would remove is no noise. In an almost exact fit it is most of r.
            fitted = J @ times((self.residuals @ J)[:, None])[:, 0]
            total = np.square(self.residuals - fitted).sum()
            # That step leads to the wider loss's minimum, and so is part of this fit's error.
            shift = self.widened * (fitted @ fitted) / max(rank, 1)
        variance = self.variance or (total / spare + shift if spare > 0 else np.inf)
        for first in range(0, len(units), _BLOCK):
            part = slice(first, first + _BLOCK)
            block = times(np.eye(len(units), len(units[part]), -first) * ~lost[part])
            with np.errstate(invalid="ignore"):
                block = variance * block * units[:, None] * units[part]
            yield (
                indices[part],
                np.where(lost[:, None] | lost[part] | np.isnan(block), np.inf, block),
            )


class FitResult(Result):
    """With many variables, `covariance` and `standard_errors` are computed when they are read.

    Its attribute `fitting` has the user's functions, for `multistart`. A pickle leaves that out.
    """

    def __getstate__(self) -> None:
        return None

    @classmethod
    def of(cls, result: Result, squares: Squares, whole: Evaluator, sparse: bool) -> "FitResult":
        x, n = result.x, whole.n
        fit = cls(result, cost=result.fun, grad=result.jac, fun=squares.residuals.values(x)[1])
        fit.update(jac=None, active_mask=np.zeros(n, int), spread=None)
        whole.lift_limits()
        squares.residuals.lift_limits()
        if np.isfinite(fit.grad).all():
            fit.jac = jacobian = squares.linearize(x)[0]
            if isinstance(jacobian, Csr):
                fit.jac = jacobian.to_scipy() if sparse else jacobian.to_scipy().toarray()
            A = as_sparse(whole.derivatives(x, fit.cost, fit.constr)[1])
            limits = _limits(fit, squares, whole, A)
            fit.active_mask = (np.where(limits.upper, 1, -1) * (limits.active | limits.weak))[:n]
            fit.spread = _spread(fit, squares, whole, ~limits.active[:n], A[limits.active[n:]])
        if n <= DENSE:
            fit.standard_errors = np.sqrt(np.abs(fit["covariance"].diagonal()))
        return fit

    def __missing__(self, key: str) -> Array:
        if key not in ("covariance", "standard_errors") or "spread" not in self:
            raise KeyError(key)
        n, spread = len(self.x), self.spread
        if key == "covariance":
            found = spread.covariance() if spread else np.full((n, n), np.nan)
        else:
            found = np.full(n, 0.0 if spread else np.nan)
            for columns, block in spread.columns() if spread else ():
                found[columns] = np.sqrt(abs(block[spread.free.cumsum()[columns] - 1].diagonal()))
        self[key] = found
        return found


def _limits(fit: Result, squares: Squares, whole: Evaluator, A: Any) -> Limits:
    """Judge the limits by the curvature of the cost, and by the spread that the residuals give."""
    x, (jacobian, forces, curvatures) = fit.x, squares.linearize(fit.x)
    w, values = np.append(fit.bound_multipliers, fit.multipliers), np.append(x, fit.constr)
    if isinstance(jacobian, Csr):
        diagonal = jacobian.with_data(jacobian.data**2).rmatvec(curvatures)
    else:  # The mean square of a few random products estimates it.
        signs = np.random.default_rng(0).standard_normal((8, len(forces))) * np.sqrt(curvatures)
        diagonal = np.mean([jacobian.rmatvec(each) ** 2 for each in signs], axis=0)
    norms, scatter = np.sqrt(diagonal), np.linalg.norm(forces / (np.sqrt(curvatures) + 1e-300))
    errors = _SOLVER_ERROR * (norms * scatter + np.abs(w) @ abs(with_bounds(A)))
    moves = _SOLVER_ERROR * scatter / np.where(norms > 0.0, norms, np.inf)
    known = Resolution(diagonal, errors, moves + 4 * np.spacing(np.abs(x)), rough_sizes(fit))
    return Limits.at(whole.limits, values, w, A, known)


def _spread(fit: Result, squares: Squares, whole: Evaluator, free: Mask, rows: Any) -> Spread:
    x, jacobian = fit.x, squares.linearize(fit.x)[0]
    least = squares.newton_step(x, free, rows)[1]
    stand_ins, widened = squares.stand_ins(x, max(int(free.sum()) - rows.shape[0], 0))
    errors = np.full(len(x), ROUNDING + _ROW_ERROR * whole.differenced[1:].any() * bool(rows.nnz))
    residuals = squares.residuals
    if (
        residuals.uses_differences
        and isinstance(jacobian, Csr)
        and (least < _SUSPECT or len(x) > DENSE)
    ):
        jacobian, measured = _measured(residuals, x, jacobian, rough_sizes(fit) * free)
        errors += measured
    elif residuals.precision > ROUNDING:
        errors += residuals.precision
    return Spread(jacobian, rows, free, float(stand_ins @ stand_ins), stand_ins, errors, widened)


def _measured(residuals: Evaluator, x: Array, J: Csr, sizes: Array) -> tuple[Csr, Array]:
    """Difference the residuals again at the best steps. Return J, and its columns' errors."""

    def values(at: Array) -> Array:
        return residuals.values(at)[1]

    r, box, columns = values(x), (residuals.xl, residuals.xu), ColouredColumns(J)
    room = np.minimum(x - box[0], box[1] - x)
    noise = residuals.precision * (np.abs(r) + J.with_data(np.abs(J.data)).matvec(np.abs(x)))
    noise += jitter(values, x, np.minimum(residuals.precision**0.6 * sizes, _SOLVER_ERROR * room))
    clear = np.full(len(r), residuals.precision**-0.75)
    slopes, errors, _ = measure(
        Samples(values, r, noise, clear), x, columns, box, sizes, sizes / 10
    )
    # At a kink, the solver's own slope is as good as any.
    slopes, errors = np.where(
        np.isnan(slopes), [J.data, 0 * errors], [slopes, errors * (slopes != 0)]
    )
    squared = [np.bincount(J.indices, each**2, len(x)) for each in (errors, slopes)]
    return J.with_data(slopes), np.sqrt(squared[0] / (squared[1] + 1e-300))


def _units(J: Any, A: Any) -> Array:
    """Give J's columns the length 1. A variable outside J takes its unit from the rows of A."""
    norms, A = np.sqrt(J.power(2).sum(axis=0)), abs(A)
    while True:
        terms = A @ (1 / np.where(norms > 0.0, norms, np.inf))
        found = (1 / np.where(terms > 0.0, terms, np.inf)) @ A * (norms == 0.0)
        if not found.any():
            return np.asarray(1 / np.where(norms > 0.0, norms, 1.0))
        norms = norms + found


def _dense(J: Any, A: Any, errors: Array) -> tuple[Callable[[Array], Array], Mask, int]:
    """Return the product with Z(ZᵀJᵀJZ)⁺Zᵀ, what the data do not determine, and the rank of JZ."""
    Z = tangents(A)
    square = np.linalg.qr(np.vstack([J @ Z, np.zeros((Z.shape[1], Z.shape[1]))]), "r")
    _, values, vectors = np.linalg.svd(square)
    directions = Z @ vectors.T
    floors = np.linalg.norm(errors[:, None] * directions, axis=0)
    known = values > floors
    root = directions[:, known] / values[known]
    lost = (np.abs(directions) > np.sqrt(floors))[:, ~known].any(axis=1)
    return lambda b: root @ (root.T @ b), lost, int(known.sum())


def _sparse(J: Any, A: Any, errors: Array) -> tuple[Callable[[Array], Array], Mask, int]:
    """The same from the KKT matrix of min ½‖r‖² with Jx − r = 0 and Ax = 0."""
    (m, n), error = J.shape, float(np.clip(errors.max(), *_SPARSE_ERRORS))
    A = A / (np.sqrt(A.power(2).sum(axis=1)) + 1e-300)[:, None]
    if (flat := null_combinations(scipy.sparse.vstack([J, A]).T.tocsr(), error)) is None:
        return np.zeros_like, np.ones(n, bool), m
    # Holding one variable of each flat direction changes nothing that the data determine.
    pinned = (
        scipy.linalg.qr(flat.T, mode="r", pivoting=True)[1][: flat.shape[1]] if flat.size else []
    )
    held = scipy.sparse.vstack([A, scipy.sparse.eye_array(n, format="csr")[pinned]])
    H = scipy.sparse.diags_array(np.repeat([0.0, 1.0], [n, m]))
    rows = scipy.sparse.block_array([[J, -scipy.sparse.eye_array(m)], [held, None]], format="csr")
    kkt, lost = Kkt(H, rows, np.ones(n + m)), np.linalg.norm(flat, axis=1) > np.sqrt(error)

    def times(b: Array) -> Array:
        return kkt.solve(np.vstack([b, np.zeros((m + rows.shape[0], b.shape[1]))]))[:n]

    return times, lost | kkt.lost[:n], n - held.shape[0]
