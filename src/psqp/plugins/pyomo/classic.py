"""The solver of `pyomo.environ.SolverFactory`. It is Pyomo's way to a command, less the process."""

import sys
import time
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from pyomo.common.collections import Bunch, ComponentMap
from pyomo.common.tempfiles import TempfileManager
from pyomo.core.kernel.block import IBlock
from pyomo.opt import ProblemFormat, ResultsFormat
from pyomo.opt.solver import SystemCallSolver

from psqp.adapters.nl.externals import libraries_in
from psqp.plugins.option_text import with_default_file
from psqp.plugins.pyomo import runs
from psqp.plugins.pyomo.written import Written


class Psqp(SystemCallSolver):
    _as_ipopt = False
    _hosts_own: tuple[str, ...] = ()  # options that are not meant for the solver

    def __init__(self, **keywords: Any) -> None:
        keywords.pop("executable", None)
        super().__init__(**keywords | {"type": "ipopt" if self._as_ipopt else "psqp"})
        self._valid_problem_formats = [ProblemFormat.nl]
        self._valid_result_formats = {ProblemFormat.nl: [ResultsFormat.sol]}
        self.set_problem_format(ProblemFormat.nl)
        self._capabilities = Bunch(linear=True, quadratic_objective=True, quadratic_constraint=True)

    def set_executable(self, name: Any = None, validate: bool = True) -> None:
        """There is no executable to set."""

    def has_linear_solver(self, linear_solver: str) -> bool:
        return False

    def warm_start_capable(self) -> bool:
        return True

    def solve(self, *models: Any, **keywords: Any) -> Any:
        keywords.pop("warmstart", None)  # The model's values and exported duals always start it.
        self._model = models[0] if models and hasattr(models[0], "component_data_objects") else None
        outer = TempfileManager.push()
        try:
            return super().solve(*models, **keywords)
        finally:  # After an error Pyomo leaves its own context open.
            while TempfileManager.context() is not outer:
                TempfileManager.pop(remove=not self._keepfiles)
            TempfileManager.pop()
            self._model = None

    def create_command_line(self, executable: str, problem_files: list[str]) -> Any:
        self._results_file = self._soln_file = str(Path(problem_files[0]).with_suffix(".sol"))
        return Bunch(cmd=["psqp", problem_files[0], "-AMPL"], log_file=self._log_file)

    def _execute_command(self, command: Any) -> list[Any]:
        started, options = time.time(), dict(self.options)
        for name in self._hosts_own + ("solver",) * (options.get("solver") in ("psqp", "ipopt")):
            options.pop(name, None)
        if self._timelimit:
            options["timelimit"] = self._timelimit
        if self._as_ipopt and self._reads_default_file(options):
            options = with_default_file(options)
        libraries, streams = libraries_in("PYOMO_AMPLFUNC"), [sys.stdout] * bool(self._tee)
        solution, log = runs.run(
            Path(command.cmd[1]), options, self._as_ipopt, libraries, streams, self._written()
        )
        Path(self._soln_file).write_text(solution.text(), errors="backslashreplace")
        self._last_solve_time = time.time() - started
        return [0, log]

    def _reads_default_file(self, options: dict[str, Any]) -> bool:
        """Pyomo gives Ipopt a file of the OF_ options, which takes the place of ipopt.opt."""
        return not any(name.startswith("OF_") for name in options)

    def _written(self) -> Written | None:
        if (model := self._model) is None:
            return None
        maps = (
            getattr(model, "._symbol_maps")
            if isinstance(model, IBlock)
            else model.solutions.symbol_map
        )
        symbols = maps[self._smap_id].bySymbol
        variables = list(
            takewhile(lambda each: each is not None, (symbols.get(f"v{j}") for j in count()))
        )
        return Written(model, variables, lambda x: ComponentMap(zip(variables, x, strict=True)))

    def _default_executable(self) -> str:
        return sys.executable

    def _default_results_format(self, prob_format: Any) -> Any:
        return ResultsFormat.sol

    def _get_version(self) -> tuple[int, ...]:
        return *runs.version(), 0


class AsIpopt(Psqp):
    _as_ipopt = True


class AsAppsiIpopt(AsIpopt):
    """MindtPy tells APPSI what has changed in a model. Here each solve reads all of it."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.update_config = Bunch()

    def _reads_default_file(self, options: dict[str, Any]) -> bool:
        return False  # APPSI always gives Ipopt a file of its own.


class AsWaterTapIpopt(AsIpopt):
    _hosts_own = "ignore_variable_scaling", "ignore_constraint_scaling"
