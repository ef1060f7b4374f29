"""Solving from many starts, and telling the local solutions apart."""

import numbers
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning
from scipy.stats import qmc

from psqp.analysis.covariance import FitResult
from psqp.analysis.distinct import distinct
from psqp.analysis.fitting import Fitting
from psqp.evaluation import arguments
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import evaluate
from psqp.evaluation.simple_rows import WithSimpleRows
from psqp.evaluation.workers import Workers
from psqp.options import Options, check_workers
from psqp.problem import Problem
from psqp.result import Result
from psqp.sqp.loop import solve
from psqp.sqp.scaling.units import Units
from subsolvers.linalg.matrices import Array

# How far the starts lie from x0, in turn, in the scales of the variables that lack a bound.
_RADII = 1.0, 3.0, 0.3, 10.0
# Bounds so many scales apart may be mere safeguards, so every other round of starts ignores them.
_WIDE = 100.0
# Bounds so many scales apart stand for none, since a start out there has lost all digits of x0.
_ENDLESS = 1e15
# A variable's scale is at most so many times the length over which the functions are parabolas.
_LENGTHS = 5.0
_QUIET_SECONDS = 5.0


def multistart(
    problem: Problem | Result,
    starts: int | ArrayLike = 30,
    seed: Any = 0,
    workers: int | Callable[..., Any] | None = None,
    *,
    options: Options | Mapping[str, Any] | None = None,
    progress: bool = True,
) -> list[Result]:
    """Return the distinct local solutions, best first.

    Each has the `count` of the starts that ended there, and the `value_count` of those that ended
    at its objective value, there or elsewhere.

    Args:
        problem: A `Problem`, or a result of `least_squares`, whose fit is then repeated.
        options: As for `solve`. Those of a fit stay, unless they are named here.
        starts: Their number, which counts x0; or the points themselves, one in each row.
        seed: Of the scrambled Sobol points. They fill the bounds, and the variables' scales around
            x0 where there are none.
        workers: A number of processes, −1 for all cores, or the `map` of a pool or a Dask client.
        progress: Whether a run of over five seconds reports on standard error.
    """
    check_workers(workers)
    if isinstance(problem, Problem):
        attempt = partial(_attempt, partial(solve, options=Options.of(options)), problem)
    else:
        fitting = _fitting_of(problem, options)
        attempt, problem = partial(_attempt, Fitting.run, fitting), fitting.problem()
    points = _points(problem, starts, seed)
    pool, report = Workers(workers), _Progress(len(points))
    try:
        outcomes = pool.map(attempt, list(points), report if progress else None)
    finally:
        pool.close()
    errors = [each for each in outcomes if isinstance(each, Exception)]
    if len(errors) == len(outcomes):
        raise errors[0]
    results = [each for each in outcomes if isinstance(each, Result)]
    solutions = distinct(problem, [each for each in results if each.success])
    if errors:
        _warn(f"{len(errors)} of {len(points)} starts raised an error, the first {errors[0]!r}")
    if not solutions:
        ends = Counter(each.status.name for each in results).most_common()
        _warn("No start led to a solution: " + ", ".join(f"{k} ended {name}" for name, k in ends))
    return solutions


def _fitting_of(fit: Any, options: Options | Mapping[str, Any] | None) -> Fitting:
    if not isinstance(fit, FitResult):
        raise TypeError(
            "problem: expected a psqp.Problem or a result of psqp.least_squares, "
            f"got {type(fit).__name__}"
        )
    if (fitting := getattr(fit, "fitting", None)) is None:
        raise ValueError("problem: a fit that was pickled or copied has lost its functions")
    if isinstance(options, Mapping):
        options = vars(fitting.options) | dict(options)
    return replace(fitting, options=Options.of(options or fitting.options))


def _attempt(
    run: Callable[[Any], Result], task: Problem | Fitting, x0: Array
) -> Result | Exception:
    try:
        with np.errstate(all="ignore"):  # Far starts overflow, and the solver copes with that.
            return run(replace(task, x0=x0))
    except Exception as error:
        return error


def _points(problem: Problem, starts: Any, seed: Any) -> Array:
    x0 = arguments.point("x0", problem.x0)
    if not isinstance(starts, numbers.Integral):
        points = arguments.real_array("starts", starts)
        points = points[:, None] if points.ndim == len(x0) == 1 else points
        if points.shape[1:] != x0.shape or not points.size or not np.isfinite(points).all():
            raise ValueError(
                f"starts: expected a whole number, or finite points of shape (k, {len(x0)}), "
                f"got shape {points.shape}"
            )
        return points
    if (count := int(starts)) < 1:
        raise ValueError(f"starts: expected at least 1, got {starts}")
    problem = problem.as_bounds()[0] if isinstance(problem, WithSimpleRows) else problem
    xl, xu = arguments.limits(("xl", "xu"), problem.xl, problem.xu, len(x0))
    x0, turns = x0.clip(xl, xu), np.arange(count - 1)[:, None]
    scales = _scales(problem, x0)
    reach = np.array(_RADII)[turns % len(_RADII)] * scales
    whole = xu - xl <= np.where(turns // len(_RADII) % 2, _WIDE, _ENDLESS) * scales
    low = np.where(whole, xl, np.maximum(xl, x0 - reach))
    high = np.where(whole, xu, np.minimum(xu, x0 + reach))
    return np.vstack([x0, low + _shares(count - 1, len(x0), seed) * (high - low)])


def _scales(problem: Problem, x0: Array) -> Array:
    """Return the variables' magnitudes or units, unless the functions vary on a shorter scale."""
    with suppress(Exception):  # A fault at x0 is that start's, or else every start will show it.
        evaluator = Evaluator(problem, Options(hessian="lbfgs"))
        if (point := evaluate(evaluator, x0)) is not None:
            sizes = np.maximum(np.abs(x0), Units.at(evaluator, point).sizes)
            evaluator.adopt_sizes(sizes)
            evaluator.verify_differences()
            evaluate(evaluator, x0)
            evaluator.measure_lengths(x0, sizes)
            # On a bound a function may be singular, which says nothing of its scale.
            room = np.minimum(x0 - evaluator.xl, evaluator.xu - x0)
            lengths = _LENGTHS * evaluator.lengths.capped(sizes, x0)
            return np.minimum(sizes, np.where(room > 0.0, lengths, np.inf))
    return np.maximum(np.abs(x0), 1.0)


def _shares(count: int, n: int, seed: Any) -> Array:
    """Return points of the unit cube. Variables beyond Sobol's tables get random ones."""
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed: expected a whole number from 0, or None, got {seed!r}") from None
    sobol = qmc.Sobol(min(n, qmc.Sobol.MAXDIM), rng=random).random_base2(count.bit_length())[:count]
    return np.hstack([sobol, random.random((count, n - sobol.shape[1]))])


class _Progress:
    """Prints a line at most once in five seconds, and a last one if it has printed any."""

    def __init__(self, total: int) -> None:
        self._total, self._done, self._solved, self._spoken = total, 0, 0, False
        self._started = self._last = time.monotonic()

    def __call__(self, outcome: Result | Exception) -> None:
        self._done, now = self._done + 1, time.monotonic()
        self._solved += isinstance(outcome, Result) and bool(outcome.success)
        if now - self._last >= _QUIET_SECONDS or (self._spoken and self._done == self._total):
            self._last, self._spoken = now, True
            counts = f"{self._done} of {self._total} starts done, {self._solved} solved"
            print(f"multistart: {counts}, {now - self._started:.0f} s", file=sys.stderr, flush=True)


def _warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=3)
