"""What `problem.solve(method="psqp")` does around CVXPY's own solve."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import cvxpy
import numpy as np
from cvxpy import settings as names
from cvxpy.reductions.solvers import nlp_solving_chain as chain

from psqp.plugins.cvxpy import written
from psqp.plugins.cvxpy.solver import NAME
from psqp.plugins.outcomes import confirm

# CVXPY solves a reformulation, in which small violations can add up. Up to this relative size of
# their sum, a solution is called inaccurate.
_INACCURATE = 1e-3
# The outcomes of several runs, from the most telling to the least.
_RANKS = (
    names.UNBOUNDED,
    names.OPTIMAL,
    names.OPTIMAL_INACCURATE,
    names.USER_LIMIT,
    names.INFEASIBLE,
)


class _Outcome(NamedTuple):
    """One run. A failure has an `error`, and no `solution`."""

    rank: int
    value: float
    solution: Any
    stats: Any
    error: Exception | None = None


def solve(problem: Any, *positional: Any, best_of: Any = None, **keywords: Any) -> Any:
    if positional or keywords.pop("solver", None):
        raise ValueError('solver: expected none, since method="psqp" is the solver')
    written.refuse_what_is_not_smooth(problem)
    if best_of is None:
        return _solve_once(problem, keywords)
    if not isinstance(best_of, int) or best_of < 1:
        raise ValueError(f"best_of: expected a whole number from 1, got {best_of!r}")
    return _best_of(problem, best_of, keywords)


def _solve_once(problem: Any, keywords: dict[str, Any]) -> Any:
    """Solve, and confirm a solution on the problem as it is written."""
    problem._solve(**keywords | {"solver": NAME, "nlp": True})
    if problem.status in (names.OPTIMAL, names.OPTIMAL_INACCURATE):
        extras = problem.solver_stats.extra_stats
        result, settings = extras["result"], extras["settings"]
        breach = confirm(result, settings.options, partial(written.rows_of, problem, settings))
        if breach is not None and breach.share > _INACCURATE:
            problem._status = problem.solution.status = names.SOLVER_ERROR
            raise cvxpy.SolverError(result.message)
        if breach is not None:
            problem._status = problem.solution.status = names.OPTIMAL_INACCURATE
            warnings.warn(f"The solution may be inaccurate. {result.message}", stacklevel=2)
    return problem.value


def _best_of(problem: Any, count: int, keywords: dict[str, Any]) -> Any:
    """Keep the best of several runs from CVXPY's random starts.

    CVXPY's own loop keeps the lowest value even of a maximum or of an unfinished run, and ends at
    the first failure.
    """
    sense = -1.0 if isinstance(problem.objective, cvxpy.Maximize) else 1.0
    starts: dict[int, Any] = {}
    outcomes = []
    for run in range(count):
        chain._set_random_nlp_initial_point(problem, run, starts)
        try:
            value = _solve_once(problem, keywords)
        except cvxpy.SolverError as error:
            outcomes.append(_Outcome(len(_RANKS), np.nan, None, None, error))
        else:
            rank = _RANKS.index(problem.status)
            outcomes.append(_Outcome(rank, value, problem.solution, problem.solver_stats))
    best = min(outcomes, key=lambda each: (each.rank, _goal(each, sense)))
    if best.error is not None:
        raise best.error
    problem.unpack(best.solution)
    best.stats.extra_stats["all_objs_from_best_of"] = np.array([each.value for each in outcomes])
    problem._solver_stats = best.stats
    return problem.value


def _goal(outcome: _Outcome, sense: float) -> float:
    """Return the value that was minimised, which a negative `obj_scaling_factor` reverses."""
    settings = outcome.stats and outcome.stats.extra_stats.get("settings")
    goal = sense * settings.sense * outcome.value if settings else np.nan
    return np.inf if np.isnan(goal) else float(goal)
