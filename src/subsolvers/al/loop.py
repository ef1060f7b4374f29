"""The one loop of `al`: weigh the rows, factor, and take an active-set or an interior-point step.

Active-set steps serve while the active set is steady, and need one factorisation near a solution.
Otherwise the central path finds that set, and they polish its end. The loop can stop before any
factorisation and after any estimate, and goes on from there.
"""

from typing import Any, NamedTuple

import numpy as np

from subsolvers.al import active_set, course, damped, duplicates, path, shifts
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
from subsolvers.al.notes import DAMPED, DONE, GUESS, PATH, POLISH, Notes
from subsolvers.al.sides import sides_in, weigh
from subsolvers.compiled import direct, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import Model, assign, dot, largest
from subsolvers.linalg.systems import Factor
from subsolvers.subproblem import Watch, is_solved, needs_driver

# What the caller asks for: to go on; new matrices; only a lower ρ; only a new offset; or the
# minimiser of the augmented Lagrangian.
RESUME, SOLVE, LOWER_RHO, CORRECT, MINIMISE = range(5)

_FEW_SIDES = 10  # So few inequalities are quickly tried out, even without a guess.
_STEADY_CHANGES = 3  # The active set is steady if at most so many rows changed in one subproblem.
_LONGEST_WAIT = 8  # subproblems without active-set steps, after they failed several times in a row


class Task(NamedTuple):
    """A subproblem, and where to start: at d, with `ratio` times the multipliers η and z."""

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
    sigma: float  # the weight of the augmented Lagrangian, which only `MINIMISE` uses


class Workspace(NamedTuple):
    """All the storage for subproblems of one size."""

    notes: Any  # an array of one `Notes`
    vectors: Array
    sides: Array
    side_rows: Any

    @classmethod
    def of(cls, size: int) -> "Workspace":
        vectors, rows = np.empty((20, size)), np.empty(2 * size, np.uint32)
        vectors[_GUESS] = 0.0
        return cls(Notes.zeros(), vectors, np.empty((14, 2 * size)), rows)


_GUESS = 19


class _Parts(NamedTuple):
    """The workspace, by name."""

    vectors: Vectors
    point: path.Point
    d: Array  # of the active-set steps
    y: Array
    best_d: Array  # the estimate
    best_y: Array
    factored: Array  # the weights of the factor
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
    notes: Notes = work.notes[0]
    shift, form = notes.shift, work.vectors
    if request != RESUME:
        notes.initial = fill_form(task.model, task.gradient, task.offset, task.limits, form)
    qp = elastic_form(task.model, task.cap, task.noise, notes.initial, form)
    parts = _name_parts(qp, work)
    weights, steps, factorizations, due = parts.vectors.weights, 0, 0, False
    if request != RESUME:
        _begin(qp, factor, notes, parts, task, request, gap)
    while notes.phase != DONE and not due:
        _weigh(qp, notes, parts)
        if not shifts.is_factored(shift, weights, parts.factored):
            if factorizations == attempts:
                break
            steps, factorizations = steps + (shift.failures == 0), factorizations + 1
            added = shift.added
            if not shifts.try_to_factor(qp, factor, shift, weights, parts.factored):
                notes.phase = DONE
            notes.stale |= shift.added != added or notes.phase == DAMPED
        elif notes.phase == PATH:
            _follow_path(qp, factor, notes, parts, gap)
            due = notes.phase == PATH and _is_due(qp, notes, parts, gap, watch, steps)
        elif notes.phase == DAMPED:
            _descend(qp, factor, notes, parts)
        else:
            _settle(qp, factor, notes, parts, gap)
    assign(out, parts.best_d)
    assign(out[len(qp.gradient) :], parts.best_y)
    final, dual = notes.phase == DONE, notes.primal - notes.gap
    shifted, unfinished = shift.added > 0.0, not (final or due)
    return notes.primal, dual, notes.violation, steps, final, factorizations, shifted, unfinished


@routine
def _name_parts(qp: Elastic, work: Workspace) -> _Parts:
    """The first four rows of the vectors hold the elastic form."""
    v, n = work.vectors, len(qp.gradient)
    vectors = Vectors(v[4], v[5], v[6], v[7], v[8, :n], v[9, :n])
    sides, move, trial = sides_in(qp, work.sides, work.side_rows, v[10, :n], v[11, :n])
    point = path.Point(v[12, :n], v[13], sides, move, trial)
    return _Parts(vectors, point, v[14, :n], v[15], v[16, :n], v[17], v[18], v[_GUESS])


@routine
def _begin(
    qp: Elastic, factor: Factor, notes: Notes, parts: _Parts, task: Task, request: int, gap: float
) -> None:
    """Publish the zero step, and choose the first kind of step."""
    point, y, m = parts.point, parts.best_y, len(task.offset)
    if request == CORRECT and notes.on_path and notes.sides == len(point.sides.row):
        # On the path, a new offset takes one step with the last factor.
        quality = path.step(qp, factor, parts.vectors, point, parts.d, gap, False, True).quality
        notes.phase = DONE
        if quality.primal < np.inf:
            _publish(qp, notes, parts, parts.d, point.y, quality, np.inf)
            return
    if request != CORRECT:
        shifts.set_shift(qp, notes.shift, 0.0)
    for i in range(len(y)):
        y[i] = task.ratio * (task.eta[i] if i < m else task.z[i - m]) if task.ratio else 0.0
    for j in range(len(point.d)):
        parts.best_d[j], point.d[j] = 0.0, task.d[j] if request == LOWER_RHO else 0.0
    assign(point.y, y)
    notes.primal, notes.violation, notes.gap = qp.initial, qp.initial, np.inf
    notes.on_path, notes.stale, notes.wait = False, False, notes.wait - 1
    shifts.begin(notes.shift)
    changes = path.guess_active(qp, parts.vectors, point.d, y, notes.length, parts.guess)
    steady = notes.wait < 0 and (changes <= _STEADY_CHANGES or not notes.interior)
    if request == MINIMISE:
        notes.phase = DAMPED
        damped.begin(notes.damped, task.sigma, parts.d, parts.y, y)
    elif steady and (largest(y) > 0.0 or _inequalities(qp) <= _FEW_SIDES):
        guess = parts.guess if notes.interior or not notes.expected else y
        _begin_active_set(qp, notes, parts, guess)
        notes.phase = GUESS
    else:
        _begin_path(qp, notes, parts)


@routine
def _weigh(qp: Elastic, notes: Notes, parts: _Parts) -> None:
    """Set the weights of the rows and the bounds for the next step."""
    point, vectors = parts.point, parts.vectors
    if notes.phase == PATH:
        weigh(qp, point.sides, point.d, point.y, vectors.weights, notes.course.stiffest)
    elif notes.phase == DAMPED:
        damped.weigh(qp, notes.damped, vectors, parts.d, parts.y, parts.best_y)
    else:
        active_set.weigh_pieces(qp, notes.active_set, vectors, parts.d, parts.y)


@routine
def _descend(qp: Elastic, factor: Factor, notes: Notes, parts: _Parts) -> None:
    """Take a damped step. A new factor shows that the last one ended on other pieces."""
    d, moved = parts.d, notes.stale
    if damped.take_step(qp, factor, notes.damped, parts.vectors, d, parts.best_y, moved):
        notes.phase = DONE
    notes.stale = False
    assign(parts.best_d, d)


@routine
def _begin_active_set(qp: Elastic, notes: Notes, parts: _Parts, guess: Array) -> None:
    keep = notes.shift.factored and not notes.on_path
    active_set.begin(qp, notes.active_set, parts.vectors, parts.d, parts.y, guess, keep)
    notes.shift_before, notes.on_path = notes.shift.added, False


@routine
def _settle(qp: Elastic, factor: Factor, notes: Notes, parts: _Parts, gap: float) -> None:
    """Take an active-set step. After a failure, follow the path, or keep its last point."""
    d, y, tolerance = parts.d, parts.y, min(gap, LOOSEST_GAP)
    quality, outcome = active_set.full_step(
        qp, factor, notes.active_set, parts.vectors, d, y, tolerance, notes.stale
    )
    notes.stale = False
    if outcome == active_set.SETTLED:
        clip(qp, d)
        _note_length(notes, largest(d))
        _expect(qp, notes, abs(dot(qp.gradient, d)) + abs(quality.curvature))
        # On the right pieces the residual's effect is of second order, and needs no allowance.
        _publish(qp, notes, parts, d, y, quality, quality.gap - quality.allowance)
        notes.phase, notes.interior, notes.next_wait = DONE, False, 0
    elif outcome == active_set.FAILED:
        shifts.set_shift(qp, notes.shift, notes.shift_before)
        notes.wait, notes.next_wait = notes.next_wait, min(2 * notes.next_wait + 1, _LONGEST_WAIT)
        if notes.phase == GUESS:
            _begin_path(qp, notes, parts)
        else:
            notes.phase = DONE


@routine
def _begin_path(qp: Elastic, notes: Notes, parts: _Parts) -> None:
    point, expected = parts.point, notes.expected * qp.model.scale
    path.start(qp, parts.vectors, point, notes.length, expected, 0.0, largest(point.d) > 0.0)
    course.begin(qp, notes.course)
    notes.phase, notes.on_path, notes.interior, notes.sides = PATH, True, True, len(point.sides.row)


@routine
def _follow_path(qp: Elastic, factor: Factor, notes: Notes, parts: _Parts, gap: float) -> None:
    """Take an interior-point step. After the last one, begin to polish."""
    point, vectors, d, goes_on = parts.point, parts.vectors, parts.d, False
    progress = path.step(qp, factor, vectors, point, d, notes.course.aim * gap, True, notes.stale)
    notes.stale = False
    _note_length(notes, progress.length)
    if progress.quality.primal < np.inf:
        _expect(qp, notes, progress.smooth)
        width, uphill, lift, goes_on = course.judge(qp, notes.course, progress, gap)
        _publish(qp, notes, parts, d, point.y, progress.quality, width)
        if uphill:
            shifts.reverse_curvature(qp, notes.shift, d, progress.quality.curvature)
            notes.stale = True
        if lift and goes_on:
            mu = lift / (len(point.sides.row) + point.sides.elastic)
            path.start(qp, vectors, point, notes.length, 0.0, mu, True)
            notes.stale = False
    if not goes_on:
        notes.phase = POLISH if notes.course.steps and notes.wait < 0 else DONE
    if notes.phase == POLISH:
        path.guess_active(qp, vectors, parts.best_d, point.y, notes.length, parts.guess)
        _begin_active_set(qp, notes, parts, parts.guess)


@routine
def _is_due(qp: Elastic, notes: Notes, parts: _Parts, gap: float, watch: Watch, steps: int) -> bool:
    """Apply the driver's tests. Near a solution, closing the gap is not yet the end."""
    size = largest(parts.best_y[: len(parts.y) - len(parts.d)])
    target = gap * (qp.initial - notes.primal + notes.gap) + qp.noise
    if is_solved(watch, target, notes.gap, notes.violation, size):
        return gap > LOOSEST_GAP
    doubtful = needs_driver(watch, notes.primal, notes.gap, notes.violation, size)
    return doubtful or steps >= watch.iterations


@routine
def _publish(
    qp: Elastic, notes: Notes, parts: _Parts, d: Array, y: Array, quality: Quality, gap: float
) -> None:
    assign(parts.best_d, d)
    assign(parts.best_y, y)
    duplicates.cancel(qp, parts.best_y)
    for i in range(len(y) - len(d)):
        parts.best_y[i] = min(max(parts.best_y[i], -qp.cap), qp.cap)
    notes.primal, notes.violation, notes.gap = quality.primal, quality.violation, gap


@routine
def _note_length(notes: Notes, length: float) -> None:
    if length < np.inf:
        notes.length = length


@routine
def _expect(qp: Elastic, notes: Notes, smooth: float) -> None:
    if qp.model.scale > 0.0:
        notes.expected = smooth / qp.model.scale


@routine
def _inequalities(qp: Elastic) -> int:
    count = 0
    for i in range(len(qp.lower)):
        count += qp.lower[i] < qp.upper[i] and (qp.lower[i] > -np.inf or qp.upper[i] < np.inf)
    return count
