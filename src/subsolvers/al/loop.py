"""The one loop of `al`: weigh the rows, factor, and take an active-set or an interior-point step.

Active-set steps serve while the active set is steady, and need one factorisation near a solution.
Otherwise interior-point steps find that set, and active-set steps then polish their result. The
loop can return before any factorisation and after any estimate, and later resume from there.
"""

from typing import Any, NamedTuple

import numpy as np

from subsolvers.al import active_set, control, damped, duplicates, path, shifts
from subsolvers.al.elastic import (
    LOOSEST_GAP,
    Elastic,
    Limits,
    Quality,
    Vectors,
    clip,
    elastic_form,
    fill_form,
)
from subsolvers.al.sides import sides_in, weigh
from subsolvers.al.state import DAMPED, DONE, GUESS, PATH, POLISH, LoopState
from subsolvers.compiled import direct, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import Model, assign, dot, largest
from subsolvers.linalg.systems import Factor
from subsolvers.subproblem import Watch, is_solved, needs_driver

# The caller asks to go on, to solve with new matrices, to solve with only a lower ρ, to solve with
# only a new offset, or to minimise the augmented Lagrangian.
RESUME, SOLVE, LOWER_RHO, CORRECT, MINIMISE = range(5)

# With at most so many inequalities, active-set steps are tried even without a guess.
_FEW_SIDES = 10
# The active set is steady if at most so many rows changed in the last subproblem.
_STEADY_CHANGES = 3
# After repeated failures, active-set steps are left out for at most so many subproblems.
_LONGEST_WAIT = 8


class Task(NamedTuple):
    """A subproblem, and where to start: at d, with `ratio` times the multipliers η and z.

    `sigma` is the weight of the augmented Lagrangian, which only `MINIMISE` uses.
    """

    model: Model
    gradient: Array
    offset: Array
    limits: Limits
    cap: float
    noise: float
    d: Array
    eta: Array
    z: Array
    ratio: float
    sigma: float


class Workspace(NamedTuple):
    """All the storage for subproblems of one size. `state` is an array of one `LoopState`."""

    state: Any
    vectors: Array
    sides: Array
    side_rows: Any

    @classmethod
    def of(cls, size: int) -> "Workspace":
        vectors, rows = np.empty((20, size)), np.empty(2 * size, np.uint32)
        vectors[_GUESS] = 0.0
        return cls(LoopState.zeros(), vectors, np.empty((16, 2 * size)), rows)


_GUESS = 19


class _Parts(NamedTuple):
    """The arrays of the workspace, by name.

    Attributes:
        d, y: The iterate of the active-set steps.
        best_d, best_y: The estimate that would be returned now.
        factored: The weights with which the factor was made.
        guess: The multipliers, rounded to a guess of the active set.
    """

    vectors: Vectors
    point: path.Point
    d: Array
    y: Array
    best_d: Array
    best_y: Array
    factored: Array
    guess: Array


@direct
def advance(
    factor: Factor,
    task: Task,
    work: Workspace,
    request: int,
    gap: float,
    watch: Watch,
    attempts: int,
    out: Array,
) -> tuple[float, float, float, int, bool, int, bool, bool]:
    """Step until the `watch` or the relative `gap` calls for the driver, or for so many `attempts`.

    Fills `out` with (d, η, z). Returns the primal and dual values and the violation, the steps,
    whether the estimate is final, the factorisations, whether H was shifted, and whether the
    attempts ran out first.
    """
    state: LoopState = work.state[0]
    shift, form = state.shift, work.vectors
    if request != RESUME:
        state.initial = fill_form(task.model, task.gradient, task.offset, task.limits, form)
    qp = elastic_form(task.model, task.cap, task.noise, state.initial, form)
    parts = _name_parts(qp, work)
    weights, steps, factorizations, due = parts.vectors.weights, 0, 0, False
    if request != RESUME:
        _begin(qp, factor, state, parts, task, request, gap)
    weighed = False
    while state.phase != DONE and not due:
        if not weighed:
            _weigh(qp, state, parts)
            shifts.compare(shift, weights, parts.factored)
        weighed = not shift.factored  # A step changes the weights, and a factorisation does not.
        if not shift.factored:
            if factorizations == attempts:
                break
            steps, factorizations = steps + (shift.failures == 0), factorizations + 1
            added = shift.added
            if not shifts.try_to_factor(qp, factor, shift, weights, parts.factored):
                state.phase = DONE
            state.stale |= shift.added != added or state.phase == DAMPED
        elif state.phase == PATH:
            _follow_path(qp, factor, state, parts, gap)
            due = state.phase == PATH and _is_due(qp, state, parts, gap, watch, steps)
        elif state.phase == DAMPED:
            _descend(qp, factor, state, parts)
        else:
            _settle(qp, factor, state, parts, gap)
    assign(out, parts.best_d)
    assign(out[len(qp.gradient) :], parts.best_y)
    final, dual = state.phase == DONE, state.primal - state.gap
    shifted, unfinished = shift.added > 0.0, not (final or due)
    return state.primal, dual, state.violation, steps, final, factorizations, shifted, unfinished


@routine
def _name_parts(qp: Elastic, work: Workspace) -> _Parts:
    """Name the rows of the workspace, after the first four, which hold the elastic form."""
    v, n = work.vectors, len(qp.gradient)
    vectors = Vectors(v[4], v[5], v[6], v[7], v[8, :n], v[9, :n])
    sides, move, trial = sides_in(qp, work.sides, work.side_rows, v[10, :n], v[11, :n])
    point = path.Point(v[12, :n], v[13], sides, move, trial)
    return _Parts(vectors, point, v[14, :n], v[15], v[16, :n], v[17], v[18], v[_GUESS])


@routine
def _begin(
    qp: Elastic,
    factor: Factor,
    state: LoopState,
    parts: _Parts,
    task: Task,
    request: int,
    gap: float,
) -> None:
    """Make the zero step the estimate, and choose the first kind of step."""
    point, y, m = parts.point, parts.best_y, len(task.offset)
    if request == CORRECT and state.on_path and state.sides == len(point.sides.row):
        # On the path, a new offset takes one step with the last factor.
        quality = path.step(qp, factor, parts.vectors, point, parts.d, gap, False, True).quality
        state.phase = DONE
        if quality.primal < np.inf:
            _publish(qp, state, parts, parts.d, point.y, quality, np.inf)
            return
    if request != CORRECT:
        shifts.set_shift(qp, state.shift, 0.0)
    for i in range(len(y)):
        y[i] = task.ratio * (task.eta[i] if i < m else task.z[i - m]) if task.ratio else 0.0
    for j in range(len(point.d)):
        parts.best_d[j], point.d[j] = 0.0, task.d[j] if request == LOWER_RHO else 0.0
    assign(point.y, y)
    state.primal, state.violation, state.gap = qp.initial, qp.initial, np.inf
    state.on_path, state.stale, state.wait = False, False, state.wait - 1
    shifts.begin(state.shift)
    changes = path.guess_active(qp, parts.vectors, point.d, y, state.length, parts.guess)
    steady = state.wait < 0 and (changes <= _STEADY_CHANGES or not state.interior)
    if request == MINIMISE:
        state.phase = DAMPED
        damped.begin(state.damped, task.sigma, parts.d, parts.y, y)
    elif steady and (largest(y) > 0.0 or _inequalities(qp) <= _FEW_SIDES):
        guess = parts.guess if state.interior or not state.expected else y
        _begin_active_set(qp, state, parts, guess)
        state.phase = GUESS
    else:
        _begin_path(qp, state, parts)


@routine
def _weigh(qp: Elastic, state: LoopState, parts: _Parts) -> None:
    """Set the weights of the rows and the bounds for the next step."""
    point, vectors = parts.point, parts.vectors
    if state.phase == PATH:
        weigh(qp, point.sides, point.d, point.y, vectors.weights, state.control.ceiling)
    elif state.phase == DAMPED:
        damped.weigh(qp, state.damped, vectors, parts.d, parts.y, parts.best_y)
    else:
        active_set.weigh_pieces(qp, state.active_set, vectors, parts.d, parts.y)


@routine
def _descend(qp: Elastic, factor: Factor, state: LoopState, parts: _Parts) -> None:
    """Take a damped step. A new factor shows that the last one ended on other pieces."""
    d, moved = parts.d, state.stale
    if damped.take_step(qp, factor, state.damped, parts.vectors, d, parts.best_y, moved):
        state.phase = DONE
    state.stale = False
    assign(parts.best_d, d)


@routine
def _begin_active_set(qp: Elastic, state: LoopState, parts: _Parts, guess: Array) -> None:
    keep = state.shift.factored and not state.on_path
    active_set.begin(qp, state.active_set, parts.vectors, parts.d, parts.y, guess, keep)
    state.shift_before, state.on_path = state.shift.added, False


@routine
def _settle(qp: Elastic, factor: Factor, state: LoopState, parts: _Parts, gap: float) -> None:
    """Take an active-set step. After a failure, follow the path, or keep its last point."""
    d, y, tolerance = parts.d, parts.y, min(gap, LOOSEST_GAP)
    quality, outcome = active_set.full_step(
        qp, factor, state.active_set, parts.vectors, d, y, tolerance, state.stale
    )
    state.stale = False
    if outcome == active_set.SETTLED:
        clip(qp, d)
        _note_length(state, largest(d))
        _expect(qp, state, abs(dot(qp.gradient, d)) + abs(quality.curvature))
        # On the right pieces the residual's effect is of second order, and needs no allowance.
        _publish(qp, state, parts, d, y, quality, quality.gap - quality.allowance)
        state.phase, state.interior, state.next_wait = DONE, False, 0
    elif outcome == active_set.FAILED:
        shifts.set_shift(qp, state.shift, state.shift_before)
        state.wait, state.next_wait = state.next_wait, min(2 * state.next_wait + 1, _LONGEST_WAIT)
        if state.phase == GUESS:
            _begin_path(qp, state, parts)
        else:
            state.phase = DONE


@routine
def _begin_path(qp: Elastic, state: LoopState, parts: _Parts) -> None:
    point, expected = parts.point, state.expected * qp.model.scale
    path.start(qp, parts.vectors, point, state.length, expected, 0.0, largest(point.d) > 0.0)
    control.begin(qp, state.control)
    state.phase, state.on_path, state.interior, state.sides = PATH, True, True, len(point.sides.row)


@routine
def _follow_path(qp: Elastic, factor: Factor, state: LoopState, parts: _Parts, gap: float) -> None:
    """Take an interior-point step. After the last one, begin to polish."""
    point, vectors, d, goes_on = parts.point, parts.vectors, parts.d, False
    progress = path.step(qp, factor, vectors, point, d, state.control.aim * gap, True, state.stale)
    state.stale = False
    _note_length(state, progress.length)
    if progress.quality.primal < np.inf:
        _expect(qp, state, progress.smooth)
        width, uphill, raised_sum, goes_on = control.judge(qp, state.control, progress, gap)
        _publish(qp, state, parts, d, point.y, progress.quality, width)
        if uphill:
            shifts.reverse_curvature(qp, state.shift, d, progress.quality.curvature)
            state.stale = True
        if raised_sum and goes_on:
            mu = raised_sum / (len(point.sides.row) + point.sides.elastic)
            path.start(qp, vectors, point, state.length, 0.0, mu, True)
            state.stale = False
    if not goes_on:
        state.phase = POLISH if state.control.steps and state.wait < 0 else DONE
    if state.phase == POLISH:
        path.guess_active(qp, vectors, parts.best_d, point.y, state.length, parts.guess)
        _begin_active_set(qp, state, parts, parts.guess)


@routine
def _is_due(
    qp: Elastic, state: LoopState, parts: _Parts, gap: float, watch: Watch, steps: int
) -> bool:
    """Tell whether the driver must see this iterate.

    Meeting a tight gap is no reason to return, since active-set steps will still polish the point.
    """
    size = largest(parts.best_y[: len(parts.y) - len(parts.d)])
    target = gap * (qp.initial - state.primal + state.gap) + qp.noise
    if is_solved(watch, target, state.gap, state.violation, size):
        return gap > LOOSEST_GAP
    doubtful = needs_driver(watch, state.primal, state.gap, state.violation, size)
    return doubtful or steps >= watch.iterations


@routine
def _publish(
    qp: Elastic, state: LoopState, parts: _Parts, d: Array, y: Array, quality: Quality, gap: float
) -> None:
    assign(parts.best_d, d)
    assign(parts.best_y, y)
    duplicates.cancel(qp, parts.best_y)
    for i in range(len(y) - len(d)):
        parts.best_y[i] = min(max(parts.best_y[i], -qp.cap), qp.cap)
    state.primal, state.violation, state.gap = quality.primal, quality.violation, gap


@routine
def _note_length(state: LoopState, length: float) -> None:
    if length < np.inf:
        state.length = length


@routine
def _expect(qp: Elastic, state: LoopState, smooth: float) -> None:
    if qp.model.scale > 0.0:
        state.expected = smooth / qp.model.scale


@routine
def _inequalities(qp: Elastic) -> int:
    count = 0
    for i in range(len(qp.lower)):
        count += qp.lower[i] < qp.upper[i] and (qp.lower[i] > -np.inf or qp.upper[i] < np.inf)
    return count
