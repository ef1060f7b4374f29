"""The error that the command prints without a traceback, and optional imports."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class UsageError(ValueError):
    """A request that cannot be met as it stands. The message says what to change."""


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
