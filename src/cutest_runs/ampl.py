"""psqp as a solver for AMPL, Pyomo and JuMP: `psqp STUB -AMPL [name=value ...]` and `psqp -v`.

The command reads STUB.nl and writes STUB.sol. Options come from the environment variable
`psqp_options`, and then from the command line.
"""

import io
import os
import re
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

from cutest_runs.errors import UsageError

_BAD_USAGE, _INTERRUPTED = 2, 130
_VARIABLE = "psqp_options"
_OPTION = re.compile(r"""([^\s=]+)\s*=?\s*(?:"([^"]*)"|'([^']*)'|(\S*))""")
# Ipopt's and AMPL's customary names. Pyomo itself writes "solver" for "subsolver".
_ALIASES = {
    "max_iter": "maxiter",
    "maxit": "maxiter",
    "max_wall_time": "time_limit",
    "max_cpu_time": "time_limit",
    "timelimit": "time_limit",
    "constr_viol_tol": "feasibility_tol",
    "hessian_approximation": "hessian",
    "limited_memory_max_history": "memory",
    "print_level": "verbose",
    "outlev": "verbose",
    "solver": "subsolver",
}
_WORDS = {"limited-memory": "lbfgs", "none": None, "true": True, "false": False}
_TABLE_LEVEL = 5  # the least print_level at which Ipopt prints its iterations
# AMPL's solve_result_num. Its hundreds mean solved, infeasible, unbounded, limit and failure.
_CODES = {
    "CONVERGED": 0,
    "INFEASIBLE": 200,
    "UNBOUNDED": 300,
    "ITERATION_LIMIT": 400,
    "TIME_LIMIT": 401,
    "STOPPED": 402,
    "STALLED": 500,
    "EVALUATION_ERROR": 501,
}
_REAL_FOR_VARIABLES = 4  # the kind of a suffix


def main(argv: list[str]) -> int:
    """Return 0 once the .sol file is written, since that holds the outcome of the solve."""
    banner = f"psqp {metadata.version('psqp')}"
    if argv == ["-v"]:
        print(banner)
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name in the model must not end the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _solve([word for word in argv if word != "-AMPL"], banner)
    except (ValueError, OSError, ModuleNotFoundError) as error:
        print(f"psqp: error: {error}", file=sys.stderr)
        return _BAD_USAGE
    except KeyboardInterrupt:
        print("psqp: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _solve(words: list[str], banner: str) -> None:
    import psqp  # Not at the top, because Pyomo asks for the version before each solve.
    from psqp.adapters.nl.header import read_header

    if not words:
        raise UsageError("expected a model: psqp model.nl -AMPL [name=value ...]")
    stub = words[0].removesuffix(".nl")
    given = _read_options(os.environ.get(_VARIABLE, "")) | _read_options(" ".join(words[1:]))
    try:
        options = psqp.Options.of({"verbose": 2} | given)
    except TypeError as error:
        raise UsageError(str(error)) from None
    problem = psqp.from_nl(f"{stub}.nl")
    with open(f"{stub}.nl", "rb") as file:
        header = read_header(file)
    if options.verbose:
        note = "; maximising, so the log shows the negative objective" * problem.maximize
        print(f"{banner}: {header.n} variables, {header.m} constraints{note}", flush=True)
    result = psqp.solve(problem, options, warm_start=problem.warm_start)

    sign = -1.0 if problem.maximize else 1.0
    message = (
        f"{banner}: {problem.with_names(result.message)}\n"
        f"Objective {sign * result.fun + 0.0:.10g} after {result.nit} iterations."
    )
    Path(f"{stub}.sol").write_text(_solution(message, header, result, sign), "utf-8")
    if options.verbose:
        print(message)


def _read_options(text: str) -> dict[str, Any]:
    """Read pairs that are written as name=value, name = value or name value."""
    options = {}
    for name, *values in _OPTION.findall(text):
        name, word = name.lower(), "".join(values)
        if not word:
            raise UsageError(f"option {name}: expected a value, as in {name}=VALUE")
        try:
            value: Any = float(word)
        except ValueError:
            value = _WORDS.get(word.lower(), word)
        if name in ("print_level", "outlev") and isinstance(value, float):
            value = (value > 0) + (value >= (_TABLE_LEVEL if name == "print_level" else 2))
        if name != "wantsol":  # It asks for the .sol file, which -AMPL always writes.
            options[_ALIASES.get(name, name)] = value
    return options


def _solution(message: str, header: Any, result: Any, sign: float) -> str:
    """Return the .sol file. A dual there is the derivative of the objective by a limit."""
    duals, reduced_costs = -sign * result.multipliers + 0.0, -sign * result.bound_multipliers
    tolerance = [] if header.tolerance is None else [header.tolerance]
    lines = [message, "", "Options", len(header.options) + 2 * len(tolerance), *header.options]
    lines += [header.m, header.m, header.n, header.n, *tolerance]
    lines += [*duals.tolist(), *result.x.tolist(), f"objno 0 {_CODES[result.status.name]}"]
    # JuMP, and scripts written for Ipopt, look for the bounds' duals under Ipopt's names.
    z = result.bound_multipliers
    suffixes = {"rc": z != 0, "ipopt_zL_out": z < 0, "ipopt_zU_out": z > 0}
    for name, chosen in suffixes.items() if header.wants_suffixes else ():
        values = (reduced_costs * chosen + 0.0).tolist()
        lines += [f"suffix {_REAL_FOR_VARIABLES} {header.n} {len(name) + 1} 0 0", name]
        lines += [f"{index} {value}" for index, value in enumerate(values)]
    return "".join(f"{line}\n" for line in lines)
