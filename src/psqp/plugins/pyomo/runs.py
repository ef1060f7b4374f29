"""What both of Pyomo's interfaces do with the .nl file that Pyomo has written."""

import io
import math
import re
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from pyomo.core.base.external import PythonCallbackFunction

from psqp.adapters.nl.externals import Derivatives, External, in_libraries, libraries_in
from psqp.adapters.nl.segments import refuse_integers
from psqp.display import printing
from psqp.plugins import sol_files
from psqp.plugins.pyomo.written import Written
from psqp.plugins.settings import IPOPTS_TOL, Settings

_CALLBACK = "pyomo_socket_server"  # Pyomo's name for every function that is written in Python
_STEP = 6e-6  # of central differences, relative: the cube root of the rounding


def version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", sol_files.version())[:3]))


def run(
    path: Path,
    options: Mapping[str, Any],
    as_ipopt: bool,
    libraries: Iterable[str],
    streams: Iterable[TextIO],
    written: Written | None,
) -> tuple[sol_files.Solution, str]:
    """Solve, and return the solution with the log, which also goes to the streams.

    `written` is None if the user gave Pyomo a file in place of a model.
    """
    if as_ipopt:
        settings = Settings(for_ipopt={"tol": IPOPTS_TOL, **options}, defaults={"verbose": 2})
    else:
        settings = Settings(options, defaults={"verbose": 2})
        variables = written.variables if written else ()
        refuse_integers([each.name for each in variables if not each.is_continuous()])
    rows = partial(written.rows, settings) if written else None
    in_library, log = in_libraries([*libraries, *libraries_in("AMPLFUNC")]), io.StringIO()

    def find(name: str, arguments: list[Any]) -> External:
        return _Callback(int(arguments[-1])) if name == _CALLBACK else in_library(name, arguments)

    with printing.sent_to(log.write, *(stream.write for stream in streams)):
        solution = sol_files.solve_file(path, settings, find, as_ipopt, rows)
        if settings.options.verbose:
            printing.show(solution.message.splitlines()[-1])
    return solution, log.getvalue()


class _Callback:
    """An `ExternalFunction` in Python. Pyomo passes its number as the last argument."""

    def __init__(self, number: int) -> None:
        function = self._function = PythonCallbackFunction.global_registry[number]()
        first, second = function._fgh or function._grad, function._fgh or function._hess
        self._order, self.has_hessian = bool(first) + bool(first and second), bool(first and second)

    def __call__(self, arguments: list[Any], fixed: list[bool]) -> Derivatives:
        count = len(arguments)
        value, gradient, hessian = self._evaluate(arguments, fixed, self._order)
        if gradient is None:
            gradient = [0.0 if fixed[k] else self._slope(arguments, k, value) for k in range(count)]
        return value, gradient, hessian or [0.0] * (count * (count + 1) // 2)

    def _evaluate(self, arguments: list[Any], fixed: list[bool] | None, order: int) -> Any:
        """Python's math refuses a point outside a function's domain, which is a failed trial."""
        try:
            value, gradient, hessian = self._function.evaluate_fgh(arguments, fixed, order)
        except (ArithmeticError, ValueError):
            return math.nan, [math.nan] * len(arguments), None
        return math.nan if isinstance(value, complex) else value, gradient, hessian

    def _slope(self, arguments: list[Any], k: int, value: float) -> float:
        """Return a central difference, or a one-sided one at the edge of the domain."""
        step, slopes = _STEP * (abs(arguments[k]) or 1.0), []
        for move in (step, -step):
            moved = [*arguments[:k], arguments[k] + move, *arguments[k + 1 :]]
            slopes.append((self._evaluate(moved, None, 0)[0] - value) / move)
        finite = [slope for slope in slopes if math.isfinite(slope)]
        return sum(finite) / len(finite) if finite else math.nan
