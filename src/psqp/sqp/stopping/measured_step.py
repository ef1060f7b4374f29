"""Newton's step by the measured curvature, and when it is taken."""

import math

from psqp.evaluation.point import Point
from psqp.sqp.magnitudes import FAR_LARGER, NEIGHBOURHOOD
from psqp.sqp.progress import Progress
from psqp.sqp.state import State
from psqp.sqp.stopping import conditions
from psqp.sqp.stopping.conditions import NEARLY, Fall
from psqp.sqp.stopping.diagnosis import Cause, Diagnosis
from psqp.sqp.stopping.incumbent import Candidate, Incumbent
from psqp.sqp.stopping.newton_check import DIRECTIONS, Measurement, NewtonCheck
from psqp.sqp.stopping.verdict import Pass, Verdict
from subsolvers.linalg.matrices import Array


class NoMeasuredStep:
    def step_to_zero(self, fallback: Array) -> bool:
        return False

    def is_due(self) -> bool:
        return False

    def take(self, fallback: Array) -> float:
        return 0.0


class MeasuredStep(NoMeasuredStep):
    def __init__(
        self,
        state: State,
        verdict: Verdict,
        incumbent: Incumbent,
        progress: Progress,
        diagnosis: Diagnosis,
        may_be_norm: bool,
    ) -> None:
        self._state, self._verdict, self._incumbent = state, verdict, incumbent
        self.progress, self._diagnosis, self._check = progress, diagnosis, NewtonCheck(state)
        self.tol, self._own_tol, self._may_be_norm = verdict.tol, verdict.own_tol, may_be_norm

    def step_to_zero(self, fallback: Array) -> bool:
        """Apply (5), once; True if x has moved. A norm has a kink at zero, but f² is smooth."""
        state, check, tol = self._state, self._check, self.tol
        errors, f = state.errors, state.point.f
        if not (self._may_be_norm and 0.0 < f <= tol * errors.slopes and self.progress.was_cut):
            return False
        if (
            state.phase.relaxed
            or state.restoring
            or state.uses_exact
            or not self._verdict.feasible(errors)
        ):
            return False
        found, self._may_be_norm = check.measure(0.0, fallback, squared=True), False
        if not (found.complete and found.agrees and found.decrease <= tol * found.softest / NEARLY):
            return False
        if not 0.0 <= NEARLY * check.value_along(found, 1.0) <= f:
            return False
        if not (check.value_along(found, 2.0) > 0.0 and (step := check.search(found, 0.0))):
            return False
        state.move(*step)
        if self._verdict.feasible(state.errors):
            self._incumbent.at_zero = True
            self._incumbent.restore(Candidate.of(state, state.point.f / errors.slopes))
        return True

    def is_due(self) -> bool:
        """Tell whether the iterate looks solved, though (2) cannot show it."""
        state, tol = self._state, self.tol
        if self._incumbent.solution or state.phase.relaxed or state.restoring:
            return False
        self._incumbent.wait -= 1
        if not self._verdict.feasible(state.errors) or self._incumbent.wait > 0:
            return False
        if state.errors.optimality <= self._own_tol and state.meter.last_step == math.inf:
            self._check.probe_stiffness()
        errors = state.errors
        # At a singular minimum of zero the steps never settle, since f keeps falling. The check
        # then waits only until it costs fewer gradients than the steps have.
        affordable = state.uses_exact or self.progress.steps > DIRECTIONS
        creeps = affordable and errors.scale < tol * errors.stiffness
        creeps &= state.evaluator.n > DIRECTIONS and errors.optimality <= NEARLY * tol
        if self.progress.settled or creeps:
            return errors.error <= math.sqrt(tol)
        if state.fits:  # The check needs no evaluation.
            return errors.error <= tol
        soon = 0.0 < errors.gain < NEARLY**2 * tol * errors.scale  # The next step will pass (2).
        return errors.error <= tol and errors.optimality <= self._own_tol and not soon

    def take(self, fallback: Array) -> float:
        """Apply (3) and (4), and move along Newton's step if that gains. Return its length."""
        state, found = self._state, self._measure_curvature(fallback)
        if not found.agrees and self._is_misled(found):
            return 0.0
        fall = conditions.measured_fall(state, found, self.tol)
        step = self._search(found, fall)
        if fall.is_small:  # (3)
            falls = step and fall.gain > fall.allowed
            self._passes(fall.limit, fall.relative, found.decrease if falls else 0.0)
        elif fall.may_be_hidden and not step:  # (4)
            self._passes(fall.allowed, state.errors.error)
        if step is None:
            return 0.0
        self._check.teach()
        state.move(*step)
        return step[1]

    def _measure_curvature(self, fallback: Array) -> Measurement:
        """Find Δ and Q, and renew S or K where the steps have not shown them."""
        state, check, tol = self._state, self._check, self.tol
        if not state.fits or state.evaluator.forward_step or check.is_ill_conditioned():
            self._diagnosis.sharpen_differences()
        calls, allowed = state.evaluator.njev, conditions.allowance(state.errors, tol)
        found = check.measure(allowed, fallback)
        settled = found.decrease <= allowed or self.progress.settled or not state.fits
        if found.sampled and NEARLY * found.decrease >= abs(state.point.f):
            check.probe_stiffness()
            state.widen_scale(check.rise_beyond_model(found))
        elif settled and not (state.errors.degenerate or self._is_sound()):
            check.probe_stiffness()  # The last steps may have met only soft directions.
        self._incumbent.wait = (
            state.evaluator.njev - calls + 1
        )  # so that checks never cost more than steps
        return found

    def _is_misled(self, found: Measurement) -> bool:
        """Find out why the probes' values contradict their gradients. False if that is harmless."""
        state, diagnosis = self._state, self._diagnosis
        # A norm has its kink and its minimum where it is zero.
        at_zero = abs(state.point.f) < self.tol * found.softest
        if diagnosis.examine(found.step):
            return True
        if diagnosis.cause is not None:
            return not (diagnosis.cause is Cause.KINK and at_zero)
        # Probes and differences that are long beside x itself have measured another region.
        if too_long := 0.0 < state.extent < NEIGHBOURHOOD:
            state.meter.distrust_sizes()
        return too_long

    def _search(self, found: Measurement, fall: Fall) -> tuple[Point, float] | None:
        """Search along Newton's step. At a point that passes, only one that would show in x."""
        state, tol = self._state, self.tol
        length = abs(found.step * state.scaling.variables / state.sizes).max()
        if fall.gain > fall.allowed:
            shows = fall.gain > fall.limit or length > tol / NEARLY**2
            return self._check.search(found, fall.allowed) if shows else None
        least = max(tol * fall.allowed, state.errors.noise + found.unresolved)
        shows = length > NEARLY * tol and FAR_LARGER * fall.gain > fall.allowed
        return self._check.search(found, least) if shows else None

    def _is_sound(self) -> bool:
        return conditions.multipliers_are_sound(self._state, self.tol)

    def _passes(self, allowed: float, accuracy: float, fall: float = 0.0) -> None:
        self._incumbent.passed = Pass(self._state.point.f - fall, allowed, accuracy)
