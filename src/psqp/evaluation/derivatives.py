"""First derivatives of a problem's functions: the user's where given, differences elsewhere."""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from psqp.evaluation import arguments
from psqp.evaluation.columns import ColouredColumns, DenseColumns
from psqp.evaluation.differences import (
    MAX_DENSE_ENTRIES,
    MAX_EVALUATIONS,
    Differences,
)
from psqp.evaluation.functions import Function, Objective
from psqp.evaluation.lengths import Lengths
from psqp.evaluation.patterns import FULL_PATTERN_ENTRIES, Pattern, Stack, checked_operator
from psqp.evaluation.sampler import Sampler
from psqp.evaluation.workers import Workers
from subsolvers.linalg.matrices import Array, Csr, Jacobian

# An affine function has no truncation error, so a long step only lessens the rounding.
_AFFINE_STEP = 0.25
# To measure more variables one by one would cost more calls than a solve.
MOST_MEASURED = 200


class Derivatives:
    """Computes ∇f and J. The functions must have been called once, so that their sizes are known.

    Functions with the same scheme and step are differenced together. They then see each point one
    after the other, and can share an expensive simulation.
    """

    def __init__(
        self,
        objective: Objective,
        blocks: tuple[Function, ...],
        box: tuple[Array, Array],
        step: Any,
        count_point: Callable[[], None],
        workers: Workers,
        lengths: Lengths,
    ) -> None:
        self._objective, self._blocks, self._box = objective, blocks, box
        self._count_point, self._workers, self._lengths = count_point, workers, lengths
        self._n = n = len(box[0])
        # Each function's rows within (f, c).
        edges = list(accumulate((block.size or 0 for block in blocks), initial=1))
        self._rows = dict(zip((objective, *blocks), map(slice, [0, *edges], edges), strict=True))
        full = (edges[-1] - 1) * n <= FULL_PATTERN_ENTRIES
        self._patterns = {
            block: Pattern(block.names.derivative, (block.size or 0, n), full=full)
            for block in blocks
        }
        self._derived = [block for block in blocks if callable(block.derivative)]
        self._gradient = callable(objective.derivative) and objective.derivative
        self._stack = Stack(n)
        self._constant: dict[Function, Jacobian] = {}
        self._linear = [block for block in blocks if block.linear]
        self._groups = self._plan_differences(step)
        self.differenced = np.zeros(edges[-1], bool)
        self._schemes = [group for group in self._groups if not group[0][0].linear]
        if objective.scheme is not None:
            self._schemes.append(([objective], objective.scheme))
        for members, _ in self._schemes:
            for function in members:
                self.differenced[self._rows[function]] = True

    @property
    def forward_step(self) -> float:
        return max([scheme.forward_step for _, scheme in self._schemes], default=0.0)

    def adopt_sizes(self, sizes: Array) -> None:
        for _, scheme in self._groups + self._schemes:
            scheme.adopt_sizes(sizes)

    def adopt_noise(self, noise: Array) -> None:
        for members, scheme in self._schemes:
            scheme.adopt_noise(np.concatenate([noise[self._rows[member]] for member in members]))

    def refine(self) -> None:
        for _, scheme in self._schemes:
            scheme.refine()

    def verify(self) -> None:
        for _, scheme in self._schemes:
            scheme.verify()

    @property
    def steps(self) -> Array:
        return reduce(np.maximum, [scheme.steps for _, scheme in self._schemes], np.zeros(self._n))

    @property
    def errors(self) -> Array:
        errors = np.zeros(len(self.differenced))
        for members, scheme in self._schemes:
            errors[np.r_[*(self._rows[member] for member in members)]] = scheme.errors
        return errors

    def measure_lengths(self, x: Array, f: float, c: Array, sizes: Array) -> None:
        """Probe the functions whose derivatives are given, which takes three calls a variable."""
        values, rows = np.concatenate(([f], c)), self._rows
        members = [each for each in rows if not (each.linear or self.differenced[rows[each]].any())]
        if not members or self._n > MOST_MEASURED or len(values) * self._n > MAX_DENSE_ENTRIES:
            return
        sample = Sampler(members, self._count_point, self._workers)
        precision, columns = max(each.precision for each in members), self._dense(members)
        scheme = Differences(sample, columns, self._box, "3-point", None, precision, self._lengths)
        scheme.adopt_sizes(sizes)
        scheme.verify()
        scheme(x, np.concatenate([values[rows[each]] for each in members]))

    def __call__(
        self, x: Array, f: float, c: Array, exact: dict[Function, Any]
    ) -> tuple[Array, Jacobian]:
        """Return ∇f and J at x.

        `exact` holds what the user's derivatives are known to return at x, and gets the rest.
        """
        objective = self._objective
        # These come first, since a model may keep its last point, and differences leave x.
        if self._gradient and (objective not in exact or objective.scheme):
            returned = self._gradient(x.copy())
            exact[objective] = arguments.vector(objective.names.derivative, returned, self._n)
        for block in self._derived:
            if block not in exact and block not in self._constant:
                exact[block] = self._conform(block, block.derivative(x.copy()))
        parts = exact | self._difference(x, f, c)
        for block in self._linear:
            parts[block] = self._constant.setdefault(block, parts.get(block))
        return parts[objective], self._stack([parts[block] for block in self._blocks])

    def _conform(self, block: Function, jacobian: Any) -> Jacobian:
        if isinstance(jacobian, LinearOperator):
            return checked_operator(block.names.derivative, jacobian, (block.size or 0, self._n))
        return self._patterns[block].conform(jacobian)

    def _difference(self, x: Array, f: float, c: Array) -> dict[Function, Any]:
        jacobians: dict[Function, Any] = {}
        for members, scheme in self._groups:
            if members[0] in self._constant:
                continue
            values = np.concatenate(([f], c))
            matrix = scheme(x, np.concatenate([values[self._rows[member]] for member in members]))
            start = 0
            for member in members:
                stop = start + (member.size or 0)
                if isinstance(matrix, Csr):
                    jacobians[member] = matrix
                elif member is self._objective:
                    jacobians[member] = matrix[0].copy()
                else:
                    jacobians[member] = self._patterns[member].conform(matrix[start:stop])
                start = stop
        return jacobians

    def _plan_differences(self, default_step: Any) -> list[tuple[list[Function], Differences]]:
        groups: dict[Any, tuple[list[Function], Any]] = {}
        for function in self._rows:
            if function.differenced:
                step = self._step(function, default_step)
                alike = (function.derivative, function.linear, function.precision)
                key = (*alike, np.asarray(step, float).tobytes())
                alone = function.sparsity is not None
                groups.setdefault(function if alone else key, ([], step))[0].append(function)
        return [(members, self._scheme(members, step)) for members, step in groups.values()]

    def _step(self, function: Function, default: Any) -> Any:
        if function.linear:
            return _AFFINE_STEP
        step = default if function.step is None else function.step
        return None if step is None else arguments.one_or_each("the difference step", step, self._n)

    def _scheme(self, members: list[Function], step: Any) -> Differences:
        first, sample = members[0], Sampler(members, self._count_point, self._workers)
        columns = self._dense(members) if first.sparsity is None else self._coloured(first)
        return Differences(
            sample, columns, self._box, first.derivative, step, first.precision, self._lengths
        )

    def _dense(self, members: list[Function]) -> DenseColumns:
        rows = sum(member.size or 0 for member in members)
        if self._n > MAX_EVALUATIONS or rows * self._n > MAX_DENSE_ENTRIES:
            largest = max(members, key=lambda member: member.size or 0)
            names = largest.names
            other = (
                "" if isinstance(largest, Objective) else f", or its pattern as {names.sparsity}"
            )
            raise ValueError(
                f"{names.derivative}: dense differences of shape {(rows, self._n)} are too large "
                f"(the limits are {MAX_EVALUATIONS:,} variables and {MAX_DENSE_ENTRIES:,} "
                f"entries). Pass a function as {names.derivative}{other}. "
                "psqp.from_jax and psqp.from_casadi derive such functions for you."
            )
        return DenseColumns((rows, self._n))

    def _coloured(self, block: Function) -> ColouredColumns:
        names, sparsity = block.names, block.sparsity
        if not scipy.sparse.issparse(sparsity):
            sparsity = arguments.real_array(names.sparsity, sparsity)
        pattern = Pattern(names.sparsity, (block.size or 0, self._n), full=False).conform(sparsity)
        lengths = np.diff(pattern.indptr)
        if lengths.max(initial=0) > MAX_EVALUATIONS:
            raise ValueError(
                f"{names.sparsity}: row {lengths.argmax()} has {lengths.max():,} entries, and each "
                f"needs an evaluation of its own (the limit is {MAX_EVALUATIONS:,}). Pass a "
                f"function as {names.derivative}, or give psqp.minimize that row as a constraint "
                "of its own with its jac."
            )
        return ColouredColumns(pattern)
