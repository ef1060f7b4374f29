"""Which variables finite differences move together, and where the entries go."""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from psqp.evaluation.colouring import colour_columns
from psqp.evaluation.sampler import Sampler
from subsolvers.linalg.matrices import Array, Csr, Mask

Formula = TypeVar("Formula", bound=Callable[..., Any])

# The entries in a block, and the least that are next to each other in memory.
_BLOCK, _LEAST_WIDTH = 32_768, 1024


class DenseColumns:
    """Moves one variable at a time. Entries are laid out as the transposed Jacobian, (n, m)."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._rows = shape[0]

    def of_columns(self, vector: NDArray[Any]) -> NDArray[Any]:
        return vector[:, None]

    def of_rows(self, vector: NDArray[Any]) -> NDArray[Any]:
        return vector

    def columns_of(self, entries: Mask) -> Mask:
        return np.asarray(entries.any(axis=1))

    def column_maxima(self, entries: Array) -> Array:
        return np.asarray(entries.max(axis=1, initial=0.0))

    def column_minima(self, entries: Array) -> Array:
        return np.asarray(entries.min(axis=1, initial=np.inf))

    def row_sums(self, entries: Array) -> Array:
        return np.asarray(entries.sum(axis=0))

    def changes(self, function: Sampler, x: Array, base: Array, target: Any) -> NDArray[Any]:
        """Return each entry's change as its variable goes from x to `target`."""
        values, moves = np.empty((len(x), self._rows), target.dtype), target != x
        values[~moves] = base
        columns = moves.nonzero()[0].tolist()

        def store(k: int, found: NDArray[Any]) -> None:
            values[columns[k]] = found

        function.many(_moved(x, target, columns), store)
        return _difference(values, base)

    def matrix(self, entries: Array) -> Array:
        return entries.T


class ColouredColumns:
    """Moves all variables of one colour at a time. Entries are laid out as the pattern's."""

    def __init__(self, pattern: Csr, alone: Any = slice(0)) -> None:
        """The variables that are marked as `alone` are each moved by themselves."""
        self._pattern = pattern
        self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        colours = colour_columns(pattern)
        colours[alone] = colours.max() + 1 + np.arange(len(colours[alone]))
        count = int(colours.max()) + 1
        self._groups = list(
            zip(_members(colours, count), _members(colours[pattern.indices], count), strict=True)
        )

    def of_columns(self, vector: NDArray[Any]) -> NDArray[Any]:
        return vector[self._pattern.indices]

    def columns_of(self, entries: Mask) -> Mask:
        return np.bincount(self._pattern.indices[entries], minlength=self._pattern.columns) > 0

    def of_rows(self, vector: NDArray[Any]) -> NDArray[Any]:
        return vector[self._rows]

    def column_maxima(self, entries: Array) -> Array:
        maxima = np.zeros(self._pattern.columns)
        np.maximum.at(maxima, self._pattern.indices, entries)
        return maxima

    def column_minima(self, entries: Array) -> Array:
        minima = np.full(self._pattern.columns, np.inf)
        np.minimum.at(minima, self._pattern.indices, entries)
        return minima

    def row_sums(self, entries: Array) -> Array:
        return np.bincount(self._rows, entries, self._pattern.shape[0]).astype(float, copy=False)

    def changes(self, function: Sampler, x: Array, base: Array, target: Any) -> NDArray[Any]:
        """Return each entry's change as its variable goes from x to `target`."""
        start = base[self._rows]
        values = start.astype(target.dtype)
        groups = [group for group in self._groups if (target[group[0]] != x[group[0]]).any()]

        def store(k: int, found: NDArray[Any]) -> None:
            entries = groups[k][1]
            values[entries] = found[self._rows[entries]]

        function.many(_moved(x, target, [columns for columns, _ in groups]), store)
        return _difference(values, start)

    def matrix(self, entries: Array) -> Csr:
        return self._pattern.with_data(entries)


Columns = DenseColumns | ColouredColumns


def in_blocks(formula: Formula) -> Formula:
    """Apply a formula on entries to a block of them at a time, with the very same results.

    Its intermediate arrays then stay in the processor's cache. The first argument has an entry for
    each, and the others are numbers or broadcast to it. It returns one such array, or a tuple.
    """

    @wraps(formula)
    def blockwise(*arrays: Any) -> Any:
        if (first := arrays[0]).size <= _BLOCK:
            return formula(*arrays)
        length, wholes = first.shape[-1], list[Any]()
        width = max(_BLOCK * length // first.size, _LEAST_WIDTH)
        cut = [np.shape(each)[-1:] == (length,) for each in arrays]
        for start in range(0, length, width):
            block = ..., slice(start, start + width)
            found = formula(
                *(a[block] if is_cut else a for a, is_cut in zip(arrays, cut, strict=True))
            )
            parts = found if isinstance(found, tuple) else (found,)
            wholes = wholes or [np.empty(first.shape, part.dtype) for part in parts]
            for whole, part in zip(wholes, parts, strict=True):
                whole[block] = part
        return tuple(wholes) if isinstance(found, tuple) else wholes[0]

    return cast(Formula, blockwise)


def _moved(x: Array, target: Any, groups: list[Any]) -> Iterator[NDArray[Any]]:
    """Yield x with each group of its entries in turn taken from `target`."""
    for group in groups:
        point = x.astype(target.dtype)
        point[group] = target[group]
        yield point


def _difference(values: NDArray[Any], base: Array) -> NDArray[Any]:
    with np.errstate(all="ignore"):
        values -= base
    return values


def _members(labels: NDArray[np.int32], count: int) -> list[NDArray[np.intp]]:
    """Return the indices that carry each of the labels 0 to count − 1."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count)))[1:]
