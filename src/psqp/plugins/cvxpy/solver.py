"""The solver at the end of CVXPY's chain of reductions."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from cvxpy import settings as names
from cvxpy.constraints import Zero
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.nlp_solvers.nlp_solver import NLPsolver, Oracles

from psqp.adapters.cyipopt import problem_of
from psqp.plugins.cvxpy import written
from psqp.plugins.outcomes import is_doubtful
from psqp.plugins.settings import Settings
from psqp.result import Status
from subsolvers.linalg.matrices import Array

NAME = "PSQP"
_STATUSES = {
    Status.CONVERGED: names.OPTIMAL,
    Status.INFEASIBLE: names.INFEASIBLE,
    Status.UNBOUNDED: names.UNBOUNDED,
    Status.ITERATION_LIMIT: names.USER_LIMIT,
    Status.TIME_LIMIT: names.USER_LIMIT,
}


class Solver(NLPsolver):
    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        """psqp is imported already."""

    def cite(self, data: Any) -> str:
        return ""

    def apply(self, problem: Any) -> tuple[dict[str, Any], Any]:
        written.refuse_what_is_not_smooth(problem)
        rows = [written.as_comparison(each) for each in problem.constraints]
        data, inverse_data = super().apply(problem.copy([problem.objective, rows]))
        # CVXPY lists bounds and start before it turns a ≤ b round, which can reorder the variables.
        variables = data["problem"].variables()
        data["lb"], data["ub"] = np.hstack([written.bounds_of(x) for x in variables])
        data["x0"] = np.hstack([np.ravel(x.value, order="F") for x in variables])
        vars(inverse_data)["rows"] = data["problem"].constraints
        return data, inverse_data

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        started, settings = (
            time.perf_counter(),
            Settings(solver_opts, None, {"verbose": 2 * verbose}),
        )
        model = _Model(Oracles(data["problem"], verbose=False), len(data["cl"]))
        lower, upper = settings.limits(data["lb"], data["ub"])
        if (lower > upper).any():
            return {"status": names.INFEASIBLE, "attr": {}}
        result = settings.solve(problem_of(model, data["x0"], lower, upper, data["cl"], data["cu"]))
        status = _STATUSES.get(result.status, names.SOLVER_ERROR)
        attr = {names.NUM_ITERS: result.nit, names.SOLVE_TIME: time.perf_counter() - started}
        status = names.OPTIMAL_INACCURATE if is_doubtful(result) else status
        return {"status": status, "attr": attr, "result": result, "settings": settings}

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Any:
        extras = {key: solution[key] for key in ("result", "settings") if key in solution}
        status, attr = solution["status"], solution["attr"] | {names.EXTRA_STATS: extras}
        if status not in names.SOLUTION_PRESENT:
            return failure_solution(status, attr)
        result, values, duals, start = solution["result"], {}, {}, 0
        for key, offset in inverse_data.var_offsets.items():
            values[key] = _part(result.x, offset, inverse_data.var_shapes[key])
        for row in inverse_data.rows:  # An inequality a ≤ b has become b − a ≥ 0.
            sign = 1.0 if isinstance(row, Zero) else -1.0
            sign *= solution["settings"].sense
            duals[row.id], start = (
                sign * _part(result.multipliers, start, row.shape),
                start + row.size,
            )
        return Solution(status, result.fun + inverse_data.offset, values, duals, attr)


def _part(vector: Array, start: int, shape: tuple[int, ...]) -> Array:
    return vector[start : start + int(np.prod(shape))].reshape(shape, order="F")


class _Model:
    """CVXPY's derivatives ignore x, and rest on the last pass of the order below."""

    def __init__(self, oracles: Any, m: int) -> None:
        self._passes: list[Callable[..., Any]] = [oracles.objective, oracles.gradient]
        self._passes += [oracles.constraints, oracles.jacobian] if m else []
        self._oracles, self._key, self._found = oracles, b"", list[Any]()
        self.jacobianstructure = oracles.jacobianstructure
        self.hessianstructure = oracles.hessianstructure

    def objective(self, x: Array) -> Any:
        return self._oracles.objective(self._moved(x))

    def constraints(self, x: Array) -> Any:
        return self._oracles.constraints(self._moved(x))

    def gradient(self, x: Array) -> Any:
        return self._at(x)[1]

    def jacobian(self, x: Array) -> Any:
        return self._at(x)[3]

    def hessian(self, x: Array, y: Array, weight: float) -> Any:
        self._at(x)
        return self._oracles.hessian(x, y, weight)

    def _moved(self, x: Array) -> Array:
        self._key = b""
        return x

    def _at(self, x: Array) -> list[Any]:
        if self._key != x.tobytes():
            self._key, self._found = x.tobytes(), [np.copy(each(x)) for each in self._passes]
        return self._found
