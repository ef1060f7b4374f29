"""Large subproblems, solved a factorisation at a time, so that the caller sees every iterate."""

import math
from collections.abc import Generator, Iterator

import numpy as np

from subsolvers.al import duplicates, elastic, newton, path, shifts, sides
from subsolvers.al.course import FIRST_STIFFEST, Course
from subsolvers.al.elastic import FAILURE, Data, Memory, Quality
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.systems import WeightedSystem
from subsolvers.subproblem import Estimate

# The routines of the compiled loops, for these loops to call one by one.
_count_sides, _finish = kernel(sides.count_sides), kernel(elastic.finish)
_is_factored, _accept_shift = kernel(elastic.is_factored), kernel(elastic.accept_shift)
_choose_pieces, _weigh_pieces = kernel(newton.choose_pieces), kernel(newton.weigh_pieces)
_full_step = kernel(newton.full_step)

_CORRECTORS = 2
# Active-set steps are tried if the last subproblems differ in so few rows, and go on while they
# cut the misplaced ones by this factor or leave as few.
_FEW_CHANGES, _CONTRACTION, _PATIENCE = 3, 0.5, 1
_HOPELESS_ROWS, _HOPELESS_SHARE = 10, 0.05  # a first step may misplace so many, plus this share
# σ over the unit. Long chains of rows need a large one, yet its rounding error damps the step along
# flat directions. So it falls while the residual, not the gap, is the larger error.
_FIRST_AUGMENTATION, _LEAST_AUGMENTATION, _SOFTENING = 1e10, 1e6, 10.0
_LONGEST_PAUSE = 8  # subproblems without such steps, after they failed several times in a row

# Each of these yields what the caller may look at, and None before each factorisation.
Estimates = Iterator[Estimate | None]


class Stepwise:
    """Takes active-set steps while the active set is steady, and follows the central path if not.

    Attributes:
        gap: The relative duality gap that the caller asks for.
        steps, factorizations: Running counts. A step's matrix may take several shifts.
    """

    gap: float
    _qp: elastic.Elastic

    def __init__(self, system: WeightedSystem, memory: Memory, n: int) -> None:
        self._system, self._memory, self._notes = system, memory, memory.notes
        self._weights = elastic.vectors_in(memory.scratch, n).weights
        self._origin, self._guess = np.zeros(n), np.zeros(len(memory.weights))
        self._point: path.Point | None = None
        self._on_path = False  # whether the factor and `_point` are those of the last estimate
        self._interior = False  # whether the last estimate's multipliers are interior ones
        self._wait = self._pause = 0
        self._shifts, self._stiffest = shifts.Shifts(), FIRST_STIFFEST
        self._augmentation = _FIRST_AUGMENTATION
        self.steps = self.factorizations = 0
        self._expected = 0.0  # the last smooth decrease, over ρ

    def solve(self, data: Data, d: Array | None, y: Array) -> Estimates:
        """Improve on the multipliers y, and on d if that is given, up to a final estimate."""
        self._qp = elastic.elastic_form(*data)
        self._shifts.begin()
        self._on_path, self._wait = False, self._wait - 1
        start = self._origin if d is None else d
        changes = path.guess_active(self._qp, self._memory, start, y, self._guess)
        steady = not self._interior or changes <= _FEW_CHANGES
        if steady and self._wait < 0 and (y.any() or self._only_equalities()):
            guess = self._guess if self._interior or not self._expected else y
            if estimate := (yield from self._settle(guess)):
                yield estimate
                return
        yield from self._follow_path(start, y)

    def correct(self, data: Data, y: Array) -> Estimates:
        """Solve again for a new offset. On the path, that is one step with the last factor."""
        self._qp = elastic.elastic_form(*data)
        point, length = self._point, self._notes["length"]
        if self._on_path and point and _count_sides(self._qp)[0] == len(point.sides.row):
            d, progress = self._step(point, True, False, self.gap)
            self._notes["length"] = length
            if progress.quality.primal < math.inf:
                yield self._estimate(d, point.y, progress.quality, math.inf, True)
                return
        yield from self.solve(data, None, y)

    def _only_equalities(self) -> bool:
        lower, upper = self._qp.lower, self._qp.upper
        return not ((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))).any()

    def _factor(self) -> Generator[None, None, float]:
        """Factor for the weights; return the shift that H took for it, or infinity."""
        qp, memory, notes = self._qp, self._memory, self._notes
        if _is_factored(memory, self._weights):
            return 0.0
        notes["factored"] = False
        indefinite, added = elastic.may_be_indefinite(qp.model), float(notes["added_shift"])
        extras = self._shifts.to_try(added) if indefinite else shifts.against_rounding()
        for attempt, extra in enumerate(extras):
            yield None
            self.steps += attempt == 0
            self.factorizations += 1
            shifts.shift_weights(qp, self._weights, extra, memory.weights)
            if self._system.factor_all(memory.weights):
                _accept_shift(qp, memory, self._weights, extra, True)
                return extra
        return math.inf

    def _settle(self, guess: Array) -> Generator[None, None, Estimate | None]:
        """Take full Newton steps from the pieces of `guess`. A failure leaves H as it was."""
        qp, memory, factor = self._qp, self._memory, self._system.storage
        d, y, gap = self._origin.copy(), guess.copy(), min(self.gap, newton.LOOSEST_GAP)
        first_shift, diagonal = self._notes["added_shift"], qp.model.diagonal.copy()
        _choose_pieces(qp, memory, d, y)
        if not self._notes["factored"]:
            self._notes["augmentation"] = self._augmentation
        quality, changes, setbacks, self._on_path = FAILURE, 1, 0, False
        fewest = (_HOPELESS_ROWS + _HOPELESS_SHARE * len(y)) / _CONTRACTION
        for _ in range(newton.MAX_STEPS):
            _weigh_pieces(qp, memory, d, y)
            shift = yield from self._factor()
            if shift == math.inf:
                quality = FAILURE
                break
            previous = FAILURE if changes else quality
            quality, changes = _full_step(qp, factor, memory, d, y, gap, changes + shift > 0)
            if changes:
                if changes > _CONTRACTION * fewest:
                    setbacks += 1 if changes <= _FEW_CHANGES else _PATIENCE + 1
                fewest = min(fewest, changes)
            if setbacks > _PATIENCE or not (
                changes or newton.can_improve(self._notes, quality, previous)
            ):
                break
        good = not changes and quality.error <= newton.TOLERABLE_ERROR
        if good and not elastic.leads_uphill(quality, qp.noise):
            _finish(qp, memory, d)
            self._expect(abs(float(qp.gradient @ d)) + abs(quality.curvature))
            self._interior, self._pause = False, 0
            fall = _SOFTENING if quality.residual_error > quality.gap_error else 1.0
            self._augmentation = max(self._notes["augmentation"] / fall, _LEAST_AUGMENTATION)
            return self._estimate(d, y, quality, quality.gap, True)
        if self._notes["added_shift"] != first_shift:
            self._notes["added_shift"], qp.model.diagonal[:] = first_shift, diagonal
        self._notes["factored"], self._augmentation = False, _FIRST_AUGMENTATION
        self._wait, self._pause = self._pause, min(2 * self._pause + 1, _LONGEST_PAUSE)
        return None

    def _follow_path(self, d: Array, y: Array) -> Estimates:
        qp, memory, point = self._qp, self._memory, self._allocate()
        point.d[:], point.y[:] = d, y
        path.start(qp, memory, point, self._expected * qp.model.scale, 0.0, d is not self._origin)
        self._on_path, self._interior, last, bent = True, True, None, False
        course = Course(qp, self._stiffest)
        while course.goes_on:
            path.set_weights(qp, memory, point, course.stiffest)
            shift = yield from self._factor()
            if shift == math.inf:
                break
            d, progress = self._step(point, bent or shift > 0, True, course.aim * self.gap)
            quality = progress.quality
            if not quality.primal < math.inf:
                break
            self._expect(progress.smooth)
            gap, bent, lift = course.judge(progress, self.gap)
            self._stiffest, last = course.stiffest, self._estimate(d, point.y, quality, gap, False)
            if bent:
                elastic.bend_up(qp, memory, d, quality.curvature)
            if course.goes_on:
                yield last
            if lift:
                mu = lift / (len(point.sides.row) + point.sides.elastic)
                path.start(qp, memory, point, 0.0, mu, True)
        yield from self._polish(last)

    def _polish(self, last: Estimate | None) -> Estimates:
        """End with the solution on the active set of the path's last point, or with that point."""
        if last is not None and self._point is not None:
            if self._wait < 0:
                path.guess_active(self._qp, self._memory, last.step, self._point.y, self._guess)
                last = (yield from self._settle(self._guess)) or last
            last.final = True
        yield last

    def _step(
        self, point: path.Point, stale: bool, recentre: bool, gap: float
    ) -> tuple[Array, path.Progress]:
        d, factor = np.empty(len(point.d)), self._system.storage
        return d, path.step(
            self._qp, factor, self._memory, point, d, gap, _CORRECTORS, stale, recentre
        )

    def _allocate(self) -> path.Point:
        (count, rows), n, point = _count_sides(self._qp), len(self._origin), self._point
        if point is None or (len(point.sides.row), point.sides.elastic) != (count, rows):
            move, trial = (sides.Move(np.zeros(n), *np.zeros((3, count))) for _ in range(2))
            y, interior = np.empty(len(self._guess)), sides.new_sides(count, rows)
            point = self._point = path.Point(np.empty(n), y, interior, move, trial)
        return point

    def _expect(self, smooth: float) -> None:
        if self._qp.model.scale > 0.0:
            self._expected = smooth / self._qp.model.scale

    def _estimate(self, d: Array, y: Array, quality: Quality, gap: float, final: bool) -> Estimate:
        m, primal, y = len(y) - len(d), quality.primal, y.copy()
        duplicates.cancel(self._qp, y)
        rows, bounds = np.minimum(np.maximum(y[:m], -1.0), 1.0), y[m:]
        return Estimate(d, rows, bounds, primal, primal - gap, quality.violation, final=final)
