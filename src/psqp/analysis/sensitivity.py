"""The derivatives of a solution by a problem's parameters."""

import warnings
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from psqp.analysis.kkt import Limits, rough_sizes
from psqp.analysis.one_sided import Change, Response
from psqp.analysis.rates import EPSILON, Samples, measure
from psqp.analysis.refinement import off_steep_bounds, refined
from psqp.analysis.sampling import central, stacked
from psqp.analysis.solution import Solution
from psqp.dependence import Multipliers
from psqp.evaluation import arguments
from psqp.evaluation.columns import DenseColumns
from psqp.evaluation.point import evaluate
from psqp.problem import Problem
from psqp.result import Result
from subsolvers.linalg.matrices import Array

_Maker = Callable[[Array], Problem]

# The longest step, in a parameter's sizes. Only one that has next to no effect gets that far.
_LONGEST_STEP = 1e12
_NOT_SOLVED = "The result does not solve make_problem(p), so its derivatives are NaN."
_DEGENERATE = (
    "The active set is degenerate: {} holds without a multiplier. The derivatives that differ "
    "between the two sides of that kink are NaN."
)
_SINGULAR = (
    "The derivatives that do not exist are NaN. The KKT matrix is singular, as the active limits "
    "are dependent or the solution is not unique, or else a function is not smooth."
)


def sensitivity(make_problem: Callable[[Any], Problem], p: ArrayLike, result: Result) -> Any:
    """Return the derivatives of `x`, `fun`, `multipliers` and `bound_multipliers` by p.

    Each has the shape of the result's field followed by that of p, and is NaN where none exists.
    Parameters may enter the functions and the limits alike.

    Args:
        make_problem: Gives the `Problem` for a p. It is called a few times for each parameter.
        p: The parameters: a number or an array.
        result: The solution of `make_problem(p)`.
    """
    arguments.function("make_problem", make_problem)
    shape = arguments.real_array("p", p).shape
    centre = arguments.point("p", np.ravel(p))
    if not isinstance(result, Result):
        raise TypeError(f"result: expected a result of psqp, got {type(result).__name__}")
    n, w = len(result.x), np.append(result.bound_multipliers, result.multipliers)

    def make(values: Array) -> Problem:
        problem = make_problem(values.reshape(shape).copy() if shape else float(values[0]))
        if not isinstance(problem, Problem):
            raise TypeError(f"make_problem: expected a psqp.Problem, got {type(problem).__name__}")
        if np.size(problem.x0) != n:
            raise ValueError(f"result: expected {np.size(problem.x0)} variables, got {n}")
        return problem

    first = Solution.at(make(centre), result.x, w, rough_sizes(result))
    rates = np.full((n + len(w) + 1, len(centre)), np.nan)
    if not first.is_plausible(w, noise_excuses=result.success):
        _warn(_NOT_SOLVED if result.success else f"The result is no solution. {result.message}")
    elif not (solutions := refined(first)):
        _warn(_SINGULAR)
    else:
        found = [_derivatives(make, centre, each) for each in solutions]
        rates = np.array([_agreed(list(each)).rates for each in zip(*found, strict=True)]).T
        # Differences have failed to resolve a variable whose values still fall off its bound.
        unresolved = off_steep_bounds(solutions[-1]) != solutions[-1].point.x
        rates[: 2 * n][np.tile(unresolved, 2)] = np.nan
        if np.isnan(rates).any():
            _warn(_reason(solutions[-1]))
    dx, dz, dy, df = np.split(rates, [n, 2 * n, n + len(w)])
    dz[first.evaluator.unmeasured] = np.nan
    fields = {
        "x": dx,
        "fun": first.evaluator.sign * df[0],
        "multipliers": dy,
        "bound_multipliers": dz,
    }
    return OptimizeResult({name: d.reshape(d.shape[:-1] + shape)[()] for name, d in fields.items()})


def _derivatives(make: _Maker, p: Array, solution: Solution) -> list[Change]:
    """Return each parameter's rates, where both of its sides and all multipliers give the same."""
    limits, n = solution.limits, len(solution.sizes)
    holds, equal = limits.active | limits.weak, np.equal(*solution.evaluator.limits)
    sides = holds & (equal | ~limits.upper), holds & (equal | limits.upper)
    choices = Multipliers(solution.J, solution.sizes, solution.w * limits.active, *sides)
    first, second = Response(solution), None
    if choices.open.any() and choices.known:
        # The second derivatives depend on the multipliers, unless the limits merely repeat.
        aim = np.random.default_rng(0).standard_normal(len(holds))
        others = [choices.highest(side * aim, within=1.0)[0] for side in (1, -1)]
        other = max(others, key=lambda each: np.abs(each - solution.w).sum())
        second = Response(solution.measured_again(np.nan_to_num(other)))

    def with_own_cause(response: Response, k: int, valid: list[int]) -> list[Change]:
        cause = _cause(make, p, k, response.solution, limits)[0]
        return [response.along(side, cause) for side in valid]

    found = []
    for k in range(len(p)):
        cause, valid = _cause(make, p, k, solution, limits)
        gaps, changes = cause.of_gaps(n), []
        if choices.is_indifferent(*gaps):
            changes += [first.along(side, cause) for side in (valid if limits.weak.any() else [1])]
            changes += with_own_cause(second, k, valid) if second else []
        else:  # Each side has its own multipliers, or no feasible point.
            for side in valid:
                w, feasible = choices.highest(side * np.nan_to_num(gaps.rates))
                if feasible and np.isfinite(w).all():
                    changes += with_own_cause(Response(solution.measured_again(w)), k, [side])
        change = _agreed(changes or [Change(*np.full((2, len(cause.rates)), np.nan))])
        change.rates[n:-1][choices.open] = np.nan
        found.append(change)
    return found


def _agreed(changes: list[Change]) -> Change:
    return reduce(Change.where_it_agrees, changes)


def _cause(
    make: _Maker, p: Array, k: int, at: Solution, limits: Limits
) -> tuple[Change, list[int]]:
    """Difference the KKT conditions by p[k]. Also return the sides that have a valid problem."""
    base, valid, faults = _conditions(make(p), at, limits), set(), {}

    @cache
    def conditions(value: float) -> Array:
        side, moved = 1 if value > p[k] else -1, np.concatenate([p[:k], [value], p[k + 1 :]])
        try:
            with np.errstate(all="ignore"):
                found = _conditions(make(moved), at, limits)
        except Exception as error:  # A model may refuse a parameter in any way.
            faults[side] = error
            return np.full(len(base), np.nan)
        valid.add(side)
        return found

    # A parameter keeps its sign, and one that is tiny may be so by accident.
    box = np.array([0.0 if p[k] > 0.0 else -np.inf]), np.array([0.0 if p[k] < 0.0 else np.inf])
    size, n = np.array([max(abs(p[k]), 1.0)]), len(at.sizes)
    noise = np.append(EPSILON * np.abs(base[:n]), at.noise)
    clear = np.append(np.full(n, at.clear[-1]), at.clear)

    def rates(part: slice) -> Array:
        line = Samples(
            lambda value: conditions(value[0])[part], base[part], noise[part], clear[part]
        )
        columns = DenseColumns((len(base[part]), 1))
        return np.vstack(measure(line, p[k : k + 1], columns, box, size, _LONGEST_STEP * size)[:2])

    # f gets a step of its own, since at a minimum of zero it responds long before the others do.
    change = Change(*np.hstack([rates(slice(-1)), rates(slice(-1, None))]))
    if not valid:
        raise next(iter(faults.values()))
    return change, [side for side in (1, -1) if side in valid or side not in faults]


def _conditions(problem: Problem, at: Solution, limits: Limits) -> Array:
    """Move the variables that are at a bound with it. Return x, ∇L, c less its limit, and f."""
    x, n, holds = at.point.x, len(at.sizes), limits.active | limits.weak
    lower, upper = arguments.limits(("xl", "xu"), problem.xl, problem.xu, n)
    y, hidden, at_upper = (at.w * (at.limits.active))[n:], at.evaluator.unmeasured, limits.upper[:n]
    if (hidden & (lower < upper)).any():  # Only now can a slope tell which bound holds.
        freed = evaluate(central(problem, x.clip(lower, upper), at.lengths), x.clip(lower, upper))
        at_upper = (
            at_upper if freed is None else np.where(hidden, stacked(freed, y)[:n] < 0.0, at_upper)
        )
    moved = np.where(holds[:n], np.where(at_upper, upper, lower), x)
    if not ((lower <= moved) & (moved <= upper)).all():
        raise ValueError("make_problem: expected bounds that stay clear of x for a p nearby")
    evaluator = central(problem, moved, at.lengths)
    if evaluator.m != len(y):
        raise ValueError(f"make_problem: expected {len(y)} rows for every p, got {evaluator.m}")
    if (point := evaluate(evaluator, evaluator.x0)) is None:
        raise ValueError("make_problem: expected functions that are finite for a p nearby")
    found = stacked(point, y)
    found[:n][hidden] = 0.0
    # A row that does not hold has no say, and must not shorten the step.
    ends = np.where(limits.upper[n:], evaluator.cu, evaluator.cl)
    found[n:-1] = np.where(holds[n:], point.c - ends, 0.0)
    return np.append(point.x, found)


def _reason(solution: Solution) -> str:
    _, upper, weak = solution.limits
    if not weak.any():
        return _SINGULAR
    return _DEGENERATE.format(
        solution.evaluator.statement.limit(int(weak.argmax()), upper[weak][0])
    )


def _warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=3)
