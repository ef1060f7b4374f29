"""Problems of S2MPJ (Gratton and Toint), CUTEst in Python, evaluated with arrays.

`structure` runs a problem's constructor, in linear time by way of `growth`, and keeps its group
partially separable structure. `tape` records each element or group function once, `batches` replays
the record on all functions of one type, and `evaluator` assembles values and derivatives. This
module keeps the disk cache.
"""

import hashlib
import os
import pickle
import warnings
from functools import cache
from importlib import metadata
from pathlib import Path

from cutest_runs.problem import CutestProblem, MissingProblem
from cutest_runs.sources import locations
from cutest_runs.sources.s2mpj.evaluator import SeparableProblem
from cutest_runs.sources.s2mpj.structure import Structure, arguments, extract
from cutest_runs.suites import Spec

# Part of every cache key: raise it whenever `Structure` or its meaning changes.
CACHE_FORMAT = 1


def obstacle() -> str | None:
    """Why S2MPJ cannot work here, or None if it can."""
    if locations.s2mpj_folder() is None:
        return 'optiprofiler is not installed; in a clone of psqp, run: pip install ".[cutest]"'
    return None


@cache
def version() -> str:
    return f"optiprofiler {metadata.version('optiprofiler')}"


def load(spec: Spec) -> CutestProblem:
    source = problem_file(spec.name).read_text(encoding="utf-8")
    values = arguments(spec, source)
    digest = hashlib.sha256(repr((CACHE_FORMAT, version(), values, source)).encode()).hexdigest()
    path = locations.cache_folder() / "s2mpj" / f"{spec.name}-{digest[:16]}.pickle"
    return SeparableProblem(spec.label, _read(path) or _build(path, spec, source))


def problem_file(name: str) -> Path:
    """The module in which S2MPJ defines the problem."""
    folder = locations.s2mpj_folder()
    if folder is None:
        raise ImportError(f"the source s2mpj is not available: {obstacle()}")
    path = folder / locations.S2MPJ_PROBLEMS / f"{locations.s2mpj_name(name)}.py"
    if not locations.is_s2mpj_problem(path):
        raise MissingProblem(f"S2MPJ lacks {name}")
    return path


def _read(path: Path) -> Structure | None:
    try:
        return pickle.loads(path.read_bytes())
    except Exception:  # Absent, damaged or from other versions of the libraries: build it anew.
        return None


def _build(path: Path, spec: Spec, source: str) -> Structure:
    """Set the problem up and keep it. Processes that need the same one wait for the first."""
    from filelock import FileLock

    structure = None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{path}.lock"):
            if (structure := _read(path)) is None:
                structure = extract(spec, source)
                partial = path.with_suffix(".partial")
                partial.write_bytes(pickle.dumps(structure))
                os.replace(partial, path)
    except OSError as error:
        advice = "set PSQP_CACHE to a writable folder"
        warnings.warn(f"{spec.label} is not cached ({error}); {advice}", stacklevel=2)
    return structure or extract(spec, source)
