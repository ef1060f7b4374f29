"""Telling local solutions apart by the functions between them, which no origin or unit alters."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy.sparse

from psqp.analysis.rates import jitter
from psqp.evaluation.evaluator import Evaluator
from psqp.options import Options
from psqp.problem import Problem
from psqp.result import Result
from subsolvers.linalg.matrices import Array, Jacobian

# The shares of the way from the worse solution at which a ridge is looked for. A shallow minimum
# has its ridge close by, and irrational shares fit no periodic function.
_SHARES = 0.381966, 0.0557281, 0.00813062, 0.145898, 0.618034, 0.854102
_NEIGHBOURS = 5  # the nearest known solutions that a result is compared with
# The chord between two nearby points of a curved row leaves it by this share of its terms' change.
_SAG = 1e-2
_ROUNDINGS = 100.0  # the units in the last place by which a function may err
# Noise is measured over this share of the way, and bounded by the second number times its size.
_NOISE_STRETCH, _NOISE_BOUND = 1e-2, 10.0
# Values of f are equal within the first share of both |f| and its usual fall. Near zero, terms
# that cancel leave the second share of that fall, and the solver leaves the third.
_SAME_VALUE, _CANCELLED, _LEFT_OVER = 1e-6, 1e-13, 1e-10


def distinct(problem: Problem, results: list[Result]) -> list[Result]:
    """Sort the successes, keep the best of each solution, and set `count` and `value_count`."""
    if not results:
        return []
    sign = -1.0 if problem.maximize else 1.0
    results = sorted(results, key=lambda each: sign * _value(each))
    evaluator = Evaluator(replace(problem, x0=results[0].x), Options(hessian="lbfgs"))
    # Far starts have huge falls, and a start at a solution has none.
    falls = np.nan_to_num([abs(each.history[0].fun - _value(each)) for each in results])
    fall = float(np.quantile(falls, 0.25, method="lower"))
    spreads = np.ptp([each.x for each in results], axis=0) + 1e-300
    solutions: list[Result] = []
    for result in results:
        distances = [np.linalg.norm((known.x - result.x) / spreads) for known in solutions]
        for k in np.argsort(distances, kind="stable")[:_NEIGHBOURS]:
            if _are_one(evaluator, result, solutions[k], fall):
                solutions[k].count += 1
                break
        else:
            result.count = 1
            solutions.append(result)
    levels: list[list[Result]] = []
    for solution in solutions:
        if not (levels and _are_level(evaluator, levels[-1][0], solution, fall)):
            levels.append([])
        levels[-1].append(solution)
    for level in levels:
        for solution in level:
            solution.value_count = sum(each.count for each in level)
    return solutions


def _are_one(evaluator: Evaluator, worse: Result, better: Result, fall: float) -> bool:
    """Tell whether the straight way between them is feasible, and has no ridge."""
    way, ends = better.x - worse.x, np.array([worse.constr, better.constr])
    top = evaluator.sign * _value(worse) + _rounding(evaluator, worse) + _CANCELLED * fall
    noise = cache(partial(_jitter, evaluator, worse.x, way))
    allowed = _violations(evaluator, ends).max(axis=0)
    if worse.get("slopes"):
        J = abs(scipy.sparse.csr_array(worse.slopes.jacobian, shape=(evaluator.m, evaluator.n)))
        terms, change = J @ np.abs(worse.x) + np.abs(worse.constr), J @ np.abs(way)
    else:  # An operator shows its terms only in sums.
        operator = evaluator.derivatives(worse.x, *evaluator.values(worse.x))[1]
        terms, change = _terms(operator, worse.x) + np.abs(worse.constr), _terms(operator, way)
    allowed += _SAG * change + _ROUNDINGS * evaluator.precision * terms
    top += _ROUNDINGS * evaluator.precision * np.abs(worse.multipliers) @ terms
    for share in _SHARES:
        f, c = _values(evaluator, worse.x + share * way)
        # The multipliers price the way back from the chord to the curved rows.
        f += worse.multipliers @ (c - ends[0] - share * (ends[1] - ends[0]))
        if not ((_violations(evaluator, c) <= allowed).all() and (f <= top or f <= top + noise())):
            return False
    return True


def _are_level(evaluator: Evaluator, first: Result, second: Result, fall: float) -> bool:
    allowed = _SAME_VALUE * min(abs(_value(first)), fall) + _LEFT_OVER * fall
    for each in first, second:
        w = np.append(each.bound_multipliers, each.multipliers)
        slack = np.abs(np.append(each.x, each.constr) - evaluator.limits).min(axis=0)
        allowed += _rounding(evaluator, each) + 2 * np.abs(w) @ np.where(slack < np.inf, slack, 0.0)
    return bool(abs(_value(first) - _value(second)) <= allowed)


def _values(evaluator: Evaluator, x: Array) -> tuple[float, Array]:
    """A model that fails between two solutions separates them."""
    with suppress(Exception), np.errstate(all="ignore"):
        return evaluator.values(x.clip(evaluator.xl, evaluator.xu))
    return np.nan, np.full(evaluator.m, np.nan)


def _jitter(evaluator: Evaluator, x: Array, way: Array) -> float:
    """Return a bound on the noise of f, from a stretch of the way that is too short for a ridge."""
    noise = jitter(lambda at: np.array([_values(evaluator, at)[0]]), x, _NOISE_STRETCH * way)
    return _NOISE_BOUND * float(noise[0])


def _rounding(evaluator: Evaluator, at: Result) -> float:
    terms = abs(_value(at)) + np.abs(at.get("grad", at.jac)) @ np.abs(at.x)
    return float(_ROUNDINGS * evaluator.precision * terms)


def _value(result: Result) -> float:
    """Return f. A fit has it as `cost`, with the gradient as `grad`."""
    return float(result.get("cost", result.fun))


def _violations(evaluator: Evaluator, c: Array) -> Array:
    return np.asarray(np.abs(c - c.clip(evaluator.cl, evaluator.cu)))


def _terms(jacobian: Jacobian, vector: Array) -> Array:
    signs = np.random.default_rng(0).standard_normal((4, len(vector)))
    return np.asarray(np.abs([jacobian.matvec(each * vector) for each in signs]).max(axis=0))
