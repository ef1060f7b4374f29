"""A fit's result, with the covariance of its parameters on the active constraints.

That is s²·Z(ZᵀJᵀJZ)⁻¹Zᵀ, where Z spans the moves that keep the active limits, and s² is the sum of
squares over the degrees of freedom. JᵀJ is never formed, since that squares J's condition.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from psqp.analysis.kkt import Kkt, Limits, Resolution, as_sparse, rough_sizes, tangents
from psqp.analysis.linear_model import DENSE, for_products, triangle
from psqp.analysis.rates import Samples, jitter, measure
from psqp.analysis.squares import ROUNDING, Squares
from psqp.dependence import dependencies, null_combinations
from psqp.evaluation.columns import ColouredColumns
from psqp.evaluation.evaluator import Evaluator
from psqp.result import Result
from subsolvers.linalg.matrices import Array, Csr, Mask
from subsolvers.linalg.selected_inverse import inverse_diagonal

_BLOCK = 64  # the columns of a large covariance that are found at a time
# The solver's error in the gradient and in x, as a share of their statistical spread.
_SOLVER_ERROR = 1e-6
# A singular value of a differenced J may be mere error below this, so J is then measured again.
_SUSPECT = 1e-4
# The error of differenced constraints, as a share of their gradients.
_ROW_ERROR = 1e-8
# The least error of a large J that its factor resolves, and the largest that is allowed for.
_SPARSE_ERRORS = 1e-12, 1e-6
# Selected inversion squares J's condition. It is trusted if so many of its variances, the largest
# among them, agree with direct solves to this relative error.
_CHECKED, _AGREEMENT = 8, 1e-6
# The weight that stands for a constraint in it, beside residuals of weight 1.
_HELD = 1e7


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
        if self.free.any():
            inverse, units, variance = self._inverse()
            with np.errstate(invalid="ignore"):
                part = variance * inverse.columns(np.arange(len(units))) * units[:, None] * units
            lost = inverse.lost[:, None] | inverse.lost | np.isnan(part)
            found[np.ix_(self.free, self.free)] = np.where(lost, np.inf, part)
        return found

    def standard_errors(self) -> Array:
        """Return the roots of the covariance's diagonal, without the rest of that matrix."""
        found = np.zeros(len(self.free))
        if self.free.any():
            inverse, units, variance = self._inverse()
            with np.errstate(invalid="ignore"):
                part = np.sqrt(np.abs(variance * inverse.diagonal())) * units
            found[self.free] = np.where(inverse.lost | np.isnan(part), np.inf, part)
        return found

    def _inverse(self) -> tuple["_Inverse", Array, float]:
        """Return the free variables' covariance for s = 1, the units that it is in, and s²."""
        J, r, count = as_sparse(self.jacobian), self.residuals, self.jacobian.shape[0]
        r = r if r is not None and np.isfinite(self.total) else None
        if small := len(self.free) <= DENSE:
            R = triangle(for_products(Csr.of(J)), np.zeros(count) if r is None else r)
            J, r = scipy.sparse.csr_array(R[:, :-1]), None if r is None else R[:, -1]
        J, A = J[:, self.free], self.active_rows[:, self.free]
        units = _units(J, A)
        A = A[~np.isin(np.arange(A.shape[0]), dependencies(A, units)[1])]
        errors = np.broadcast_to(self.errors, self.free.shape)[self.free]
        J = (J * units).tocsr()
        inverse = (_dense if small else _sparse)(J, (A * units).tocsr(), errors)
        total, shift, spare = self.total, 0.0, count - inverse.rank
        if r is not None:
            # What one more step would remove is no noise. In an almost exact fit it is most of r.
            fitted = J @ inverse.times((r @ J)[:, None])[:, 0]
            total = np.square(r - fitted).sum()
            # That step leads to the wider loss's minimum, and so is part of this fit's error.
            shift = self.widened * (fitted @ fitted) / max(inverse.rank, 1)
        return inverse, units, self.variance or (total / spare + shift if spare > 0 else np.inf)


class _Inverse(NamedTuple):
    """Z(ZᵀJᵀJZ)⁺Zᵀ.

    Attributes:
        times: Multiplies it by a matrix.
        lost, rank: The variables that the data do not determine, and the rank of JZ.
        selected: Returns its diagonal by selected inversion, or None.
    """

    times: Callable[[Array], Array]
    lost: Mask
    rank: int
    selected: Callable[[], Array | None] = lambda: None

    def columns(self, chosen: Any) -> Array:
        unit = np.arange(len(self.lost))[:, None]
        return np.hstack(
            [self.times((unit == part) * 1.0 * ~self.lost[part]) for part in _blocks(chosen)]
        )

    def diagonal(self) -> Array:
        everything = np.arange(len(self.lost))
        if (found := self.selected()) is not None:
            sample = np.append(
                everything[:: 1 + len(found) // _CHECKED], (found * ~self.lost).argmax()
            )
            direct = self._diagonal(sample)
            agrees = np.abs(found[sample] - direct) <= _AGREEMENT * np.abs(direct) + 100 / _HELD**2
            if (agrees | self.lost[sample]).all():
                return found
        return self._diagonal(everything)

    def _diagonal(self, chosen: Any) -> Array:
        return np.concatenate([self.columns(part)[part].diagonal() for part in _blocks(chosen)])


def _blocks(indices: Any) -> list[Any]:
    return np.split(indices, range(_BLOCK, len(indices), _BLOCK))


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
            fit.jac = jacobian = squares.linearize(x).jacobian
            if isinstance(jacobian, Csr):
                fit.jac = jacobian.to_scipy() if sparse else jacobian.to_array()
            A = as_sparse(whole.derivatives(x, fit.cost, fit.constr)[1])
            limits = _limits(fit, squares, whole, Csr.of(A))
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
            found = spread.standard_errors() if spread else np.full(n, np.nan)
        self[key] = found
        return found


def _limits(fit: Result, squares: Squares, whole: Evaluator, A: Csr) -> Limits:
    """Judge the limits by the curvature of the cost, and by the spread that the residuals give."""
    x, model = fit.x, squares.linearize(fit.x)
    w, values = np.append(fit.bound_multipliers, fit.multipliers), np.append(x, fit.constr)
    diagonal = model.diagonal
    norms, scatter = np.sqrt(diagonal), np.linalg.norm(model.residuals)
    pulls = A.with_data(np.abs(A.data)).rmatvec(np.abs(fit.multipliers))
    errors = _SOLVER_ERROR * (norms * scatter + np.abs(fit.bound_multipliers) + pulls)
    moves = _SOLVER_ERROR * scatter / np.where(norms > 0.0, norms, np.inf)
    known = Resolution(diagonal, errors, moves + 4 * np.spacing(np.abs(x)), rough_sizes(fit))
    return Limits.at(whole.limits, values, w, A, known)


def _spread(fit: Result, squares: Squares, whole: Evaluator, free: Mask, rows: Any) -> Spread:
    x, jacobian = fit.x, squares.linearize(fit.x).jacobian
    stand_ins, widened = squares.stand_ins(x, max(int(free.sum()) - rows.shape[0], 0))
    errors = np.full(len(x), ROUNDING + _ROW_ERROR * whole.differenced[1:].any() * bool(rows.nnz))
    residuals = squares.residuals
    if (
        residuals.uses_differences
        and isinstance(jacobian, Csr)
        and (len(x) > DENSE or squares.newton_step(x, free, rows)[1] < _SUSPECT)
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


def _dense(J: Any, A: Any, errors: Array) -> _Inverse:
    """Invert by the singular values of JZ."""
    Z = tangents(A)
    square = np.linalg.qr(np.vstack([J @ Z, np.zeros((Z.shape[1], Z.shape[1]))]), "r")
    _, values, vectors = np.linalg.svd(square)
    directions = Z @ vectors.T
    floors = np.linalg.norm(errors[:, None] * directions, axis=0)
    known = values > floors
    root = directions[:, known] / values[known]
    lost = (np.abs(directions) > np.sqrt(floors))[:, ~known].any(axis=1)
    return _Inverse(lambda b: root @ (root.T @ b), lost, int(known.sum()))


def _sparse(J: Any, A: Any, errors: Array) -> _Inverse:
    """Invert by the KKT matrix of min ½‖r‖² with Jx − r = 0 and Ax = 0."""
    (m, n), error = J.shape, float(np.clip(errors.max(), *_SPARSE_ERRORS))
    A = A / (np.sqrt(A.power(2).sum(axis=1)) + 1e-300)[:, None]
    if (flat := null_combinations(scipy.sparse.vstack([J, A]).T.tocsr(), error)) is None:
        return _Inverse(np.zeros_like, np.ones(n, bool), m)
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

    def selected() -> Array | None:
        """The error of a finite weight falls as its inverse, so two weights remove it."""
        both, least = Csr.of(scipy.sparse.vstack([J, held])), np.full(n, ROUNDING)
        loose, firm = (
            inverse_diagonal(both, np.repeat([1.0, weight], [m, held.shape[0]]), least)
            for weight in (_HELD, 2 * _HELD)
        )
        return None if loose is None or firm is None else 2 * firm - loose

    return _Inverse(times, lost | kkt.lost[:n], n - held.shape[0], selected)
