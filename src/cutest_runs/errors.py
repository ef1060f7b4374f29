"""The error that the command prints without a traceback, and optional imports."""

import importlib
from types import ModuleType


class UsageError(ValueError):
    """A request that cannot be met as it stands. The message says what to change."""


def require(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of psqp's extras, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(install_hint(module, extra, error)) from error


def install_hint(module: str, extra: str, error: ImportError) -> str:
    """What to tell a user for whom importing `module` raised `error`."""
    return (
        f'{module} cannot be imported ({error}). In a clone of psqp run: pip install ".[{extra}]"'
    )
