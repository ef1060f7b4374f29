"""The user's Hessian of the Lagrangian, as a matrix on a stable pattern or as an operator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from psqp.evaluation.patterns import FULL_PATTERN_ENTRIES, Pattern, checked_operator, matrix_of
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array, Csr

# Forming a Hessian from products takes n of them an iteration, which pays only for small n.
MAX_OPERATOR_SIZE = 200

# The first Hessian, at y = 0, often lacks the constraints' entries, so look at the next ones too.
_CALLS_CHECKED = 3
# An entry this far below the largest may be rounding, whose mirror image can well be zero.
_NEGLIGIBLE = 1e-8
_SAME = 1e-14  # the relative rounding that scaling leaves in a multiplier


class UserHessian:
    """Calls `Problem.hessian`, which may return an array, a sparse matrix or an operator."""

    def __init__(self, function: Callable[..., Any], n: int) -> None:
        self.calls = 0
        self._function, self._shape = function, (n, n)
        full = n * n <= FULL_PATTERN_ENTRIES
        self._pattern = Pattern("hessian", self._shape, full=full, symmetric=True)
        self._last: tuple[bytes, Array, float, Csr] | None = None
        self._seen_whole = False

    def __call__(self, x: Array, y: Array, weight: float) -> Csr:
        """Return the matrix, formed from its products if need be. It must not be changed."""
        given = self.as_given(x, y, weight)
        return given if isinstance(given, Csr) else self._keep(x, y, weight, matrix_of(given))

    def as_given(self, x: Array, y: Array, weight: float) -> Csr | LinearOperator:
        """Return a matrix as a call does, but leave an operator as it is."""
        if (known := self._recall(x, y, weight)) is not None:
            return known
        self.calls += 1
        if isinstance(returned := self._function(x.copy(), y.copy(), weight), LinearOperator):
            return checked_operator("hessian", returned, self._shape)
        return self._keep(x, y, weight, returned)

    def is_affordable(self, x: Array, y: Array) -> bool:
        """Return False for a large operator. Only a call can tell, which the first step reuses."""
        return len(x) <= MAX_OPERATOR_SIZE or isinstance(self.as_given(x, y, 1.0), Csr)

    def _keep(self, x: Array, y: Array, weight: float, returned: Any) -> Csr:
        matrix = self._pattern.conform(returned)
        if self.calls <= _CALLS_CHECKED and not self._seen_whole:
            self._seen_whole = _has_both_triangles(matrix)
        self._last = x.tobytes(), y.copy(), weight, matrix
        return matrix

    def _recall(self, x: Array, y: Array, weight: float) -> Csr | None:
        """Return a multiple of the last matrix, if y and the weight have grown alike."""
        if self._last is None or self._last[0] != x.tobytes() or not self._last[2]:
            return None
        _, last_y, last_weight, matrix = self._last
        factor = weight / last_weight
        alike = (np.abs(y - factor * last_y) <= _SAME * np.abs(y)).all()
        return matrix.with_data(factor * matrix.data) if alike else None


def _has_both_triangles(matrix: Csr) -> bool:
    """Return False for a diagonal matrix, and refuse a lone triangle, which is Ipopt's form."""
    lower, diagonal, upper = _largest_by_triangle(matrix)
    if min(lower, upper) == 0 and max(lower, upper) > _NEGLIGIBLE * diagonal:
        raise ValueError("hessian: expected the whole symmetric matrix, got one triangle")
    return min(lower, upper) > 0


@direct
def _largest_by_triangle(matrix: Csr) -> tuple[float, float, float]:
    lower = diagonal = upper = 0.0
    for i in range(matrix.columns):
        for entry in range(matrix.indptr[i], matrix.indptr[i + 1]):
            j, size = matrix.indices[entry], abs(matrix.data[entry])
            lower, upper = max(lower, size * (j < i)), max(upper, size * (j > i))
            diagonal = max(diagonal, size * (j == i))
    return lower, diagonal, upper
