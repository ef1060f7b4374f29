"""One solve of a CasADi model: its limits, its callback, and the check of its result."""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from psqp.adapters.casadi import entries, problem_of
from psqp.adapters.casadi_model import Model
from psqp.evaluation.simple_rows import WithSimpleRows
from psqp.plugins.casadi.options import CasadiOptions
from psqp.plugins.outcomes import ROUNDING, Rows, confirm
from psqp.plugins.watching import bound_multipliers, stopped_at_start
from psqp.result import Result
from psqp.statement import Statement
from subsolvers.linalg.matrices import Array

# Is given each iterate, with the fields of a result, and returns True to stop the run.
Watch = Callable[[Result], bool]


class Run:
    """A model with the numbers of one call.

    Attributes:
        problem, p: The problem that they state, and the parameters' values.
    """

    def __init__(self, model: Model, numbers: dict[str, Array], options: CasadiOptions) -> None:
        self._model, self._options, limits = model, options, dict[str, Array]()
        for like in "xg":
            names, pattern = (f"lb{like}", f"ub{like}"), model.patterns[like]
            given = (
                entries(name, numbers.get(name, np.array(absent)), pattern)
                for name, absent in zip(names, (-np.inf, np.inf), strict=True)
            )
            limits |= dict(zip(names, options.settings.limits(*given), strict=True))
        self.problem = problem_of(model, numbers | limits, simple=options.simple_bounds)
        self.p = entries("p", numbers.get("p", np.zeros(1)), model.patterns["p"])
        self._row_limits = np.array([limits["lbg"], limits["ubg"]])

    def solve(self, warm_start: Any, watch: Watch | None) -> Result:
        """Solve. As with Ipopt, `watch` sees the start too."""
        settings, callback, stopped = self._options.settings, None, False
        if watch is not None:
            callback = _Watcher(self._model, self, self._options, watch)
            stopped = callback.start(warm_start)
        if stopped:
            return stopped_at_start(settings, self.problem, warm_start)
        return settings.solve(self.problem, warm_start, callback, self._review)

    def _review(self, result: Result) -> None:
        confirm(result, self._options.settings.options, partial(self._rows, result))

    def _rows(self, result: Result) -> Rows:
        """Return all of g, including the rows that were taken for bounds."""
        x, model = result.x, self._model

        @cache
        def terms() -> Array:
            return np.ravel(abs(model.jacobian(self.p, x)) @ np.abs(x))

        values = np.nan_to_num(result.constr, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        return Rows(
            values, self._row_limits, "g[{}]".format, rounding=lambda k: ROUNDING * terms()[k]
        )


class _Watcher:
    """Completes the solver's state to what CasADi gives a callback."""

    def __init__(self, model: Model, run: Run, options: CasadiOptions, watch: Watch) -> None:
        self._model, self._p, self._options, self._watch = model, run.p, options, watch
        self._problem: Any = run.problem
        self._restore: Callable[[Result], None] | None = None
        if isinstance(run.problem, WithSimpleRows):
            self._problem, self._restore = run.problem.as_bounds()

    def start(self, warm_start: Any) -> bool:
        problem, y = self._problem, np.zeros(self._model.patterns["g"].numel())
        if warm_start is not None and len(y):  # A row that has become a bound has no limits left.
            y = warm_start["multipliers"] * (np.isfinite(problem.cl) | np.isfinite(problem.cu))
        x = np.clip(problem.x0, problem.xl, problem.xu)
        return self(Result(x=x, fun=problem.objective(x).item(), nit=0, multipliers=y))

    def __call__(self, state: Any) -> bool:
        if state.nit % self._options.callback_step:
            return False
        try:
            return self._watch(self._completed(state))
        except Exception as error:
            if not self._options.callback_may_fail:
                raise
            logging.getLogger("psqp").warning("The iteration_callback failed: %s", error)
            return False

    def _completed(self, state: Any) -> Result:
        """Add g and the bounds' multipliers."""
        model, p, x, y = self._model, self._p, state.x, state.multipliers.copy()
        slope = self._options.settings.sense * model.gradient(p, x) + model.jacobian(p, x).T @ y
        z = bound_multipliers(x, slope, self._problem.xl, self._problem.xu)
        point = Result(state, constr=model.constraints(p, x), multipliers=y, bound_multipliers=z)
        if self._restore is not None:
            point.statement = Statement(len(x), np.empty((2, 0)))
            self._restore(point)
        return point
