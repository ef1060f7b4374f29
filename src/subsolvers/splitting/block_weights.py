"""ADAL's choice of a penalty parameter for each block, which the thesis leaves open."""

import numpy as np

from subsolvers.linalg.matrices import Array
from subsolvers.splitting.stacked import Stacked

# The spread is the factor by which a block's weight may differ from the common level. A wide one
# converges like Newton's method once the active blocks are known, and overshoots until then.
_NARROWEST, _WIDEST = 10.0, 1e6
_WIDEN, _NARROW = 4.0, 0.7
# CG pays for a spread by its square root, so it starts lower, and widens only if that is slow.
_WIDEST_FOR_CG, _DOUBLING = 100.0, 10.0
_FLIPS = 0.01  # share of the rows that may change sides while the spread still widens
_LONGEST_STRIDE = np.log(1e4)
_FADE = 200.0  # updates after which the longest stride is halved; it then falls like 1/k²
_SLOWING = 30  # updates after which the pause between two of them grows by one iteration
_HIGHEST_LEVEL = 1e14  # over the natural weight; x need not move at all
_WORTH_FACTORING = 0.2  # least relative change of some weight
_ROUNDING = 8 * np.finfo(float).eps


class BlockWeights:
    """The weights 1/μ_i, which follow the curvature ‖Δu_i‖/‖Δp_i‖ of each block's distance.

    That secant is infinite on an active row and zero on an inactive one, so it is kept within a
    spread around a level: the distance that the multipliers have travelled over that of x.
    The logarithms of the changes are summable, as the convergence of the method requires.
    """

    def __init__(
        self, stacked: Stacked, x: Array, rows: Array, multipliers: Array, direct: bool
    ) -> None:
        self._stacked = stacked
        self._widest = _WIDEST if direct else _WIDEST_FOR_CG
        self._lengths = np.sqrt(stacked.scales)
        self._level = self._natural = stacked.natural_weight(x)
        self.values = self._natural / stacked.scales
        self._seen = self._normalise(multipliers, rows)
        self._first, self._first_x = self._seen[0], x
        self._active = np.zeros(len(rows), bool)
        self._spread, self._updates, self._pause = _NARROWEST, 0, 0

    def update(self, x: Array, split: Array, multipliers: Array) -> bool:
        """Take the new x, p and û, and tell whether `values` has changed."""
        self._pause -= 1
        if self._pause >= 0:
            return False
        self._updates += 1
        self._pause = self._updates // _SLOWING
        now = self._normalise(multipliers, split)
        force, travel = np.linalg.norm(now[0] - self._first), np.linalg.norm(x - self._first_x)
        if force > 0 and travel > 0:
            observed = min(force, _HIGHEST_LEVEL * self._natural * travel) / travel
            self._level = max(np.sqrt(self._level * observed), self._natural)

        common = self._level / self._stacked.scales
        wanted = common * self._shape(now, self.values / common)
        limit = np.exp(_LONGEST_STRIDE / (1 + (self._updates / _FADE) ** 2))
        ratio = np.clip(wanted / self.values, 1 / limit, limit)
        if np.abs(ratio - 1).max(initial=0.0) <= _WORTH_FACTORING:
            return False
        self.values = ratio * self.values
        return True

    def _normalise(self, multipliers: Array, rows: Array) -> Array:
        """Convert to the units in which every row has norm 1."""
        return np.array([multipliers * self._lengths, rows / self._lengths])

    def _shape(self, now: Array, old_shape: Array) -> Array:
        """Return each block's secant over the level, within the spread."""
        norms, level = self._stacked.sets.norms, self._level
        pushed, moved = norms(now[0] - self._seen[0]), level * norms(now[1] - self._seen[1])
        active = pushed > moved
        steady = (active != self._active).sum() <= _FLIPS * len(active)
        self._seen, self._active = now, active
        spread = self._spread * (_WIDEN if steady else _NARROW)
        rounding = _ROUNDING * (norms(now[0]) + level * norms(now[1]))
        # When residuals no longer register in the multipliers, only more weight can remove them.
        growth = _WIDEN if (pushed <= 100 * rounding).all() else 2 ** (1 / _DOUBLING)
        self._widest = min(self._widest * growth, _WIDEST)
        spread = self._spread = min(max(spread, _NARROWEST), self._widest)
        noise = rounding / spread + 1e-300
        with np.errstate(over="ignore"):
            shape = np.where(pushed + moved > 0, (pushed + noise) / (moved + noise), old_shape)
        return np.clip(shape, 1 / spread, spread)
