"""The lab, for CUTEst's problems and the user's own: sources, runs, tables and reports."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cutest_runs.errors import UsageError

if TYPE_CHECKING:
    from cutest_runs.api import list_problems, load, report, run, table
    from cutest_runs.solvers.contract import Limits, Outcome

__all__ = ["Limits", "Outcome", "UsageError", "list_problems", "load", "report", "run", "table"]


def __getattr__(name: str) -> Any:
    """Load the names on first use, since the command often needs none of them."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "solvers.contract" if name in ("Limits", "Outcome") else "api"
    return getattr(import_module(f"{__name__}.{home}"), name)


def __dir__() -> list[str]:
    return __all__
