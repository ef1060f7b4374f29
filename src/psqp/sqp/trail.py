"""The points at which the iterates last moved by their own size."""

from collections import deque

from psqp.evaluation.point import Point
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array

# From the oldest of so many marks, some variable has grown about fourfold.
KEPT = 3


class Trail:
    """Marks an iterate whenever some variable has moved by its size since the last mark.

    Attributes:
        marks: The latest marks, oldest first.
        first, first_sizes: The run's first point, which is no mark, and the variables' sizes there.
    """

    def begin(self, first: Point, sizes: Array) -> None:
        self.first, self.first_sizes = first, sizes
        self.marks, self._last = deque[Point](maxlen=KEPT), first

    def follow(self, point: Point, units: Array) -> None:
        if _has_left(point.centred, self._last.centred, units):
            self.marks.append(point)
            self._last = point


@direct
def _has_left(x: Array, mark: Array, units: Array) -> bool:
    left = False
    for j in range(len(x)):
        left |= abs(x[j] - mark[j]) >= max(abs(mark[j]), units[j])
    return left
