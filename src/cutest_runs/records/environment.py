"""What a batch runs on: the source of problems, and the versions that bear on the results."""

import platform
from collections.abc import Sequence
from importlib import metadata
from typing import NamedTuple

from cutest_runs import sources
from cutest_runs.errors import UsageError
from cutest_runs.solvers import Solver


class Environment(NamedTuple):
    """`source` is never "auto". `machine` is for the record only."""

    source: str
    versions: dict[str, str]
    machine: str


def choose_source(source: str) -> str:
    """The source that `source` stands for here. Raises UsageError if it does not work."""
    try:
        return sources.choose(source)
    except (ImportError, ValueError) as error:
        raise UsageError(str(error)) from None


def survey(source: str, solvers: Sequence[Solver]) -> Environment:
    """This process's environment. Raises UsageError if the source or a solver is not installed."""
    source = choose_source(source)
    versions = {"python": platform.python_version(), "problems": sources.version(source)}
    versions |= {name: metadata.version(name) for name in ("psqp", "numpy", "scipy")}
    for solver in solvers:
        versions |= solver.versions()
    return Environment(source, versions, f"{platform.system()} {platform.machine()}")
