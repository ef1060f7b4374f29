"""psqp for CVXPY's nonlinear problems. The import adds `problem.solve(method="psqp")`."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from psqp.adapters.cyipopt import from_cyipopt
from psqp.extras import require
from psqp.plugins.outcomes import is_doubtful
from psqp.plugins.settings import Settings
from psqp.result import Status
from subsolvers.linalg.matrices import Array

cvxpy = require("cvxpy", "cvxpy")

from cvxpy import settings as names  # noqa: E402
from cvxpy.reductions.solution import Solution, failure_solution  # noqa: E402
from cvxpy.reductions.solvers.nlp_solvers.nlp_solver import NLPsolver, Oracles  # noqa: E402
from cvxpy.reductions.solvers.nlp_solving_chain import SOLVER_MAP_NLP  # noqa: E402

__all__: list[str] = []

_NAME = "PSQP"
_STATUSES = {
    Status.CONVERGED: names.OPTIMAL,
    Status.INFEASIBLE: names.INFEASIBLE,
    Status.UNBOUNDED: names.UNBOUNDED,
    Status.ITERATION_LIMIT: names.USER_LIMIT,
    Status.TIME_LIMIT: names.USER_LIMIT,
}


class _Solver(NLPsolver):
    def name(self) -> str:
        return _NAME

    def import_solver(self) -> None:
        """psqp is imported already."""

    def cite(self, data: Any) -> str:
        return ""

    def apply(self, problem: Any) -> tuple[dict[str, Any], Any]:
        data, inverse_data = super().apply(problem)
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
        limits = {name: data[name] for name in ("lb", "ub", "cl", "cu")}
        if (limits["lb"] > limits["ub"]).any():
            return {"status": names.INFEASIBLE, "attr": {}}
        result = settings.solve(from_cyipopt(model, data["x0"], **limits))
        status = _STATUSES.get(result.status, names.SOLVER_ERROR)
        attr = {names.NUM_ITERS: result.nit, names.SOLVE_TIME: time.perf_counter() - started}
        status = names.OPTIMAL_INACCURATE if is_doubtful(result) else status
        return {"status": status, "attr": attr, "result": result}

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Any:
        extras = {key: value for key, value in solution.items() if key not in ("status", "attr")}
        status, attr = solution["status"], solution["attr"] | {names.EXTRA_STATS: extras}
        if status not in names.SOLUTION_PRESENT:
            return failure_solution(status, attr)
        result, values, duals, start = solution["result"], {}, {}, 0
        for key, offset in inverse_data.var_offsets.items():
            values[key] = _part(result.x, offset, inverse_data.var_shapes[key])
        for row in inverse_data.rows:  # An inequality a ≤ b has become b − a ≥ 0.
            sign = 1.0 if isinstance(row, cvxpy.constraints.Zero) else -1.0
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


def _solve(problem: Any, *positional: Any, **keywords: Any) -> Any:
    if positional or keywords.pop("solver", None):
        raise ValueError('solver: expected none, since method="psqp" is the solver')
    return problem._solve(**keywords | {"solver": _NAME, "nlp": True})


SOLVER_MAP_NLP[_NAME] = _Solver()
cvxpy.Problem.register_solve("psqp", _solve)
