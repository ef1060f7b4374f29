"""Problems evaluated by Fortran CUTEst, through the extension modules that pycutest builds.

pycutest's problem class makes a SciPy matrix at every call, so the extension is called directly.
"""

import contextlib
import shutil
import warnings
from functools import cache, cached_property
from importlib import import_module, metadata
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

import numpy as np

from cutest_runs.errors import UsageError
from cutest_runs.problem import CutestProblem, Indices, Pattern, Vector, as_vector, merge_entries
from cutest_runs.sources import fortran_build, locations
from cutest_runs.suites import Spec

INSTALL_GUIDE = "https://jfowkes.github.io/pycutest/"
# CUTEst's Hessian has no objective weight w, so it is taken as w·∇²L(x, y/w). In place of w = 0,
# this power of two scales exactly and leaves the objective's share far below rounding.
SMALLEST_WEIGHT = 2.0**-300


def obstacle() -> str | None:
    """Why pycutest cannot work here, or None if it can."""
    if reason := _missing_package():
        return reason
    try:
        with warnings.catch_warnings():
            # It warns when PYCUTEST_CACHE is unset, but builds then go to psqp's own cache.
            warnings.simplefilter("ignore", RuntimeWarning)
            import_module("pycutest")
    except (ImportError, RuntimeError, OSError) as error:
        return f"{error} (see {INSTALL_GUIDE})"
    if locations.sif_folder() is None:
        return f"MASTSIF does not name a folder of SIF files (see {INSTALL_GUIDE})"
    return _missing_compiler()


def _missing_package() -> str | None:
    if find_spec("pycutest") is None or find_spec("setuptools") is None:
        return 'it is not installed; in a clone of psqp, run: pip install ".[pycutest]"'
    return None


def _missing_compiler() -> str | None:
    if shutil.which("gfortran") is None:
        return f"gfortran is not on the PATH (see {INSTALL_GUIDE})"
    return None


def version() -> str:
    return f"pycutest {metadata.version('pycutest')}"


def load(spec: Spec) -> CutestProblem:
    extension = fortran_build.find(spec) if spec.path or locations.sif_folder() else None
    if extension is None:
        # A file of the user's own needs no collection.
        if spec.path and (reason := _missing_package() or _missing_compiler()):
            raise UsageError(f"{spec.name} needs pycutest, as any SIF file does, but {reason}")
        if not spec.path and (reason := obstacle()):
            raise ImportError(f"the source pycutest is not available: {reason}")
        extension = fortran_build.build(spec)
    module, data = _set_up(extension)
    if data["n"] < 1:
        raise RuntimeError(f"CUTEst could not set up {spec.label}: it has no variables")
    return FortranProblem(spec.label, module, data)


@cache
def _set_up(extension: Path) -> tuple[Any, dict[str, Any]]:
    """The extension module and its data. Its state is global, so a process sets it up once."""
    recipe = spec_from_file_location(fortran_build.EXTENSION, extension)
    assert recipe is not None
    module = module_from_spec(recipe)
    # CUTEst reads the decoded problem from the working directory.
    with contextlib.chdir(extension.parent):
        # No reordering: variables and rows stay as in the SIF file.
        return module, module.setup(False, False, False)


class FortranProblem(CutestProblem):
    def __init__(self, name: str, module: Any, data: dict[str, Any]) -> None:
        limits = data["bl"], data["bu"], data.get("cl", ()), data.get("cu", ())
        super().__init__(name, data["x"], *limits)
        self._module = module
        self._last_point, self._last_values = b"", (0.0, np.empty(0))
        rows = columns = np.empty(0, dtype=np.intp)
        if self.m:
            _, columns, rows, _ = module.scons(self.x0)
        self._jacobian_pattern, self._jacobian_order = _sorting(rows, columns, self.n)

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._jacobian_pattern

    @property
    def hessian_pattern(self) -> Pattern:
        return self._hessian_layout[0]

    def objective(self, x: Vector) -> float:
        x = as_vector(x, self.n, "x")
        return self._values(x)[0] if self.m else self._module.obj(x)

    def gradient(self, x: Vector) -> Vector:
        return self._module.grad(as_vector(x, self.n, "x"))

    def constraints(self, x: Vector) -> Vector:
        x = as_vector(x, self.n, "x")
        return self._values(x)[1].copy() if self.m else np.empty(0)

    def jacobian(self, x: Vector) -> Vector:
        x = as_vector(x, self.n, "x")
        return self._module.scons(x)[3][self._jacobian_order] if self.m else np.empty(0)

    def hessian(self, x: Vector, y: Vector, weight: float = 1.0) -> Vector:
        x, y = as_vector(x, self.n, "x"), as_vector(y, self.m, "y")
        order = self._hessian_layout[1]
        if weight == 1.0:
            return self._module.sphess(x, y)[2][order]
        if abs(weight) < SMALLEST_WEIGHT:
            weight = SMALLEST_WEIGHT
        return weight * self._module.sphess(x, y / weight)[2][order]

    def _values(self, x: Vector) -> tuple[float, Vector]:
        """f and c. Solvers ask for both at a point, and one pass costs little more than either."""
        point = x.tobytes()
        if point != self._last_point:
            self._last_point, self._last_values = point, self._module.objcons(x)
        return self._last_values

    @cached_property
    def _hessian_layout(self) -> tuple[Pattern, Indices]:
        rows, columns, _ = self._module.sphess(self.x0, np.ones(self.m))
        lower = np.flatnonzero(rows >= columns)
        pattern, order = _sorting(rows[lower], columns[lower], self.n)
        return pattern, lower[order]


def _sorting(rows: Indices, columns: Indices, n: int) -> tuple[Pattern, Indices]:
    """The row-major pattern of CUTEst's entries, and the permutation that puts them on it."""
    pattern, places = merge_entries(rows, columns, n)
    if pattern[0].size != places.size:
        raise RuntimeError("CUTEst returned a sparse matrix with repeated entries")
    return pattern, np.argsort(places)
