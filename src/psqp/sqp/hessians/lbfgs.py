"""Limited-memory BFGS with Powell's damping."""

from functools import cache

import numpy as np

from psqp.sqp.hessians import diagonal as shapes
from psqp.sqp.hessians.dense import DenseBfgs
from subsolvers.compiled import direct, routine
from subsolvers.linalg.matrices import Array, Csr, LowRank
from subsolvers.linalg.packed import assign, dot

# The rise of the blend after a cut step. It starts at a quarter, and falls by a tenth otherwise.
_STIFFEN = 0.35
# The least share of sᵀBs that sᵀy may have, which is Powell's value.
_DAMPING = 0.2
_LARGEST_SCALE = 1e30
_LOST_IN_ROUNDING = 1e-14  # sᵀBs, as a share of γ·sᵀΣs


class Lbfgs:
    """B = γΣ updated by the latest pairs (s, y), with γ from the newest and Σ a learnt diagonal.

    With γ = sᵀy/sᵀΣs the steps of some problems are several times too long, and with yᵀΣ⁻¹y/sᵀy
    those of others are too short. So γ is a geometric blend, which moves towards the second
    whenever the search cuts a step and drifts back while it does not.

    The compact form is kept unrolled, B = γΣ plus a sum of (bbᵀ − aaᵀ) with b = y/√(sᵀy) and
    a = Bs/√(sᵀBs), which stays accurate when the pairs are linearly dependent.
    """

    matrix: LowRank | Csr

    def __init__(self, n: int, memory: int, unlimited: bool = False) -> None:
        """If `unlimited`, a dense matrix takes over once the memory is full."""
        self._unlimited = unlimited
        self._dense: DenseBfgs | None = None
        self._memory, self._pairs = memory, np.empty((2, memory, n))
        self._seen, self._blend = 0, 0.25

    def reset(self, scale: float) -> None:
        """Forget every pair, and become scale·I."""
        n, self._seen, self._dense = self._pairs.shape[2], 0, None
        self._shapes = shapes.storage(n)
        self.matrix = LowRank(np.full(n, scale), self._pairs[0, :0], _alternating(0))

    def update(self, step: Array, change: Array, length: float = 1.0) -> None:
        """Learn that the gradient changed by `change` over `step`, which is `length` times B's own.

        A longer step has shown that B is too stiff, so it is damped less.
        """
        damping, memory, old = _DAMPING / max(length, 1.0), self._memory, self.matrix
        if self._seen == memory and self._unlimited and type(old) is LowRank:
            self._dense = DenseBfgs(old)
        if self._dense is not None:
            if self._dense.update(step, change := change.copy(), damping):
                self._pairs[:, self._seen % memory] = step, change
                self._seen, self.matrix = self._seen + 1, self._dense.matrix
            return
        assert type(old) is LowRank
        rank = 2 * min(self._seen + 1, memory)
        new = LowRank(np.empty(len(step)), np.empty((rank, len(step))), _alternating(rank))
        scale, self._blend = _update(
            self._pairs,
            self._seen,
            (step, change, damping),
            (self._shapes, shapes.CLEARLY_BETTER),
            self._blend + (_STIFFEN if length < 1.0 else -0.1),
            (old.diagonal, old.factors),
            (new.diagonal, new.factors),
        )
        if scale:
            self._seen, self.matrix = self._seen + 1, new

    def pairs(self) -> list[tuple[Array, Array]]:
        """Return views of the steps and their damped changes, oldest first."""
        kept = list(zip(*self._pairs[:, : self._seen], strict=True))
        oldest = self._seen % self._memory
        return kept[oldest:] + kept[:oldest]


@cache
def _alternating(rank: int) -> Array:
    return np.tile([1.0, -1.0], rank // 2)


@routine
def _multiply(diagonal: Array, factors: Array, vector: Array, out: Array) -> None:
    for j in range(len(out)):
        out[j] = diagonal[j] * vector[j]
    for k in range(0, len(factors), 2):
        plus = minus = 0.0
        for j in range(len(out)):
            plus += factors[k, j] * vector[j]
            minus += factors[k + 1, j] * vector[j]
        added, removed = factors[k], factors[k + 1]
        for j in range(len(out)):
            out[j] += plus * added[j] - minus * removed[j]


@direct
def _update(
    pairs: Array,
    seen: int,
    pair: tuple[Array, Array, float],
    initial: tuple[Array, float],
    blend: float,
    old: tuple[Array, Array],
    new: tuple[Array, Array],
) -> tuple[float, float]:
    """Store the damped pair, and fill the `new` diagonal and factors.

    Returns the new γ, or 0 if the pair is useless, and the blend.
    """
    (step, change, damping), (rows, least_score), (_, memory, n) = pair, initial, pairs.shape
    (old_diagonal, old_factors), (diagonal, factors) = old, new
    wins, product = shapes.learn(step, change, rows) > least_score, diagonal
    shape, blend = rows[shapes.LEARNT if wins else shapes.IDENTITY], min(max(blend, 0.0), 1.0)
    if not (0.0 < dot(step, step) < np.inf and np.isfinite(dot(change, change))):
        return 0.0, blend
    _multiply(old_diagonal, old_factors, step, product)
    if not dot(step, product) > 0.0:  # Rounding has cost B its definiteness along this step.
        _multiply(old_diagonal, old_factors[:0], step, product)
    expected, observed, share = dot(step, product), dot(step, change), 1.0
    if observed < damping * expected:
        share = (1.0 - damping) * expected / (expected - observed)
    assign(pairs[0, seen % memory], step)
    damped = pairs[1, seen % memory]
    length = squared_change = old_length = 0.0
    for j in range(n):
        damped[j] = share * change[j] + (1.0 - share) * product[j]
        length += shape[j] * step[j] ** 2
        old_length += old_diagonal[j] * step[j] ** 2
        squared_change += damped[j] ** 2 / shape[j]
    soft, old_scale = dot(step, damped) / length, old_length / length
    scale = soft * (squared_change / (length * soft**2)) ** blend if soft > 0.0 else old_scale
    if share < 1.0:  # Less curvature than expected is no reason to stiffen B.
        scale = min(scale, old_scale)
    scale, count = min(max(scale, 1 / _LARGEST_SCALE), _LARGEST_SCALE), len(factors) // 2
    for j in range(n):
        diagonal[j] = scale * shape[j]
    for k in range(count):
        slot = (seen + 1 - count + k) % memory
        s, y, added, removed = pairs[0, slot], pairs[1, slot], factors[2 * k], factors[2 * k + 1]
        _multiply(diagonal, factors[: 2 * k], s, removed)
        before, after, first = dot(s, removed), dot(s, y), 0.0
        for j in range(n):
            first += diagonal[j] * s[j] ** 2
        usable = before > _LOST_IN_ROUNDING * first and after > 0.0
        plus, minus = (1 / np.sqrt(after), 1 / np.sqrt(before)) if usable else (0.0, 0.0)
        for j in range(n):
            added[j], removed[j] = plus * y[j], minus * removed[j]
    return scale, blend
