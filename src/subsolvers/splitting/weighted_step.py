"""The weighted least squares step that IRWA and ADAL share, by CG or by a factorisation."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from subsolvers.linalg.fill import may_factor
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.systems import WeightedSystem
from subsolvers.splitting.stacked import Stacked

# A factorisation is worth this many products with the matrices, as it is exact and allows
# weights that CG could not cope with.
_PRODUCTS_PER_FACTORIZATION = 5000
_MAX_CG_STEPS = 1000  # a truncated step still descends, and the next one goes on from it
# Shares of the diagonal that are added to keep a singular system solvable. They damp the step
# and leave its fixed points alone.
_DAMPINGS = (1e-15, 1e-13, 1e-11, 1e-8, 1e-4, 1.0)
_CG_DAMPING = 1e-12

Product = Callable[[Array], Array]


def conjugate_gradients(
    product: Product, rhs: Array, precondition: Product, tolerance: float, limit: int
) -> tuple[Array, int]:
    """Reduce the residual of product(x) = rhs by `tolerance`; return x and the steps taken."""
    size = float(np.linalg.norm(rhs))
    if size == 0:
        return np.zeros_like(rhs), 0
    shape, steps = (len(rhs), len(rhs)), list[None]()
    solution, _ = cg(
        LinearOperator(shape, product, dtype=float),
        rhs / size,
        rtol=tolerance,
        maxiter=limit,
        M=LinearOperator(shape, precondition, dtype=float),
        callback=lambda _: steps.append(None),
    )
    return size * solution, len(steps)


def woodbury(matrix: LowRank) -> Product | None:
    """Return the product with the inverse, or None if the matrix is singular or indefinite."""
    if not (matrix.diagonal > 0).all():
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = matrix.inverse()
    # The matrix is definite exactly if its middle matrix has the inertia of the signs.
    definite = np.isfinite(inverse.factors).all() and inverse.signs.sum() == -matrix.signs.sum()
    return inverse.matvec if definite else None


def factor_budget(hessian: LowRank | Csr, jacobian: Csr) -> float:
    """Return the most flops for which a factorisation is better than CG."""
    entries = hessian.factors.size if isinstance(hessian, LowRank) else len(hessian.data)
    return _PRODUCTS_PER_FACTORIZATION * (len(jacobian.data) + entries + jacobian.columns)


class Reweighted:
    """Solves (H + ÃᵀWÃ)x = r, where Ã holds the rows of a `Stacked` problem.

    Args:
        factorize: Whether to factor a matrix rather than use CG; None decides by the cost.

    Attributes:
        direct: Whether the loaded problem is factored.
        cg_steps: CG steps taken so far.
    """

    def __init__(self, factorize: bool | None) -> None:
        self._factorize = factorize
        self._system = WeightedSystem()
        self._worth_analysing: bool | None = None
        self.direct = False
        self.cg_steps = 0

    def load(self, stacked: Stacked) -> None:
        """Take a new problem, or a new ρ of the same one."""
        self._stacked = stacked
        hessian, jacobian = stacked.problem.hessian, stacked.problem.jacobian
        self.direct = False
        if self._factorize is False:
            return
        if isinstance(jacobian, Csr) and isinstance(hessian, LowRank | Csr):
            budget = factor_budget(hessian, jacobian)
            if self._factorize is None and self._worth_analysing is None:
                self._worth_analysing = may_factor(hessian, jacobian, budget)
            if self._factorize or self._worth_analysing:
                self._system.load(hessian, jacobian, stacked.rho, stacked.problem.proximal)
                self.direct = bool(self._factorize) or self._system.cost <= budget

    def weigh(self, weights: Array) -> None:
        """Set the diagonal of W."""
        stacked = self._stacked
        self._weights = weights
        from_rows = stacked.column_squares(weights)
        diagonal = stacked.diagonal + from_rows
        # A variable that appears nowhere needs some pivot too.
        diagonal[diagonal <= 0] = diagonal.max() or 1.0
        bounds = weights[stacked.m :] if stacked.bounded else 0.0
        # Rounding can leave a quasi-Newton matrix indefinite; CG then takes over.
        self._factored = self.direct and any(
            self._system.factor(weights[: stacked.m], bounds + damping * diagonal)
            for damping in _DAMPINGS
        )
        if self._factored:
            return
        self._damping = _CG_DAMPING * diagonal
        hessian = stacked.problem.hessian
        self._precondition: Product = lambda residual: residual / diagonal
        if isinstance(hessian, LowRank) and len(hessian.signs) and stacked.rho:
            shift = stacked.problem.proximal + from_rows + self._damping
            scaled = hessian.scaled(stacked.rho, 0.0)
            whole = LowRank(scaled.diagonal + shift, scaled.factors, scaled.signs)
            self._precondition = woodbury(whole) or self._precondition

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Solve; CG stops when it has reduced the residual by `tolerance`."""
        if self._factored:
            solution = self._system.solve(rhs)
        else:
            solution, steps = conjugate_gradients(
                self._product, rhs, self._precondition, tolerance, _MAX_CG_STEPS
            )
            self.cg_steps += steps
        # After a breakdown the iterate stays where it is, and its estimate soon becomes final.
        return solution if np.isfinite(solution).all() else np.zeros_like(rhs)

    def _product(self, x: Array) -> Array:
        stacked = self._stacked
        weighted = stacked.rmatvec(self._weights * stacked.matvec(x))
        return stacked.curve(x) + weighted + self._damping * x
