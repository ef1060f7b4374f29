"""Finding out, in a few evaluations, whether noise, a kink or a wrong derivative is at work."""

from enum import Enum

import numpy as np

from psqp.evaluation.noise import SPACINGS, Table, tabulate
from psqp.evaluation.point import Point, evaluate
from psqp.options import DEFAULT_TOL
from psqp.sqp.magnitudes import EPSILON, HALF_DIGITS, ROUNDED
from psqp.sqp.progress import Progress
from psqp.sqp.state import State
from subsolvers.linalg.matrices import Array, Csr, Mask

# A slope that errs by less than this share of its terms would not stop the iteration.
_WRONG_SLOPE = 1e-3
# Noise is beyond remedy unless a far step changes the function by so many times more. One jump may
# be part of the model, so there the factor is squared.
_CLEAR_SIGNAL = 30.0
# Two estimates of noise within this factor agree.
_SAME_NOISE = 5.0
# The longest direction, in widths of the box, whose table still fits.
_WIDEST = 1 / (8 * SPACINGS[-1])
# As shares of the sizes: the far step, and the distance at which noise must be found again.
_FAR_STEP, _ASIDE = 0.3, 0.1
# Nothing is examined twice within this share of the sizes.
_SAME_POINT = 1e-5
# The difference steps are tested again once a variable has fallen to this share of its step.
_LOST = 0.1
# A length is short below the first share of its size, where a parabola misses by the second.
_SHORT_LENGTH, _PARABOLIC = 0.01, 0.01
# A length below this share of its size may be that of a ripple.
_RIPPLE = 1e-5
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
        cause, culprit: What the last examination found, and in which function.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._examined: Array | None = None
        self._noisy_at = state.point.x
        self._verified: Array | None = None
        self._measured: Array | None = None
        self._seed = 0
        self.cause: Cause | None = None
        self.culprit = 0

    @property
    def advice(self) -> str:
        known = self._state.evaluator.statement
        name = known.name(known.n + self.culprit - 1) if self.culprit else "the objective"
        return self.cause.value.format(name) if self.cause else ""

    def sharpen(self) -> bool:
        """Make the differences central and test their steps, unless that was done at this point.

        Returns whether the derivatives have been computed again.
        """
        state, evaluator = self._state, self._state.evaluator
        if not evaluator.uses_differences:
            return False
        if (last := self._verified) is not None and self._is_near(last):
            x = np.abs(state.point.x)
            lost = (x < _LOST * evaluator.difference_steps) & (x < np.abs(last) / 2)
            if not (lost.any() and state.point.f):
                return False
        self._verified = state.point.x
        before = evaluator.lengths.table.copy()
        evaluator.verify_differences()
        self._again()
        self._rule_out_ripples(before)
        return True

    def _rule_out_ripples(self, before: Array) -> None:
        """Go back to the lengths of `before` if far shorter ones are those of a ripple.

        A ripple looks like noise from afar, and changes its function by no more over a length.
        """
        state, lengths = self._state, self._state.evaluator.lengths.table
        found, sizes, point = lengths.copy(), state.sizes, state.point
        lengths[:] = before
        if (short := sizes < _RIPPLE * state.sizes).any():
            table = self._tabulate(direction := self._direction())
            nearby = self._sample(point.x + short * direction * sizes / state.sizes)
            small = np.abs(nearby - np.append(point.f, point.c)) < _CLEAR_SIGNAL * table.noise
            if small.any() and self._adopt(table):
                self._again()
                return
        lengths[:] = found

    def sharpen_if_blurred(self, progress: Progress, aim: float) -> None:
        """Do so once steps fail, or the error of forward differences hides the gain and `aim`."""
        state, errors, evaluator = self._state, self._state.errors, self._state.evaluator
        step = evaluator.forward_step
        if progress.stuck or (progress.length < _DEEP_CUT and step):
            if self.sharpen() and step:
                progress.reset()
        elif step and not state.restoring:
            rounding = evaluator.precision * (abs(state.point.f) + errors.leverage) / step
            blur = 3 * (evaluator.n * rounding + step * errors.stiffness)
            if max(errors.gain, min(aim, DEFAULT_TOL) * errors.scale) < blur:
                self.sharpen()

    def measure_lengths(self) -> None:
        """Probe each variable in all functions, once at a point."""
        state = self._state
        if not self._is_near(self._measured):
            self._measured = state.point.x
            if self.sharpen() or not self._are_parabolas():
                before = state.evaluator.lengths.table.copy()
                state.evaluator.measure_lengths(state.point.x, state.meter.sizes)
                self._rule_out_ripples(before)

    def _are_parabolas(self) -> bool:
        """Move all variables at once, which spares a probe of each if no length is short."""
        point, move = self._state.point, _SHORT_LENGTH * self._direction()
        near, far = (self._sample(point.x + t * move) - np.append(point.f, point.c) for t in (1, 2))
        slopes, terms = _slopes(point, move)
        rounding = ROUNDED * np.abs(np.append(point.f, point.c))
        with np.errstate(invalid="ignore"):
            misfits = np.abs(2 * near - far / 2 - slopes)
            return bool((misfits <= _PARABOLIC * (terms + np.abs(far)) + rounding).all())

    def _is_near(self, x: Array | None) -> bool:
        state = self._state
        return x is not None and bool(
            (np.abs(state.point.x - x) <= _SAME_POINT * state.sizes).all()
        )

    def _again(self) -> bool:
        state = self._state
        state.replace(evaluate(state.evaluator, state.point.x) or state.point)
        return True

    def examine(self, step: Array | None = None) -> bool:
        """Tabulate the functions along a failed scaled `step`, mixed with a random direction.

        Returns whether that has changed the noise that is known.
        """
        if self._is_near(self._examined):
            return False
        self._examined = self._state.point.x
        return self._adopt(self._find_cause(step)) and self._again()

    def finds_wrong_derivative(self) -> bool:
        if not self._state.evaluator.differenced.all():
            self._find_cause(None)
        return self.cause is Cause.WRONG_DERIVATIVE

    def _find_cause(self, step: Array | None) -> Table:
        state, direction = self._state, self._direction()
        step = None if step is None else step * state.scaling.variables
        if step is not None and (length := np.abs(step / self._state.sizes).max()) > 0.0:
            direction = self._fitted(0.75 * step / length + 0.25 * direction)
        table = self._tabulate(direction)
        predicted, terms = _slopes(state.point, direction)
        mismatch = np.abs(table.slopes - predicted)
        wrong = mismatch > table.slope_errors + _WRONG_SLOPE * (terms + np.abs(table.slopes))
        wrong &= ~state.evaluator.differenced
        leverages = np.abs(np.append(0.0, state.multipliers)) * terms
        # Lengths shrink towards a kink, until a table no longer crosses it.
        stretch = np.maximum(np.abs(state.point.x), state.meter.sizes) / state.sizes
        hidden = stretch.max() * _RIPPLE > 1.0 and not table.noise.any()
        findings = {
            Cause.KINK: (
                self._tabulate(self._fitted(direction * stretch)) if hidden else table
            ).kinked,
            Cause.WRONG_DERIVATIVE: wrong,
            Cause.NOISE: table.noise,
            Cause.NO_MULTIPLIERS: (leverages == leverages.max()) & state.errors.degenerate,
        }
        self.cause = next((cause for cause, found in findings.items() if found.any()), None)
        self.culprit = int(np.argmax(findings[self.cause] != 0)) if self.cause else 0
        return table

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
        direction, here = self._direction(), np.append(point.f, point.c)
        flat = (_slopes(point, direction)[1] == 0.0) & evaluator.differenced
        if not flat[1:].any():
            direction = (
                direction * (point.gradient == 0.0) * (self._state.meter.slope_changes == 0.0)
            )
            flat[0] = evaluator.differenced[0]
        if not (flat.any() and direction.any()):
            return False
        if (self._sample(point.x + SPACINGS[-1] * direction) == here)[flat].all():
            return False
        return self._adopt(self._tabulate(direction), direction != 0.0) and self._again()

    def _adopt(self, table: Table, moved: Mask | bool = True) -> bool:
        """Take over the table's noise, if it is news and the functions rise clearly above it.

        An integrator's values are smooth between its jumps, so a clean table clears known noise
        only if that was measured far away. The table has `moved` these variables.
        """
        evaluator, point = self._state.evaluator, self._state.point
        known, far_away = (
            evaluator.noise,
            np.abs(point.x - self._noisy_at) > _FAR_STEP * self._state.sizes,
        )
        clean = (table.slopes != 0.0) & far_away.any()
        noise = np.where((table.noise > 0.0) | clean, table.noise, known)
        if ((noise <= _SAME_NOISE * known) & (known <= _SAME_NOISE * noise)).all():
            return False
        far = [self._sample(point.x + sign * _FAR_STEP * self._direction()) for sign in (1, -1, 1)]
        changes = np.fmax.reduce(np.abs(np.array(far) - np.append(point.f, point.c)))
        if (changes < _CLEAR_SIGNAL ** (1.0 + table.jumps) * noise).any():
            return False
        if self._is_only_here((noise > 0.0) & (known == 0.0) & ~table.jumps, noise, changes, moved):
            self.cause = Cause.KINK
            return False
        evaluator.adopt_noise(noise)
        evaluator.verify_differences()
        self._noisy_at = point.x
        return True

    def _is_only_here(self, new: Mask, noise: Array, changes: Array, moved: Mask | bool) -> bool:
        """Tell whether a function is smooth further away, so that its noise is kinks that meet."""
        new = new & (noise > HALF_DIGITS * changes)  # Rounding there would hide less.
        if not new.any():
            return False
        table = self._tabulate(self._direction() * moved, _ASIDE * self._direction())
        return bool((new & (table.noise == 0.0)).any())

    def _tabulate(self, direction: Array, offset: Array | float = 0.0) -> Table:
        evaluator, point = self._state.evaluator, self._state.point
        extents = np.maximum(np.abs(point.x), self._state.sizes)  # x itself is rounded too.
        magnitudes = np.abs(np.append(point.f, point.c)) + _slopes(point, extents)[1]
        magnitudes[0] += 10 * SPACINGS[0] * self._state.errors.stiffness
        rounding = EPSILON * magnitudes
        box = evaluator.xl, evaluator.xu
        return tabulate(self._sample, point.x + offset, direction, box, rounding)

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
    jacobian, lengths = point.jacobian, np.abs(direction)
    rows = jacobian.matvec(direction)
    terms = np.abs(rows)
    if isinstance(jacobian, Csr):
        terms = jacobian.with_data(np.abs(jacobian.data)).matvec(lengths)
    objective = point.gradient @ direction, np.abs(point.gradient) @ lengths
    return np.append(objective[0], rows), np.append(objective[1], terms)
