"""Closed convex sets, as the solvers see them."""

from dataclasses import dataclass

import numpy as np

from subsolvers.matrices import Array


@dataclass(frozen=True)
class Intervals:
    """The product of the intervals [lower_i, upper_i], each a block of its own."""

    lower: Array
    upper: Array

    def project(self, point: Array) -> Array:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def distance(self, point: Array) -> float:
        """Sum the blocks' distances from `point`."""
        return float(np.abs(point - self.project(point)).sum())

    def support(self, direction: Array) -> float:
        """Return sup ⟨direction, p⟩ over the set."""
        limit = np.where(direction > 0, self.upper, np.where(direction < 0, self.lower, 0.0))
        return float(direction @ limit)
