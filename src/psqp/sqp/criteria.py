"""The stopping test: which errors make a point a solution, and when to stop trying for more."""

import math
from dataclasses import dataclass

import numpy as np

from psqp.evaluation.point import Point
from psqp.options import DEFAULT_FEASIBILITY_TOL, DEFAULT_TOL, Options
from psqp.sqp.accuracy import Errors
from psqp.sqp.presets import Method
from psqp.sqp.residuals import holds_to
from psqp.sqp.state import State
from subsolvers.linalg.matrices import Array

# The last steps converge fast, so the rows are asked to hold this much better than they must.
_SHARP_ROWS = 0.001
_SETTLED_ROWS = 0.1  # the same for a violation that stays above the tolerance in the user's units
_WHEN_STUCK = 3.0  # times the tolerance: the relative error that may stay
_WORST_ACCURACY = 0.1  # the relative error beyond which noise is no excuse
# Iterations without progress. The fewest are for a solution that is sharp already, or noisy, and
# the most for one with exact derivatives that still looks unsolved in the user's units.
_SHORT_PATIENCE, _PATIENCE, _LONG_PATIENCE = 3, 8, 30
_PROGRESS = 0.5  # of the error
_LEAST_GAIN = 1e-9  # of the objective: a smaller fall is no progress
_CLEAR_GAIN = 1e3  # times that: a fall that voids an earlier solution
_MUCH_OF_F, _FAST_FALL, _ROUNDED_SLOPE = 1e-2, 0.2, 1e-13  # see `_on_a_valley_floor`
# f has vanished below the first share of its start, and falls of less than the second then do not
# count. Its error must be within the third number, and its scale above that share of the first one.
_VANISHED, _VANISHED_GAIN, _VANISHED_ERROR, _SAME_SCALE = 1e-10, 1e-12, 1e-3, 1e-4
_NEARLY = 10.0  # times the tolerance: an error in the user's units that looks nearly solved
# Multipliers of this leverage magnify the error of differences until it can balance any gradient.
_MOST_LEVERAGE = 1e8
_ROUGH = 1e-3  # the relative error at which a relaxed problem has served its purpose


@dataclass(slots=True)
class Candidate:
    """A point that could be returned. Its multipliers are factor·weights."""

    point: Point
    weights: Array
    factor: float
    errors: Errors
    sizes: Array

    @classmethod
    def of(cls, state: State) -> "Candidate":
        return cls(
            state.point, state.penalty.weights, state.unscale, state.errors, state.gauge.sizes
        )


class Criteria:
    """Judges the iterates, and keeps those that could be returned.

    A point is *acceptable* if its relative errors, less what noise explains, are within the
    tolerances. It is a *solution* if it also meets each tolerance that the user has set, in the
    user's units. It is *sharp* if it meets every tolerance in both senses, with a margin. A sharp
    point ends the run, and any other solution does so once progress has ended.

    Attributes:
        best: The feasible point with the lowest objective, or else the least infeasible one.
        acceptable, solution: The most accurate of each kind, unless f has fallen since.
        sharp: Whether `solution` is sharp.
        rough: Set while the problem is a relaxed one, whose points are never kept.
    """

    def __init__(self, options: Options, method: Method) -> None:
        self._tol, self._feasibility_tol = method.tol, float(options.feasibility_tol)
        self._relative_tol = max(method.tol, DEFAULT_TOL)
        self._relative_feasibility = max(self._feasibility_tol, DEFAULT_FEASIBILITY_TOL)
        self._demanded_tol = math.inf if options.tol is None else options.tol
        given = options.feasibility_tol_is_set
        self._demanded_feasibility = self._feasibility_tol if given else math.inf
        self._aim = options.aim or (method.tol if method.tol < DEFAULT_TOL else math.inf)
        self._relative, self._allowed_excess = method.safeguards, self._feasibility_tol
        self.best: Candidate | None = None
        self._rank, self.rough = (math.inf, math.inf), False
        self._earlier_f = self._latest_f = math.inf
        self._first = 0.0, math.inf  # |f| and its scale
        self._lingered = 0
        self.forget()

    def forget(self) -> None:
        """Drop the solutions, to look for others."""
        self.acceptable: Candidate | None = None
        self.solution: Candidate | None = None
        self.sharp = False
        self._shortfall = self._record = self._level = self._step = math.inf
        self._idle = 0

    def feasible(self, errors: Errors) -> bool:
        """Tell whether the rows hold, in both senses, as far as rounding and noise allow."""
        if not self._relative:
            return errors.violation <= self._feasibility_tol
        relative = errors.infeasibility <= self._relative_feasibility
        return relative and errors.excess <= self._allowed_excess

    def settle_for(self, state: State) -> bool:
        """Count a stationary violation as feasible, if it is so beside its own terms."""
        errors, tolerance = state.errors, _SETTLED_ROWS * self._relative_feasibility
        if errors.infeasibility > tolerance or self.feasible(errors):
            return False
        settles = holds_to(state.evaluator, state.point, tolerance, self._feasibility_tol)
        if settles:
            self._allowed_excess = _WHEN_STUCK * errors.excess
        return settles

    def looks_solved(self, errors: Errors) -> bool:
        """Tell whether the tolerances hold in the user's units, which alone proves nothing."""
        return self.feasible(errors) and errors.optimality <= self._tol

    def judge(self, state: State) -> bool:
        """Keep the state's point if it is the best of a kind; True if it leaves nothing to gain."""
        if self.rough:
            return state.distance <= _ROUGH
        errors, f = state.errors, state.point.f
        feasible = self.feasible(errors)
        if f != self._latest_f:
            self._follow(state)
        rank = (0.0, f) if feasible else (errors.violation, f)
        if rank <= self._rank:
            self.best, self._rank = Candidate.of(state), rank
        if not feasible:
            return False
        if not self._relative:
            self.sharp = self.looks_solved(errors)
            self.solution = Candidate.of(state) if self.sharp else None
            return self.sharp
        if self.acceptable and f < self.acceptable.point.f - _CLEAR_GAIN * self._gain(state):
            self.forget()
        if not self._is_accurate(state):
            return False
        shortfall = max(
            errors.sharp_error / self._relative_tol,
            errors.infeasibility / (_SHARP_ROWS * self._relative_feasibility),
            errors.optimality / self._tol,
        )
        demanded = (
            errors.optimality <= self._demanded_tol
            and errors.violation <= self._demanded_feasibility
        )
        sharp = demanded and shortfall <= 1.0 and not self._on_a_valley_floor(state)
        shortfall = max(
            shortfall, max(errors.sharp_error, errors.optimality, errors.excess) / self._aim
        )
        if (sharp, demanded, -shortfall) >= (self.sharp, bool(self.solution), -self._shortfall):
            self.acceptable, self._shortfall, self.sharp = Candidate.of(state), shortfall, sharp
            self.solution = self.acceptable if demanded else None
        return sharp and shortfall <= 1.0

    def progress_has_ended(self, state: State) -> bool:
        """Count this iteration; True if there is a solution, and the last few gained nothing.

        Halving the error counts as a gain, and so do a lower objective and a growing step.
        """
        if self.solution is None:
            return False
        f, step = state.point.f, state.gauge.last_step
        self._idle += 1
        if self._shortfall < _PROGRESS * self._record or f < self._level - self._gain(state):
            self._record, self._level, self._idle = self._shortfall, f, 0
        growing, self._step = step > 2 * self._step, step
        noisy = state.evaluator.noisy
        patience = _SHORT_PATIENCE if noisy or self.sharp else _PATIENCE
        unsolved = self.solution.errors.optimality > _NEARLY * self._tol
        if unsolved and not (noisy or state.evaluator.uses_differences):
            patience = _LONG_PATIENCE
        return self._idle >= patience and (noisy or not growing)

    def _is_accurate(self, state: State) -> bool:
        """Tell whether a feasible point's errors in optimality make it acceptable."""
        errors, evaluator = state.errors, state.evaluator
        if errors.leverage > _MOST_LEVERAGE and evaluator.differenced[1:].any():
            return False
        if self._has_vanished(errors):
            return True
        if errors.certain_error > _WHEN_STUCK * self._relative_tol:
            return False
        if evaluator.uses_differences or evaluator.noisy:
            return errors.error <= _WORST_ACCURACY
        # Exact derivatives must also pass with the margin, or else in the user's units.
        rounded = errors.certain_error == 0.0 and errors.error <= _WORST_ACCURACY
        clear = errors.sharp_error <= self._relative_tol
        return rounded or clear or errors.optimality <= _NEARLY * self._relative_tol

    def _follow(self, state: State) -> None:
        """Note a new value of f, and whether f has vanished, as at a degenerate zero.

        There the slope and the curvature vanish together, so the relative error lingers above its
        tolerance. On a valley's floor it does not linger, or the scale has collapsed.
        """
        f, errors = state.point.f, state.errors
        if self._latest_f == math.inf:
            self._first = abs(f), errors.scale
        self._earlier_f, self._latest_f = self._latest_f, f
        first_f, first_scale = self._first
        if abs(f) < _VANISHED * first_f and errors.scale >= _SAME_SCALE * first_scale:
            self._lingered += errors.error > DEFAULT_TOL
        else:
            self._lingered = 0

    def _has_vanished(self, errors: Errors) -> bool:
        nearly_solved = errors.error <= _VANISHED_ERROR and errors.optimality <= _NEARLY * self._tol
        return self._lingered >= _PATIENCE and nearly_solved

    def _on_a_valley_floor(self, state: State) -> bool:
        """Tell whether the slope, though tiny beside the curvature, could still remove much of f.

        That is so too where f tends to zero, but then f falls fast. A fast fall proves nothing if
        it ends within the bias of forward differences.
        """
        f, errors, step = abs(state.point.f), state.errors, state.evaluator.forward_step
        slope = (errors.error + step - _ROUNDED_SLOPE) * errors.scale
        biased = 0.0 < f < step**2 * max(errors.scale, self._first[1])
        return biased or (slope > _MUCH_OF_F * f and f > _FAST_FALL * abs(self._earlier_f))

    def _gain(self, state: State) -> float:
        """Return the least decrease of the objective that counts."""
        f = abs(state.point.f)
        rounding = 10 * np.finfo(float).eps * f + 3 * state.evaluator.noise[0]
        if self._lingered >= _PATIENCE:
            return _VANISHED_GAIN * self._first[0]
        return _LEAST_GAIN * min(f, state.errors.scale) + 1e-16 * state.errors.scale + rounding
