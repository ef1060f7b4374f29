"""When a smoothing method should recentre on its multipliers, and how its penalty then changes."""

import numpy as np

from subsolvers.toolbox.result import ratio

Number = float | np.floating

_SETTLED = 1.0  # gradient that ends a round, over the change of the multipliers in it
_SHORT, _LONG = 2, 8  # iterations; the penalty rises after a shorter round, falls after a longer
_LONGEST = 50
_FADE = 200.0  # changes after which the factor has fallen to its square root
_VANISHING = 1e-6  # share of its largest size at which a vanishing scale stops shrinking


class Rounds:
    """Counts the iterations of a round, and keeps the scales of the relative residuals."""

    def __init__(self) -> None:
        self._length = self._last = self._changes = 0
        self._force = self._reach = 0.0

    def settled(self, gradient: Number, change: Number) -> bool:
        """Count an iteration, and tell whether it ends the round."""
        self._length += 1
        if gradient > _SETTLED * change and self._length < _LONGEST:
            return False
        self._last, self._length = self._length, 0
        return True

    def stiffen(self) -> float:
        """Return the factor for the penalty, which makes rounds neither trivial nor long."""
        direction = (self._last < _SHORT) - (self._last > _LONG) - 2 * (self._last == _LONGEST)
        self._changes += abs(direction)
        return float(2.0 ** (direction / (1 + (self._changes / _FADE) ** 2)))

    def relative_force(self, error: Number, size: Number) -> float:
        self._force = max(self._force, float(size))
        return ratio(error, max(float(size), _VANISHING * self._force))

    def relative_length(self, error: Number, size: Number) -> float:
        self._reach = max(self._reach, float(size), float(error))
        return ratio(error, max(float(size), _VANISHING * self._reach))
