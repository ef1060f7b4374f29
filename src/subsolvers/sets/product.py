"""Products of sets of every kind, with all blocks of one kind projected at once."""

from collections.abc import Sequence

import numpy as np

from subsolvers.linalg.matrices import Array
from subsolvers.sets.basic import (
    Ball,
    Box,
    Intervals,
    Orthant,
    Point,
    Projection,
    SecondOrderCone,
    Set,
)

_TINY = np.finfo(float).tiny
_LARGEST_SQUARED = 1e150
_AFAR = 1e100  # Seen from this distance, a set that is known only by its projection is a cone.


class Product:
    """The product of `parts`, in order. It implements `sets.Blocks`."""

    def __init__(self, parts: Sequence[Set]) -> None:
        self.parts = tuple(parts)
        limits = [_limits(part) for part in parts]
        self._box = Intervals(*(np.concatenate(side) for side in zip(*limits, strict=True)))
        self.size = self._box.size
        self._center = np.zeros(self.size)
        self._radius = np.full(self.size, np.inf)
        self._in_cone = np.zeros(self.size, bool)
        self._projections: list[tuple[slice, Projection]] = []
        self._first = np.zeros(self.size, bool)
        start = 0
        for part, (lower, _) in zip(parts, limits, strict=True):
            rows = slice(start, start + len(lower))
            self._first[rows if isinstance(part, Intervals) else start] = True
            if isinstance(part, Ball):
                self._center[rows], self._radius[rows] = part.center, part.radius
            elif isinstance(part, SecondOrderCone):
                self._in_cone[rows] = True
            elif isinstance(part, Projection):
                self._projections.append((rows, part))
            start = rows.stop
        self.starts = np.flatnonzero(self._first)
        self._block = np.cumsum(self._first) - 1
        self._has_balls = bool(np.isfinite(self._radius).any())
        self._has_cones = bool(self._in_cone.any())

    def simplified(self) -> "Product | Intervals":
        """Return the same set as `Intervals` if every block is one, which all solvers take."""
        curved = self._has_balls or self._has_cones or self._projections
        return self._box if len(self.starts) == self.size and not curved else self

    def norms(self, vector: Array) -> Array:
        return self._block_norms(vector)[self._block]

    def distance(self, point: Array) -> float:
        return float(self._block_norms(point - self.project(point)).sum())

    def project(self, point: Array) -> Array:
        # Blocks that hold their part of the point return it bit for bit, so that the solvers can
        # tell them by a residual of exactly zero.
        nearest = self._box.project(point)
        if self._has_balls:
            ray = point - self._center
            length = self.norms(ray)
            out = length > self._radius
            nearest[out] = self._center[out] + ray[out] * (self._radius[out] / length[out])
        if self._has_cones:
            height, width = self._cone_coordinates(point)
            out = self._in_cone & (width > height)
            direction = np.where(self._first, 1.0, point / np.where(width > 0, width, 1.0))
            nearest[out] = (np.maximum(height + width, 0.0) / 2 * direction)[out]
        for rows, part in self._projections:
            nearest[rows] = _call(part, point[rows])
        return nearest

    def depth(self, point: Array) -> Array:
        depth = self._box.depth(point)
        if self._has_balls:
            depth = np.minimum(depth, self._radius - self.norms(point - self._center))
        if self._has_cones:
            height, width = self._cone_coordinates(point)
            depth = np.where(self._in_cone, (height - width) / np.sqrt(2), depth)
        for rows, part in self._projections:
            # A projection only tells that the point is inside, not how deep.
            depth[rows] = _TINY * np.array_equal(_call(part, point[rows]), point[rows])
        return np.maximum(depth, 0.0)

    def recession_cone(self) -> "Product":
        """Return the directions in which one can go for ever inside the set."""
        return Product([_recession_cone(part) for part in self.parts])

    def _block_norms(self, vector: Array) -> Array:
        if np.abs(vector).max(initial=0.0) > _LARGEST_SQUARED:
            return np.hypot.reduceat(np.abs(vector), self.starts)  # slow, but without overflow
        return np.sqrt(np.add.reduceat(vector * vector, self.starts))

    def _cone_coordinates(self, point: Array) -> tuple[Array, Array]:
        """Give every entry its block's first entry, and the norm of the others."""
        return point[self.starts][self._block], self.norms(np.where(self._first, 0.0, point))


def size_of(part: Set) -> int:
    if isinstance(part, Box):
        return int(np.size(part.lower))
    if isinstance(part, Point | Ball):
        return int(np.size(part.value if isinstance(part, Point) else part.center))
    return part.size


def _limits(part: Set) -> tuple[Array, Array]:
    """Return the limits of a part that is a box, and infinite ones for any other."""
    if isinstance(part, Intervals | Box):
        return np.asarray(part.lower, float), np.asarray(part.upper, float)
    if isinstance(part, Point):
        return np.asarray(part.value, float), np.asarray(part.value, float)
    size = size_of(part)
    return np.full(size, -np.inf), np.full(size, 0.0 if isinstance(part, Orthant) else np.inf)


def _recession_cone(part: Set) -> Set:
    if isinstance(part, Point | Ball):
        return Point(np.zeros(size_of(part)))
    if isinstance(part, Intervals | Box):
        return type(part)(*(np.where(np.isfinite(side), 0.0, side) for side in _limits(part)))
    if isinstance(part, Projection):
        return Projection(part.size, lambda ray: _call(part, _AFAR * ray) / _AFAR)
    return part


def _call(part: Projection, point: Array) -> Array:
    nearest = np.asarray(part.project(point.copy()), float)
    if nearest.shape != point.shape:
        raise ValueError(
            f"Projection.project must return shape {point.shape}, but returned {nearest.shape}"
        )
    if not np.isfinite(nearest).all():
        raise ValueError("Projection.project must return finite values, but returned NaN or inf")
    return nearest
