"""The linear system that every second-order step solves: (H + AᵀWA + diag)x = r."""

from typing import Any

import numpy as np
from numba.extending import overload

from subsolvers import dense, ordering, sparse
from subsolvers.compiled import kernel
from subsolvers.dense import DenseFactor
from subsolvers.matrices import Array, Csr, LowRank
from subsolvers.model import Model
from subsolvers.sparse import SparseFactor

Factor = DenseFactor | SparseFactor

_ALWAYS_DENSE = 60  # variables; up to here an ordering costs more than it could save
_NEVER_DENSE = 5000  # variables; the dense factor would pass 200 MB
_DENSE_SPEEDUP = 12.0  # flops that LAPACK does in the time of one indexed flop


def _module(factor_class: type) -> Any:
    return dense if factor_class is DenseFactor else sparse


def factorize(factor: Factor, model: Model, weights: Array, extra: float) -> bool:
    """Factor with the weights of the m rows and then the n bounds; False if not definite."""
    return bool(_module(type(factor)).factorize(factor, model, weights, extra))


def solve_rows(factor: Factor, model: Model, weights: Array, x: Array, v: Array) -> None:
    """Overwrite (x, v) = (r, s) with the solution of (H + diag)x + Aᵀv = r, v = W(Ax − s)."""
    _module(type(factor)).solve(factor, model, weights, x, v)


# In kernels the factor's type picks the code, so only the kind in use is ever compiled.
@overload(factorize, strict=False)
def _factorize(factor: Any, model: Any, weights: Any, extra: Any) -> Any:
    chosen = _module(factor.instance_class).factorize
    return lambda factor, model, weights, extra: chosen(factor, model, weights, extra)


@overload(solve_rows, strict=False)
def _solve_rows(factor: Any, model: Any, weights: Any, x: Any, v: Any) -> Any:
    chosen = _module(factor.instance_class).solve
    return lambda factor, model, weights, x, v: chosen(factor, model, weights, x, v)


@kernel
def solve(factor: Factor, model: Model, weights: Array, x: Array, v: Array) -> None:
    """As `solve_rows`, with the bounds as rows m to m + n of A, W and v."""
    m = len(v) - len(x)
    bound_weights, bounds = weights[m:], v[m:]
    for j in range(len(x)):
        x[j] += bound_weights[j] * bounds[j]
    solve_rows(factor, model, weights, x, v[:m])
    for j in range(len(x)):
        bounds[j] = bound_weights[j] * (x[j] - bounds[j])


class WeightedSystem:
    """Solves (H + AᵀWA + diag)x = r, and keeps its analysis while the patterns stay the same.

    After `load`, `cost` estimates the flops of one factorisation.
    """

    model: Model
    storage: Factor
    cost: float

    def __init__(self) -> None:
        self._patterns: tuple[Csr, Csr] | None = None
        self._weights: Array

    def load(self, hessian: LowRank | Csr, jacobian: Csr, scale: float, shift: float) -> None:
        """Take H = scale·hessian + shift·I and A = jacobian."""
        model = self.model = Model.of(hessian, jacobian, scale, shift)
        known = self._patterns
        if not (known and _alike(known[0], model.entries) and _alike(known[1], jacobian)):
            self._analyse(model.entries, jacobian)
        self._patterns = model.entries, jacobian
        rank = len(model.signs)
        if isinstance(self.storage, SparseFactor) and len(self.storage.middle) != rank:
            self.storage = SparseFactor.of(self.storage.structure, rank)

    def factor(self, row_weights: Array, diagonal: Array | float) -> bool:
        """Factor for these weights; False if the matrix is not positive definite."""
        m, n = self.model.jacobian.shape
        self._weights = np.empty(m + n)
        self._weights[:m], self._weights[m:] = row_weights, diagonal
        return factorize(self.storage, self.model, self._weights, 0.0)

    def solve(self, rhs: Array) -> Array:
        x = np.array(rhs, np.float64)
        rows = np.zeros(len(self._weights) - len(x))
        solve_rows(self.storage, self.model, self._weights, x, rows)
        return x

    def _analyse(self, entries: Csr, jacobian: Csr) -> None:
        n = jacobian.columns
        self.cost = n**3 / 3 + len(jacobian.data) ** 2 / max(1, jacobian.shape[0])
        full = n <= _NEVER_DENSE and 4 * max(len(entries.data), len(jacobian.data)) > n * n
        if n > _ALWAYS_DENSE and not full:
            elimination = ordering.eliminate(entries, jacobian)
            flops = elimination.flops
            if n > _NEVER_DENSE or _DENSE_SPEEDUP * flops < self.cost:
                self.storage = SparseFactor.of(ordering.lay_out(elimination, entries, jacobian), 0)
                self.cost = flops
                return
        self.storage = DenseFactor(np.zeros((n, n)))


def _alike(first: Csr, second: Csr) -> bool:
    """Tell whether two matrices have the same pattern."""
    return first.columns == second.columns and (
        (first.indices is second.indices and first.indptr is second.indptr)
        or (
            np.array_equal(first.indptr, second.indptr)
            and np.array_equal(first.indices, second.indices)
        )
    )
