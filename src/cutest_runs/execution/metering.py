"""Counting and timing a problem's evaluations, the same way for every solver."""

import copy
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar

from cutest_runs.problem import CutestProblem, Pattern, Vector

Value = TypeVar("Value")
# The functions of a `psqp.Problem`, and the count that each adds to.
COUNTED_AS = {
    "objective": "objective",
    "constraints": "constraint",
    "gradient": "gradient",
    "jacobian": "jacobian",
    "hessian": "hessian",
    "hessp": "hessian",
}


class Metered(CutestProblem):
    """`problem`, with the calls of each function in `counts` and their total time in `seconds`."""

    def __init__(self, problem: CutestProblem) -> None:
        super().__init__(problem.name, problem.x0, problem.xl, problem.xu, problem.cl, problem.cu)
        # A rescaled limit can be finite beyond the size at which the base class reads infinity.
        self.cl, self.cu = problem.cl.copy(), problem.cu.copy()
        self.xl, self.xu = problem.xl.copy(), problem.xu.copy()
        self._problem, self.provides = problem, problem.provides
        self.counts = dict.fromkeys(COUNTED_AS.values(), 0)
        self.seconds = 0.0
        if problem.stated is not None:
            # A copy keeps all else that the statement says, whatever its class.
            self.stated = copy.copy(problem.stated)
            for name, counted_as in COUNTED_AS.items():
                if callable(function := getattr(self.stated, name, None)):
                    object.__setattr__(self.stated, name, self._metered(counted_as, function))

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._problem.jacobian_pattern

    @property
    def hessian_pattern(self) -> Pattern:
        return self._problem.hessian_pattern

    # In each method the clock is read before the call, as arguments are evaluated in order.

    def objective(self, x: Vector) -> float:
        return self._book("objective", perf_counter(), self._problem.objective(x))

    def gradient(self, x: Vector) -> Vector:
        return self._book("gradient", perf_counter(), self._problem.gradient(x))

    def constraints(self, x: Vector) -> Vector:
        return self._book("constraint", perf_counter(), self._problem.constraints(x))

    def jacobian(self, x: Vector) -> Vector:
        return self._book("jacobian", perf_counter(), self._problem.jacobian(x))

    def hessian(self, x: Vector, y: Vector, weight: float = 1.0) -> Vector:
        return self._book("hessian", perf_counter(), self._problem.hessian(x, y, weight))

    def _metered(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: self._book(name, perf_counter(), function(*arguments))

    def _book(self, function: str, start: float, value: Value) -> Value:
        self.seconds += perf_counter() - start
        self.counts[function] += 1
        return value
