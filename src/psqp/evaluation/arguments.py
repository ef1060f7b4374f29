"""Checks of the arrays that users pass in. Every error names the argument."""

import reprlib
from typing import Any

import numpy as np
import scipy.sparse

from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import are_finite

DOUBLE = np.dtype(np.float64)


def real_array(name: str, value: Any) -> Array:
    """Return a fresh float64 array with the entries of `value`."""
    if type(value) is np.ndarray and value.dtype is DOUBLE:
        return value.copy()
    if type(value) is not list and scipy.sparse.issparse(value):
        value = value.toarray()
    try:
        array = _from_nested(value)
        # NumPy would turn None into NaN, parse text and drop imaginary parts.
        if array.dtype.kind in "fiub":
            return array.astype(np.float64, order="C")
        if array.dtype.kind == "c" and not array.imag.any():
            return array.real.astype(np.float64, order="C")
        if array.dtype.kind == "O":
            return np.array([float(entry) for entry in array.flat]).reshape(array.shape)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name}: expected real numbers, got {reprlib.repr(value)}")


def _from_nested(value: Any) -> np.ndarray:
    try:
        return np.asarray(value)
    except ValueError:  # A list that mixes numbers with arrays of one number.
        return np.array([np.asarray(entry).item() for entry in value])


def vector(name: str, value: Any, size: int | None) -> Array:
    """Return a fresh array of shape (size,). A row, a column or a lone number is flattened."""
    if type(value) is np.ndarray and value.dtype is DOUBLE and value.shape == (size,):
        return value.copy()
    array = real_array(name, value)
    flat = array.size in array.shape or array.size <= 1
    if not flat or (size is not None and array.size != size):
        expected = "a vector" if size is None else f"shape ({size},)"
        raise ValueError(f"{name}: expected {expected}, got shape {array.shape}")
    return array.ravel()


def joined(vectors: list[Array]) -> Array:
    """Put fresh vectors end to end. A lone one is not copied again."""
    return vectors[0] if len(vectors) == 1 else np.concatenate([np.empty(0), *vectors])


def point(name: str, value: Any, size: int | None = None) -> Array:
    """Return a vector with at least one entry, all of them finite."""
    x = vector(name, value, size)
    if x.size == 0:
        raise ValueError(f"{name}: expected at least one variable, got none")
    if not are_finite(x, x):
        index = np.argmin(np.isfinite(x))
        raise ValueError(f"{name}: expected finite numbers, got {x[index]} at index {index}")
    return x


def limits(names: tuple[str, str], lower: Any, upper: Any, size: int) -> tuple[Array, Array]:
    """Return lower and upper limits of shape (size,), with ±inf where there is none."""
    low, high = _limit(names[0], lower, size, -np.inf), _limit(names[1], upper, size, np.inf)
    if (index := _first_empty(low, high)) < 0:
        return low, high
    for name, value, absent in (names[0], low[index], -np.inf), (names[1], high[index], np.inf):
        if np.isnan(value) or value == -absent:
            raise ValueError(
                f"{name}: expected a number, None or {absent}, got {value} at index {index}"
            )
    raise ValueError(
        f"{names[0]}: expected at most {names[1]}, "
        f"got {low[index]} > {high[index]} at index {index}"
    )


def _limit(name: str, value: Any, size: int, absent: float) -> Array:
    if value is None:
        return np.full(size, absent)
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = np.where(np.equal(value, np.array(None)), absent, value)
    elif isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    return one_or_each(name, value, size)


def one_or_each(name: str, value: Any, size: int) -> Array:
    """Return a vector from as many numbers, or from one number that holds for all."""
    array = real_array(name, value)
    return np.full(size, array.item()) if array.size == 1 else vector(name, array, size)


@kernel
def _first_empty(lower: Array, upper: Array) -> int:
    """Return the first index whose limits admit no number, or −1."""
    for i in range(len(lower)):
        if not (lower[i] <= upper[i] and lower[i] < np.inf and upper[i] > -np.inf):
            return i
    return -1


def steps(name: str, value: Any) -> Array:
    """Return difference steps as a vector. Their signs are dropped, as the box decides those."""
    sizes = np.abs(vector(name, value, None))
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(f"{name}: expected finite nonzero steps, got {reprlib.repr(value)}")
    return sizes


def function(name: str, value: Any) -> None:
    """Refuse what cannot be called."""
    if not callable(value):
        raise TypeError(f"{name}: expected a function, got {reprlib.repr(value)}")
