"""The points at which the iterates last moved by their own size."""

from collections import deque

import numpy as np

from psqp.evaluation.point import Point
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Array, Mask

# From the oldest of so many marks, some variable has grown about fourfold.
KEPT = 3
# A variable has run off once it is this many times its first size.
_RUN_OFF = 1e3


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

    def ran_off(self, point: Point, factor: float = _RUN_OFF) -> Mask:
        """Return the variables that have grown to this many times their first sizes."""
        return np.asarray(np.abs(point.centred) > factor * self.first_sizes)


@direct
def _has_left(x: Array, mark: Array, units: Array) -> bool:
    left = False
    for j in range(len(x)):
        left |= abs(x[j] - mark[j]) >= max(abs(mark[j]), units[j])
    return left
