"""Running a kernel as plain Python, with the results that its machine code would give."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

# Entries of one array. An interpreted call on a larger one could itself outlast the patience.
_LARGEST = 10_000
# Python raises these in places where machine code goes on, such as with inf or NaN.
_STRICTER = ArithmeticError, LookupError, NameError, TypeError, ValueError


class Refused(Exception):
    """Python cannot do what the machine code would. The arguments are as they were."""


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return _plain(function(*map(_with_infinities, arguments)))


def run_or_undo(function: Callable[..., Any], *arguments: Any) -> Any:
    saved = [(array, array.copy()) for array in _arrays(arguments) if array.flags.writeable]
    try:
        return run(function, *arguments)
    except _STRICTER as error:
        for array, values in saved:
            array[...] = values
        raise Refused from error


def is_large(arguments: tuple[Any, ...]) -> bool:
    return any(array.size > _LARGEST for array in _arrays(arguments))


def _arrays(values: tuple[Any, ...]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, tuple):
            yield from _arrays(value)
        elif isinstance(value, np.ndarray):
            yield value


def _with_infinities(value: Any) -> Any:
    """Return a float as NumPy's, which can be divided by zero."""
    return np.float64(value) if type(value) is float else value


def _plain(value: Any) -> Any:
    """Return NumPy's scalars as Python's, as machine code does."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_plain, value))
    return value.item() if isinstance(value, np.number | np.bool_) else value
