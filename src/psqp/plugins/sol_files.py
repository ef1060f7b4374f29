"""From a .nl file to the solution that a .sol file holds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import metadata
from pathlib import Path

import numpy as np

from psqp.adapters.nl.externals import Finder
from psqp.adapters.nl.header import Header
from psqp.adapters.nl.problem import EmptyLimits, problem_of, reading
from psqp.adapters.nl.segments import Model, read_model
from psqp.display import printing
from psqp.plugins.outcomes import Rows, confirm, find_breach, is_doubtful, is_feasible
from psqp.plugins.settings import Settings
from psqp.plugins.units import Scaling, unscale
from psqp.result import Result, Status
from subsolvers.linalg.matrices import Array

# AMPL's solve_result_num. Its hundreds mean solved, doubtful, infeasible, unbounded, limit and
# failure. Pyomo loads no point after a failure.
_CODES = {
    Status.CONVERGED: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.STOPPED: 402,
    Status.STALLED: 500,
    Status.EVALUATION_ERROR: 501,
}
DOUBTFUL, OUT_OF_TIME, STALLED_BUT_FEASIBLE = 100, _CODES[Status.TIME_LIMIT], 403
_REAL_FOR_VARIABLES = 4  # the kind of a suffix
_INSIDE = 1e-14  # some fifty roundings, and far below any tolerance


@dataclass
class Solution:
    """An outcome in AMPL's terms. A dual is the derivative of the objective by a limit."""

    header: Header
    code: int
    message: str
    x: list[float]
    duals: list[float]
    suffixes: dict[str, list[float]] = field(default_factory=dict)
    result: Result | None = None

    def text(self) -> str:
        """Return the .sol file."""
        header = self.header
        tolerance = [] if header.tolerance is None else [header.tolerance]
        lines = [self.message, "", "Options", len(header.options) + 2 * len(tolerance)]
        lines += [*header.options, header.m, header.m, header.n, header.n, *tolerance]
        lines += [*self.duals, *self.x, f"objno 0 {self.code}"]
        for name, values in self.suffixes.items() if header.wants_suffixes else ():
            lines += [f"suffix {_REAL_FOR_VARIABLES} {header.n} {len(name) + 1} 0 0", name]
            lines += [f"{index} {value}" for index, value in enumerate(values)]
        return "".join(f"{line}\n" for line in lines)


@cache
def version() -> str:
    return metadata.version("psqp")


def solve_file(
    path: Path,
    settings: Settings,
    find: Finder | None = None,
    relax: bool = False,
    hosts_rows: Callable[[Array], Rows] | None = None,
) -> Solution:
    """Solve the model at `path`. With `relax`, do as Ipopt does.

    Integer variables are then continuous, and the solution is strictly inside the bounds.
    `hosts_rows` evaluates the model from which the file was written, which must confirm a success.
    """
    banner = f"psqp {version()}"
    try:
        with reading(path):
            model = read_model(path.read_bytes())
            model.bounds = settings.limits(*model.bounds)
            model.ranges = settings.limits(*model.ranges)
            header, units = model.header, _units(model, settings)
            problem = problem_of(model, path, find, units, relax)
    except EmptyLimits as error:
        message = f"{banner}: Infeasible, since{str(error).removeprefix(f'{path}:')}."
        return Solution(
            header, _CODES[Status.INFEASIBLE], message, model.x0.tolist(), [0] * header.m
        )
    if integers := sum(map(len, header.integers)):
        settings.notes.append(f"{integers} integer variables are taken as continuous.")
    if settings.scaling == "user-scaling" and model.objective_factor < 0:
        settings.sense = -settings.sense
    sign = -settings.sense if model.maximize else settings.sense
    if settings.options.verbose:
        note = "; maximising" * (sign < 0)
        printing.show(f"{banner}: {header.n} variables, {header.m} constraints{note}")

    def review(result: Result) -> None:
        slopes = np.append(1 / units, np.ones(header.m + 1))
        unscale(result, Scaling(slopes, np.zeros_like(slopes)))
        if relax:
            inside = _off_the_bounds(result.x, *model.bounds)
            c = problem.constraints(inside / units) if problem.constraints else np.empty(0)
            breach = find_breach(Rows(c, model.ranges, str), result, settings.options)
            if breach is None and np.isfinite(c).all():  # A steep row may not bear the move.
                result.update(x=inside, constr=c)
        if hosts_rows is not None:
            confirm(result, settings.options, partial(as_written, hosts_rows, result))

    def as_written(rows: Callable[[Array], Rows], result: Result) -> Rows:
        violations = np.abs(result.constr - result.constr.clip(*model.ranges))
        return rows(result.x)._replace(accepted=violations.max(initial=0.0))

    result = settings.solve(problem, problem.warm_start, review=review)
    message = (
        f"{banner}: {result.message}\n"
        f"Objective {result.fun + 0.0:.10g} after {result.nit} iterations."
    )
    # JuMP, and scripts written for Ipopt, look for the bounds' duals under Ipopt's names.
    z = result.bound_multipliers
    sides = {"rc": z != 0, "ipopt_zL_out": z < 0, "ipopt_zU_out": z > 0}
    suffixes = {name: (-sign * z * side + 0.0).tolist() for name, side in sides.items()}
    x, duals = result.x.tolist(), (-sign * result.multipliers + 0.0).tolist()
    return Solution(header, _code(result, settings), message, x, duals, suffixes, result)


def _off_the_bounds(x: Array, lower: Array, upper: Array) -> Array:
    """Models written for Ipopt divide by flows, which it never leaves at exactly zero."""
    margin = np.minimum(_INSIDE * np.maximum(1.0, np.abs(x)), (upper - lower) / 2)
    return np.where(x == lower, x + margin, np.where(x == upper, x - margin, x))


def _units(model: Model, settings: Settings) -> Array:
    """Return one over each variable's scaling factor, as a power of 2, which rounds nothing."""
    exponents = np.zeros(model.header.n)
    for index, factor in (
        model.factors.items() if settings.scaling in (None, "user-scaling") else ()
    ):
        if 0 <= index < len(exponents) and 0.0 < abs(factor) < np.inf:
            exponents[index] = -np.log2(abs(factor))
    return np.exp2(exponents.round())


def _code(result: Result, settings: Settings) -> int:
    if is_doubtful(result):
        return DOUBTFUL
    feasible = result.status == Status.STALLED and is_feasible(result, settings.options)
    return STALLED_BUT_FEASIBLE if feasible else _CODES[result.status]
