"""A `psqp.Problem` behind the lab's interface, for the peers, the variants and the verdict.

Nothing here goes through the solver's own evaluator, so that the verdict stays independent of it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse, tril
from scipy.sparse.linalg import LinearOperator

import psqp
from cutest_runs.errors import UsageError
from cutest_runs.problem import CutestProblem, Indices, Pattern, Vector, merge_entries
from psqp.problem import as_minimisation

# The relative step at which the truncation and the rounding of second-order differences balance.
DIFFERENCE_STEP = float(np.finfo(float).eps) ** (1 / 3)
# A sparse pattern is the union over the start and this many random points near it, because a
# matrix may leave out entries that happen to be zero.
PROBES, PROBE_RADIUS = 2, 0.01


class StatedProblem(CutestProblem):
    """It provides the derivatives that the statement gives as arrays or sparse matrices. For the
    verdict, `gradient` and `constraint_gradient` also work from operators and differences."""

    stated: psqp.Problem

    def __init__(self, name: str, stated: psqp.Problem) -> None:
        self.stated, self.maximize = stated, bool(stated.maximize)
        self._minimised = as_minimisation(stated)
        x0 = np.array(stated.x0, dtype=float).ravel()
        xl, xu = _limits(stated, "xl", "xu", x0.size)
        self._inside = np.clip(x0, xl, xu)
        m = self.constraints(self._inside).size
        super().__init__(name, x0, xl, xu, *_limits(stated, "cl", "cu", m))

    @cached_property
    def provides(self) -> frozenset[str]:  # type: ignore[override]
        stated, x, y = self.stated, self._inside, np.ones(self.m)
        given = {
            "gradient": callable(stated.gradient)
            or stated.gradient is True
            or not stated.objective,
            "jacobian": not self.m or (callable(stated.jacobian) and _is_matrix(self._jacobian(x))),
            "hessian": callable(stated.hessian) and _is_matrix(stated.hessian(x.copy(), y, 1.0)),
        }
        return frozenset(name for name in given if given[name])

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._jacobian_layout.pattern

    @property
    def hessian_pattern(self) -> Pattern:
        return self._hessian_layout.pattern

    def objective(self, x: Vector) -> float:
        if self._minimised.objective is None:
            return 0.0
        value = self._minimised.objective(np.array(x))
        return float(np.asarray(value[0] if self.stated.gradient is True else value).item())

    def gradient(self, x: Vector) -> Vector:
        objective, gradient = self._minimised.objective, self._minimised.gradient
        if objective is None:
            return np.zeros(self.n)
        if gradient is True:
            return _vector(objective(np.array(x))[1])
        if callable(gradient):
            return _vector(gradient(np.array(x)))
        return self._differences(self.objective, x)

    def constraints(self, x: Vector) -> Vector:
        function = self.stated.constraints
        return np.empty(0) if function is None else _vector(function(np.array(x)))

    def jacobian(self, x: Vector) -> Vector:
        return self._jacobian_layout.values(self._jacobian(x))

    def hessian(self, x: Vector, y: Vector, weight: float = 1.0) -> Vector:
        return self._hessian_layout.values(self._hessian(x, y, weight))

    def constraint_gradient(self, x: Vector, y: Vector) -> Vector:
        if self.m and not callable(self.stated.jacobian):
            return self._differences(lambda point: float(y @ self.constraints(point)), x)
        return _vector(self._jacobian(x).T @ y)

    def _jacobian(self, x: Vector) -> Any:
        if not self.m:
            return np.empty((0, self.n))
        assert callable(self.stated.jacobian)
        return _shaped("jacobian", self.stated.jacobian(np.array(x)), (self.m, self.n))

    def _hessian(self, x: Vector, y: Vector, weight: float) -> Any:
        assert self._minimised.hessian is not None
        matrix = self._minimised.hessian(np.array(x), np.array(y), weight)
        return _shaped("hessian", matrix, (self.n, self.n))

    @cached_property
    def _jacobian_layout(self) -> "_Layout":
        samples = [self._jacobian(x) for x in self._probes()]
        if (sparsity := self.stated.jacobian_sparsity) is not None:
            samples.append(coo_array(sparsity))
        return _Layout("jacobian", samples, triangle=False)

    @cached_property
    def _hessian_layout(self) -> "_Layout":
        y = np.random.default_rng(0).uniform(1.0, 2.0, self.m)
        return _Layout("hessian", [self._hessian(x, y, 1.0) for x in self._probes()], triangle=True)

    def _probes(self) -> list[Vector]:
        radius = PROBE_RADIUS * self._sizes(self._inside)
        low = np.maximum(self._inside - radius, self.xl)
        high = np.minimum(self._inside + radius, self.xu)
        return [self._inside, *np.random.default_rng(0).uniform(low, high, (PROBES, self.n))]

    def _sizes(self, x: Vector) -> Vector:
        """How large each variable is: as at x or the start, or for a start of 0, at least 1."""
        typical = np.where(self._inside == 0, 1.0, np.abs(self._inside))
        return np.minimum(np.maximum(np.abs(x), typical), self.xu - self.xl)

    def _differences(self, function: Callable[[Vector], float], x: Vector) -> Vector:
        """The gradient by differences of second order: central, or inwards beside a bound."""
        gradient, point, here = np.zeros(self.n), np.array(x), function(x)

        def rise(j: int, step: float) -> float:
            point[j] = x[j] + step
            value = function(point)
            point[j] = x[j]
            return value - here

        for j, step in enumerate(DIFFERENCE_STEP * self._sizes(x)):
            below, above = x[j] - self.xl[j], self.xu[j] - x[j]
            if step and min(below, above) >= step:
                gradient[j] = (rise(j, step) - rise(j, -step)) / (2 * step)
            elif step:
                step = step if above > below else -step
                gradient[j] = (4 * rise(j, step) - rise(j, 2 * step)) / (2 * step)
        return gradient


class _Layout:
    """The entries that any of some matrices has, in their lower `triangle` if that is asked."""

    def __init__(self, name: str, samples: list[Any], triangle: bool) -> None:
        self._name, self._triangle, self._width = name, triangle, samples[0].shape[1]
        # Every entry of a dense array counts, zero or not.
        entries = [self._entries(s if issparse(s) else np.ones(s.shape)) for s in samples]
        self._keys = np.unique(np.concatenate([keys for keys, _ in entries]))
        self.pattern = merge_entries(*np.divmod(self._keys, self._width), self._width)[0]
        self._structure, self._places = b"", np.empty(0, np.intp)

    def values(self, matrix: Any) -> Vector:
        """The matrix's values on `pattern`."""
        if not issparse(matrix) and self._keys.size == matrix.size:
            return matrix.flatten()
        if (kind := getattr(matrix, "format", "")) not in ("csr", "csc", "coo"):
            return self._anew(matrix)
        # A structure that repeats needs only a gather, so the peers pay no more for it than psqp.
        first, second = matrix.coords if kind == "coo" else (matrix.indptr, matrix.indices)
        if (structure := kind.encode() + first.tobytes() + second.tobytes()) != self._structure:
            numbered = matrix.copy()
            numbered.data = np.arange(len(numbered.data))
            keys, places = self._entries(numbered)
            order = np.argsort(keys)
            if not np.array_equal(keys[order], self._keys):
                return self._anew(matrix)
            self._structure, self._places = structure, places[order].astype(np.intp)
        return np.asarray(matrix.data[self._places], float)

    def _anew(self, matrix: Any) -> Vector:
        """Find each entry's place on the pattern."""
        keys, values = self._entries(matrix)
        keys, values = keys[values != 0], values[values != 0]
        places = np.searchsorted(self._keys, keys)
        strays = keys[np.append(self._keys, -1)[places] != keys]
        if strays.size:
            raise UsageError(
                f"{self._name}: the entry {divmod(int(strays[0]), self._width)} was absent near "
                "the start, but this solver needs a fixed pattern; store its zeros too"
            )
        return np.bincount(places, values, self._keys.size).astype(float)

    def _entries(self, matrix: Any) -> tuple[Indices, Vector]:
        """The row-major place of each stored entry, and its value."""
        stored = tril(matrix, format="coo") if self._triangle else coo_array(matrix)
        return stored.row.astype(np.intp) * self._width + stored.col, stored.data.astype(float)


def _limits(stated: psqp.Problem, lower: str, upper: str, size: int) -> list[Vector]:
    limits = []
    for name, absent in ((lower, -np.inf), (upper, np.inf)):
        given = np.ravel(np.array(getattr(stated, name), dtype=object))
        if given.size not in (1, size):
            raise UsageError(f"{name} must have 1 or {size} entries, got {given.size}")
        values = np.array([absent if value is None else value for value in given], dtype=float)
        limits.append(np.broadcast_to(values, size))
    if not np.all(limits[0] <= limits[1]):
        index = np.argmin(limits[0] <= limits[1])
        raise UsageError(f"{lower}[{index}] must be a number that is at most {upper}[{index}]")
    return limits


def _vector(values: Any) -> Vector:
    return np.array(values.toarray() if issparse(values) else values, dtype=float).ravel()


def _is_matrix(value: Any) -> bool:
    return not isinstance(value, LinearOperator)


def _shaped(name: str, matrix: Any, shape: tuple[int, int]) -> Any:
    """A sparse matrix, an operator, or else an array; one row or column may come as a vector."""
    if not issparse(matrix) and _is_matrix(matrix):
        matrix = np.asarray(matrix, dtype=float)
    if len(matrix.shape) < 2 and min(shape) == 1 and np.prod(matrix.shape) == max(shape):
        matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        raise UsageError(f"{name} must give the shape {shape}, got {matrix.shape}")
    return matrix
