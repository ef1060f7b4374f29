"""A fit's result, with the covariance of its parameters on the active constraints.

That is s²·Z(ZᵀJᵀJZ)⁻¹Zᵀ, where Z spans the moves that keep the active limits, and s² is the sum of
squares over the degrees of freedom. JᵀJ is never formed, since that squares J's condition.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from psqp.analysis.kkt import Kkt, Limits, as_sparse, sizes_of, tangents
from psqp.analysis.squares import DENSE, ROUNDING, Squares
from psqp.evaluation.evaluator import Evaluator
from psqp.result import Result
from subsolvers.linalg.matrices import Array, Csr, Mask

_BLOCK = 64  # the columns of a large covariance that are found at a time


class Spread(NamedTuple):
    """All that the covariance needs. `total` is s² times the degrees of freedom."""

    jacobian: Any
    active_rows: Any
    free: Mask
    total: float

    def columns(self) -> Iterator[tuple[Any, Array]]:
        """Yield the indices of some free variables, and their columns among the free ones."""
        J, A = as_sparse(self.jacobian)[:, self.free], self.active_rows[:, self.free]
        norms, indices = np.sqrt(J.power(2).sum(axis=0)), self.free.nonzero()[0]
        units = 1 / np.where(norms > 0.0, norms, 1.0)
        inverse = _dense if len(self.free) <= DENSE else _sparse
        J = J @ scipy.sparse.diags_array(units) if len(indices) else J
        for part, block, rank in inverse(J, A * units) if len(indices) else ():
            variance = self.total / (J.shape[0] - rank) if J.shape[0] > rank else np.inf
            with np.errstate(invalid="ignore"):
                block = variance * block * units[:, None] * units[part]
            yield indices[part], np.where(np.isnan(block), np.inf, block)


class FitResult(Result):
    """With many variables, `covariance` and `standard_errors` are computed when they are read."""

    @classmethod
    def of(cls, result: Result, squares: Squares, whole: Evaluator, sparse: bool) -> "FitResult":
        x, n = result.x, whole.n
        fit = cls(result, cost=result.fun, grad=result.jac, fun=squares.residuals.values(x)[1])
        fit.update(jac=None, active_mask=np.zeros(n, int), spread=None)
        whole.lift_limits()
        squares.residuals.lift_limits()
        if np.isfinite(fit.grad).all():
            jacobian, forces, curvatures = squares.linearize(x)
            A = as_sparse(whole.derivatives(x, fit.cost, fit.constr)[1])
            sizes = sizes_of(fit)
            fit.jac, terms = jacobian, np.abs(fit.grad)
            if isinstance(jacobian, Csr):
                J = jacobian.to_scipy()
                fit.jac, terms = (
                    J if sparse else J.toarray(),
                    curvatures * (abs(J) @ sizes) @ abs(J),
                )
            values, y = np.append(x, fit.constr), np.append(fit.bound_multipliers, fit.multipliers)
            limits = Limits.at(whole.limits, values, y, A, sizes, terms)
            fit.active_mask = (np.where(limits.upper, 1, -1) * (limits.active | limits.weak))[:n]
            free, rows = ~limits.active[:n], A[limits.active[n:]]
            # Where the fit is almost exact, what the next step would remove is most of r.
            forces = forces + curvatures * jacobian.matvec(squares.newton_step(x, free, rows)[0])
            # Huber's formula, which for the linear loss is the sum of squares.
            total = forces @ forces / max(squares.curvatures(x).mean(), ROUNDING) ** 2
            fit.spread = Spread(jacobian, rows, free, float(total))
        if n <= DENSE:
            fit.update(standard_errors=np.sqrt(fit["covariance"].diagonal()), spread=None)
        return fit

    def __missing__(self, key: str) -> Array:
        if key not in ("covariance", "standard_errors") or "spread" not in self:
            raise KeyError(key)
        n, spread = len(self.x), self.spread
        found = np.full((n, n) if key == "covariance" else n, 0.0 if spread else np.nan)
        for columns, block in spread.columns() if spread else ():
            if key == "covariance":
                found[np.ix_(spread.free, columns)] = block
            else:
                found[columns] = np.sqrt(abs(block[spread.free.cumsum()[columns] - 1].diagonal()))
        self[key] = found
        return found


def _dense(J: Any, A: Any) -> Iterator[tuple[slice, Array, int]]:
    """Yield Z(ZᵀJᵀJZ)⁻¹Zᵀ, with inf for what the data do not determine, and the rank of JZ."""
    Z = tangents(A)
    square = np.linalg.qr(np.vstack([J @ Z, np.zeros((Z.shape[1], Z.shape[1]))]), "r")
    _, values, vectors = np.linalg.svd(square)
    known, directions = values > ROUNDING, Z @ vectors.T
    root = directions[:, known] / values[known]
    lost = (np.abs(directions[:, ~known]) > ROUNDING**0.5).any(axis=1)
    yield slice(None), np.where(lost | lost[:, None], np.inf, root @ root.T), int(known.sum())


def _sparse(J: Any, A: Any) -> Iterator[tuple[slice, Array, int]]:
    """The same in blocks, from the KKT matrix of min ½‖r‖² with Jx − r = 0 and Ax = 0."""
    m, n = J.shape
    H = scipy.sparse.diags_array(np.repeat([0.0, 1.0], [n, m]))
    rows = scipy.sparse.block_array([[J, -scipy.sparse.eye_array(m)], [A, None]], format="csr")
    kkt = Kkt(H, rows, np.ones(n + m))
    for first in range(0, n, _BLOCK):
        part = slice(first, min(first + _BLOCK, n))
        block, failed = kkt.solve(np.eye(sum(rows.shape), part.stop - first, -first))
        yield part, np.where(failed, np.inf, block[:n]), n - A.shape[0]
