"""Users' matrices, in any format, brought onto a sparsity pattern that stays put."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from psqp.evaluation import arguments
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr, Indices, Jacobian

Positions = NDArray[np.int64]

# Up to this many entries, carrying a dense matrix's zeros is cheaper than looking for them.
FULL_PATTERN_ENTRIES = 400
# A larger array keeps its zeros if this share of its first values is nonzero.
_MOSTLY_FULL = 0.6


@dataclass(eq=False)
class _Layout:
    """A pattern. Solves share it, so its arrays never change."""

    indices: Indices
    indptr: Indices
    columns: int

    @classmethod
    def of(cls, keys: Positions, rows: int, columns: int) -> "_Layout":
        indptr = keys.searchsorted(np.arange(rows + 1) * columns)
        layout = cls((keys % columns).astype(np.int32), indptr.astype(np.int32), columns)
        layout.keys = keys
        return layout

    @classmethod
    def full(cls, rows: int, columns: int) -> "_Layout":
        indices = np.tile(np.arange(columns, dtype=np.int32), rows)
        return cls(indices, np.arange(rows + 1, dtype=np.int32) * columns, columns)

    @cached_property
    def keys(self) -> Positions:
        """Each entry's row·columns + column, in ascending order."""
        starts = np.arange(len(self.indptr) - 1) * self.columns
        return np.asarray(np.repeat(starts, np.diff(self.indptr)) + self.indices)


_full_layout = lru_cache(maxsize=256)(_Layout.full)
_NO_LAYOUT = _full_layout(0, 0)


class Pattern:
    """Converts the successive values of one matrix to `Csr` on a pattern that only grows.

    Results share their `indices` and `indptr` until a new entry appears, so a solver can keep its
    symbolic analysis. A sparse input with the structure of the last one costs one scatter.
    """

    def __init__(
        self, name: str, shape: tuple[int, int], *, full: bool, symmetric: bool = False
    ) -> None:
        """With `full`, a dense input keeps its zeros. With `symmetric`, so is the pattern."""
        self._name, self._shape, self._symmetric = name, shape, symmetric
        self._whole = _full_layout(*shape) if full else None
        self._layout = _NO_LAYOUT
        self._structure: tuple[Any, ...] = ()  # of the last sparse input
        self._scatter: Positions | None = None  # where its entries go; None if they stay

    def conform(self, matrix: Any) -> Csr:
        """Return a copy of `matrix` on the pattern."""
        plain = type(matrix) is np.ndarray and matrix.dtype is arguments.DOUBLE
        if plain and self._whole is self._layout and matrix.shape == self._shape:
            return Csr(matrix.flatten(), self._whole.indices, self._whole.indptr, self._shape[1])
        if type(matrix) is not np.ndarray and (
            type(matrix) is Csr or scipy.sparse.issparse(matrix)
        ):
            data = self._sparse_data(matrix)
        else:
            data = self._dense_data(arguments.real_array(self._name, matrix))
        return Csr(data, self._layout.indices, self._layout.indptr, self._shape[1])

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse any other shape, but let a single row or column come as a vector."""
        if [k for k in shape if k != 1] != [k for k in self._shape if k != 1]:
            raise ValueError(f"{self._name}: expected shape {self._shape}, got shape {shape}")

    def _dense_data(self, matrix: Array) -> Array:
        if matrix.shape != self._shape and (matrix.size or self._shape[0]):
            self.check_shape(matrix.shape)
        flat = matrix.ravel()
        if self._layout is _NO_LAYOUT and np.count_nonzero(flat) > _MOSTLY_FULL * len(flat):
            self._whole = self._whole or _Layout.full(*self._shape)
        if self._whole is not None:
            self._layout, self._structure = self._whole, ()
            return flat
        data = np.empty(len(self._layout.keys))
        if self._layout is _NO_LAYOUT or not _gather(flat, self._layout.keys, data):
            self._grow(flat.nonzero()[0])
            data = flat[self._layout.keys]
        return data

    def _sparse_data(self, matrix: Any) -> Array:
        if matrix.shape != self._shape:
            self.check_shape(matrix.shape)
            matrix = _triplets(matrix).reshape(self._shape)
        if (kind := getattr(matrix, "format", "csr")) not in ("csr", "csc", "coo"):
            matrix, kind = matrix.tocoo(), "coo"
        first, second = matrix.coords if kind == "coo" else (matrix.indices, matrix.indptr)
        views = np.ascontiguousarray(first).data, np.ascontiguousarray(second).data
        if self._structure != (kind, len(first), *views):  # A bytearray compares without a copy.
            if not (kind == "csr" and self._adopt(first, second)):
                self._locate(_triplets(matrix))
            self._structure = kind, len(first), *map(bytearray, views)
        count = len(first) if kind == "coo" else second[-1]
        data = arguments.real_array(self._name, matrix.data[:count])
        if self._scatter is None:
            return data
        return np.bincount(self._scatter, data, len(self._layout.keys)).astype(float, copy=False)

    def _adopt(self, indices: Any, indptr: Any) -> bool:
        """Take the first compressed rows as the pattern if they are one, which spares a sort."""
        if self._layout is not _NO_LAYOUT:
            return False
        layout = _Layout(indices.astype(np.int32), indptr.astype(np.int32), self._shape[1])
        if adopted := _is_pattern(layout.indices, layout.indptr, layout.columns, self._symmetric):
            self._layout = layout
        return adopted

    def _locate(self, entries: Any) -> None:
        """Find the place of each stored entry, repeated ones included."""
        keys = entries.row.astype(np.int64) * self._shape[1] + entries.col
        self._grow(keys)
        same = np.array_equal(keys, self._layout.keys)
        self._scatter = None if same else self._layout.keys.searchsorted(keys)

    def _grow(self, keys: Positions) -> None:
        (rows, columns), known = self._shape, self._layout.keys
        parts = [known, keys]
        if self._symmetric:
            parts.append(keys % columns * columns + keys // columns)
        union = np.concatenate(parts)
        if not (union[1:] > union[:-1]).all():  # Rows in order, the usual case, need no sort.
            union.sort()
            union = union[np.concatenate(([True], union[1:] > union[:-1]))]
        if len(union) > len(known) or self._layout is _NO_LAYOUT:
            self._layout, self._structure = _Layout.of(union, rows, columns), ()


def _triplets(matrix: Any) -> Any:
    return (matrix.to_scipy() if type(matrix) is Csr else matrix).tocoo(copy=False)


@kernel
def _is_pattern(indices: Indices, indptr: Indices, columns: int, symmetric: bool) -> bool:
    """Tell whether the columns ascend in each row, and have their mirror images if they must."""
    if indptr[0] != 0 or indptr[-1] != len(indices) or (indptr[1:] < indptr[:-1]).any():
        return False
    mirrors = indptr.copy()  # the first entry of each row that has not been met as an image
    for row in range(len(indptr) - 1):
        last = -1
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            if not last < column < columns:
                return False
            last = column
            if symmetric:
                if mirrors[column] == indptr[column + 1] or indices[mirrors[column]] != row:
                    return False
                mirrors[column] += 1
    return True


@kernel
def _gather(flat: Array, keys: Positions, data: Array) -> bool:
    """Set data = flat[keys], and tell whether that holds every nonzero."""
    missing = 0
    for k in range(len(flat)):
        missing += flat[k] != 0.0
    for k in range(len(keys)):
        data[k] = flat[keys[k]]
        missing -= data[k] != 0.0
    return missing == 0


class Stack:
    """Puts Jacobians on top of each other, and keeps the pattern while theirs stay."""

    def __init__(self, columns: int) -> None:
        self._patterns: list[Any] = []
        self._stacked = Csr(np.empty(0), np.empty(0, np.int32), np.zeros(1, np.int32), columns)

    def __call__(self, parts: Sequence[Jacobian]) -> Jacobian:
        if len(parts) <= 1:
            return next(iter(parts), self._stacked)
        matrices = [part for part in parts if isinstance(part, Csr)]
        if len(matrices) < len(parts):
            return _stacked_operator(parts)
        data = np.concatenate([matrix.data for matrix in matrices])
        if not self._patterns or any(
            matrix.indices is not known
            for matrix, known in zip(matrices, self._patterns, strict=True)
        ):
            self._patterns = [matrix.indices for matrix in matrices]
            lengths = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in matrices)])
            indptr = np.cumsum(lengths, dtype=np.int32)
            self._stacked = Csr(data, np.concatenate(self._patterns), indptr, matrices[0].columns)
        return self._stacked.with_data(data)


def _stacked_operator(parts: Sequence[Jacobian]) -> LinearOperator:
    edges = np.cumsum([0, *(part.shape[0] for part in parts)])

    def matvec(vector: Array) -> Array:
        return np.concatenate([part.matvec(vector.ravel()) for part in parts])

    def rmatvec(vector: Array) -> Array:
        total = np.zeros(parts[0].shape[1])
        for part, (start, stop) in zip(parts, pairwise(edges), strict=True):
            total += part.rmatvec(vector.ravel()[start:stop])
        return total

    shape = (edges[-1], parts[0].shape[1])
    return LinearOperator(shape, matvec=matvec, rmatvec=rmatvec, dtype=np.float64)


def checked_operator(name: str, operator: LinearOperator, shape: tuple[int, int]) -> LinearOperator:
    """Wrap a user's operator, so that it neither keeps nor changes the solver's vectors."""
    if operator.shape != shape:
        raise ValueError(f"{name}: expected shape {shape}, got shape {operator.shape}")

    def matvec(vector: Array) -> Array:
        return arguments.real_array(name, operator.matvec(vector.flatten()))

    def rmatvec(vector: Array) -> Array:
        try:
            return arguments.real_array(name, operator.rmatvec(vector.flatten()))
        except NotImplementedError as error:
            raise TypeError(
                f"{name}: expected an operator with rmatvec, got one without"
            ) from error

    return LinearOperator(shape, matvec=matvec, rmatvec=rmatvec, dtype=np.float64)


def matrix_of(operator: LinearOperator) -> scipy.sparse.csc_array:
    """Form the nonzeros of an operator, by one product a column."""
    columns = operator.shape[1]
    indices, data = [], []
    for index in range(columns):
        unit = np.zeros(columns)
        unit[index] = 1.0
        column = operator.matvec(unit)
        indices.append(np.flatnonzero(column))
        data.append(column[indices[-1]])
    indptr = np.cumsum([0, *map(len, indices)])
    return scipy.sparse.csc_array(
        (np.concatenate(data), np.concatenate(indices), indptr), shape=operator.shape
    )
