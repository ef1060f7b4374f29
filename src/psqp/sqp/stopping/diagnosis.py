"""Finding out, in a few evaluations, whether noise, a kink or a wrong derivative is at work."""

from enum import Enum

import numpy as np

from psqp.evaluation.noise import SPACINGS, Table, tabulate
from psqp.evaluation.point import Point, evaluate
from psqp.options import DEFAULT_TOL
from psqp.sqp.magnitudes import DIFFERENCE_STEP, FAR_LARGER, FAR_STEP, HALF_DIGITS, NEIGHBOURHOOD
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


class Cause(Enum):
    """What keeps a run from converging, with the words for a function that has it."""

    KINK = (
        "There is a kink in {} near x. Restate abs, min and max with extra variables and "
        "constraints; x may well be the solution."
    )
    WRONG_DERIVATIVE = (
        "The gradient of {} does not match its values. Find the entry with psqp.check_derivatives."
    )
    NOISE = "The values of {} are noisy, or jump, near x. Compute them more accurately."
    NO_MULTIPLIERS = (
        "No multipliers exist: the gradient of {} vanishes, jumps, or depends on those of the "
        "other active limits, as at a kink or a cusp. x may well be the solution."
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
        self._seed, self._shortening = 0, 1.0
        self.cause: Cause | None = None
        self.culprit = 0

    @property
    def advice(self) -> str:
        known = self._state.evaluator.statement
        name = known.name(known.n + self.culprit - 1) if self.culprit else "the objective"
        return self.cause.value.format(name) if self.cause else ""

    def sharpen_differences(self) -> bool:
        """Go from forward to central differences. Return False if there are none to sharpen."""
        evaluator = self._state.evaluator
        return evaluator.uses_differences and evaluator.refine_differences() and self._again()

    def sharpen_if_blurred(self, length: float, aim: float) -> None:
        """Do so after a very short step, or once their error hides the gain and the `aim`."""
        state, errors, step = self._state, self._state.errors, self._state.evaluator.forward_step
        if step:
            rounding = state.evaluator.precision * (abs(state.point.f) + errors.leverage) / step
            blur = 3 * (state.evaluator.n * rounding + step * errors.stiffness)
            wanted = max(errors.gain, min(aim, DEFAULT_TOL) * errors.scale)
            if FAR_LARGER * length < 1.0 or (wanted < blur and not state.restoring):
                self.sharpen_differences()

    def _again(self) -> bool:
        state = self._state
        state.replace(evaluate(state.evaluator, state.point.x) or state.point)
        return True

    def examine(self, step: Array | None = None) -> bool:
        """Tabulate the functions along a failed scaled `step`, mixed with a random direction.

        Returns whether that has changed the noise that is known, or the difference steps.
        """
        state = self._state
        if (
            self._examined is not None
            and (np.abs(state.point.x - self._examined) <= SPACINGS[0] * self._state.sizes).all()
        ):
            return False
        self._examined, direction = state.point.x, self._direction()
        step = None if step is None else step * state.scaling.variables
        if step is not None and (length := np.abs(step / self._state.sizes).max()) > 0.0:
            direction = self._fitted(0.75 * step / length + 0.25 * direction)
        table, shortening = self._tabulate(direction)
        predicted, terms = _slopes(state.point, direction)
        mismatch = np.abs(table.slopes - predicted)
        wrong = mismatch > table.slope_errors + _WRONG_SLOPE * (terms + np.abs(table.slopes))
        wrong &= ~state.evaluator.differenced
        leverages = np.abs(np.append(0.0, state.multipliers)) * terms
        findings = {
            Cause.KINK: table.kinked,
            Cause.WRONG_DERIVATIVE: wrong,
            Cause.NOISE: table.noise,
            Cause.NO_MULTIPLIERS: (leverages == leverages.max()) & state.errors.degenerate,
        }
        self.cause = next((cause for cause, found in findings.items() if found.any()), None)
        self.culprit = int(np.argmax(findings[self.cause] != 0)) if self.cause else 0
        shorter = shortening < self._shortening and state.evaluator.uses_differences
        if shorter:
            self._shortening = shortening
            state.evaluator.shorten_differences(shortening)
        return (self._adopt(table) or shorter) and self._again()

    def audit(self) -> bool:
        """Before a verdict that rests on differences or on noise, test them with other steps.

        Returns whether that has changed the noise that is known, or the difference steps.
        """
        evaluator = self._state.evaluator
        if evaluator.noisy:
            return self.examine()
        if not evaluator.uses_differences:
            return False
        if not self._passes_spot_check() and (self.sharpen_differences() or self.examine()):
            return True
        return self._zeros_hide_noise()

    def _passes_spot_check(self) -> bool:
        """Compare the differenced slopes along one line with those from two further points."""
        point, direction = self._state.point, self._direction()
        here = np.append(point.f, point.c)
        near, far = (self._sample(point.x + k * DIFFERENCE_STEP * direction) - here for k in (1, 2))
        predicted, terms = _slopes(point, direction)
        with np.errstate(invalid="ignore"):
            mismatch = np.abs((4 * near - far) / (2 * DIFFERENCE_STEP) - predicted)
            curvature = np.abs(far - 2 * near) / (10 * DIFFERENCE_STEP) ** 2
            allowed = DIFFERENCE_STEP * (terms + curvature)
        return bool((mismatch <= allowed)[self._state.evaluator.differenced].all())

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
        if (self._sample(point.x + FAR_STEP / 10 * direction) == here)[flat].all():
            return False
        return self._adopt(self._tabulate(direction)[0]) and self._again()

    def _adopt(self, table: Table) -> bool:
        """Take over the table's noise, if it is news and the functions rise clearly above it.

        An integrator's values are smooth between its jumps, so a clean table clears known noise
        only if that was measured far away.
        """
        evaluator, point = self._state.evaluator, self._state.point
        known, far_away = (
            evaluator.noise,
            np.abs(point.x - self._noisy_at) > FAR_STEP * self._state.sizes,
        )
        clean = (table.slopes != 0.0) & far_away.any()
        noise = np.where((table.noise > 0.0) | clean, table.noise, known)
        if ((noise <= _SAME_NOISE * known) & (known <= _SAME_NOISE * noise)).all():
            return False
        far = [self._sample(point.x + sign * FAR_STEP * self._direction()) for sign in (1, -1, 1)]
        changes = np.fmax.reduce(np.abs(np.array(far) - np.append(point.f, point.c)))
        if (changes < _CLEAR_SIGNAL ** (1.0 + table.jumps) * noise).any():
            return False
        if self._is_only_here((noise > 0.0) & (known == 0.0) & ~table.jumps, noise, changes):
            self.cause = Cause.KINK
            return False
        evaluator.adopt_noise(noise)
        self._noisy_at = point.x
        return True

    def _is_only_here(self, new: Mask, noise: Array, changes: Array) -> bool:
        """Tell whether a function is smooth further away, so that its noise is kinks that meet."""
        new = new & (noise > HALF_DIGITS * changes)  # Rounding there would hide less.
        if not new.any():
            return False
        table = self._tabulate(self._direction(), NEIGHBOURHOOD * self._direction())[0]
        return bool((new & (table.noise == 0.0)).any())

    def _tabulate(self, direction: Array, offset: Array | float = 0.0) -> tuple[Table, float]:
        evaluator, point = self._state.evaluator, self._state.point
        magnitudes = np.abs(np.append(point.f, point.c)) + _slopes(point, self._state.sizes)[1]
        magnitudes[0] += self._state.errors.stiffness
        rounding = np.finfo(float).eps * magnitudes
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
