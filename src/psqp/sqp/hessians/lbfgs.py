"""Limited-memory BFGS with Powell's damping."""

from functools import cache

import numpy as np

from psqp.sqp.hessians.dense import DenseBfgs
from psqp.sqp.hessians.diagonal import Diagonal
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
    """B = γΣ updated by the latest pairs (s, y), with γ from the newest and Σ a `Diagonal`.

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
        self._pairs = np.empty((2, memory, n))
        self._signs = _alternating(memory)
        self._seen, self._scale, self._blend = 0, 0.0, 0.25
        self._diagonal: Diagonal | None = None

    def reset(self, scale: float) -> None:
        """Forget every pair, and become scale·I."""
        if self._seen or scale != self._scale:
            n, self._seen, self._scale = self._pairs.shape[2], 0, scale
            self._diagonal, self._dense, diagonal = None, None, np.empty(n)
            diagonal.fill(scale)
            self.matrix = LowRank(diagonal, self._pairs[0, :0], self._signs[:0])

    def update(self, step: Array, change: Array, cut: bool = False, measured: bool = False) -> None:
        """Learn that the gradient changed by `change` over `step`, which may have been `cut`."""
        damping, memory = 0.0 if measured else _DAMPING, self._pairs.shape[1]
        if self._unlimited and self._seen == memory and isinstance(self.matrix, LowRank):
            self._dense = DenseBfgs(self.matrix)
        if self._dense is not None:
            if self._dense.update(step, change := change.copy(), damping):
                self._pairs[:, self._seen % memory] = step, change
                self._seen, self.matrix = self._seen + 1, self._dense.matrix
            return
        assert isinstance(self.matrix, LowRank)
        self._blend = min(max(self._blend + (_STIFFEN if cut else -0.1), 0.0), 1.0)
        self._diagonal = self._diagonal or Diagonal(len(step))
        rank = 2 * min(self._seen + 1, self._pairs.shape[1])
        new, shape = np.empty((rank + 1, len(step))), self._diagonal.learn(step, change)
        old = self.matrix.diagonal, self.matrix.factors
        scale = _update(
            self._pairs, self._seen, step, change, shape, self._blend, damping, old, new
        )
        if scale:
            self._seen, self._scale = self._seen + 1, scale
            self.matrix = LowRank(new[rank], new[:rank], self._signs[:rank])

    def pairs(self) -> list[tuple[Array, Array]]:
        """Return views of the steps and their damped changes, oldest first."""
        pairs, (_, memory, _) = self._pairs, self._pairs.shape
        kept = range(max(0, self._seen - memory), self._seen)
        return [(pairs[0, k % memory], pairs[1, k % memory]) for k in kept]


@cache
def _alternating(pairs: int) -> Array:
    return np.tile([1.0, -1.0], pairs)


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
    step: Array,
    change: Array,
    shape: Array,
    blend: float,
    damping: float,
    old: tuple[Array, Array],
    new: Array,
) -> float:
    """Store the damped pair, and fill `new` with the factors and then the diagonal.

    Returns the new γ, or 0 if the pair is useless.
    """
    (_, memory, n), (old_diagonal, old_factors), product = pairs.shape, old, new[-1]
    if not (0.0 < dot(step, step) < np.inf and np.isfinite(dot(change, change))):
        return 0.0
    _multiply(old_diagonal, old_factors, step, product)
    if not dot(step, product) > 0.0:  # Rounding has cost B its definiteness along this step.
        _multiply(old_diagonal, old_factors[:0], step, product)
    expected, observed, share = dot(step, product), dot(step, change), 1.0
    if observed < damping * expected:
        share = (1.0 - damping) * expected / (expected - observed)
    assign(pairs[0, seen % memory], step)
    damped = pairs[1, seen % memory]
    length = force = old_length = 0.0
    for j in range(n):
        damped[j] = share * change[j] + (1.0 - share) * product[j]
        length += shape[j] * step[j] ** 2
        old_length += old_diagonal[j] * step[j] ** 2
        force += damped[j] ** 2 / shape[j]
    soft, old_scale = dot(step, damped) / length, old_length / length
    scale = soft * (force / (length * soft**2)) ** blend if soft > 0.0 else old_scale
    if share < 1.0:  # Less curvature than expected is no reason to stiffen B.
        scale = min(scale, old_scale)
    scale, count = min(max(scale, 1 / _LARGEST_SCALE), _LARGEST_SCALE), len(new) // 2
    diagonal = new[-1]
    for j in range(n):
        diagonal[j] = scale * shape[j]
    for k in range(count):
        slot = (seen + 1 - count + k) % memory
        s, y, added, removed = pairs[0, slot], pairs[1, slot], new[2 * k], new[2 * k + 1]
        _multiply(diagonal, new[: 2 * k], s, removed)
        before, after, initial = dot(s, removed), dot(s, y), 0.0
        for j in range(n):
            initial += diagonal[j] * s[j] ** 2
        usable = before > _LOST_IN_ROUNDING * initial and after > 0.0
        plus, minus = (1 / np.sqrt(after), 1 / np.sqrt(before)) if usable else (0.0, 0.0)
        for j in range(n):
            added[j], removed[j] = plus * y[j], minus * removed[j]
    return scale
