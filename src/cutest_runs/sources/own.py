"""The user's own problems, from Python, .nl and SIF files."""

import inspect
from pathlib import Path
from typing import Any

import psqp
from cutest_runs.errors import UsageError, describe
from cutest_runs.problem import CutestProblem
from cutest_runs.sources import fortran
from cutest_runs.sources.scripts import execute
from cutest_runs.sources.stated import StatedProblem
from cutest_runs.suites import Spec

# The name that is looked for when the user gives none.
USUAL_NAME = "problem"
# The file runs as a module of this name, so its `if __name__ == "__main__"` part does not.
MODULE_NAME = "psqp_model"


def load(spec: Spec) -> CutestProblem:
    """The problem in the file `spec.path`. Raises UsageError with whatever is wrong with it."""
    assert spec.path is not None
    suffix = Path(spec.path).suffix.lower()
    if suffix == ".sif":
        return fortran.load(spec)
    try:
        return StatedProblem(spec.label, _from_nl(spec) if suffix == ".nl" else _from_python(spec))
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        raise UsageError(f"{spec.label}: {describe(error, spec.path)}") from error


def _from_nl(spec: Spec) -> psqp.Problem:
    try:
        return psqp.from_nl(str(spec.path))
    except (ValueError, ImportError) as error:
        raise UsageError(str(error).removeprefix(f"{spec.path}: ")) from error


def _from_python(spec: Spec) -> psqp.Problem:
    names = execute(str(spec.path), MODULE_NAME)
    member = spec.member or _only_candidate(spec.name, names)
    if member not in names:
        raise UsageError(f"the file defines no {member!r}")
    found = names[member]
    if callable(found):
        try:
            inspect.signature(found).bind(**dict(spec.params))
        except TypeError as error:
            advice = f"arguments are given as in {spec.name}:{member}:n=100"
            raise UsageError(f"{member}(): {error}; {advice}") from None
        found, member = found(**dict(spec.params)), f"{member}()"
    elif spec.params:
        raise UsageError(f"{member} is not a function, so it takes no parameters")
    if not isinstance(found, psqp.Problem):
        raise UsageError(f"{member} must give a psqp.Problem, got {type(found).__name__}")
    return found


def _only_candidate(file: str, names: dict[str, Any]) -> str:
    """`problem`, or else the file's only `psqp.Problem`."""
    if USUAL_NAME in names:
        return USUAL_NAME
    candidates = [name for name, value in names.items() if isinstance(value, psqp.Problem)]
    if len({id(names[name]) for name in candidates}) == 1:
        return candidates[0]
    if candidates:
        listed = ", ".join(candidates)
        raise UsageError(f"it has the problems {listed}; choose one, as in {file}:{candidates[0]}")
    raise UsageError(
        f"it defines no psqp.Problem. Name one `{USUAL_NAME}`, or give a function that returns "
        f"one as {file}:FUNCTION"
    )
