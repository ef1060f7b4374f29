"""Messages for the user: the error that is printed without a traceback, and optional imports."""

import importlib
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class UsageError(ValueError):
    """A request that cannot be met as it stands. The message says what to change."""


def printable(text: str) -> str:
    """`text` with line breaks and terminal control codes spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def describe(error: BaseException, *files: str | None) -> str:
    """An exception in one line, with its last place in the user's `files`, or else anywhere."""
    if isinstance(error, UsageError):
        return str(error)
    places = traceback.extract_tb(error.__traceback__)
    own = [place for place in places if place.filename in files]
    place = (own or places)[-1]
    where = f"{os.path.basename(place.filename)}, line {place.lineno}"
    return f"{type(error).__name__}: {error} (in {place.name}, {where})"


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a missing module into a message that says how to install the extra which brings it."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise UsageError(
            f'{error.name} is not installed. In a clone of psqp, run: pip install ".[{extra}]"'
        ) from error


def require(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of psqp's extras."""
    with needs_extra(extra):
        return importlib.import_module(module)
