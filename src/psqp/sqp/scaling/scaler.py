"""Which scaling a run gets, at its start and whenever it begins again."""

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.options import Options
from psqp.sqp.scaling.scaled import Scaling
from psqp.sqp.scaling.tiny_starts import at_zero
from psqp.sqp.scaling.units import Units
from subsolvers.linalg.matrices import Array, Csr

# With CG, the user's units stay unless the fit is off from them by this factor.
_TOLERATED = 1e3


class Scaler:
    """Makes each scaling of a run, and holds each fit of the units near the one before.

    Attributes:
        scales: Whether the problem is scaled at all. If not, the fit still gives the sizes.
    """

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        self._evaluator = evaluator
        self.scales = options.x_scale != "off"
        self._units: Units | None = None
        self._preconditioned = options.preconditioner is not None

    def at(self, point: Point, anew: bool = False) -> Scaling:
        """Return the scaling at `point`. With `anew`, the earlier fit does not count."""
        return self._adopt(point, self._fit(point, None if anew else self._units))

    def enlarged(self, point: Point, least: Array) -> Scaling:
        """Return the scaling at `point`, in which no unit is below these."""
        assert self._units is not None
        sizes = np.maximum(self._units.sizes, least)
        self._evaluator.lengths.lengthen(least)
        return self._adopt(point, self._units._replace(variables=sizes, sizes=sizes))

    def _adopt(self, point: Point, fit: Units) -> Scaling:
        evaluator, self._units = self._evaluator, fit
        if self.scales:
            return Scaling.at(evaluator, point, fit)
        units = Units.given(evaluator)._replace(sizes=fit.sizes, first_rows=fit.first_rows)
        return Scaling(evaluator, units, 1.0, np.ones(evaluator.m))

    def resume(self, units: Units | None) -> None:
        """Take an earlier solve's units for the last fit, or forget every fit."""
        self._units = units

    def would_change(self, point: Point, scaling: Scaling) -> bool:
        """Tell whether a fit at `point` contradicts the units of `scaling`."""
        return bool((self._fit(point, self._units).variables != scaling.variables).any())

    def _fit(self, point: Point, earlier: Units | None) -> Units:
        """Fit the units. With an operator or a preconditioner, CG needs the user's proportions."""
        at = at_zero(self._evaluator, point) if self._units is None else point
        units = Units.at(self._evaluator, at, earlier)
        if self._units is not None:  # At a restart's random point the rows may be enormous.
            units = units._replace(first_rows=self._units.first_rows)
        if self._evaluator.x_scale is not None:
            return units
        if self._preconditioned or not isinstance(point.jacobian, Csr):
            common = float(np.median(units.variables))
            common = 1.0 if 1 / _TOLERATED <= common <= _TOLERATED else common
            sizes = np.minimum(units.sizes, common)
            return units._replace(variables=np.full(len(sizes), common), sizes=sizes)
        return units._replace(variables=self._evaluator.lengths.capped(units.variables, point.x))


class Unscaled(Scaler):
    """The thesis's method works in the user's units."""

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        super().__init__(evaluator, options)
        self.scales = False

    def at(self, point: Point, anew: bool = False) -> Scaling:
        evaluator = self._evaluator
        return Scaling(evaluator, Units.given(evaluator), 1.0, np.ones(evaluator.m))
