"""When the curvature is measured for the verdict, and what is made of it."""

import math
from functools import cached_property

import numpy as np

from psqp.evaluation.point import Point
from psqp.sqp.progress import Progress
from psqp.sqp.state import State, Step
from psqp.sqp.step.directions import Direction
from psqp.sqp.stopping import measured_step, plateaus
from psqp.sqp.stopping.curvature import Curvature
from psqp.sqp.stopping.diagnosis import Diagnosis
from psqp.sqp.stopping.incumbent import Incumbent
from psqp.sqp.stopping.newton_model import NewtonModel
from psqp.sqp.stopping.verdict import Measurement, Verdict
from psqp.sqp.stopping.walks import Walk
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.systems import WeightedSystem

# With up to so many degrees of freedom, a solution is polished until its gain is below tol².
_FEW_DIRECTIONS = 10
# Once progress has settled, a point looks solved at this relative first-order error.
_SETTLED_ERROR = 1e-3
# Where the directions span too little, the first-order error must be within this many times `tol`.
_SAMPLED_ERROR = 10.0
# Newton's step is short below this share of both x and its way from the start.
_SHORT_STEP = 0.03
# Newton's step is long once it moves a variable by this share of its size.
_LONG_STEP = 0.5
# Newton's method converges fast if each step promises at most this share of the last one's gain.
_FAST = 0.01
# Coarse differences excuse a gain only below this imbalance. At a jump of f it is higher.
_BALANCED = 0.5
# Multipliers that were this many times too large or too small have spoilt a measurement.
_INFLATED = 1e3
# Differences can hide a step of at most this share of the sizes.
_HIDDEN_STEP = 0.03


class NoMeasurer:
    """The thesis's verdict needs no measurement."""

    def measure_if_due(self, progress: Progress, direction: Direction | None) -> Measurement | None:
        return None

    @property
    def found(self) -> Walk:
        """The lower point or the plateau that the measurement of the iterate has found, if any."""
        return Walk()


class Measurer(NoMeasurer):
    """Measures a point that looks solved, or at which the phase is stuck.

    After a point that merely looked solved, the steps get as many gradients as its measurement took
    before another such point is measured.

    Attributes:
        model: The last Newton model.
        aside: A move of the variables whose sizes the last walk found far too small, if any.
    """

    def __init__(
        self, state: State, verdict: Verdict, incumbent: Incumbent, diagnosis: Diagnosis
    ) -> None:
        self._state, self._verdict, self._incumbent = state, verdict, incumbent
        self._diagnosis, self._not_before, self._stuck = diagnosis, 0, False
        self._point: Point | None = None  # the last one that was measured
        self._short = False  # whether the last Newton step that was measured was short
        self._decrease = math.inf  # the gain that the last measured Newton step promised
        self.model: NewtonModel | None = None
        self.aside: Array | None = None
        self._found, self._following = Walk(), state.point

    @cached_property
    def _system(self) -> WeightedSystem:
        return WeightedSystem(self._state.evaluator.deadline)

    @property
    def found(self) -> Walk:
        return self._found if self._point is self._state.point else Walk()

    def measure_if_due(self, progress: Progress, direction: Direction | None) -> Measurement | None:
        """`direction` is the subproblem's at this point, if that has been solved."""
        state, verdict = self._state, self._verdict
        if not verdict.feasible():
            return None
        if direction is not None:
            self._renew_errors()
        if not state.evaluator.has_objective:
            return Measurement(0.0)
        known = self._point is state.point and self._stuck == progress.stuck
        if known or self._incumbent.has_passed() or not self._is_due(progress):
            return None
        calls = state.evaluator.njev
        self._diagnosis.sharpen()
        found = self._measure(direction, progress.stuck)
        self._not_before = 2 * state.evaluator.njev - calls
        return found

    def _renew_errors(self) -> None:
        """Take the new multipliers, or none where they are huge although ∇f has vanished."""
        state = self._state
        state.measure()
        if state.errors.degenerate and state.errors.slopes <= self._verdict.tol * state.unscale:
            state.penalty.replace(0.0 * state.penalty.weights)
            state.measure()

    def _is_due(self, progress: Progress) -> bool:
        state = self._state
        if state.restoring:
            return state.errors.gradient_size == 0.0
        # After a measured step that stays within the probes, the model can be used again.
        follows = state.point is self._following and self._model_holds()
        return progress.stuck or follows or self._looks_solved(progress)

    def _looks_solved(self, progress: Progress) -> bool:
        """Tell whether the first-order errors are small enough to be worth a measurement."""
        state, errors, tol = self._state, self._state.errors, self._verdict.tol
        allowed = self._verdict.allowance()
        small = errors.error <= _SETTLED_ERROR
        at_start = not (progress.steps or state.evaluator.uses_differences)
        if errors.gap > allowed or not (
            small or at_start or errors.error <= tol or errors.gain <= allowed
        ):
            return False
        polished = self._verdict.shortfall() <= 1.0
        vanishes = small and errors.scale <= tol**2 * errors.spread
        proved = (polished or progress.settled) and errors.gain <= allowed
        near = polished and (errors.error <= tol or vanishes or at_start)
        affordable = state.evaluator.njev >= self._not_before
        return proved or (affordable and (near or (progress.settled and small)))

    def _model_holds(self) -> bool:
        return self.model is not None and self.model.holds_at_iterate()

    def _measure(self, direction: Direction | None, stuck: bool) -> Measurement | None:
        """Find the gain that is left. Before a pass or a stall, look for a plateau too."""
        state, verdict, allowed = self._state, self._verdict, self._verdict.allowance()
        curvature = Curvature(state, allowed)
        if self.model is None or not self.model.moves_to(curvature):
            self.model = NewtonModel(state, curvature, self._system)
        model, n = self.model, state.evaluator.n
        freedom = n - np.count_nonzero(curvature.active)
        few = n <= _FEW_DIRECTIONS or 0 < freedom <= _FEW_DIRECTIONS or state.fits
        few = few and not state.restoring
        least = verdict.polished_gain() if few or verdict.shortfall() > 1.0 else allowed
        if (few and freedom > 0) or state.errors.gain > least:
            if not model.solve(allowed, least):  # The subproblem's step is then all there is.
                if direction is None:
                    return None
                model.solve_along(direction.step)
            if self._corrects_multipliers(model):
                self.model = None
                return self._measure(direction, stuck)
            found, better = self._by_newtons_step(model, least, few, stuck)
        else:  # The first-order bound suffices, and one probe shows that the functions are smooth.
            if freedom > 0 and not state.restoring:
                model.add_random_direction()
            found, better = Measurement(state.errors.gain), None
        counts = np.append(True, curvature.active[: curvature.m])
        kinked = np.isinf(state.evaluator.difference_errors[counts]).any()
        found = found._replace(rough=bool(model.rough or kinked))
        self._point, self._stuck, self._found = state.point, stuck, Walk(better)
        if better or not (stuck or verdict.on(found)):
            return found
        if found.rough and self._diagnosis.finds_wrong_derivative():
            return None
        if few and plateaus.may_hide_valley(state, model):
            model.span_all()
        lower, plateau, _, self.aside = self._found = plateaus.walk(
            state, model, allowed + found.unresolved, stuck and model.decrease > least
        )
        return found._replace(flat=plateau is not None, improvable=found.improvable or bool(lower))

    def _corrects_multipliers(self, model: NewtonModel) -> bool:
        """Take the model's multipliers if they are better, and tell whether the old ones misled.

        Huge multipliers inflate the measured curvature and the noise, and so hide the gain. Tiny
        ones leave out the rows' curvature. Where ∇f is zero, neither can hide anything.
        """
        state, before = self._state, self._state.errors.row_terms
        state.take_if_better(model.multipliers)
        errors = state.errors
        usual = errors.row_terms + errors.slopes + errors.scale
        missing = errors.row_terms > _INFLATED * before + self._verdict.allowance()
        return (missing or before > _INFLATED * usual) and errors.slopes > 0.0

    def _by_newtons_step(
        self, model: NewtonModel, least: float, few: bool, stuck: bool
    ) -> tuple[Measurement, Step | None]:
        """Return what the model says, and a lower point if its step gains more than `least`."""
        state, verdict, errors = self._state, self._verdict, self._state.errors
        gain = model.decrease + model.gap
        sampled = model.sampled or model.tangents is None
        if not (model.complete or (sampled and errors.error <= _SAMPLED_ERROR * verdict.tol)):
            gain = max(gain, errors.gain)
        # A regular minimum is reached by one short step, so only a second shows a slow approach.
        before, self._short = self._short, self._is_short(model)
        found = Measurement(gain, short=self._short and (stuck or (before and not few)))
        # A gain within the noise is worth a try only if Newton's method converges fast. A long step
        # would drift along a flat direction, and slow ones would follow a zero until it underflows.
        long = bool((np.abs(model.step) > _LONG_STEP * model.curvature.sizes).any())
        slow, self._decrease = model.decrease > _FAST * self._decrease, model.decrease
        least, unresolved = max(least, (long or slow) * errors.noise), model.unresolved(least)
        if model.decrease <= least + unresolved or (not few and verdict.vanishes(found)):
            return found._replace(unresolved=unresolved), None
        better = measured_step.search(state, model, least + unresolved, verdict.allowance())
        model.teach()
        self._following = better.point if better and few else self._following
        reach = np.minimum(state.evaluator.difference_steps, _HIDDEN_STEP * state.sizes)
        inside = (np.abs(model.step) * model.curvature.units <= reach).all()
        balanced = errors.imbalance <= _BALANCED and gain <= 2 * model.decrease
        blurred = bool(inside and balanced and not better)
        improvable = bool(better) or not (stuck or blurred)
        return found._replace(unresolved=unresolved, improvable=improvable, blurred=blurred), better

    def _is_short(self, model: NewtonModel) -> bool:
        point, units = self._state.point, model.curvature.units
        way = point.x - self._state.evaluator.x0
        extents = np.abs(point.centred / units).max(), np.abs(way / units).max()
        return bool(np.abs(model.step).max() <= _SHORT_STEP * min(extents))
