"""The lab, for CUTEst's problems and the user's own: sources, runs, tables and reports."""

from cutest_runs.api import list_problems, load, report, run, table
from cutest_runs.errors import UsageError

__all__ = ["UsageError", "list_problems", "load", "report", "run", "table"]
