"""Where problems come from, behind one interface.

`fortran` goes through pycutest, and `s2mpj` needs only Python. `own` reads the user's files.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from cutest_runs.problem import CutestProblem, MissingProblem
from cutest_runs.variants import make_infeasible

if TYPE_CHECKING:
    from cutest_runs.suites import Spec

__all__ = ["SOURCES", "choose", "load", "version"]

# In order of preference. Each module gives `obstacle()`, `version()` and `load(spec)`.
_MODULES = {"pycutest": "fortran", "s2mpj": "s2mpj"}
SOURCES = ("auto", *_MODULES)


def choose(source: str = "auto") -> str:
    """The source to use: `source` itself, or for "auto" pycutest where it works and else S2MPJ.

    Raises ValueError for an unknown source, and ImportError, with the remedy, for one that does not
    work here.
    """
    if source not in SOURCES:
        raise ValueError(f"source must be one of {', '.join(SOURCES)}; got {source!r}")
    for name in _MODULES if source == "auto" else [source]:
        obstacle = _module(name).obstacle()
        if obstacle is None:
            return name
    raise ImportError(f"the source {name} is not available: {obstacle}")


def load(spec: "Spec", source: str = "auto") -> CutestProblem:
    """The problem from `source`. The first load builds it, and later ones read a disk cache.

    Raises MissingProblem if the source lacks it at the suite's size, ValueError for a parameter
    that it does not take, and RuntimeError if the build fails. A file of the user's own is read
    whatever the source.
    """
    if spec.path is not None:
        return import_module(f"{__name__}.own").load(spec)
    problem = _module(source if source in _MODULES else choose(source)).load(spec)
    if spec.infeasible:
        problem = make_infeasible(problem)
    # SIF collections differ in their default sizes, and a best objective holds for one size only.
    if spec.best_objective is not None and spec.n not in (None, problem.n):
        raise MissingProblem(
            f"this source's {spec.label} has n = {problem.n}, but its best objective is for "
            f"n = {spec.n}; give its parameters by name, or use the source s2mpj"
        )
    return problem


def version(source: str = "auto") -> str:
    """The version of the package that provides `source`."""
    return _module(choose(source)).version()


def _module(source: str) -> ModuleType:
    return import_module(f"{__name__}.{_MODULES[source]}")
