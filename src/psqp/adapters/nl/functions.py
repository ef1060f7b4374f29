"""A tape as the objective and the constraints of a `Problem`, with their derivatives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from psqp.adapters.nl.hessian import Hessian
from psqp.adapters.nl.jacobian import Jacobian
from psqp.adapters.nl.operations import evaluate
from psqp.adapters.nl.tape import ExternalCall, Tape
from psqp.adapters.triplets import Triplets
from psqp.evaluation import arguments
from subsolvers.linalg.matrices import Array

# A Hessian with more entries in a triangle is left to L-BFGS: it would take gigabytes to factor.
_MOST_ENTRIES = 1e7


@dataclass
class _Point:
    key: bytes
    outputs: Array
    partials: Array
    first: Array | None = None  # the entries of the first derivatives


class Functions:
    """The functions share what they computed at the last point."""

    def __init__(self, tape: Tape, n: int) -> None:
        self._tape, self._n, self._last = tape, n, _Point(b"", np.empty(0), np.empty(0))
        jacobian, m = Jacobian(tape, n), len(tape.outputs) - 1
        self._jacobian, self._in_rows = jacobian, (jacobian.rows < m).nonzero()[0]
        self._in_objective = (jacobian.rows == m).nonzero()[0]
        places = jacobian.rows[self._in_rows], jacobian.columns[self._in_rows]
        self._build_jacobian = Triplets("J", places, (m, n))

    def objective(self, x: Array) -> float:
        return float(self._at(x).outputs[-1])

    def constraints(self, x: Array) -> Array:
        return self._at(x).outputs[:-1].copy()

    def gradient(self, x: Array) -> Array:
        gradient, places = np.zeros(self._n), self._in_objective
        gradient[self._jacobian.columns[places]] = self._first(self._at(x))[places]
        return gradient

    def jacobian(self, x: Array) -> Any:
        return self._build_jacobian(self._first(self._at(x))[self._in_rows])

    def hessian(self, x: Array, y: Array, weight: float) -> Any:
        point, (second, build) = self._at(x), self._second
        self._first(point)  # which clears the partial derivatives of the branches not taken
        y = arguments.vector("y", y, len(point.outputs) - 1)
        return build(second(point.partials, np.concatenate((y, (weight,)))))

    def has_hessian(self) -> bool:
        """Tell whether every external function has one, and the whole fits in memory."""
        if not all(call.function.has_hessian for call in self._tape.calls):
            return False
        try:
            return self._n**2 <= 2 * _MOST_ENTRIES or bool(self._second)
        except MemoryError:
            return False

    @cached_property
    def _second(self) -> tuple[Hessian, Triplets]:
        n = self._n
        second = Hessian(self._tape, n, _MOST_ENTRIES if n**2 > 2 * _MOST_ENTRIES else np.inf)
        return second, Triplets("hessian", (second.rows, second.columns), (n, n), mirror=True)

    def _first(self, point: _Point) -> Array:
        if point.first is None:
            point.first = self._jacobian(point.partials)
        return point.first

    def _at(self, x: Array) -> _Point:
        x, point = arguments.vector("x", x, self._n), self._last
        if point.key == (key := x.tobytes()):
            return point
        tape, done, size = self._tape, self._n, len(self._tape.codes)
        values, partials = np.zeros(size + 1), np.zeros((size, 5))
        values[:done], numbers = x, tape.numbers.copy() if tape.calls else tape.numbers
        for call in tape.calls:
            start, done = done, call.coefficients[0]
            evaluate(tape.codes, tape.operands, numbers, start, done, values, partials)
            numbers[call.coefficients] = _taylor(call, values)
        evaluate(tape.codes, tape.operands, numbers, done, size, values, partials)
        point = self._last = _Point(key, values[tape.outputs], partials)
        return point


def _taylor(call: ExternalCall, values: Array) -> Array:
    """Return the coefficients of the function's Taylor polynomial at the operands' values."""
    fixed = [type(each) is not int for each in call.operands]
    given = [each if type(each) is not int else float(values[each]) for each in call.operands]
    varying = [k for k, constant in enumerate(fixed) if not constant]
    if not np.isfinite([given[k] for k in varying]).all():
        return np.full(len(call.coefficients), np.nan)
    value, gradient, hessian = call.function(given, fixed)
    pairs = [(i, j) for i in varying for j in varying if j <= i]
    second = [hessian[j + i * (i + 1) // 2] / (2.0 if i == j else 1.0) for i, j in pairs]
    second = [each if np.isfinite(each) else 0.0 for each in second]
    return np.array([value, *(gradient[k] for k in varying), *second])
