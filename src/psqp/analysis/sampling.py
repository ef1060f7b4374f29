"""A problem's first derivatives at steps that stay put, with the noise that they carry.

Second derivatives difference these, and would take any change of their steps for a signal.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from psqp.analysis.kkt import as_sparse
from psqp.analysis.rates import EPSILON, FIRST_STEP, SURE, Samples, jitter
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point, evaluate
from psqp.options import Options
from psqp.problem import Problem
from subsolvers.linalg.matrices import Array

_OPTIONS = Options(hessian="lbfgs")
# A response is clear at this many times its noise: of a value, and of a differenced derivative.
_CLEAR_VALUE, _CLEAR_DIFFERENCE = 1e12, 1e8
_NOISE_MOVE = 1e-11  # the share of the sizes over which the noise of given derivatives is measured
_NOISY = 1e3  # Noise of this many times the rounding calls for longer differences.


def central(problem: Problem, x: Array, lengths: Array) -> Evaluator:
    """Return an evaluator that starts at x, and whose central differences fit these lengths."""
    evaluator = Evaluator(replace(problem, x0=x), _OPTIONS)
    evaluator.adopt_sizes(lengths)
    evaluator.lengths.record(x, lengths)
    # Any noise lowers the response that counts as clear, so that no step is lengthened.
    evaluator.adopt_noise(np.full(1 + evaluator.m, np.finfo(float).tiny))
    return evaluator


def sampler(problem: Problem, first: Evaluator, lengths: Array) -> Callable[[Array], Point | None]:
    """Return the function that evaluates a point. Differences start afresh at each, since an
    evaluator carries what it has learnt at one point over to the next."""
    return lambda x: evaluate(central(problem, x, lengths) if first.uses_differences else first, x)


def fitted_lengths(problem: Problem, x: Array, sizes: Array) -> Array:
    """Return the lengths with which `central` takes the steps that suit the functions at x."""

    def verified(noise: Array | None) -> tuple[Evaluator, Point | None]:
        evaluator = Evaluator(replace(problem, x0=x), _OPTIONS)
        evaluator.adopt_sizes(sizes)
        evaluator.lengths.record(x, np.where(sizes < np.abs(x), sizes, np.inf))
        if noise is not None:
            evaluator.adopt_noise(noise)
        evaluator.refine_differences()
        evaluate(evaluator, evaluator.x0)  # This lengthens the steps, and the test shortens them.
        evaluator.verify_differences()
        return evaluator, evaluate(evaluator, evaluator.x0)

    first, point = verified(None)
    if point is None or not (steps := first.difference_steps).any():
        return sizes
    noise = jitter(lambda at: np.append(*first.values(at)), point.x, _noise_move(first, sizes))
    if (noisy := noise > _NOISY * first.precision * _terms(point, np.abs(point.x))).any():
        steps = verified(SURE * noise * noisy)[0].difference_steps
    lengths = np.where(steps > 0.0, steps / first.precision ** (1 / 3), sizes)
    # Near a bound, differences take less than their usual share of a length.
    evaluate(trial := central(problem, point.x, lengths), point.x)
    taken = trial.difference_steps
    return np.asarray(lengths * np.maximum(steps / np.where(taken > 0.0, taken, np.inf), 1.0))


def stacked(point: Point, y: Array) -> Array:
    """Return the Lagrangian's gradient, c and f as one vector."""
    return np.concatenate([point.gradient + point.jacobian.rmatvec(y), point.c, [point.f]])


def samples_at(
    point_at: Callable[[Array], Point | None],
    evaluator: Evaluator,
    point: Point,
    y: Array,
    reach: Array,
    sizes: Array,
) -> Samples:
    """Return `stacked` as a function of x, whose entries have the magnitudes `reach`."""

    def values(at: Array) -> Array:
        found = None
        with (
            suppress(OverflowError),
            np.errstate(all="ignore"),
        ):  # A first step may be far too long.
            found = point_at(at)
        return np.full(len(at) + len(y) + 1, np.nan) if found is None else stacked(found, y)

    J, terms, steps = (
        abs(as_sparse(point.jacobian)),
        _terms(point, reach),
        evaluator.difference_steps,
    )
    # A row adds its rounding only to the differences by its own variables.
    weighted = np.append(1.0, np.abs(y)) * evaluator.differenced * terms
    slopes = (weighted[0] + weighted[1:] @ (J != 0.0)) / np.where(steps > 0.0, steps, np.inf)
    slopes += np.abs(point.gradient) + np.abs(y) @ J
    noise = evaluator.precision * np.append(slopes, np.roll(terms, -1))
    noise += jitter(values, point.x, _noise_move(evaluator, sizes))
    of_slopes = _CLEAR_DIFFERENCE if evaluator.uses_differences else _CLEAR_VALUE
    clear = np.repeat([of_slopes, _CLEAR_VALUE], [evaluator.n, evaluator.m + 1])
    # Fewer digits leave less room between the noise and the curvature.
    digits = np.log(evaluator.precision or EPSILON) / np.log(EPSILON)
    return Samples(values, stacked(point, y), noise, clear**digits)


def _terms(point: Point, x: Array) -> Array:
    """Return the size of the terms of f and of each row, for variables of the magnitudes x."""
    rows = np.abs(point.c) + abs(as_sparse(point.jacobian)) @ x
    return np.append(abs(point.f) + np.abs(point.gradient) @ x, rows)


def _noise_move(evaluator: Evaluator, sizes: Array) -> Array:
    """Return a move from the start that changes the rounding, and shows no fourth derivative."""
    x, move = evaluator.x0, _NOISE_MOVE * np.maximum(sizes, np.abs(evaluator.x0))
    # The steps have been tested only on the functions that are differenced.
    if evaluator.differenced[0 if evaluator.has_objective else 1 :].all():
        move = np.maximum(move, np.minimum(evaluator.difference_steps, FIRST_STEP * sizes))
    move = np.minimum(move, FIRST_STEP * np.minimum(x - evaluator.xl, evaluator.xu - x))
    return np.asarray(move * np.random.default_rng(0).uniform(0.5, 1.0, len(x)))
