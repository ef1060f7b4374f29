"""The shape of L-BFGS's initial matrix, learnt from the steps.

It is a diagonal matrix Σ with Σ_jj² = Σ y_j² / Σ s_j² over the latest pairs, up to a factor. That
is exact for a separable quadratic and can mislead on others. So each new pair first tests it
against the identity: of two matrices, that with the lower (sᵀΣs)(yᵀΣ⁻¹y) maps s closer to a
multiple of y. It is used only while it wins clearly.
"""

import numpy as np

from psqp.sqp.magnitudes import HALF_DIGITS
from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array

_FADE = 0.7  # of the sums and of the score, in each step
CLEARLY_BETTER = 1.5  # the mean logarithm of the gain from which the shape is used
# The rows of its storage. The score is a single number.
_STEPS, _CHANGES, _SCORE, LEARNT, IDENTITY = range(5)


def storage(n: int) -> Array:
    rows = np.zeros((IDENTITY + 1, n))
    rows[LEARNT:] = 1.0
    return rows


@routine
def learn(step: Array, change: Array, rows: Array) -> float:
    """Take a pair, and return the score."""
    gain = _renew(step, change, rows[_STEPS], rows[_CHANGES], rows[LEARNT])
    rows[_SCORE, 0] = _FADE * rows[_SCORE, 0] + (1 - _FADE) * gain
    return float(rows[_SCORE, 0])


@routine
def _renew(step: Array, change: Array, steps: Array, changes: Array, shape: Array) -> float:
    """Add the pair to the sums and renew `shape`; return the logarithm of the old shape's gain."""
    n, plain_s, plain_y, shaped_s, shaped_y = len(step), 0.0, 0.0, 0.0, 0.0
    for j in range(n):
        s, y = step[j] ** 2, change[j] ** 2 if step[j] != 0.0 else 0.0
        plain_s, shaped_s = plain_s + s, shaped_s + s * shape[j]
        plain_y, shaped_y = plain_y + y, shaped_y + y / shape[j]
    if not (min(plain_s, plain_y) > 1e-150 and max(plain_s, plain_y) < 1e150):
        return 0.0
    weight, total_s, total_y = 1.0 / (np.sqrt(shaped_s) * np.sqrt(shaped_y)), 0.0, 0.0
    for j in range(n):
        steps[j] = _FADE * steps[j] + weight * step[j] ** 2
        changes[j] = _FADE * changes[j] + (weight * change[j] ** 2 if step[j] != 0.0 else 0.0)
        total_s, total_y = total_s + steps[j], total_y + changes[j]
    per_s, per_y = n / total_s, n / total_y
    for j in range(n):
        shape[j] = np.sqrt((per_y * changes[j] + HALF_DIGITS) / (per_s * steps[j] + HALF_DIGITS))
    return np.log((plain_s / shaped_s) * (plain_y / shaped_y))
