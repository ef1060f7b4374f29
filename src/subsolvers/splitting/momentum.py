"""Nesterov's extrapolation weights."""

import math


class Momentum:
    """The sequence (t_k − 1)/t_{k+1}, with t_1 = 1 and t_{k+1} = (1 + √(1 + 4t_k²))/2."""

    def __init__(self) -> None:
        self._t = 1.0

    def restart(self) -> None:
        self._t = 1.0

    def next(self) -> float:
        """Return the share of the last step by which to extrapolate; 0 after a restart."""
        t, self._t = self._t, (1 + math.sqrt(1 + 4 * self._t**2)) / 2
        return (t - 1) / self._t
