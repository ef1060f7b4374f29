"""Closed convex sets, as the solvers see them.

A set is a product of blocks, and its distance is the sum of the blocks' Euclidean distances.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from subsolvers.linalg.matrices import Array


class Blocks(Protocol):
    """What IRWA and ADAL ask of a product of convex sets."""

    @property
    def size(self) -> int: ...

    def project(self, point: Array) -> Array: ...

    def distance(self, point: Array) -> float:
        """Sum the blocks' distances from `point`."""

    def norms(self, vector: Array) -> Array:
        """Give every entry the Euclidean norm of its block of `vector`."""

    def depth(self, point: Array) -> Array:
        """Tell how far each entry can move before it meets the boundary; 0 on it or beyond."""


@dataclass(frozen=True)
class Intervals:
    """The product of the intervals [lower_i, upper_i], each a block of its own."""

    lower: Array
    upper: Array

    @property
    def size(self) -> int:
        return len(self.lower)

    def project(self, point: Array) -> Array:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def distance(self, point: Array) -> float:
        """Sum the blocks' distances from `point`."""
        return float(np.abs(point - self.project(point)).sum())

    def support(self, direction: Array) -> float:
        """Return sup ⟨direction, p⟩ over the set."""
        limit = np.where(direction > 0, self.upper, np.where(direction < 0, self.lower, 0.0))
        return float(direction @ limit)

    def norms(self, vector: Array) -> Array:
        return np.abs(vector)

    def depth(self, point: Array) -> Array:
        return np.maximum(np.minimum(point - self.lower, self.upper - point), 0.0)


@dataclass(frozen=True)
class Point:
    """One block: the single point `value`."""

    value: ArrayLike


@dataclass(frozen=True)
class Orthant:
    """One block: the vectors with `size` entries, none of them positive."""

    size: int


@dataclass(frozen=True)
class Box:
    """One block: lower ≤ p ≤ upper. Unlike `Intervals`, its distance is Euclidean."""

    lower: ArrayLike
    upper: ArrayLike


@dataclass(frozen=True)
class Ball:
    """One block: ‖p − center‖₂ ≤ radius."""

    center: ArrayLike
    radius: float


@dataclass(frozen=True)
class SecondOrderCone:
    """One block of `size` entries: ‖p[1:]‖₂ ≤ p[0]."""

    size: int


@dataclass(frozen=True)
class Projection:
    """One block of `size` entries: the closed convex set that `project(point)` projects onto."""

    size: int
    project: Callable[[Array], ArrayLike]


Set = Intervals | Point | Orthant | Box | Ball | SecondOrderCone | Projection
