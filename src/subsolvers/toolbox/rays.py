"""The proof that a convex problem is unbounded: a ray along which it falls for ever."""

import numpy as np

from subsolvers.linalg.matrices import Array
from subsolvers.sets.basic import Intervals
from subsolvers.sets.product import Product
from subsolvers.splitting.stacked import Stacked

_FLAT = 1e-8  # relative curvature or drift out of a set that counts as none
_STEEP = 1e-6  # the least slope, relative to the gradient, that counts as a descent


def descent_ray(stacked: Stacked, step: Array) -> Array | None:
    """Return the unit vector d along `step` if Hd = 0, d stays in X, and the objective falls.

    The rows add their distance from their sets to the slope.
    """
    length = float(np.linalg.norm(step))
    if not 0 < length < np.inf:
        return None
    ray = step / length
    slope, least = float(stacked.linear @ ray), _STEEP * float(np.linalg.norm(stacked.linear))
    if slope >= -least or np.abs(stacked.curve(ray)).max() > _FLAT * stacked.diagonal.max():
        return None
    rates, sets = stacked.matvec(ray), stacked.sets
    assert isinstance(sets, Intervals | Product)
    cone = (sets if isinstance(sets, Product) else Product([sets])).recession_cone()
    drift = rates - cone.project(rates)
    soft = stacked.soft
    if (np.abs(drift * (1 - soft)) > _FLAT * np.sqrt(stacked.scales)).any():
        return None
    norms = stacked.sets.norms
    slope += float((soft * norms(drift) / norms(np.ones(len(drift))) ** 2).sum())
    return ray if slope < -least else None
