"""A model's objective and constraints with their derivatives, added up from the elements'."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from psqp.adapters.nl.chain import Chain, reach
from psqp.adapters.nl.elements import evaluator, joined
from psqp.adapters.nl.graph import Graph
from psqp.adapters.nl.segments import Model
from psqp.adapters.triplets import Triplets
from psqp.evaluation import arguments
from subsolvers.linalg.matrices import Array

# A Hessian that may have more entries is left to L-BFGS: it would take gigabytes to factor.
_MOST_ENTRIES = 2e7
_MOST_INPUTS = 1000  # of one element, beyond which CasADi needs many seconds for its Hessian
# Values that are not finite are an answer, which the solver acts on.
_quietly = np.errstate(all="ignore")


@dataclass
class _Point:
    key: bytes
    quantities: Array
    partials: list[Array] | None = None  # of the inner stages, the constraints and the objective
    chain: Any = None


class Functions:
    """The functions of a `Problem`. They share what they computed at the last point."""

    def __init__(self, model: Model) -> None:
        header = model.header
        self._rows = slice(model.first_row, model.first_row + header.m)
        self._objective = slice(self._rows.stop, self._rows.stop + min(1, header.objectives))
        self._sign = -1.0 if model.maximize else 1.0
        results = [range(part.start, part.stop) for part in (self._rows, self._objective)]
        graph = self._graph = Graph(model.sums, header.n, results)
        self._n, self._last = header.n, _Point(b"", np.empty(0))
        # In a branch that is not taken, a zero derivative must hide one that is not finite.
        self._branches = any(group.formula.branches for group in graph.groups)
        self._times = _unless_zero if self._branches else np.multiply

        rows = graph.outer[0]
        self._chained_rows = bool((rows.inputs >= header.n).any())
        shape = header.m, graph.size if self._chained_rows else header.n
        self._first = Triplets("J", (rows.owners - model.first_row, rows.inputs), shape)
        self._reach = reach(graph)
        # Few rows on top of a huge Z, such as a long recursion's last state, go backwards instead.
        huge = self._reach.sum() > max(_MOST_ENTRIES, header.m * graph.size)
        self._row_by_row = self._chained_rows and huge

    @property
    def linear(self) -> bool:
        """Whether the constraints are affine."""
        curved = np.zeros(self._graph.size, bool)
        for stage in (*self._graph.inner, self._graph.outer[0]):
            curved[stage.owners[len(stage.coefficients) :]] = True
            curved[stage.owners[curved[stage.inputs]]] = True
        return not curved[self._rows].any()

    @_quietly
    def objective(self, x: Array) -> float:
        return self._sign * float(self._at(x).quantities[self._objective].sum())

    @_quietly
    def constraints(self, x: Array) -> Array:
        return self._at(x).quantities[self._rows].copy()

    @_quietly
    def gradient(self, x: Array) -> Array:
        return self._adjoints(self._at(x), None, 1.0)[: self._n].copy()

    @_quietly
    def jacobian(self, x: Array) -> Any:
        point = self._at(x)
        if self._row_by_row:
            m = self._rows.stop - self._rows.start
            rows = (self._adjoints(point, np.eye(1, m, i)[0], 0.0)[: self._n] for i in range(m))
            return scipy.sparse.vstack([scipy.sparse.csr_array(row[None]) for row in rows])
        first = self._first(self._partials(point)[-2])
        if not self._chained_rows:
            return first
        first = first.tocsr()
        if self._branches:
            first.eliminate_zeros()
        return first @ self._chain_at(point)

    @_quietly
    def hessian(self, x: Array, y: Array, weight: float) -> Any:
        """Return Zᵀ·W·Z, where W sums the elements' Hessians, each times its owner's adjoint."""
        point, (evaluate, owners, weights, build) = self._at(x), self._second
        factors = self._adjoints(point, y, weight)[owners] * weights
        second = build(_unless_zero(factors, evaluate(point.quantities)))
        if second.shape[0] == self._n:
            return second
        second, chain = second.tocsr(), self._chain_at(point)
        second.eliminate_zeros()
        return chain.T @ (second @ chain)

    def hessian_is_affordable(self) -> bool:
        """Whether a limit on the Hessian's entries, and on those of Z, fits in memory."""
        groups, counts = self._graph.groups, self._reach
        if any(group.formula.inputs > _MOST_INPUTS for group in groups):
            return False
        entries = 0.0
        for group in groups:
            _, rows, columns = group.formula.hessian
            reached = counts[group.inputs]
            entries += (reached[:, rows] * reached[:, columns]).sum()
        return max(min(entries, self._n**2), counts.sum()) <= _MOST_ENTRIES

    @cached_property
    def _second(self) -> tuple[Any, Any, Array, Triplets]:
        """The elements' second derivatives: their function, owners, weights and places."""
        groups = self._graph.groups
        functions, owners, weights, rows, columns = [], [], [], [], []
        for group in groups:
            function, below, above = group.formula.hessian
            functions.append(function)
            owners.append(group.owners.repeat(len(below)))
            weights.append(group.weights.repeat(len(below)))
            rows.append(group.inputs[:, below])
            columns.append(group.inputs[:, above])
        places = joined(rows), joined(columns)
        chained = any((part >= self._n).any() for part in places)
        size = self._graph.size if chained else self._n
        build = Triplets("hessian", places, (size, size), mirror=True)
        return evaluator(groups, functions), joined(owners), joined(weights, float), build

    @cached_property
    def _chain(self) -> Chain:
        return Chain(self._graph)

    def _at(self, x: Array) -> _Point:
        x, point = arguments.vector("x", x, self._n), self._last
        if point.key != (key := x.tobytes()):
            point = self._last = _Point(key, self._graph.quantities(x))
        return point

    def _partials(self, point: _Point) -> list[Array]:
        if point.partials is None:
            stages = *self._graph.inner, *self._graph.outer
            point.partials = [stage.partials(point.quantities) for stage in stages]
        return point.partials

    def _chain_at(self, point: _Point) -> Any:
        if point.chain is None:
            point.chain = self._chain(self._partials(point)[:-2], self._times)
        return point.chain

    def _adjoints(self, point: _Point, y: Array | None, weight: float) -> Array:
        """Return the derivative of weight·f + yᵀc by each quantity, from the last stage back."""
        graph, adjoints = self._graph, np.zeros(self._graph.size)
        stages = list(zip((*graph.inner, *graph.outer), self._partials(point), strict=True))
        adjoints[self._objective] = self._sign * weight
        if y is None:
            del stages[-2]
        else:
            adjoints[self._rows] = y
        if not weight:
            del stages[-1]
        for stage, partials in reversed(stages):
            np.add.at(adjoints, stage.inputs, self._times(adjoints[stage.owners], partials))
        return adjoints


def _unless_zero(outer: Array, inner: Array) -> Array:
    """Return the product, which is zero wherever `outer` is, whatever `inner` holds there."""
    return np.where(outer == 0.0, 0.0, outer * inner)
