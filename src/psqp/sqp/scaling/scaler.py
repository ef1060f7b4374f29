"""Which scaling a run gets, at its start and whenever it begins again."""

from typing import Any

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.options import Options
from psqp.sqp.presets import Method
from psqp.sqp.scaling.scaled import Scaling
from psqp.sqp.scaling.units import Units
from subsolvers.linalg.matrices import Array, Csr

_MOST_RENEWALS = 20
_NEAR_ONE = 1e3  # a common unit within this factor of the user's is not worth a change


class Scaler:
    """Makes each scaling of a run, and holds each fit of the units near the one before."""

    def __init__(self, evaluator: Evaluator, options: Options, method: Method) -> None:
        self._evaluator, self._fits = evaluator, method.safeguards
        self.scales = self._fits and options.x_scale != "off"
        self._units: Units | None = None
        self._preconditioned = options.preconditioner is not None
        self._renewals = 0

    def at(self, point: Point, anew: bool = False, sizes: Array | None = None) -> Scaling:
        """Return the scaling at `point`, for the given `sizes` of the variables or else a fit.

        With `anew`, the earlier fit does not count.
        """
        evaluator = self._evaluator
        if self._fits:
            self._units = self._fit(point, None if anew else self._units, sizes)
            if self.scales:
                return Scaling.at(evaluator, point, self._units)
        units = Units.given(evaluator)
        if self._units is not None:
            units = units._replace(sizes=self._units.sizes, first_rows=self._units.first_rows)
        return Scaling(evaluator, units, 1.0, np.ones(evaluator.m))

    def is_outgrown(self, state: Any, steps: int) -> bool:
        """Tell whether the iterates have left the range of their scaling, after so many steps."""
        model = state.model
        if not self.scales or self._renewals == _MOST_RENEWALS:
            return False
        first = state.first_model
        outgrown = model.x_size > 100 * first.x_size or max(
            model.gradient_size, model.entry_size
        ) > 1e3 * max(1.0, first.gradient_size, first.entry_size)
        outgrown = outgrown or self.shorter_sizes(state) is not None
        if not outgrown and steps in (10, 40, 160, 640) and state.distance > 1e-4:
            outgrown = (
                self._fit(state.point, self._units).variables != state.scaling.variables
            ).any()
        self._renewals += bool(outgrown)
        return bool(outgrown)

    def shorter_sizes(self, state: Any) -> Array | None:
        """Return smaller sizes, if x has settled, away from zero, far below every one of them."""
        meter = state.meter
        if state.restoring or self._evaluator.x_scale is not None:
            return None
        if state.errors.beyond > 1e6 * state.errors.gain and state.errors.error < 1e-6:
            flat = (
                np.abs(state.point.gradient + state.point.jacobian.rmatvec(state.multipliers))
                > 1e3 * meter.slope_changes
            )
            return np.where(
                flat, np.maximum(meter.sizes, np.minimum(1e6 * state.sizes, 1.0)), meter.sizes
            )
        if meter.last_step > 1e-4:
            return None
        extent = float((np.abs(state.point.x) / meter.sizes).max())
        settled = meter.last_step < 0.1 * extent and 1e-12 < extent < 1e-3
        return extent * meter.sizes if settled else None

    def _fit(self, point: Point, earlier: Units | None, sizes: Array | None = None) -> Units:
        """Fit the units. With an operator or a preconditioner, CG needs the user's proportions."""
        units = Units.at(self._evaluator, point, earlier)
        if self._units is not None:  # At a restart's random point the rows may be enormous.
            units = units._replace(first_rows=self._units.first_rows)
        if self._evaluator.x_scale is not None:
            return units
        if sizes is not None:
            units = units._replace(variables=sizes, sizes=sizes)
        if self._preconditioned or not isinstance(point.jacobian, Csr):
            common = float(np.median(units.variables))
            common = 1.0 if 1 / _NEAR_ONE <= common <= _NEAR_ONE else common
            sizes = np.minimum(units.sizes, common)
            units = units._replace(variables=np.full(len(sizes), common), sizes=sizes)
        return units
