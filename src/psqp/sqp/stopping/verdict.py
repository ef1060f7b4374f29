"""Whether the iterate is a solution, by the formulas of docs/stopping.md. This only reads."""

import math
from typing import NamedTuple

import numpy as np

from psqp.options import DEFAULT_FEASIBILITY_TOL, DEFAULT_TOL, Options
from psqp.sqp.errors import Errors
from psqp.sqp.magnitudes import EPSILON
from psqp.sqp.presets import Method
from psqp.sqp.state import State

# A solution is polished until its violation is below this share of the tolerance.
_POLISHED_ROWS = 0.1
# A solution's violation over the rows' terms is polished to this share of the relative tolerance.
# Near the rows the steps converge quadratically, so those digits cost about one step.
_POLISHED_TERMS = 1e-4
# Units that are far too large inflate the noise, so a gain of this share of the scale of f is tried
# even if it seems to be lost in noise.
_WORTH_A_TRY = 1e-4
# Once progress has settled, an `optimality` of this many times `tol` will do.
_SETTLED_OPTIMALITY = 3.0
# The errors of differences are bounds, of which this share is taken to be real.
_BLUR_SHARE = 0.01
# A stationary violation may count as feasible below this share of the relative tolerance.
_TOLERABLE = 0.1
# No restart is tried first if that violation is within this many times the absolute tolerance.
_NEAR_MISS = 10.0
# The error at which a relaxed problem counts as solved.
_STAGE_ERROR = 1e-3


class Measurement(NamedTuple):
    """What is known of the fall that f has left at the iterate.

    Attributes:
        gain: That fall, by Newton's step on the measured curvature or by a first-order bound.
        unresolved: The change of f over a move of x at the limit of its resolution.
        rough: Whether some probe found no parabola, so that the gain means nothing.
        flat: Whether the iterate is on a plateau.
        improvable: Whether a lower point has been found, or is still to be expected.
        blurred: Whether Newton's step gains nothing, and is shorter than the differences' steps.
        short: Whether that step is small beside x and its way, in a large or a stuck run.
    """

    gain: float
    unresolved: float = 0.0
    rough: bool = False
    flat: bool = False
    improvable: bool = False
    blurred: bool = False
    short: bool = False


class Pass(NamedTuple):
    """A point has passed with this f, by a gain below `allowed` that is `accuracy` of its scale.

    It is not `final` while a lower point is known.
    """

    f: float
    allowed: float
    accuracy: float
    final: bool = True


class Verdict:
    """Compares what has been measured with the tolerances.

    Attributes:
        tol: The relative tolerance on the gain. Only `optimality` can have a tighter one.
        aim: The accuracy to which a solution is polished, if the user asked for one.
    """

    def __init__(self, state: State, options: Options, method: Method) -> None:
        self._state, self.tol = state, max(method.tol, DEFAULT_TOL)
        self._optimality_tol, self._first_violation = method.tol, state.errors.violation
        self.aim = min(options.aim or math.inf, method.tol if method.tol < self.tol else math.inf)
        self._feasibility_tol = options.feasibility_tol or DEFAULT_FEASIBILITY_TOL
        self._relative_feasibility = max(self._feasibility_tol, DEFAULT_FEASIBILITY_TOL)
        self._demands = options.tol or math.inf, options.feasibility_tol or math.inf

    def on(self, found: Measurement | None) -> Pass | None:
        """Judge a feasible iterate by its measurement."""
        if found is None or found.flat or not self._multipliers_exist():
            return None
        errors, f = self._state.errors, self._state.point.f
        allowed = self.allowance() + found.unresolved
        if found.rough:  # A norm has a kink at its zero, below which nothing lies.
            allowed = min(allowed + EPSILON * errors.curvature, self.tol**2 * errors.spread)
            gain, passes = f, 0.0 <= f < allowed
        else:
            gain = found.gain
            passes = gain <= allowed or found.blurred or self.vanishes(found)
        # Where the minimum is zero, the gain can only be compared with the range of f.
        scale = errors.scale if gain <= self.tol * errors.scale else errors.spread
        accuracy = gain / (scale + gain + 1e-300)
        return Pass(f, max(allowed, gain), accuracy, not found.improvable) if passes else None

    def vanishes(self, found: Measurement) -> bool:
        """Tell whether x has nearly reached a minimum of zero, which it may approach slowly."""
        errors = self._state.errors
        stationary = errors.optimality <= _SETTLED_OPTIMALITY * self.tol
        return found.short and stationary and found.gain <= self.tol**2 * errors.spread

    def polished_gain(self) -> float:
        """Return the gain that is left once x itself is right to `tol`."""
        errors = self._state.errors
        return self.tol**2 * errors.scale + min(errors.noise, _WORTH_A_TRY * errors.scale)

    def allowance(self) -> float:
        """Return the gain that counts as none."""
        errors = self._state.errors
        return self.tol * errors.scale + errors.noise

    def feasible(self, errors: Errors | None = None) -> bool:
        errors = errors or self._state.errors
        relative = errors.infeasibility <= self._relative_feasibility
        return relative and errors.excess <= self._allowed_excess

    def may_tolerate(self, last_resort: bool) -> bool:
        """Tell whether a stationary violation is small beside the rows' terms.

        One that is sizeable in the user's units counts only as a last resort.
        """
        errors = self._state.errors
        if errors.excess <= _NEAR_MISS * self._feasibility_tol:
            return errors.infeasibility <= _TOLERABLE * self._relative_feasibility
        return last_resort and errors.strict <= _TOLERABLE * self._relative_feasibility

    def ends_a_stage(self) -> bool:
        return self._state.distance <= _STAGE_ERROR

    def meets_demands(self) -> bool:
        """Tell whether the iterate is within the tolerances that the user has set."""
        errors = self._state.errors
        return errors.optimality <= self._demands[0] and errors.violation <= self._demands[1]

    def shortfall(self) -> float:
        """Return the factor by which the iterate falls short of being polished."""
        errors = self._state.errors
        most = _POLISHED_ROWS * self._allowed_excess
        if not errors.gradient_size:
            # A far origin inflates the rows' terms, so the first violation serves as a scale too.
            most = min(most, self.tol * self._first_violation)
        # Near a minimum of zero the curvature may vanish with the slope, and leave no balance.
        above_zero = errors.scale / (self.tol**2 * errors.spread + 1e-300)
        return max(
            errors.optimality / min(self._optimality_tol, self.aim),
            min(errors.imbalance / self.tol, above_zero),
            errors.infeasibility / (_POLISHED_TERMS * self._relative_feasibility),
            errors.strict / (_POLISHED_ROWS * self._relative_feasibility),
            errors.excess / (most + 1e-300),
            # The bound on rounding is generous, so a step may still lower what it excuses.
            errors.violation / self._allowed_excess,
            max(errors.error, errors.excess) / self.aim,
        )

    def will_do_once_settled(self, errors: Errors) -> bool:
        inexact = self._state.evaluator.uses_differences
        stationary = inexact or errors.optimality <= _SETTLED_OPTIMALITY * self._optimality_tol
        relative = errors.infeasibility <= _POLISHED_ROWS * self._relative_feasibility
        return stationary and relative and errors.excess <= _POLISHED_ROWS * self._allowed_excess

    @property
    def _allowed_excess(self) -> float:
        return self._state.phase.tolerated or self._feasibility_tol

    def _multipliers_exist(self) -> bool:
        """Huge multipliers inflate the measured curvature, so first order must then hold too."""
        state, errors = self._state, self._state.errors
        if not errors.degenerate:
            return errors.optimality <= 1.0
        # Huge multipliers also magnify the error of differences.
        y = np.abs(state.multipliers)
        blur = float(y[y > 0.0] @ state.evaluator.difference_errors[1:][y > 0.0])
        residual = errors.optimality * max(1.0, errors.gradient_size)
        small = max(residual, _BLUR_SHARE * blur) <= self.tol * errors.gradient_size
        return bool(small and errors.imbalance <= self.tol)


class AbsoluteVerdict(Verdict):
    """The thesis's test, on the two measures in the user's units."""

    def on(self, found: Measurement | None) -> Pass | None:
        state = self._state
        passes = state.errors.optimality <= self._optimality_tol
        return Pass(state.point.f, 0.0, math.inf) if passes else None

    def feasible(self, errors: Errors | None = None) -> bool:
        return (errors or self._state.errors).violation <= self._feasibility_tol

    def shortfall(self) -> float:
        return 0.0
