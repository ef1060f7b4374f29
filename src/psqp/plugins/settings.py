"""A host's options, under psqp's names or Ipopt's, and a solve that follows them."""

import logging
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import psqp
from psqp.adapters.cyipopt import IPOPTS_INFINITY, opened_limits
from psqp.display import printing
from psqp.options import DEFAULT_TOL, Options, checked_number, suggestion
from psqp.plugins.ipopt_names import IPOPT_NAMES
from psqp.plugins.log import SILENT, SUMMARY, Log, LogFile
from psqp.plugins.option_text import read_file
from psqp.problem import Problem
from psqp.result import Result
from psqp.sqp.loop import solve_and_keep
from subsolvers.linalg.matrices import Array

IPOPTS_TOL = 1e-8  # Ipopt's default, at which psqp aims where it replaces Ipopt

_OWN = Options.__dataclass_fields__
# Ipopt's and AMPL's names for psqp's options. Pyomo itself writes "solver" for "subsolver".
_ALIASES = {
    "max_iter": "maxiter",
    "maxit": "maxiter",
    "constr_viol_tol": "feasibility_tol",
    "solver": "subsolver",
}
_TIME_LIMITS = "max_wall_time", "max_cpu_time", "timelimit", "time_limit"
# The level from which the iterations are printed.
_TABLE_LEVELS = {"print_level": 5, "file_print_level": 5, "outlev": 2}
_INFINITIES = "nlp_lower_bound_inf", "nlp_upper_bound_inf"
# psqp can honour these only at Ipopt's default. Each has that, and what another value asks for.
_ONLY_DEFAULT = {
    "mu_target": (0, "the solution of a barrier problem"),
    "skip_finalize_solution_call": ("no", "a solve whose solution is not passed on"),
    "wsmp_write_matrix_iteration": (-1, "a file with WSMP's matrix"),
}
_HESSIANS = {"exact": "auto", "limited-memory": "lbfgs", "lbfgs": "lbfgs", "auto": "auto"}
_SCALINGS = "none", "user-scaling", "gradient-based", "equilibration-based"
_UNREMARKED = (
    "sb",
    "wantsol",
)  # psqp has no banner to suppress, and a host always wants the solution.
_WORDS = {"none": None, "true": True, "false": False}


class Settings:
    """The options of one solve.

    `for_ipopt` holds those that were meant for Ipopt, and is None unless psqp stands in its place.
    Two names are both psqp's and Ipopt's. Among those `for_ipopt`, `rho` is ignored, and a `tol`
    up to psqp's default is an `aim`: Ipopt's counts in scaled units, and a success may miss it.

    Attributes:
        options: psqp's own.
        notes: Lines for the log.
        scaling: Ipopt's `nlp_scaling_method`, or None.
        sense: −1 if the objective's sense is reversed, and else 1. Ipopt's multipliers are then
            the negatives of the result's.
    """

    def __init__(
        self,
        given: Mapping[str, Any] | None = None,
        for_ipopt: Mapping[str, Any] | None = None,
        defaults: Mapping[str, Any] | None = None,
        ignored: Iterable[str] = (),
    ) -> None:
        self.notes: list[str] = []
        self.scaling: str | None = None
        self.sense = 1.0
        self._uses_duals, self._checks, self._mute = True, False, False
        infinity = math.inf if for_ipopt is None else IPOPTS_INFINITY
        self._infinities, self._file = [-infinity, infinity], LogFile()
        self._chosen: dict[str, Any] = {}
        self._ignored = list(ignored)
        for options, ipopts in (for_ipopt, True), (given, False):
            if not isinstance(options, Mapping | None):
                raise TypeError(f"options: expected a dict, got {type(options).__name__}")
            for name, value in self._with_file(options or {}).items():
                self._take(name, value, ipopts)
        if not self._infinities[0] < self._infinities[1]:
            raise ValueError("option {}: expected less than {}".format(*_INFINITIES))
        if self._mute:
            self._chosen["verbose"], self._file = SILENT, LogFile()
        if self._ignored:
            listed = ", ".join(dict.fromkeys(self._ignored))
            self.notes.append(f"Ignored, since psqp has nothing like them: {listed}.")
        self.options = Options(**{**(defaults or {}), **self._chosen})

    def limits(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """Return the lower limits above the upper ones, with ±inf for those that count as none."""
        return np.array(opened_limits(lower, upper, *self._infinities))

    def solve(
        self,
        problem: Problem,
        warm_start: Any = None,
        callback: Callable[..., Any] | None = None,
        review: Callable[[Result], None] | None = None,
        **changes: Any,
    ) -> Result:
        """Solve with these `changes` to the options, and print the log.

        `review` may alter the result before it is reported: to put it in the host's terms, or to
        take back a success that the host's model does not confirm.
        """
        log = Log(self.options.verbose)
        with log.also_in(self._file), log.at(SUMMARY):
            for note in self.notes:
                logging.getLogger("psqp").info(note)
                printing.show(note)
            if self._checks:
                printing.show(repr(psqp.check_derivatives(problem)))
            if self.sense < 0:
                problem = replace(problem, maximize=not problem.maximize)
            if self.sense < 0 or not self._uses_duals:
                warm_start = None
            options = replace(self.options, verbose=log.level, **changes)
            with log.at(max(log.level, SUMMARY)):
                result = solve_and_keep(problem, options, callback, warm_start)[0]
            if review is not None:
                review(result)
            printing.print_summary(result)
            log.end(result.nit)
        return result

    def _with_file(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options, of which as in Ipopt those in a file have the last word.

        Pyomo's prefix OF_ marks an option as one for the file.
        """
        names = sorted(options, key=lambda name: str(name).startswith("OF_"))
        named = {str(name).removeprefix("OF_").lower(): options[name] for name in names}
        path = named.pop("option_file_name", None)
        if path and Path(path).is_file():
            named |= read_file(Path(path))
        elif path:
            self.notes.append(f"The option file {path} does not exist.")
        return named

    def _take(self, name: str, given: Any, ipopts: bool) -> None:
        value, chosen, word = _parsed(given), self._chosen, str(given).lower()
        own = _ALIASES.get(name, name)
        if ipopts and name == "tol":
            chosen["aim" if checked_number(name, value) <= DEFAULT_TOL else name] = value
        elif name in _TIME_LIMITS:
            # A budget that is spent, and so 0, ends the run at once.
            seconds = math.inf if value is None else value or sys.float_info.min
            limits = checked_number("time_limit", seconds), chosen.get("time_limit")
            chosen["time_limit"] = min(limit or math.inf for limit in limits)
        elif own in _OWN and not (ipopts and name == "rho"):
            chosen[own] = value
        elif name == "limited_memory_max_history":
            chosen["memory"] = 1 if value == 0 else value  # psqp keeps at least one pair.
        elif name == "hessian_approximation":
            chosen["hessian"] = _HESSIANS[_choice(name, word, _HESSIANS)]
        elif name == "nlp_scaling_method":
            self.scaling = _choice(name, word, _SCALINGS)
            chosen |= {"x_scale": "off"} if word == "none" else {}
        elif name == "obj_scaling_factor" and _number(name, value) < 0:
            self.sense = -1.0
        elif name in _INFINITIES:
            self._infinities[_INFINITIES.index(name)] = _number(name, value)
        elif name == "warm_start_init_point":
            self._uses_duals = _says_yes(name, word)
        elif not self._take_for_log(name, given):
            self._pass_over(name, value)

    def _take_for_log(self, name: str, given: Any) -> bool:
        """Return False if the option does not concern the log."""
        word, file = str(given).lower(), self._file
        if name in _TABLE_LEVELS:
            number = _number(name, _parsed(given))
            level = (number > 0) + (number >= _TABLE_LEVELS[name])
            if name != "file_print_level":
                self._chosen["verbose"] = level
            if name == "file_print_level" or file.level is None:
                file.level = level
        elif name == "output_file":
            file.path = Path(given) if given else None
        elif name == "file_append":
            file.appends = _says_yes(name, word)
        elif name == "suppress_all_output":
            self._mute = _says_yes(name, word)
        elif name == "derivative_test":
            self._checks = word != "none"
        else:
            return False
        return True

    def _pass_over(self, name: str, value: Any) -> None:
        """Note an option that changes neither the problem nor a file, and refuse any other."""
        if name.removeprefix("resto.") not in IPOPT_NAMES:
            hint = suggestion(name, [*_OWN, *_ALIASES, *_TIME_LIMITS, *sorted(IPOPT_NAMES)])
            raise ValueError(f"unknown option {name!r}: neither psqp nor Ipopt has it.{hint}")
        if name in _ONLY_DEFAULT and value != _ONLY_DEFAULT[name][0]:
            default, meaning = _ONLY_DEFAULT[name]
            raise ValueError(
                f"option {name}: expected {default}, got {value!r}. That asks for {meaning}, "
                "which psqp cannot give."
            )
        if name not in _UNREMARKED:
            self._ignored.append(name)


def _parsed(value: Any) -> Any:
    """Read a word of a command line or a file. Fortran's 1d-8 is a number too."""
    if not isinstance(value, str):
        return value
    try:
        return float(value.lower().replace("d", "e"))
    except ValueError:
        return _WORDS.get(value.lower(), value)


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise TypeError(f"option {name}: expected a number, got {value!r}") from None


def _choice(name: str, word: str, choices: Any) -> str:
    if word not in choices:
        raise ValueError(f"option {name}: expected one of {', '.join(choices)}, got {word!r}")
    return word


def _says_yes(name: str, word: str) -> bool:
    return _choice(name, word, ("yes", "no")) == "yes"
