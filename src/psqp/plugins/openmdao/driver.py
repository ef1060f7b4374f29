"""The driver, and its model as the functions of a `Problem`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from psqp.evaluation.functions import Blocks, Function, Names
from psqp.extras import require
from psqp.options import DEFAULT_TOL
from psqp.plugins.openmdao.parts import Part
from psqp.plugins.outcomes import Rows, confirm
from psqp.plugins.settings import Settings
from psqp.plugins.units import Scaling, unscale
from psqp.problem import Problem
from psqp.result import Result
from subsolvers.linalg.matrices import Array

require("openmdao.api", "openmdao")

from openmdao.core.analysis_error import AnalysisError  # noqa: E402
from openmdao.core.driver import Driver, RecordingDebugging  # noqa: E402

_SUPPORTS = """optimization gradients inequality_constraints equality_constraints
    two_sided_constraints linear_constraints simultaneous_derivatives"""
_LACKS = "multiple_objectives active_set integer_design_vars distributed_design_vars"


class PsqpDriver(Driver):
    """Optimises a model with psqp, and leaves it at the solution.

    A point at which the model raises `AnalysisError` is a failed trial, and the step is shortened.

    Attributes:
        opt_settings: Options of psqp or of Ipopt.
        psqp_result: The last `Result`, in the model's units, with nonlinear rows before linear.
    """

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        for name in (*_SUPPORTS.split(), *_LACKS.split()):
            self.supports[name] = name in _SUPPORTS.split()
        self.supports._read_only = True
        self.opt_settings: dict[str, Any] = {}
        self.psqp_result: Result | None = None
        self.fail = False

    def _declare_options(self) -> None:
        declare = self.options.declare
        declare("tol", DEFAULT_TOL, lower=0.0, desc="The tolerance, as in psqp.minimize.")
        declare("maxiter", None, allow_none=True, lower=0, desc="The most iterations.")
        declare("disp", True, types=(int, bool), desc="1 prints a summary, 2 also the iterations.")
        for name in ("optimizer", "print_results"):
            declare(name, None, allow_none=True, desc="Ignored. Scripts for other drivers set it.")

    def _get_name(self) -> str:
        return "psqp"

    def _setup_driver(self, problem: Any) -> None:
        super()._setup_driver(problem)
        if len(self._objs) > 1:
            raise RuntimeError(f"{self.msginfo}: expected one objective, got {len(self._objs)}")

    def run(self) -> bool:
        """Optimise, and return True after a failure."""
        self.result.reset()
        self.iter_count, self._total_jac, self._total_jac_linear = 0, None, None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if not self._designvars:
            raise RuntimeError(f"{self.msginfo}: expected design variables, got none")
        options, tol = self.options, self.options["tol"] or np.finfo(float).tiny
        defaults = {"maxiter": options["maxiter"], "verbose": min(int(options["disp"]), 2)}
        if tol != DEFAULT_TOL and "tol" not in self.opt_settings:
            defaults["aim" if tol < DEFAULT_TOL else "tol"] = tol
        settings, model = Settings(self.opt_settings, None, defaults), _Model(self)
        review = partial(model.review, settings)
        result = self.psqp_result = settings.solve(model.problem(settings), review=review)
        self.fail = not result.success
        if self.fail and not settings.options.verbose:
            print(f"Optimization failed. {result.message}")
        return self.fail


class _Model:
    """A driver's model as functions of x. It holds one point, and runs only when x changes."""

    def __init__(self, driver: Any) -> None:
        self._driver, self._system = driver, driver._problem().model
        self._linear = [name for name, meta in driver._cons.items() if meta.get("linear")]
        self._curved = [name for name in driver._cons if name not in self._linear]
        self._values: dict[str, Any] | None = None
        self._totals: Array | None = None
        self._outputs = self._system._outputs.asarray(copy=True)
        self._analyse()  # The start's values may come from the model itself.
        self._x = _joined(driver.get_design_var_values().values())
        self._sizes = {name: np.size(c) for name, c in driver.get_constraint_values().items()}
        self._variables = Part(driver, "design_var", list(driver._designvars))
        self._rows = Part(driver, "constraint", [*self._curved, *self._linear])

    def problem(self, settings: Settings) -> Problem:
        driver, blocks = self._driver, []
        limits, edge = (
            self._rows.scaled_limits(settings),
            sum(map(self._sizes.__getitem__, self._curved)),
        )
        if self._linear:
            matrix = self._differentiate(self._linear)
            constant = lambda _: scipy.sparse.csr_array(matrix)  # noqa: E731
            blocks.append(self._block(self._linear, constant, limits[:, edge:], True))
        if self._curved:
            jacobian = lambda x: scipy.sparse.csr_array(self._derivatives(x)[1:])  # noqa: E731
            blocks.insert(0, self._block(self._curved, jacobian, limits[:, :edge], False))
        driver._problem().get_total_coloring(driver._coloring_info, run_model=False)
        xl, xu = self._variables.scaled_limits(settings)
        return Problem(
            lambda x: self._outputs_at(x, list(driver._objs), 1),
            self._x,
            gradient=lambda x: self._derivatives(x)[0],
            constraints=Blocks(blocks),
            xl=xl,
            xu=xu,
            variable_names=self._variables.names,
            constraint_names=self._rows.names,
        )

    def review(self, settings: Settings, result: Result) -> None:
        """Leave the model at the result, put that in the model's units, and check it there."""
        self.run(result.x)
        driver, parts = self._driver, [self._variables, self._rows]
        objective = Part(driver, "objective", list(driver._objs))
        slopes = np.concatenate([part.slopes for part in (*parts, objective)])
        offsets = np.concatenate([part.offsets for part in (*parts, objective)])
        unscale(result, Scaling(slopes, offsets))

        def rows() -> Rows:
            values = np.concatenate([part.values() for part in parts])
            limits = settings.limits(*np.hstack([part.limits for part in parts]))
            units = (1 + np.abs(offsets[:-1])) / np.abs(slopes[:-1])
            return Rows(values, limits, result.statement.name, units)

        confirm(result, settings.options, rows)

    def run(self, x: Array) -> None:
        if not np.array_equal(x, self._x):
            if self._values is None:  # A solver in the model must not start from a failure.
                self._system._outputs.set_val(self._outputs)
            self._x, self._totals = x.copy(), None
            self._driver._vectors["design_var"].set_data(x, driver_scaling=True)
            self._driver._set_design_vars(driver_scaling=True)
            self._analyse()

    def _analyse(self) -> None:
        driver, system, self._values = self._driver, self._system, None
        with RecordingDebugging(driver._get_name(), driver.iter_count, driver):
            driver.iter_count += 1
            try:
                with system._relevance.nonlinear_active("iter"):
                    driver._run_solve_nonlinear()
            except AnalysisError:
                system._clear_iprint()
                return
        values = driver.get_objective_values() | driver.get_constraint_values()
        if np.isfinite(_joined(values.values())).all():
            self._values, self._outputs = values, system._outputs.asarray(copy=True)

    def _outputs_at(self, x: Array, names: list[str], size: int) -> Array:
        self.run(x)
        values = self._values
        return np.full(size, np.nan) if values is None else _joined(map(values.get, names))

    def _derivatives(self, x: Array) -> Array:
        """Return the gradient above the Jacobian of the nonlinear constraints."""
        self.run(x)
        if self._totals is None:
            self._totals = self._differentiate([*self._driver._objs, *self._curved])
        return self._totals

    def _differentiate(self, names: list[str]) -> Array:
        driver = self._driver
        try:
            return np.array(driver._compute_totals(names, list(driver._designvars), "array"))
        except AnalysisError:
            self._system._clear_iprint()
            return np.full((sum(self._sizes.get(name, 1) for name in names), len(self._x)), np.nan)

    def _block(
        self, names: list[str], jacobian: Callable[..., Any], limits: Array, linear: bool
    ) -> Function:
        lower, upper = limits
        values = lambda x: self._outputs_at(x, names, len(lower))  # noqa: E731
        words = Names("the constraints", "the total derivatives", "lower", "upper")
        return Function(words, values, jacobian, lower, upper, linear=linear)


def _joined(arrays: Any) -> Array:
    return np.concatenate([np.ravel(array) for array in arrays], dtype=float)
