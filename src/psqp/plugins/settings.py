"""A host's options, under psqp's names or Ipopt's, and a solve that follows them."""

import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import psqp
from psqp.display import printing
from psqp.options import DEFAULT_TOL, Options, checked_number, suggestion
from psqp.plugins.ipopt_names import IPOPT_NAMES
from psqp.problem import Problem
from psqp.result import Result
from psqp.sqp.loop import solve
from psqp.text import decode

_OWN = Options.__dataclass_fields__
# Ipopt's and AMPL's names for psqp's options. Pyomo itself writes "solver" for "subsolver".
_ALIASES = {
    "max_iter": "maxiter",
    "maxit": "maxiter",
    "max_wall_time": "time_limit",
    "max_cpu_time": "time_limit",
    "timelimit": "time_limit",
    "constr_viol_tol": "feasibility_tol",
    "limited_memory_max_history": "memory",
    "solver": "subsolver",
}
_TABLE_LEVELS = {"print_level": 5, "outlev": 2}  # from which the iterations are printed
_HESSIANS = {"exact": "auto", "limited-memory": "lbfgs", "lbfgs": "lbfgs", "auto": "auto"}
_SCALINGS = "none", "user-scaling", "gradient-based", "equilibration-based"
_SILENT = "sb", "wantsol"  # psqp has no banner to suppress, and a host always wants the solution.
_WORDS = {"none": None, "true": True, "false": False}
_PAIR = re.compile(r"""([^\s=]+)\s*=?\s*(?:"([^"]*)"|'([^']*)'|(\S*))""")


def read_pairs(text: str) -> dict[str, str]:
    """Read options that are written as name=value, name = value or name value."""
    pairs = {name.lower(): "".join(values) for name, *values in _PAIR.findall(text)}
    for name, word in pairs.items():
        if not word:
            raise ValueError(f"option {name}: expected a value, as in {name}=VALUE")
    return pairs


class Settings:
    """The options of one solve.

    Two names are both psqp's and Ipopt's. Among those `for_ipopt`, `rho` is ignored, and a `tol`
    below psqp's default is an `aim`: Ipopt's counts in scaled units, and a success may miss it.

    Attributes:
        options: psqp's own.
        notes: Lines for the log.
        uses_factors: Whether the model's own scaling factors count.
    """

    def __init__(
        self,
        given: Mapping[str, Any] | None = None,
        for_ipopt: Mapping[str, Any] | None = None,
        defaults: Mapping[str, Any] | None = None,
        ignored: Iterable[str] = (),
    ) -> None:
        self.notes: list[str] = []
        self.uses_factors, self._uses_duals = True, True
        self._maximises = self._checks = False
        self._output: Path | None = None
        self._chosen: dict[str, Any] = {}
        self._ignored = list(ignored)
        for options, ipopts in (for_ipopt, True), (given, False):
            if not isinstance(options, Mapping | None):
                raise TypeError(f"options: expected a dict, got {type(options).__name__}")
            for name, value in self._with_file(options or {}):
                self._take(name, value, ipopts)
        if self._ignored:
            listed = ", ".join(dict.fromkeys(self._ignored))
            self.notes.append(f"Ignored, since psqp has nothing like them: {listed}.")
        self.options = Options(**{**(defaults or {}), **self._chosen})

    def solve(
        self, problem: Problem, warm_start: Any = None, callback: Callable[..., Any] | None = None
    ) -> Result:
        """Solve, and print the log."""
        with ExitStack() as stack:
            options, shown = self.options, [printing.current()] * bool(self.options.verbose)
            if self._output is not None:
                file = stack.enter_context(self._output.open("w", encoding="utf-8"))
                options, shown = (
                    replace(options, verbose=options.verbose or 2),
                    [*shown, file.write],
                )
            stack.enter_context(printing.sent_to(*shown))
            for note in self.notes:
                logging.getLogger("psqp").info(note)
                printing.show(note)
            if self._checks:
                printing.show(repr(psqp.check_derivatives(problem)))
            if self._maximises or not self._uses_duals:
                warm_start = None
            if self._maximises:
                problem = replace(problem, maximize=not problem.maximize)
            result = solve(problem, options, callback, warm_start)
            if self._output is not None:  # parmest and IDAES read the count from these lines.
                file.write("lg(rg) is not reported by psqp: -\n\n")
                file.write(f"Number of Iterations....: {result.nit}\n")
        if self._maximises:
            result.update({k: -result[k] for k in ("multipliers", "bound_multipliers")})
        return result

    def _with_file(self, options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
        """Yield the options, and then those in their file, which as in Ipopt have the last word."""
        named = {str(name).removeprefix("OF_").lower(): value for name, value in options.items()}
        path = named.pop("option_file_name", None)
        yield from named.items()
        if path and Path(path).is_file():
            yield from read_pairs(re.sub("#.*", "", decode(Path(path).read_bytes()))).items()
        elif path:
            self.notes.append(f"The option file {path} does not exist.")

    def _take(self, name: str, given: Any, ipopts: bool) -> None:
        value, chosen, word = _parsed(given), self._chosen, str(given).lower()
        own = _ALIASES.get(name, name)
        if ipopts and name == "tol":
            chosen["aim" if checked_number(name, value) <= DEFAULT_TOL else name] = value
        elif own == "time_limit" and value is not None:
            limits = checked_number(own, value), chosen.get(own)
            chosen[own] = min(limit or math.inf for limit in limits)
        elif own in _OWN and not (ipopts and name == "rho"):
            chosen[own] = value
        elif name in _TABLE_LEVELS:
            level = _number(name, value)
            chosen["verbose"] = (level > 0) + (level >= _TABLE_LEVELS[name])
        elif name == "hessian_approximation":
            chosen["hessian"] = _HESSIANS[_choice(name, word, _HESSIANS)]
        elif name == "nlp_scaling_method":
            self.uses_factors = _choice(name, word, _SCALINGS) == "user-scaling"
            chosen |= {"x_scale": "off"} if word == "none" else {}
        elif name == "obj_scaling_factor" and _number(name, value) < 0:
            self._maximises = True
        elif name == "warm_start_init_point":
            self._uses_duals = _choice(name, word, ("yes", "no")) == "yes"
        elif name == "derivative_test":
            self._checks = word != "none"
        elif name == "output_file":
            self._output = Path(given) if given else None
        elif name.removeprefix("resto.") not in IPOPT_NAMES:
            hint = suggestion(name, [*_OWN, *_ALIASES, *sorted(IPOPT_NAMES)])
            raise ValueError(f"unknown option {name!r}: neither psqp nor Ipopt has it.{hint}")
        elif name not in _SILENT:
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
