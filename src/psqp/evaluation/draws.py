"""Random numbers that are the same in every run."""

import numpy as np

from subsolvers.linalg.matrices import Array

# Seeding a generator takes as long as a small problem's iteration, so they are drawn only once.
# Their number is a prime, so that their period matches no mesh.
_DRAWS = np.random.default_rng(0).random(100_003)


def uniform(low: float, high: float, count: int) -> Array:
    return low + (high - low) * _DRAWS.take(np.arange(count), mode="wrap")


def signed(count: int) -> Array:
    """Return numbers of either sign with magnitudes from ½ to 1, so that each of them counts."""
    draws = uniform(-0.5, 0.5, count)
    return np.asarray(draws + np.copysign(0.5, draws))
