"""Limited-memory BFGS with Powell's damping."""

import numpy as np

from subsolvers.compiled import kernel
from subsolvers.matrices import Array, LowRank
from subsolvers.model import assign, dot

BLEND = 0.5
MODE = 2
_DAMPING = 0.2  # the least share of sᵀBs that sᵀy may have (Powell)
_SCALE_RANGE = 1e-30, 1e30


class Lbfgs:
    """B = γI updated by the latest pairs (s, y), with γ = sᵀy/sᵀs of the newest.

    The compact form is kept unrolled, B = γI + Σ (bbᵀ − aaᵀ) with b = y/√(sᵀy) and
    a = Bs/√(sᵀBs), which stays accurate when the pairs are linearly dependent.
    """

    def __init__(self, n: int, memory: int, scale: float) -> None:
        self._steps, self._changes = np.empty((memory, n)), np.empty((memory, n))
        self._signs = np.ones(2 * memory)
        self._signs[1::2] = -1.0
        self.reset(scale)

    def reset(self, scale: float) -> None:
        """Forget every pair, and become scale·I."""
        n = self._steps.shape[1]
        self._seen = 0
        self.current = LowRank(np.full(n, scale), np.empty((0, n)), self._signs[:0])

    def update(self, step: Array, change: Array) -> None:
        """Learn that the gradient changed by `change` over `step`."""
        old, count = self.current, min(self._seen + 1, len(self._steps))
        diagonal, factors = np.empty(len(step)), np.empty((2 * count, len(step)))
        if _update(
            self._steps,
            self._changes,
            self._seen,
            step,
            change,
            old.diagonal[0],
            old.factors,
            diagonal,
            factors,
            BLEND,
            MODE,
        ):
            self._seen += 1
            self.current = LowRank(diagonal, factors, self._signs[: 2 * count])

    def pairs(self) -> tuple[Array, Array]:
        """Return copies of the steps and the damped changes, oldest first."""
        memory = len(self._steps)
        order = np.arange(max(0, self._seen - memory), self._seen) % memory
        return self._steps[order], self._changes[order]


@kernel
def _multiply(scale: float, factors: Array, vector: Array, out: Array) -> None:
    for j in range(len(out)):
        out[j] = scale * vector[j]
    for k in range(0, len(factors), 2):
        added, removed = factors[k], factors[k + 1]
        plus, minus = dot(added, vector), dot(removed, vector)
        for j in range(len(out)):
            out[j] += plus * added[j] - minus * removed[j]


@kernel
def _update(
    steps: Array,
    changes: Array,
    seen: int,
    step: Array,
    change: Array,
    old_scale: float,
    old_factors: Array,
    diagonal: Array,
    factors: Array,
    blend: float,
    mode: int,
) -> bool:
    """Store the damped pair and fill the new matrix; False if the pair is useless."""
    (memory, n), product = steps.shape, diagonal
    _multiply(old_scale, old_factors, step, product)
    expected, observed, length = dot(step, product), dot(step, change), dot(step, step)
    if not (0.0 < length < np.inf and np.isfinite(dot(change, change))):
        return False
    if not expected > 0.0:  # Rounding has cost B its definiteness along this step.
        expected = old_scale * length
        _multiply(old_scale, old_factors[:0], step, product)
    share = 1.0
    if observed < _DAMPING * expected:
        share = (1.0 - _DAMPING) * expected / (expected - observed)
    slot = seen % memory
    assign(steps[slot], step)
    for j in range(n):
        changes[slot, j] = share * change[j] + (1.0 - share) * product[j]
    sy = dot(step, changes[slot])
    scale = (sy / length) ** (1 - blend) * (dot(changes[slot], changes[slot]) / sy) ** blend
    if share < 1.0 and mode == 1:
        scale = sy / length
    if share < 1.0 and mode == 2:
        scale = min(scale, old_scale)
    if share < 1.0 and mode == 3:
        scale = old_scale
    if mode == 4:
        scale = min(scale, 10 * old_scale)
    scale = min(max(scale, _SCALE_RANGE[0]), _SCALE_RANGE[1])
    count = len(factors) // 2
    for k in range(count):
        slot = (seen + 1 - count + k) % memory
        s, y, added, removed = steps[slot], changes[slot], factors[2 * k], factors[2 * k + 1]
        _multiply(scale, factors[: 2 * k], s, removed)
        old, new = dot(s, removed), dot(s, y)
        usable = old > 1e-14 * scale * dot(s, s) and new > 0.0
        plus, minus = (new**-0.5, old**-0.5) if usable else (0.0, 0.0)
        for j in range(n):
            added[j], removed[j] = plus * y[j], minus * removed[j]
    for j in range(n):
        diagonal[j] = scale
    return True
