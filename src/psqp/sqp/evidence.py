"""The extra evaluations that make a verdict trustworthy, or sharpen the derivatives."""

import numpy as np

from psqp.evaluation.point import evaluate
from psqp.sqp.diagnosis import Diagnosis
from psqp.sqp.gauge import SHORTEST_STEP
from psqp.sqp.state import State
from subsolvers.linalg.matrices import Array

_BLURRED = 3.0  # forward differences mislead from this many times their error on
_NEAR = 1e-2  # the relative error above which a run is too far from a solution for that to matter
_PROBE = 10 * SHORTEST_STEP  # relative to x: long enough to show the curvature, and still local


class Evidence:
    """Improves what the state knows at its point. Each method tells whether it did."""

    def __init__(self, state: State, tol: float) -> None:
        self._state, self._tol = state, tol
        self.diagnosis = Diagnosis(state)
        self._probed: Array | None = None

    def sharpen_differences(self) -> bool:
        """Go from forward to central differences."""
        evaluator = self._state.evaluator
        return evaluator.uses_differences and evaluator.refine_differences() and self._again()

    def sharpen_if_blurred(self) -> bool:
        """Do so if their error passes the tolerance, and the residual has come near it."""
        state = self._state
        step = state.evaluator.forward_step
        if not step or state.restoring:
            return False
        errors, sizes = state.errors, np.maximum(np.abs(state.point.x), state.gauge.sizes)
        rounding = state.evaluator.precision * (abs(state.point.f) + errors.leverage * errors.scale)
        blur = rounding / step + 0.5 * step * errors.scale
        in_units = blur / float(np.median(sizes)) / max(1.0, errors.gradient_size)
        pairs = (errors.error, blur / errors.scale), (errors.optimality, in_units)
        blurred = any(self._tol < 2 * blur and error < _BLURRED * blur for error, blur in pairs)
        return blurred and errors.error < _NEAR and self.sharpen_differences()

    def probe_curvature(self) -> bool:
        """Evaluate a point a little way downhill, if no step has shown the curvature here."""
        state = self._state
        evaluator, point = state.evaluator, state.point
        if state.gauge.knows_curvature or state.restoring or self._probed is point.x:
            return False
        self._probed, sizes = point.x, np.maximum(np.abs(point.x), state.gauge.sizes)
        shares = np.random.default_rng(0).uniform(0.5, 1.0, evaluator.n)
        slope = point.gradient + point.jacobian.rmatvec(state.multipliers)
        x = point.x - _PROBE * np.copysign(shares, slope) * sizes
        other = evaluate(evaluator, np.clip(x, evaluator.xl, evaluator.xu))
        if other is not None:
            state.compare(other)
        return other is not None

    def examine(self, step: Array | None = None) -> bool:
        """Look for noise, a kink or a wrong derivative along a step in the scaled variables."""
        moved = None if step is None else step * self._state.scaling.variables
        return self.diagnosis.examine(moved) and self._again()

    def audit(self) -> bool:
        """Look for noise that would overturn a verdict."""
        return self.diagnosis.audit() and self._again()

    def _again(self) -> bool:
        state = self._state
        state.replace(evaluate(state.evaluator, state.point.x) or state.point)
        return True
