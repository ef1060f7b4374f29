"""The latent variable graphical lasso: a sweep over the sparse part, then the low-rank part."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import blas
from scipy.sparse.linalg import eigsh

from subsolvers.graphical import dual_barrier, low_rank_part, rank_two, sparse_part
from subsolvers.graphical.covariance import Covariance
from subsolvers.graphical.extrapolation import Extrapolation, ceiling
from subsolvers.graphical.result import LatentResult, check_warm_start, record
from subsolvers.linalg.matrices import Array
from subsolvers.toolbox import inputs
from subsolvers.toolbox.result import Progress, Status

_FORCING = 0.01  # error allowed in L, over the last error in Y


def latent_graphical_lasso(
    S: Any,
    sparsity_weight: float,
    rank_weight: float,
    *,
    penalize_diagonal: bool = True,
    warm_start: LatentResult | None = None,
    tol: float = 1e-6,
    max_iterations: int = 10_000,
    time_limit: float | None = None,
) -> LatentResult:
    """Estimate a precision matrix as a sparse Y less the low-rank effect L of hidden variables.

    Minimises −log det(Y − L) + ⟨S, Y − L⟩ + sparsity_weight·Σ|Yᵢⱼ| + rank_weight·trace L over
    positive semidefinite L. This is (8.3.1) of Wang's thesis.

    Args:
        S: A covariance matrix, as an array or a DataFrame. It may be singular.
        sparsity_weight, rank_weight: Larger weights give fewer links, and a lower rank.
        penalize_diagonal: Whether the sum over Y includes its diagonal, as in the thesis.
        warm_start: An earlier result for the same variables.
        tol: On each part's distance from optimality, relative to its weight.
    """
    progress = Progress(tol, max_iterations, time_limit)
    sparsity_weight = inputs.positive("sparsity_weight", sparsity_weight)
    rank_weight = inputs.positive("rank_weight", rank_weight)
    S = Covariance.of(S)
    S.require_semidefinite()
    weights = sparsity_weight, rank_weight
    model = _Latent(S, *weights, penalize_diagonal)
    if warm_start is not None:
        check_warm_start(warm_start, LatentResult, S.size)
        model.vectors = np.vstack([warm_start._factors.T, model.vectors])
    if warm_start is None or not model.load(warm_start._sparse.toarray()):
        model.load(np.diag(1 / model.variances))
    while True:
        error = model.error if model.error > tol else model.certified_error(tol)
        status = record(progress, model.objective, error)
        if status is None and len(progress.history) == int(dual_barrier.sweeps_worth(S.size)):
            Y = dual_barrier.sparse_part(S, weights, penalize_diagonal, lambda: progress.expired)
            if Y is not None and model.jump(Y):
                continue
        if status is None and not model.advance():
            status = Status.STALLED
        if status is not None:
            parts = model.sparse(), model.factors
            return LatentResult(status, progress.history, S.labels, *weights, *parts)
        progress.inner_iterations += 1


def largest_weight(S: Covariance, rank_ratio: float, penalize_diagonal: bool) -> float:
    """Return the sparsity weight from which on Y is diagonal and L is 0.

    The rank weight is `rank_ratio` times the sparsity weight.
    """
    entry = float(np.abs(S.off_diagonal).max())
    if not entry:
        return 0.0
    start = np.random.default_rng(0).standard_normal(S.size)
    eigenvalue = eigsh(S.off_diagonal, 1, which="LA", v0=start)[0][0]
    return max(entry, float(eigenvalue) / (rank_ratio + bool(penalize_diagonal)))


class _Latent:
    """An iterate: Y as `values` at the flat indices `support`, and the L that suits it."""

    def __init__(
        self, S: Covariance, sparsity_weight: float, rank_weight: float, penalize_diagonal: bool
    ) -> None:
        self._S, self._sparsity_weight, self._rank_weight = S, sparsity_weight, rank_weight
        # Yᵢᵢ is positive, so its penalty is the same as a larger variance.
        self.variances = S.variances + sparsity_weight * bool(penalize_diagonal)
        random = np.random.default_rng(0).standard_normal((low_rank_part.SPARE, S.size))
        self.vectors, self.error = random / np.sqrt(self.variances), 1.0
        self._extrapolation = Extrapolation()
        self._triangle = np.zeros(0, np.intp)  # the flat indices of the entries that it holds

    def load(self, Y: Array) -> bool:
        """Move to Y, invert it afresh and fit L. If Y is not definite, stay and return False."""
        inverted = rank_two.invert(Y)
        if inverted is None:
            return False
        S, (inverse, log_determinant) = self._S, inverted
        goal = _FORCING * min(self.error, 1.0)
        part = low_rank_part.minimize(self.vectors, inverse, S, self._rank_weight, goal)
        self.vectors, self.factors = part.vectors, part.factors()
        if part.rank:
            G = part.inverse_factors()
            blas.dgemm(1.0, G, G, 1.0, inverse.T, trans_b=True, overwrite_c=True)
        self._inverse, self._support = inverse, np.flatnonzero(Y != 0)
        self._values = Y.take(self._support)

        gains = part.values[: part.rank] - 1
        links = np.abs(self._values[self._support % (S.size + 1) != 0]).sum()
        fit = self._values @ S.off_diagonal.take(self._support) + Y.diagonal() @ self.variances
        fit -= log_determinant + (gains - np.log1p(gains)).sum()
        self.objective = fit + self._sparsity_weight * links
        self.error = max(
            sparse_part.off_diagonal_error(Y, inverse, S.off_diagonal, self._sparsity_weight),
            np.abs((inverse.diagonal() - self.variances) * Y.diagonal()).max(),
            part.error,
        )
        return True

    def jump(self, Y: Array) -> bool:
        """Move to a Y from elsewhere, with L fitted in the whole space, if that is lower."""
        before = self.objective, self.sparse().toarray(), self.vectors
        self.vectors = np.eye(len(Y))
        if self.load(Y) and self.objective <= before[0]:
            self._extrapolation = Extrapolation()
            return True
        self.vectors = before[2]
        self.load(before[1])
        return False

    def certified_error(self, tol: float) -> float:
        """Return `error` if no new column of L would gain more than `tol`, or else add one."""
        missed = low_rank_part.missed_direction(self._inverse, self._S, self._rank_weight, tol)
        if missed is None:
            return self.error
        self.vectors = np.vstack([self.vectors, missed[0]])
        return missed[1]

    def sparse(self) -> scipy.sparse.coo_array:
        size = self._S.size
        return scipy.sparse.coo_array((self._values, divmod(self._support, size)), (size, size))

    def advance(self) -> bool:
        """Sweep once, and move to the extrapolated point if it is low enough.

        Return False if rounding has cost Y its definiteness.
        """
        S, Y = self._S, self.sparse().toarray()
        decrease = sparse_part.sweep(
            Y, self._inverse, S.off_diagonal, self.variances, self._sparsity_weight
        )
        highest = ceiling(self.objective, decrease, abs(self.objective) + S.size)
        rows, columns = divmod(np.flatnonzero(Y != 0), S.size)
        rows, columns = rows[rows >= columns], columns[rows >= columns]
        end, triangle = Y[rows, columns], rows * S.size + columns
        start = np.zeros(len(end))
        _, now, before = np.intersect1d(triangle, self._support, True, True)
        start[now] = self._values[before]
        self._extrapolation.reindex(self._triangle, triangle)
        self._triangle = triangle
        units = np.sqrt(self.variances[rows] * self.variances[columns])
        guess = self._extrapolation.guess(end, (end - start) * units)
        if guess is not None:
            Y[rows, columns] = Y[columns, rows] = np.where(guess * end > 0, guess, 0.0)
            vectors = self.vectors
            if self.load(Y) and self.objective <= highest:
                return True
            self._extrapolation.reject()
            Y[rows, columns] = Y[columns, rows] = end
            self.vectors = vectors
        return self.load(Y)
