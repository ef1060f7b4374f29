"""A point of the problem with its values and first derivatives, in the user's units."""

import math
from dataclasses import dataclass

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from subsolvers.linalg.matrices import Array, Csr, Jacobian
from subsolvers.linalg.packed import are_finite


@dataclass(slots=True)
class Point:
    """`centred` is x less its origins. It gives the variables' sizes, and x only their rounding."""

    x: Array
    centred: Array
    f: float
    c: Array
    gradient: Array
    jacobian: Jacobian

    @property
    def entries(self) -> Csr:
        """The Jacobian as kernels take it. An operator shows no entries, and counts as zero."""
        return entries_of(self.jacobian)

    @property
    def magnitudes(self) -> Csr:
        """The absolute values of those entries."""
        return self.entries.with_data(np.abs(self.entries.data))

    def slope_terms(self, y: Array) -> Array:
        """Return the sizes of the terms of ∇f + Jᵀy, summed for each variable."""
        return np.asarray(np.abs(self.gradient) + self.magnitudes.rmatvec(np.abs(y)))


def entries_of(jacobian: Jacobian) -> Csr:
    return jacobian if type(jacobian) is Csr else without_entries(*jacobian.shape)


def without_entries(m: int, n: int) -> Csr:
    return Csr(np.empty(0), np.empty(0, np.int32), np.zeros(m + 1, np.int32), n)


def differentiate(evaluator: Evaluator, x: Array, f: float, c: Array) -> Point | None:
    """Complete a point, or return None if a derivative there is not finite."""
    gradient, jacobian = evaluator.derivatives(x, f, c)
    point = Point(x, evaluator.lengths.centred(x), f, c, gradient, jacobian)
    return point if are_finite(gradient, point.entries.data) else None


def evaluate(evaluator: Evaluator, x: Array) -> Point | None:
    """Return the point x, or None if a value or a derivative there is not finite."""
    f, c = evaluator.values(x)
    return differentiate(evaluator, x, f, c) if math.isfinite(f) and are_finite(c, c) else None


def nearby(evaluator: Evaluator, centre: Array, share: float, sizes: Array, seed: int) -> Array:
    """Return a random point in the bounds, within this share of the sizes from `centre`."""
    move = np.random.default_rng(seed).uniform(-share, share, len(centre))
    x = centre + move * evaluator.lengths.sizes(centre, sizes)
    # Reflecting at the bounds moves a variable that sits on one.
    reflected = 2 * np.minimum(np.maximum(x, evaluator.xl), evaluator.xu) - x
    return np.minimum(np.maximum(reflected, evaluator.xl), evaluator.xu)


def far_values(evaluator: Evaluator, x: Array) -> tuple[float, Array]:
    """Return f and c at a point so far out that the functions may overflow there."""
    try:
        with np.errstate(all="ignore"):
            return evaluator.values(x)
    except OverflowError:  # The module `math` raises where NumPy returns infinity.
        return math.nan, np.full(evaluator.m, math.nan)
