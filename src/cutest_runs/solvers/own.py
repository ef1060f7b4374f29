"""The user's own subsolver, penalty rule or solver, named as FILE.py:NAME."""

import inspect
import os
import re
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cutest_runs.errors import UsageError, describe
from cutest_runs.problem import CutestProblem, as_vector
from cutest_runs.solvers.contract import STATUSES, Outcome
from cutest_runs.sources.digests import digest, imported_digests
from cutest_runs.sources.scripts import execute

REFERENCE = re.compile(r"(.+\.py)(?:\s*:\s*(\w*))?", re.I | re.S)
# Among a run's versions, that of a user's file is this mark and the first digits of its digest.
DIGEST_MARK, DIGEST_DIGITS = "sha256:", 16

Digests = tuple[tuple[str, str], ...]


@dataclass(frozen=True, repr=False)
class OwnCode:
    """A name in a Python file. It travels to other processes, and each runs the file itself.

    Attributes:
        file, path: The file as the user wrote it, and its absolute path.
        digests: Of the file and of those that it imports from its folder, when it was named.
    """

    file: str
    path: str
    name: str
    digests: Digests

    def __repr__(self) -> str:
        return f"{self.file}:{self.name}"

    def confirm(self) -> None:
        """Raise UsageError unless this machine has the same files now."""
        if _digests(self.file, Path(self.path)) != self.digests:
            raise UsageError(
                f"{self.file}, or a file that it imports, is not as it was when the batch began. "
                "Restore it, also on every worker, and the same command resumes"
            )

    def load(self) -> Any:
        names = _names(self.file, self.path, self.digests)
        if self.name not in names:
            raise UsageError(f"{self.file} defines no {self.name!r}")
        return names[self.name]

    def check_solver(self) -> None:
        """Raise UsageError unless the name is a function that can be called as a whole solver."""
        function = self.load()
        expected = f"solver {self}: expected a function of (problem, limits)"
        if inspect.isclass(function):
            raise UsageError(
                f"{expected}, got a class. A subsolver is given as psqp:subsolver={self}, "
                f"and a rule as psqp:penalty_update={self}"
            )
        try:
            inspect.signature(function).bind(None, None)
        except TypeError as error:
            raise UsageError(f"{expected}: {error}") from None


def read_reference(text: str) -> OwnCode | None:
    """The code that `text` names, or None if it names no Python file. The file is not run."""
    if (reference := REFERENCE.fullmatch(text.strip())) is None:
        return None
    file, name = Path(reference[1]).as_posix(), reference[2]
    if not name:
        raise UsageError(f"expected a name in the file too, as in {file}:NAME")
    path = Path(os.path.abspath(os.path.expanduser(file)))
    return OwnCode(file, str(path), name, _digests(file, path))


def _digests(file: str, path: Path) -> Digests:
    if not path.is_file():
        raise UsageError(f"the file {str(path)!r} does not exist")
    found = {path.name: digest(path)} | imported_digests(path)
    return tuple(
        (Path(file).parent.joinpath(name).as_posix(), DIGEST_MARK + digits[:DIGEST_DIGITS])
        for name, digits in found.items()
    )


@cache
def _names(file: str, path: str, digests: Digests) -> dict[str, Any]:
    """Each text of a file runs once in a process, and not as `__main__`."""
    try:
        return execute(path, f"psqp_solver_{digests[0][1].removeprefix(DIGEST_MARK)}")
    except (Exception, SystemExit) as error:
        raise UsageError(f"{file}: {describe(error, path)}") from None


def checked_outcome(solver: str, outcome: Any, problem: CutestProblem) -> Outcome:
    """What the user's solver has returned, in the types that the lab's own solvers return."""
    if not isinstance(outcome, Outcome):
        kind = type(outcome).__name__
        raise UsageError(f"{solver} must return a cutest_runs.Outcome, got {kind}")
    try:
        status = getattr(outcome.status, "name", outcome.status)  # It may be a psqp.Status.
        if status not in STATUSES:
            raise ValueError(f"status must be one of {', '.join(STATUSES)}, got {status!r}")
        return replace(
            outcome,
            x=as_vector(outcome.x, problem.n, "x"),
            y=as_vector(outcome.y, problem.m, "y"),
            status=status,
            history=_as_lists(outcome.history),
            inner_history=_as_lists(outcome.inner_history),
        )
    except (TypeError, ValueError) as error:
        raise UsageError(f"{solver} returned a faulty Outcome: {error}") from None


def _as_lists(history: Any) -> dict[str, list[Any]]:
    columns = {name: np.ravel(column).tolist() for name, column in dict(history).items()}
    if len(set(map(len, columns.values()))) > 1:
        raise ValueError("the columns of a history must have one length")
    return columns
