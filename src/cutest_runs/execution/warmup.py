"""Solving a toy problem first, so that imports, kernel loading and first calls go untimed."""

from contextlib import suppress
from functools import cache
from importlib import import_module

import numpy as np

from cutest_runs.execution.metering import Metered
from cutest_runs.problem import CutestProblem, Pattern, Vector
from cutest_runs.solvers import Solver
from cutest_runs.solvers.contract import Limits
from cutest_runs.variants import without_derivatives

# Numbers of rows that take a solver down its paths for dense and for sparse input.
TINY, SPARSE = 2, 40
# Generous, because a cold compilation happens inside these solves.
WHOLE_SOLVE = Limits(tol=1e-6, maxiter=30, time_limit=3600.0)
FEW_STEPS = Limits(tol=1e-6, maxiter=3, time_limit=3600.0)
# The user's code is tried within the time after which a trial is killed.
BRIEF_TRY = Limits(tol=1e-6, maxiter=3, time_limit=0.5)


class Circles(CutestProblem):
    """min ‖x − t‖² for t = (2, 1, 2, 1, …) and x ≥ 0, with m pairs of variables that lie, in turn,
    on the unit circle and in the unit disc. The solution is t/√5."""

    def __init__(self, m: int) -> None:
        lower = np.where(np.arange(m) % 2, -np.inf, 1.0)
        start = np.linspace(0.2, 1.5, 2 * m)
        super().__init__("CIRCLES", start, 0 * start, np.full(2 * m, np.inf), lower, np.ones(m))
        self.target = np.tile([2.0, 1.0], m)

    @property
    def jacobian_pattern(self) -> Pattern:
        return np.arange(self.n) // 2, np.arange(self.n)

    @property
    def hessian_pattern(self) -> Pattern:
        return np.arange(self.n), np.arange(self.n)

    def objective(self, x: Vector) -> float:
        return float(np.sum((x - self.target) ** 2))

    def gradient(self, x: Vector) -> Vector:
        return 2 * (x - self.target)

    def constraints(self, x: Vector) -> Vector:
        return x[::2] ** 2 + x[1::2] ** 2

    def jacobian(self, x: Vector) -> Vector:
        return 2 * x

    def hessian(self, x: Vector, y: Vector, weight: float = 1.0) -> Vector:
        return 2 * (weight + np.repeat(y, 2))


@cache
def warm_up(solver: Solver, derivatives: bool = True) -> None:
    """Take the solver down each of its paths, once in a process. The user's code is not run."""
    if solver.name == "psqp":
        # A kernel that is not loaded here would load again in each trial.
        subsolver = dict(solver.options).get("subsolver", "auto")
        # The subsolvers that are written in Python need only the kernels of the iteration.
        compiled = subsolver in ("auto", "cd", "irwa", "adal", "al")
        import_module("psqp.compilation").compile_for(subsolver if compiled else "cd")
    if solver.own_code:
        return
    for size in (TINY, SPARSE):
        _attempt(solver, size, WHOLE_SOLVE)
    if not derivatives:
        for size in (TINY, SPARSE):
            _attempt(solver, size, WHOLE_SOLVE, derivatives)


def touch_pages(solver: Solver, sparse: bool, derivatives: bool) -> None:
    """Take the page faults of a freshly forked process, which would cost a small solve dearly."""
    if sparse:
        _attempt(solver, SPARSE, FEW_STEPS)
    _attempt(solver, TINY, WHOLE_SOLVE, derivatives)


def try_own_code(solver: Solver, derivatives: bool) -> None:
    """Let the user's code take a few steps, in which it imports and compiles what it needs."""
    _attempt(solver, TINY, BRIEF_TRY, derivatives)


def _attempt(solver: Solver, size: int, limits: Limits, derivatives: bool = True) -> None:
    problem = Circles(size) if derivatives else without_derivatives(Circles(size))
    # A solver that raises here will do so on the real problem too, where the record says why.
    with suppress(Exception):
        solver.solve(Metered(problem), limits)
