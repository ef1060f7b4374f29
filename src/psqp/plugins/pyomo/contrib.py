"""The solver of `pyomo.contrib.solver`: Pyomo's class for Ipopt, with psqp for the process."""

from pathlib import Path
from typing import Any

from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.solvers import asl_sol_reader, ipopt

from psqp.plugins import sol_files
from psqp.plugins.option_text import with_default_file
from psqp.plugins.pyomo import runs
from psqp.plugins.pyomo.written import Written

if "model" not in getattr(ipopt.Ipopt, "_run_ipopt", lambda: None).__code__.co_varnames:
    raise ImportError("its class for Ipopt has another form")

_CONDITIONS = {
    sol_files.DOUBTFUL: TerminationCondition.minStepLength,
    sol_files.STALLED_BUT_FEASIBLE: TerminationCondition.minStepLength,
    sol_files.OUT_OF_TIME: TerminationCondition.maxTimeLimit,
}


class Psqp(ipopt.Ipopt):
    CONFIG = ipopt.IpoptConfig()
    # Pyomo's presolve drops the duals of the rows that it eliminates.
    CONFIG.writer_config.get("linear_presolve").set_default_value(False)
    CONFIG.writer_config.linear_presolve = False
    _as_ipopt = False

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return runs.version()

    def has_linear_solver(self, linear_solver: str) -> bool:
        return False

    def _run_ipopt(
        self, results: Any, config: Any, nl_info: Any, basename: str, timer: Any, model: Any
    ) -> None:
        options, libraries = config.solver_options.value(), nl_info.external_function_libraries
        if config.time_limit is not None:
            options["timelimit"] = config.time_limit
        # Pyomo puts any other option in a file, which takes the place of ipopt.opt.
        on_command_line = {*ipopt.ipopt_command_line_options, "timelimit"}
        if self._as_ipopt and {name.removeprefix("OF_") for name in options} <= on_command_line:
            options = with_default_file(options)
        solution, results.solver_log = runs.run(
            Path(f"{basename}.nl"),
            options,
            self._as_ipopt,
            libraries,
            config.tee,
            _written(model, nl_info),
        )
        data = asl_sol_reader.ASLSolFileData()
        data.message, data.solve_code = solution.message, solution.code
        data.primals, data.duals = solution.x, solution.duals
        data.var_suffixes = {name: dict(enumerate(z)) for name, z in solution.suffixes.items()}
        results.solution_loader = ipopt.IpoptSolutionLoader(data, nl_info, model)
        asl_sol_reader.asl_solve_code_to_solution_status(data, results)
        results.termination_condition = _CONDITIONS.get(
            solution.code, results.termination_condition
        )
        if solution.code == sol_files.STALLED_BUT_FEASIBLE:
            results.solution_status = SolutionStatus.feasible
        results.solver_version = self.version()
        results.extra_info.iteration_count = solution.result.nit if solution.result else 0


class AsIpopt(Psqp):
    CONFIG = ipopt.IpoptConfig()
    _as_ipopt = True


def _written(model: Any, nl_info: Any) -> Written:
    """Pyomo's writer may have scaled the model and eliminated variables. Its loader undoes that."""

    def values(x: list[float]) -> Any:
        data = asl_sol_reader.ASLSolFileData()
        data.primals = x
        return ipopt.IpoptSolutionLoader(data, nl_info, model).get_vars()

    scales = nl_info.scaling.constraints if nl_info.scaling else ()
    factors = dict(zip(map(id, nl_info.constraints), scales, strict=False))
    return Written(model, nl_info.variables, values, factors)


def register(name: str, kind: type, doc: str) -> None:
    """Register the class here, and as `name`_v2 in the classic factory."""
    legacy = type(f"Legacy{kind.__name__}", (LegacySolverWrapper, kind), {})
    SolverFactory.register(name, f"{name}_v2", doc)(kind, legacy)
