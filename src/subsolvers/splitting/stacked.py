"""A subproblem as IRWA and ADAL iterate on it: the domain X is one more block of rows."""

from functools import cached_property, lru_cache

import numpy as np

from subsolvers.linalg.matrices import Array, Csr, Hessian, Jacobian, LowRank
from subsolvers.sets.basic import Blocks, Intervals, Set
from subsolvers.sets.product import Product
from subsolvers.subproblem import Estimate, Subproblem

_PROBES = 8  # products that estimate an operator's row or column norms to about 50%
_ZERO_ROW = 1e-26  # a squared norm this far below the largest is what rounding leaves of zero


class Stacked:
    """min gᵀx + ½xᵀHx + Σ dist(A_i·x + b_i, C_i), with the rows x ∈ X appended.

    Vectors over the rows have m entries if X is the whole space, and m + n otherwise.

    Attributes:
        linear: g, which is ρ times the subproblem's gradient.
        soft: 1 on the rows of A, and 0 on those of X, whose multipliers have no limit.
        sets, row_sets: The sets of all rows, and of those of A.
        single: Whether a row is a block of its own.
        scales: The squared norm of each row, averaged over its block.
    """

    def __init__(self, problem: Subproblem, rho: float) -> None:
        self.problem = problem
        self.m: int
        self.n: int
        self.m, self.n = problem.jacobian.shape
        sets, domain, self.offset = problem.sets, problem.domain, problem.offset
        if isinstance(sets, Intervals):
            # Adding b to a tiny A·x would round most of the product away.
            sets = Intervals(sets.lower - self.offset, sets.upper - self.offset)
            self.offset = np.zeros(self.m)
        self.row_sets: Blocks = sets
        self.bounded = bool(np.isfinite(domain.depth(np.zeros(self.n))).any())
        self.sets = _join(sets, domain) if self.bounded else sets
        self.soft = np.zeros(self.sets.size)
        self.soft[: self.m] = 1.0
        self.single = self.sets.norms(np.ones(self.sets.size)) == 1
        self.scales = np.ones(self.sets.size)
        self.scales[: self.m] = _block_means(sets, row_squares(problem.jacobian))
        self.set_rho(rho)

    def set_rho(self, rho: float) -> None:
        self.rho = rho
        self.linear = rho * self.problem.gradient
        self.diagonal = rho * self._hessian_diagonal + self.problem.proximal

    def curve(self, x: Array) -> Array:
        """Return H·x."""
        product = self.problem.proximal * x
        return product + self.rho * self.problem.hessian.matvec(x) if self.rho else product

    def matvec(self, x: Array) -> Array:
        product = self.problem.jacobian.matvec(x)
        return np.concatenate((product, x)) if self.bounded else product

    def rmatvec(self, multipliers: Array) -> Array:
        product = self.problem.jacobian.rmatvec(multipliers[: self.m])
        return product + multipliers[self.m :] if self.bounded else product

    def rows(self, x: Array) -> Array:
        """Return A·x + b, followed by x if X is bounded."""
        product = self.problem.jacobian.matvec(x) + self.offset
        return np.concatenate((product, x)) if self.bounded else product

    def value(self, x: Array) -> float:
        """Return the objective at a point of X."""
        smooth = x @ (self.linear + 0.5 * self.curve(x))
        return float(smooth) + self.row_sets.distance(self.rows(x)[: self.m])

    def origin(self) -> Array:
        """Return the point of X that is nearest to 0."""
        return self.problem.domain.project(np.zeros(self.n))

    def warm_start(self, warm: Estimate | None) -> tuple[Array, Array]:
        """Return a first point, the better of the origin and the warm step, and multipliers."""
        if warm is None:
            return self.origin(), np.zeros(self.sets.size)
        x = min(self.origin(), self.problem.domain.project(warm.step), key=self.value)
        return x, np.append(warm.multipliers, warm.bound_multipliers)[: self.sets.size]

    def natural_weight(self, x: Array) -> float:
        """Estimate the change of a multiplier for each unit that a row of norm 1 moves.

        In a curved direction that is the curvature, and in a flat one the size of the forces over
        the distance to the boundaries. A low guess is soon corrected, and a high one is not.
        """
        hessian, pull = self.problem.hessian, float(np.abs(self.linear).max(initial=0.0))
        if isinstance(hessian, LowRank) and hessian.diagonal.all() and pull > 0:
            # Unlike the whole diagonal, this part is not inflated by a few stiff directions.
            return self.rho * float(np.median(hessian.diagonal)) + self.problem.proximal
        rows = self.rows(x)
        lengths = np.abs(rows - self.sets.project(rows))
        if not lengths.any():
            lengths = self.sets.depth(rows)
        lengths = lengths / np.sqrt(self.scales)
        lengths = lengths[(lengths > np.finfo(float).tiny) & (lengths < np.inf)]
        force = pull or float(np.sqrt(self.scales[: self.m].mean() if self.m else 1.0))
        flat = force / max(float(lengths.mean()) if len(lengths) else 1.0, self.problem.reach)
        curvature = float(np.median(self.diagonal)) or float(np.mean(self.diagonal))
        return min(curvature, flat) if curvature > 0 and pull > 0 else flat

    def column_squares(self, weights: Array) -> Array:
        """Return the diagonal of AᵀWA, or an estimate of it, plus the weights of X."""
        jacobian, row_weights = self.problem.jacobian, weights[: self.m]
        if isinstance(jacobian, Csr):
            squares = self._squared_jacobian.rmatvec(row_weights)
        else:
            tests = np.sqrt(row_weights) * self._row_probes
            squares = np.mean([jacobian.rmatvec(probe) ** 2 for probe in tests], axis=0)
        return squares + weights[self.m :] if self.bounded else squares

    @cached_property
    def _squared_jacobian(self) -> Csr:
        return self.problem.jacobian.with_data(self.problem.jacobian.data**2)

    @cached_property
    def _row_probes(self) -> Array:
        return probes(self.m)

    @cached_property
    def _hessian_diagonal(self) -> Array:
        return _diagonal(self.problem.hessian, self.n)


def _join(sets: Blocks, domain: Blocks) -> Blocks:
    if isinstance(sets, Intervals) and isinstance(domain, Intervals):
        return Intervals(np.append(sets.lower, domain.lower), np.append(sets.upper, domain.upper))
    return Product(_parts(sets) + _parts(domain))


def _parts(sets: Blocks) -> tuple[Set, ...]:
    assert isinstance(sets, Intervals | Product)
    return (sets,) if isinstance(sets, Intervals) else sets.parts


@lru_cache(maxsize=2)
def probes(size: int) -> Array:
    """Draw random signs, with magnitudes spread a little so that equal entries cannot cancel."""
    uniform = np.random.default_rng(0).uniform(-0.4, 0.4, (_PROBES, size))
    return uniform + np.copysign(0.8, uniform)


def row_squares(jacobian: Jacobian) -> Array:
    n = jacobian.shape[1]
    if isinstance(jacobian, Csr):
        return jacobian.with_data(jacobian.data**2).matvec(np.ones(n))
    squares = np.mean([jacobian.matvec(probe) ** 2 for probe in probes(n)], axis=0)
    # Noise in the weights would scatter the eigenvalues that CG sees, so trust only large spreads.
    typical = np.median(squares) if len(squares) else 0.0
    return np.where((squares > typical / 30) & (squares < 30 * typical), typical, squares)


def _block_means(sets: Blocks, squares: Array) -> Array:
    """Average over each block; a block of zero rows takes the mean of all."""
    means = (sets.norms(np.sqrt(squares)) / sets.norms(np.ones(len(squares)))) ** 2
    return np.where(
        means > _ZERO_ROW * means.max(initial=0.0), means, means.mean() if means.any() else 1.0
    )


def _diagonal(hessian: Hessian, n: int) -> Array:
    """Return the diagonal of a matrix, or a constant estimate for an operator."""
    if isinstance(hessian, LowRank):
        squares = np.einsum("k,kj,kj->j", hessian.signs, hessian.factors, hessian.factors)
        return np.maximum(hessian.diagonal + squares, 0.0)
    if isinstance(hessian, Csr):
        rows = np.repeat(np.arange(n), np.diff(hessian.indptr))
        on_diagonal = rows == hessian.indices
        return np.bincount(rows[on_diagonal], hessian.data[on_diagonal], n).astype(float)
    trace = np.mean([probe @ hessian.matvec(probe) for probe in probes(n)])
    return np.full(n, max(trace / n, 0.0))
