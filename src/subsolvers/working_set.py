"""Subproblems with far more rows than variables, solved on the few rows that matter.

Leaving rows out only lowers the objective, so the dual value of the smaller problem is a bound for
the whole. A step that keeps the other rows is therefore as good for the whole as for the part.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from subsolvers.compiled import clock
from subsolvers.linalg.matrices import Array, Csr, Mask
from subsolvers.sets.basic import Intervals
from subsolvers.subproblem import UNWATCHED, Estimate, Subproblem, Subsolver, Watch

# A working set pays from so many inequalities on, and from so many for each variable and equation.
_LEAST_ROWS, _LEAST_RATIO = 1000, 10
# A multiplier below this share of the largest is only the trace of a barrier.
_TRACE = 1e-6


def is_tall(n: int, lower: Array, upper: Array) -> bool:
    """Tell whether rows with these limits are so many that most of them must be inactive."""
    if len(lower) < _LEAST_ROWS:
        return False
    inequalities = np.count_nonzero(lower < upper)
    return bool(inequalities >= _LEAST_RATIO * (n + len(lower) - inequalities))


class WorkingSet:
    """Solves on a set of rows, adds some that the step violates, and repeats until none is left.

    The set begins with the equations, the rows that had a multiplier, and those nearest to a limit.
    The driver sees only finished solves, since only those are checked against every row.
    """

    def __init__(self, make_solver: Callable[[], Subsolver]) -> None:
        self._solver = make_solver()

    @property
    def name(self) -> str:
        return self._solver.name

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        self._problem, self._rho = problem, rho
        self._rows: Mask = problem.sets.lower == problem.sets.upper
        if warm is not None:
            sizes = np.abs(warm.multipliers)
            self._rows |= sizes > _TRACE * sizes.max()
        self._add(np.flatnonzero(~self._rows), self._excess(problem.offset))
        self._pose(warm)

    def set_rho(self, rho: float) -> None:
        self._rho = rho
        self._solver.set_rho(rho)

    def advance(self, gap: float, watch: Watch = UNWATCHED) -> Estimate:
        problem, iterations, factorizations = self._problem, 0, 0
        while True:
            part = self._solver.advance(gap, Watch(deadline=watch.deadline))
            iterations += part.iterations
            factorizations += part.factorizations
            excess = self._excess(problem.offset + problem.jacobian.matvec(part.step))
            violated = np.flatnonzero((excess > 0.0) & ~self._rows)
            missed, multipliers = float(excess[violated].sum()), np.zeros(len(excess))
            multipliers[self._rows] = part.multipliers
            whole = replace(
                part,
                multipliers=multipliers,
                primal=part.primal + missed,
                violation=part.violation + missed,
                iterations=iterations,
                factorizations=factorizations,
            )
            if missed <= problem.noise or clock() > watch.deadline:
                return whole
            self._add(violated, excess)
            self._pose(whole)

    def _excess(self, values: Array) -> Array:
        """Return each row's violation, or minus its distance to the nearer limit."""
        return np.asarray(
            np.maximum(self._problem.sets.lower - values, values - self._problem.sets.upper)
        )

    def _add(self, candidates: np.ndarray, excess: Array) -> None:
        """Add the candidates with the largest excess, and as many that are spread evenly over all.

        On a fine grid the first kind are all neighbours, and act as one row. The number grows with
        the set, so that a problem which needs most of its rows has them after a few rounds.
        """
        count = max(2 * len(self._problem.gradient), int(self._rows.sum()) // 4)
        self._rows[candidates[:: 1 + len(candidates) // count]] = True
        if len(candidates) > count:
            candidates = candidates[np.argpartition(excess[candidates], -count)[-count:]]
        self._rows[candidates] = True

    def _pose(self, warm: Estimate | None) -> None:
        problem, rows = self._problem, np.flatnonzero(self._rows)
        assert isinstance(problem.jacobian, Csr)
        part = replace(
            problem,
            jacobian=Csr.of(problem.jacobian.to_scipy()[rows]),
            offset=problem.offset[rows],
            sets=Intervals(problem.sets.lower[rows], problem.sets.upper[rows]),
        )
        warm = warm and replace(warm, multipliers=warm.multipliers[rows])
        self._solver.start(part, self._rho, warm)
