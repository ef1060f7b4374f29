"""An OpenMDAO driver's design variables, constraints or objective, entry by entry."""

from typing import Any

import numpy as np

from psqp.plugins.settings import Settings
from subsolvers.linalg.matrices import Array

# So large that any adder rounds away beside it, and a power of 2, so that a scaler does not round.
_PROBE = 2.0**300


class Part:
    """The entries of the given `keys`, of the `kind` "design_var", "constraint" or "objective".

    Attributes:
        names: As in the model, with the index into the whole variable.
        limits: The lower ones above the upper ones, as the user gave them.
        slopes, offsets: The driver sees slope·value + offset.
    """

    def __init__(self, driver: Any, kind: str, keys: list[str]) -> None:
        self._driver, self._kind, self._vector = driver, kind, driver._vectors[kind]
        known = {"design_var": driver._designvars, "constraint": driver._cons}.get(
            kind, driver._objs
        )
        places: list[int] = []
        self.names: list[str] = []
        limits = [np.empty((2, 0))]
        for key in keys:
            meta, where = known[key], self._vector.metadata[key]["slice"]
            size = where.stop - where.start
            places += range(where.start, where.stop)
            self.names += _names(key, size, meta.get("indices"))
            limits.append(_limits(meta, size))
        self._places, self.limits = np.array(places, np.intp), np.hstack(limits)
        for k in np.flatnonzero(self.limits[0] > self.limits[1])[:1]:
            lower, upper = self.limits[:, k]
            raise ValueError(f"{self.names[k]}: expected lower <= upper, got {lower} > {upper}")
        self.offsets, self.slopes = self._scaled(0.0), self._scaled(_PROBE) / _PROBE

    def values(self) -> Array:
        """Return what the model holds now, without the driver's scaling."""
        self._vector.update_from_model(driver=self._driver, driver_scaling=False)
        return np.asarray(self._vector.asarray()[self._places])

    def scaled_limits(self, settings: Settings) -> Array:
        """A negative scaler turns an upper limit into a lower one, which OpenMDAO's do not show."""
        return np.sort([self._scaled(side) for side in settings.limits(*self.limits)], axis=0)

    def _scaled(self, values: Array | float) -> Array:
        whole = np.zeros(len(self._vector.asarray()))
        whole[self._places] = values
        self._vector.set_data(whole, driver_scaling=False)
        getattr(self._driver._autoscaler, f"apply_{self._kind}_scaling")(self._vector)
        return np.asarray(self._vector.asarray()[self._places])


def _names(key: str, size: int, indices: Any) -> list[str]:
    if indices is None:
        return [key] if size == 1 else [f"{key}[{k}]" for k in range(size)]
    return [f"{key}[{k}]" for k in indices.shaped_array(flat=True).ravel()]


def _limits(meta: dict[str, Any], size: int) -> Array:
    equals = meta.get("equals")
    pair = (meta.get("lower"), meta.get("upper")) if equals is None else (equals, equals)
    sides = zip(pair, (-np.inf, np.inf), strict=True)
    return np.array(
        [
            np.broadcast_to(absent if side is None else np.ravel(side), size)
            for side, absent in sides
        ],
        float,
    )
