"""Finding out, in a few evaluations, whether noise, a kink or a wrong derivative is at work."""

from enum import Enum

import numpy as np

from psqp.evaluation.noise import SPACINGS, Table, tabulate
from psqp.evaluation.point import Point, evaluate
from psqp.options import DEFAULT_TOL
from psqp.sqp.magnitudes import EPSILON, ROUNDED
from psqp.sqp.progress import Progress
from psqp.sqp.state import State
from subsolvers.linalg.matrices import Array

# A slope that errs by less than this share of its terms would not stop the iteration.
_WRONG_SLOPE = 1e-3
# Noise is beyond remedy unless a far step changes the function by so many times more. One jump may
# be part of the model, so there the factor is squared.
_CLEAR_SIGNAL = 30.0
# Two estimates of noise within this factor agree.
_SAME_NOISE = 5.0
# The longest direction, in widths of the box, whose table still fits.
_WIDEST = 1 / (8 * SPACINGS[-1])
# The far step, as a share of the sizes.
_FAR_STEP = 0.3
# Noise counts only if it is found again at this share of the sizes from x.
_ASIDE = 1e-3
# Nothing is examined twice within this share of the sizes.
_SAME_POINT = 1e-5
# A difference step is tested again once its variable has fallen below this share of it, or once
# the step that was tested is less than this share of it.
_SUNK = 0.1
# A length below this share of its size may be that of a ripple.
_RIPPLE = 1e-5
# In the test for ripples, a size counts as at most this many times the variable's magnitude.
_OVERSIZE = 300.0
# A step that the search cuts below this share shows that the sizes may be too long.
_DEEP_CUT = 1e-3


class Cause(Enum):
    """What keeps a run from converging, with the words for a function that has it."""

    KINK = (
        "There is a kink in {} near x. Restate abs, min and max with extra variables and "
        "constraints."
    )
    WRONG_DERIVATIVE = (
        "The gradient of {} does not match its values. Find the entry with psqp.check_derivatives."
    )
    NOISE = "The values of {} are noisy, or jump, near x. Compute them more accurately."
    NO_MULTIPLIERS = (
        "No multipliers exist: the gradient of {} vanishes, jumps, or depends on those of the "
        "other active limits, as at a kink or a cusp."
    )


class Diagnosis:
    """Examines the functions near the iterate, and tells the evaluator of any noise.

    Attributes:
        cause, culprit: What the last examination found, and in which function. The objective
            is 0, and the rows follow.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        # Where each kind of test was last made.
        self._examined = self._verified = np.full(state.evaluator.n, np.inf)
        self._tested_steps = np.full(state.evaluator.n, np.inf)
        self._noisy_at = state.point.x
        self._seed = 0
        self.cause: Cause | None = None
        self.culprit = 0

    def sharpen(self) -> None:
        """Make the differences central and test their steps, unless that was done at this point."""
        state, evaluator = self._state, self._state.evaluator
        if not (evaluator.uses_differences and self._steps_are_untested()):
            return
        self._verified = state.point.x
        before = evaluator.lengths.table.copy()
        evaluator.verify_differences()
        self._again()
        self._rule_out_ripples(before)
        self._tested_steps = evaluator.difference_steps

    def distrust_steps(self) -> None:
        """Have the difference steps tested again, even if x stays where it is."""
        self._verified = np.full(self._state.evaluator.n, np.inf)

    def _steps_are_untested(self) -> bool:
        """Tell whether x has moved since the last test, or a variable has sunk below its step.

        A step grows when its variable lands on a bound, and is then untested too.
        """
        state, last, x = self._state, self._verified, self._state.point.x
        evaluator, shares = state.evaluator, _SUNK * state.evaluator.difference_steps
        sunk = (np.abs(x) < shares) & (np.abs(x) < np.abs(last) / 2)
        grown = (shares > self._tested_steps) & ((x == evaluator.xl) | (x == evaluator.xu))
        return not self._is_near(last) or bool((sunk.any() and state.point.f) or grown.any())

    def _rule_out_ripples(self, before: Array) -> None:
        """Go back to the lengths of `before` if far shorter ones are those of a ripple.

        A ripple looks like noise from afar, and changes its function by no more over a length.
        """
        state, lengths = self._state, self._state.evaluator.lengths.table
        found, sizes = lengths.copy(), state.sizes
        lengths[:] = before
        # A length that is near the variable's own magnitude shows only that its unit is too large.
        extents = np.minimum(state.sizes, _OVERSIZE * np.abs(state.point.centred))
        if (short := sizes < _RIPPLE * extents).any():
            table = self._tabulate(direction := self._direction())
            move = short * direction * sizes / state.sizes
            small = np.abs(self._change(move)) < _CLEAR_SIGNAL * table.noise
            if small.any() and self._adopt(direction):
                return
        lengths[:] = found

    def sharpen_if_blurred(self, progress: Progress, aim: float) -> None:
        """Leave forward differences once steps fail, or their error hides the gain and `aim`."""
        state, errors, evaluator = self._state, self._state.errors, self._state.evaluator
        step = evaluator.forward_step
        if not step:
            return
        rounding = evaluator.precision * (abs(state.point.f) + errors.row_terms) / step
        error = 3 * (evaluator.n * rounding + step * errors.curvature)
        hidden = max(errors.gain, min(aim, DEFAULT_TOL) * errors.scale) < error
        # In a fit the error of J is multiplied by the residuals, and hardly shows in the gradient.
        hidden = hidden and not (state.restoring or evaluator.fit)
        if progress.stuck or progress.length < _DEEP_CUT or hidden:
            self.sharpen()
            progress.reset()

    def _is_near(self, x: Array) -> bool:
        return bool((np.abs(self._state.point.x - x) <= _SAME_POINT * self._state.sizes).all())

    def _again(self) -> None:
        state = self._state
        state.replace(evaluate(state.evaluator, state.point.x) or state.point)

    def examine(self) -> bool:
        """Tabulate the functions along the subproblem's last step, mixed with a random direction.

        Returns whether that has changed the noise that is known.
        """
        if self._is_near(self._examined):
            return False
        self._examined = self._state.point.x
        return self._adopt(self._find_cause())

    def finds_wrong_derivative(self) -> bool:
        """Tell a wrong gradient from a kink, since a probe finds no parabola with either."""
        self._find_cause()
        return self.cause is Cause.WRONG_DERIVATIVE

    def _find_cause(self) -> Array:
        """Set the cause, and return the direction that was tabulated."""
        state, direction, duals = self._state, self._direction(), self._state.penalty.duals
        if duals is not None and duals.step.any():
            step = duals.step * state.scaling.variables
            direction = self._fitted(0.75 * step / np.abs(step / state.sizes).max() + direction / 4)
        table = self._tabulate(direction)
        predicted, terms = _slopes(state.point, direction)
        mismatch = np.abs(table.slopes - predicted)
        wrong = mismatch > table.slope_errors + _WRONG_SLOPE * (terms + np.abs(table.slopes))
        wrong &= ~state.evaluator.differenced
        row_terms = np.abs(np.append(0.0, state.multipliers)) * terms
        # Lengths shrink towards a kink until a table no longer crosses it, so one ignores them.
        stretch = np.maximum(np.abs(state.point.centred), state.meter.sizes) / state.sizes
        findings = {
            Cause.KINK: table.kinked | self._tabulate(self._fitted(direction * stretch)).kinked,
            Cause.WRONG_DERIVATIVE: wrong,
            Cause.NOISE: table.noise,
            Cause.NO_MULTIPLIERS: (row_terms == row_terms.max()) & state.errors.degenerate,
        }
        first = ((cause, int(k)) for cause, found in findings.items() for k in found.nonzero()[0])
        self.cause, self.culprit = next(first, (None, 0))
        return direction

    def audit(self) -> bool:
        """Before a verdict that rests on noise or on differences of zero, test them again.

        Returns whether that has changed the noise that is known.
        """
        evaluator = self._state.evaluator
        if evaluator.noisy or (
            self._state.restoring and np.isinf(evaluator.difference_errors).any()
        ):
            return self.examine()
        return evaluator.uses_differences and self._zeros_hide_noise()

    def _zeros_hide_noise(self) -> bool:
        """Take a long step in the variables on which f, or a whole row, seems not to depend."""
        point, evaluator = self._state.point, self._state.evaluator
        direction = self._direction()
        flat = (_slopes(point, direction)[1] == 0.0) & evaluator.differenced
        if not flat[1:].any():
            direction = (
                direction * (point.gradient == 0.0) * (self._state.meter.slope_changes == 0.0)
            )
            flat[0] = evaluator.differenced[0]
        hidden = flat.any() and self._change(SPACINGS[-1] * direction)[flat].any()
        return bool(hidden) and self._adopt(direction)

    def _adopt(self, direction: Array) -> bool:
        """Take over the noise along a line, if it is news and the functions rise clearly above it.

        An integrator's values are smooth between its jumps, so a clean table clears known noise
        only if that was measured far away.
        """
        evaluator, point = self._state.evaluator, self._state.point
        known, table = evaluator.noise, self._tabulate(direction)
        far_away = np.abs(point.x - self._noisy_at) > _FAR_STEP * self._state.sizes
        clean = (table.slopes != 0.0) & far_away.any()
        noise = np.where((table.noise > 0.0) | clean, table.noise, known)
        if ((noise <= _SAME_NOISE * known) & (known <= _SAME_NOISE * noise)).all():
            return False
        far = [self._change(sign * _FAR_STEP * self._direction()) for sign in (1, -1, 1)]
        changes = np.fmax.reduce(np.abs(far))
        # A pole, or kinks that meet, look like noise too, and so does a function's own detail far
        # from the origin. But a little aside they are gone, unless rounding hides them there.
        aside = _ASIDE * self._direction()
        new = (known == 0.0) & ~table.jumps & (noise > ROUNDED * np.abs(self._change(aside)))
        only_here = new & (_CLEAR_SIGNAL * self._tabulate(direction, aside).noise < noise)
        if (only_here | (changes < _CLEAR_SIGNAL ** (1.0 + table.jumps) * noise)).any():
            return False
        evaluator.adopt_noise(noise)
        evaluator.verify_differences()
        self._noisy_at = point.x
        self._again()
        return True

    def _tabulate(self, direction: Array, offset: Array | float = 0.0) -> Table:
        evaluator, point = self._state.evaluator, self._state.point
        extents = np.maximum(np.abs(point.x), self._state.sizes)  # x itself is rounded too.
        magnitudes = np.abs(np.append(point.f, point.c)) + _slopes(point, extents)[1]
        magnitudes[0] += 10 * SPACINGS[0] * self._state.errors.curvature
        rounding = EPSILON * magnitudes
        box = evaluator.xl, evaluator.xu
        return tabulate(self._sample, point.x + offset, direction, box, rounding)

    def _change(self, move: Array) -> Array:
        point = self._state.point
        return self._sample(point.x + move) - np.append(point.f, point.c)

    def _sample(self, x: Array) -> Array:
        evaluator = self._state.evaluator
        return np.append(*evaluator.values(np.clip(x, evaluator.xl, evaluator.xu)))

    def _direction(self) -> Array:
        """Return a random direction of the variables' sizes that leads away from near bounds."""
        evaluator, x, sizes = self._state.evaluator, self._state.point.x, self._state.sizes
        self._seed += 1
        draws = np.random.default_rng(self._seed).uniform(-0.5, 0.5, len(x))
        above, below = np.minimum(evaluator.xu - x, sizes), np.minimum(x - evaluator.xl, sizes)
        signs = np.where(above == below, np.copysign(1.0, draws), np.sign(above - below))
        return self._fitted(signs * (0.5 + np.abs(draws)) * sizes)

    def _fitted(self, direction: Array) -> Array:
        longest = _WIDEST * (self._state.evaluator.xu - self._state.evaluator.xl)
        return np.clip(direction, -longest, longest)


def _slopes(point: Point, direction: Array) -> tuple[Array, Array]:
    """Return the slope of f and of each row along `direction`, and the sum of its terms' sizes."""
    lengths, rows = np.abs(direction), point.jacobian.matvec(direction)
    terms = np.maximum(point.magnitudes.matvec(lengths), np.abs(rows))
    objective = point.gradient @ direction, np.abs(point.gradient) @ lengths
    return np.append(objective[0], rows), np.append(objective[1], terms)
