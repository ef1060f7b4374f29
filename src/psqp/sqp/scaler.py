"""Which scaling a run gets, at its start and whenever it begins again."""

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.options import Options
from psqp.sqp.presets import Method
from psqp.sqp.scaling import Scaling
from psqp.sqp.units import Units
from subsolvers.linalg.matrices import Array, Csr

_NEAR_ONE = 1e3  # a common unit within this factor of the user's is not worth a change


class Scaler:
    """Makes each scaling of a run, and holds each fit of the units near the one before."""

    def __init__(self, evaluator: Evaluator, options: Options, method: Method) -> None:
        self._evaluator, self._fits = evaluator, method.safeguards
        self.scales = self._fits and options.x_scale != "off"
        self._units: Units | None = None
        self._preconditioned = options.preconditioner is not None
        # Whether the first fit left the user's units, which are then still to be tried.
        self._departed = None if evaluator.x_scale is None else False

    def at(self, point: Point, anew: bool = False, sizes: Array | None = None) -> Scaling:
        """Return the scaling at `point`, for the given `sizes` of the variables or else a fit.

        With `anew`, the earlier fit does not count.
        """
        evaluator = self._evaluator
        if self._fits:
            self._units = self._fit(point, None if anew else self._units, sizes)
            if self.scales:
                if self._departed is None:
                    self._departed = bool((self._units.variables != 1).any())
                return Scaling.at(evaluator, point, self._units)
        units = Units.given(evaluator)
        if self._units is not None:
            units = units._replace(sizes=self._units.sizes, first_rows=self._units.first_rows)
        return Scaling(evaluator, units, 1.0, np.ones(evaluator.m))

    def as_given(self, point: Point) -> Scaling | None:
        """Return the scaling that keeps the user's units of x, once, if the first fit left them."""
        if not self._departed:
            return None
        self._departed, units = False, Units.given(self._evaluator)
        first_rows = 1.0 / Scaling.at(self._evaluator, point, units).rows
        self._units = units._replace(first_rows=first_rows)
        return Scaling.at(self._evaluator, point, self._units)

    def has_drifted(self, point: Point, scaling: Scaling) -> bool:
        """Tell whether a new fit would change a variable's unit."""
        if not self.scales:
            return False
        ratios = self._fit(point, self._units).variables / scaling.variables
        return bool((ratios != 1.0).any())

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
