"""Whether a point solves a problem, judged from the problem's own functions alone."""

from typing import NamedTuple

import numpy as np

from cutest_runs.problem import CutestProblem, Vector

# Ten times looser than the default request, so that a solver is not failed for measuring the
# same conditions in slightly different terms.
VIOLATION_LIMIT = 1e-6
KKT_LIMIT = 1e-5
# Objectives this close, relatively, count as the same.
OBJECTIVE_MARGIN = 1e-6
# A success that fails even with all three this many times looser is plainly wrong, and not a
# near miss.
PLAINLY = 100.0


class Verdict(NamedTuple):
    """The objective, the two error measures, and whether they amount to a solution."""

    f: float
    violation: float
    kkt: float
    solved: bool


def judge(
    problem: CutestProblem,
    x: Vector,
    y: Vector,
    best_objective: float | None = None,
) -> Verdict:
    """Judge x, shape (n,), with the multipliers y, shape (m,), of the Lagrangian f + yᵀc.

    With v = (x, c(x)) and p its projection onto the limits, violation = max |v − p|/max(1, |p|).
    With s = max(1, ‖∇f‖∞) and r = (−(∇f + Jᵀy), y)/s, kkt = max |r|·min(1, slack), where an
    entry's slack is the distance from p to the upper limit if r > 0 and to the lower otherwise.
    A feasible point is a solution if kkt is small or f is as low as `best_objective`; the latter
    admits minimisers at which no multipliers exist. NaN passes no test.
    """
    x = np.ascontiguousarray(x, dtype=np.float64)
    lower = np.concatenate([problem.xl, problem.cl])
    upper = np.concatenate([problem.xu, problem.cu])
    with np.errstate(all="ignore"):
        f = float(problem.objective(x))
        values = np.concatenate([x, problem.constraints(x)])
        projection = np.clip(values, lower, upper)
        violation = np.max(np.abs(values - projection) / np.maximum(1.0, np.abs(projection)))

        gradient = np.array(problem.gradient(x))
        pull = problem.constraint_gradient(x, y)
        residual = np.concatenate([-(gradient + pull), y]) / np.max(np.abs(gradient), initial=1.0)
        slack = np.where(residual > 0, upper - projection, projection - lower)
        kkt = np.max(np.abs(residual) * np.minimum(1.0, slack))

    measures = f, float(violation), float(kkt)
    return Verdict(*measures, passes(*measures, best_objective))


def passes(
    f: float, violation: float, kkt: float, best_objective: float | None, looser: float = 1.0
) -> bool:
    """Whether these measures make a solution, with every threshold multiplied by `looser`."""
    optimal = kkt <= looser * KKT_LIMIT or as_low_as(f, best_objective, looser)
    return violation <= looser * VIOLATION_LIMIT and optimal


def as_low_as(f: float, best_objective: float | None, looser: float = 1.0) -> bool:
    """Whether f is at most `best_objective`, to within the relative margin."""
    if best_objective is None:
        return False
    return f <= best_objective + looser * OBJECTIVE_MARGIN * max(1.0, abs(best_objective))
