"""When a smoothing method should recentre on its multipliers, and how its penalty then changes."""

import numpy as np

from subsolvers.linalg.matrices import Array
from subsolvers.toolbox.result import ratio

Number = float | np.floating

# Short rounds measured best. With one iteration each, the method would be ADMM.
_SETTLED = 3.0  # gradient that ends a round, over the change of the multipliers in it
_LONGEST = 8  # iterations
_STRETCH = 1.3  # the iteration count grows by this factor between two changes of the penalty
_LARGEST_CHANGE = 30.0
_VANISHING = 1e-6  # share of its largest size at which a vanishing scale stops shrinking


class Rounds:
    """Counts the iterations of a round, and keeps the scales of the relative residuals."""

    def __init__(self) -> None:
        self._length = self._count = 0
        self._due = self._force = self._reach = 0.0
        self._mark: tuple[Array, Array] | None = None

    def settled(self, gradient: Number, change: Number) -> bool:
        """Count an iteration, and tell whether it ends the round."""
        self._length += 1
        self._count += 1
        if gradient > _SETTLED * change and self._length < _LONGEST:
            return False
        self._length = 0
        return True

    def balance(self, penalty: float, point: Array, multipliers: Array) -> float:
        """Move the penalty towards the way the multipliers have gone over that of the point."""
        if self._count < self._due:
            return penalty
        self._due = _STRETCH * self._count + 1
        old, self._mark = self._mark, (point, multipliers)
        if old is None:
            return penalty
        travel, force = np.linalg.norm(point - old[0]), np.linalg.norm(multipliers - old[1])
        factor = ratio(force, penalty * travel) ** 0.5 if travel or force else 1.0
        return float(penalty * min(max(factor, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE))

    def relative_force(self, error: Number, size: Number) -> float:
        self._force = max(self._force, float(size))
        return ratio(error, max(float(size), _VANISHING * self._force))

    def relative_length(self, error: Number, size: Number) -> float:
        self._reach = max(self._reach, float(size), float(error))
        return ratio(error, max(float(size), _VANISHING * self._reach))
