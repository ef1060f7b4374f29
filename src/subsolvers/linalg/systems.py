"""The linear system that every second-order step solves: (H + AᵀWA + diag)x = r."""

import math
from collections import deque
from collections.abc import Hashable
from typing import Any, NamedTuple, cast

import numpy as np

from subsolvers.compiled import Function, compiled_by_types, direct, routine
from subsolvers.linalg import dense, fill, ordering, sparse
from subsolvers.linalg.dense import DenseFactor
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.packed import NO_ENTRIES, Model
from subsolvers.linalg.recent import MOST_ENTRIES, Recent
from subsolvers.linalg.sparse import SparseFactor, Structure

Factor = DenseFactor | SparseFactor

ALWAYS_DENSE = fill.ALWAYS_DENSE


def _for_either_factor(dense_routine: Function, sparse_routine: Function) -> Function:
    """Let the type of the first argument pick the routine, so only the one in use is compiled."""

    def choose(*types: Any) -> Any:
        return dense_routine if types[0].instance_class is DenseFactor else sparse_routine

    @compiled_by_types(choose)
    def either(factor: Any, model: Any, weights: Any, *rest: Any) -> Any:
        chosen = dense_routine if isinstance(factor, DenseFactor) else sparse_routine
        return chosen(factor, model, weights, *rest)

    return cast(Function, either)


factorize = _for_either_factor(dense.factorize, sparse.factorize)
_solve_rows = _for_either_factor(dense.solve, sparse.solve)


@routine
def solve(factor: Factor, model: Model, weights: Array, x: Array, v: Array) -> None:
    """Overwrite (x, v) = (r, s) with the solution of Hx + Aᵀv = r, v = W(Ax − s).

    The bounds count as rows m to m + n of A, W and v.
    """
    m = len(v) - len(x)
    bound_weights, bounds = weights[m:], v[m:]
    for j in range(len(x)):
        x[j] += bound_weights[j] * bounds[j]
    _solve_rows(factor, model, weights, x, v[:m])
    for j in range(len(x)):
        bounds[j] = bound_weights[j] * (x[j] - bounds[j])


@direct
def factorize_kernel(factor: Factor, model: Model, weights: Array) -> bool:
    return factorize(factor, model, weights)


@direct
def _solve_kernel(factor: Factor, model: Model, weights: Array, x: Array, v: Array) -> None:
    _solve_rows(factor, model, weights, x, v)


class _Analysis(NamedTuple):
    """All that a sparse factor takes from the patterns alone, and storage that nobody uses."""

    forecast: fill.Forecast
    cost: float
    structure: Structure
    spare: deque[SparseFactor]

    def take_storage(self) -> SparseFactor:
        try:
            return self.spare.pop()
        except IndexError:
            return SparseFactor.of(self.structure)


_analyses: Recent[_Analysis] = Recent()


class WeightedSystem:
    """Solves (H + AᵀWA + diag)x = r, and keeps its analysis while the patterns stay the same.

    After `load`, `cost` estimates the flops of one factorisation. No factor is prepared that would
    not be finished by the `deadline`.
    """

    model: Model
    storage: Factor
    cost: float

    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline = deadline
        self._patterns: tuple[Csr, Csr] | None = None
        self._weights: Array
        self._plan: fill.Plan | None = None  # foreseen, and not yet carried out
        self._forecast: fill.Forecast
        self._analysis: _Analysis | None = None
        self._allocated = False

    def __del__(self) -> None:
        """Leave the storage to the next solve with these patterns."""
        if self._allocated and self._analysis and isinstance(self.storage, SparseFactor):
            self._analysis.spare.append(self.storage)

    def foresee(self, hessian: LowRank | Csr, jacobian: Csr) -> fill.Forecast:
        """Return the cost of a factor for these patterns, without allocating one."""
        entries, known = hessian if type(hessian) is Csr else NO_ENTRIES, self._patterns
        if not (known and _alike(known[0], entries) and _alike(known[1], jacobian)):
            self._key, self._allocated = _key(entries, jacobian), False
            self._analysis = _analyses.get(self._key)
            self._plan = None if self._analysis else fill.plan(entries, jacobian)
            self._forecast = (self._analysis or cast(fill.Plan, self._plan)).forecast
        self._patterns = entries, jacobian
        return self._forecast

    def load(
        self,
        hessian: LowRank | Csr,
        jacobian: Csr,
        scale: float,
        shift: float,
        indefinite: bool = False,
    ) -> None:
        """Take H = scale·hessian + shift·I and A = jacobian."""
        model = self.model = Model.of(hessian, jacobian, scale, shift, indefinite)
        if not (self._allocated and self._keeps_shape(jacobian)):
            self.foresee(hessian, jacobian)
        if not self._allocated:
            self._allocate(model.entries, jacobian)
        storage = self.storage
        if type(storage) is DenseFactor:
            storage.status[dense.FORMED] = 0
        elif isinstance(storage, SparseFactor) and len(storage.middle) != len(model.signs):
            self.storage = storage.with_rank(len(model.signs))

    def check_time(self) -> None:
        """Raise `OutOfTime` if one more factorisation would end well after the deadline."""
        flops = min(self._forecast.flops, self.cost) if self._allocated else self._forecast.flops
        if not fill.is_in_time(flops, self.deadline):
            raise fill.OutOfTime

    def factor(self, row_weights: Array, diagonal: Array | float) -> bool:
        """Factor for these weights; False if the matrix is not positive definite."""
        self.check_time()
        m, n = self.model.jacobian.shape
        self._weights = np.empty(m + n)
        self._weights[:m], self._weights[m:] = row_weights, diagonal
        return factorize_kernel(self.storage, self.model, self._weights)

    def solve(self, rhs: Array) -> Array:
        x = np.array(rhs, np.float64)
        rows = np.zeros(len(self._weights) - len(x))
        _solve_kernel(self.storage, self.model, self._weights, x, rows)
        return x

    def solve_with_rows(self, r: Array, s: Array) -> tuple[Array, Array]:
        """Return x and v with (H + diag)x + Aᵀv = r and v = W(Ax − s)."""
        x, v = np.array(r, np.float64), np.array(s, np.float64)
        _solve_kernel(self.storage, self.model, self._weights, x, v)
        return x, v

    def _keeps_shape(self, jacobian: Csr) -> bool:
        """A small factor is dense whatever the patterns are, so only the shape counts."""
        assert self._patterns is not None
        last = self._patterns[1]
        return last.indptr is jacobian.indptr and last.columns == jacobian.columns <= ALWAYS_DENSE

    def _allocate(self, entries: Csr, jacobian: Csr) -> None:
        forecast, plan, self._plan = self._forecast, self._plan, None
        if not forecast.fits:
            raise MemoryError(
                f"a factor of this problem's matrix needs at least {forecast.bytes / 1e9:.1f} "
                "GB, which is more than is free; the subsolvers cd, irwa and adal need no factor"
            )
        self.check_time()
        if plan is not None and plan.sparse is not None:
            elimination = ordering.eliminate(*plan.sparse)
            cost, blocked = fill.sparse_flops(elimination.entries, elimination.flops)
            structure = Structure.of(elimination, entries, jacobian, blocked)
            self._analysis = _Analysis(forecast, cost, structure, deque(maxlen=1))
            if self._key is not None:
                _analyses.put(self._key, self._analysis, elimination.entries)
        if self._analysis is None:
            self.storage, self.cost = DenseFactor.of(*jacobian.shape), fill.dense_flops(jacobian)
        else:
            self.storage, self.cost = self._analysis.take_storage(), self._analysis.cost
        self._allocated = True


def _key(entries: Csr, jacobian: Csr) -> Hashable:
    """Return the patterns as bytes, or None if their analysis is not worth keeping.

    The diagonal is part of every factor, so a diagonal H shares the analysis that has no H.
    """
    if jacobian.columns <= ALWAYS_DENSE or len(entries.data) + len(jacobian.data) > MOST_ENTRIES:
        return None
    entries = NO_ENTRIES if _is_diagonal(entries) else entries
    return jacobian.columns, *(array.tobytes() for array in (*entries[1:3], *jacobian[1:3]))


def _is_diagonal(matrix: Csr) -> bool:
    lengths = np.diff(matrix.indptr)
    return len(matrix.data) <= len(lengths) and np.array_equal(matrix.indices, lengths.nonzero()[0])


def _alike(first: Csr, second: Csr) -> bool:
    """Tell whether two matrices have the same pattern."""
    return first.columns == second.columns and (
        (first.indices is second.indices and first.indptr is second.indptr)
        or (
            np.array_equal(first.indptr, second.indptr)
            and np.array_equal(first.indices, second.indices)
        )
    )
