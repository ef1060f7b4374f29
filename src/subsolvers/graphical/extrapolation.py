"""Guesses where a sequence of sweeps is heading.

Anderson's guess is the better one once the zeros have settled. Before that the sweeps drift at a
steady pace along valleys, where it fails and Nesterov's momentum gains. So each is used until it
fails, and then the other.
"""

import numpy as np

from subsolvers.linalg.matrices import Array

_MEMORY = 8  # sweeps; more gained nothing on ill-conditioned problems
_RIDGE = 1e-10  # keeps the fit solvable when the changes are nearly dependent
_SHARE = 0.5  # of a sweep's own decrease that a guess must keep
_ROUNDING = 1e-14  # relative error of an objective


class Extrapolation:
    """Remembers the last sweeps, each as the vector it ended at and the change that it made."""

    def __init__(self) -> None:
        self._count = 0
        self._momentum = 0  # sweeps since momentum took over, or 0 while Anderson is in use
        self._ends = self._changes = np.empty((_MEMORY, 0))
        self._gram = np.empty((_MEMORY, _MEMORY))

    def guess(self, end: Array, change: Array) -> Array | None:
        """Add a sweep, and return a point to try in place of its end."""
        if not self._count:
            self._ends, self._changes = np.zeros((2, _MEMORY, len(end)))
        slot, self._count = self._count % _MEMORY, self._count + 1
        used = min(self._count, _MEMORY)
        self._ends[slot], self._changes[slot] = end, change
        self._gram[slot, :used] = self._gram[:used, slot] = self._changes[:used] @ change
        if self._momentum:
            self._momentum += 1
            return end + (self._momentum - 1) / (self._momentum + 2) * (end - self._ends[slot - 1])
        # Anderson's guess is the affine combination of the ends whose change is least.
        lengths = np.sqrt(self._gram.diagonal()[:used])
        if used < 2 or not 0 < lengths.min() <= lengths.max() < np.inf:
            return None
        cosines = self._gram[:used, :used] / lengths / lengths[:, None] + _RIDGE * np.eye(used)
        shares = np.linalg.solve(cosines, 1 / lengths) / lengths
        return shares / shares.sum() @ self._ends[:used]

    def reject(self) -> None:
        """Take note that the last guess was no good."""
        self._momentum = 0 if self._momentum else 1

    def reindex(self, old: np.ndarray, new: np.ndarray) -> None:
        """Move from vectors with the sorted indices `old` to ones with `new`, padding with 0."""
        if self._count and not np.array_equal(old, new):
            places = np.minimum(np.searchsorted(old, new), len(old) - 1)
            known = old[places] == new
            self._ends = self._ends.take(places, axis=1) * known
            self._changes = self._changes.take(places, axis=1) * known
            self._gram = self._changes @ self._changes.T


def ceiling(objective: float, decrease: float, size: float) -> float:
    """Return the highest objective at which a guess may replace a sweep.

    The sweep lowered `objective`, whose terms add up to `size`, by at least `decrease`.
    """
    return objective - _SHARE * decrease + _ROUNDING * size
