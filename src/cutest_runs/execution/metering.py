"""Counting and timing a problem's evaluations, the same way for every solver."""

from time import perf_counter
from typing import TypeVar

from cutest_runs.problem import CutestProblem, Pattern, Vector

Value = TypeVar("Value")


class Metered(CutestProblem):
    """`problem`, with the calls of each function in `counts` and their total time in `seconds`."""

    def __init__(self, problem: CutestProblem) -> None:
        super().__init__(problem.name, problem.x0, problem.xl, problem.xu, problem.cl, problem.cu)
        # A rescaled limit can be finite beyond the size at which the base class reads infinity.
        self.cl, self.cu = problem.cl.copy(), problem.cu.copy()
        self._problem = problem
        self.counts = dict.fromkeys(
            ("objective", "constraint", "gradient", "jacobian", "hessian"), 0
        )
        self.seconds = 0.0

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

    def _book(self, function: str, start: float, value: Value) -> Value:
        self.seconds += perf_counter() - start
        self.counts[function] += 1
        return value
