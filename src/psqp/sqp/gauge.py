"""What the steps have shown of the curvature and of f's range, for measuring the errors."""

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.sqp import accuracy
from psqp.sqp.accuracy import Errors
from psqp.sqp.units import Units, without_entries
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr

# Relative steps from which curvature is learnt. Over a longer one it is not local, and over a
# shorter one a kink or noise would pass for an enormous curvature.
SHORTEST_STEP, _LONGEST_STEP = 1e-4, 0.1
# x has settled far below its sizes if it lies between these shares, and a step is a tenth of it.
_ROUNDED_ZERO, _FAR_BELOW, _SETTLED = 1e-12, 1e-3, 0.1
_NEAR_THE_ROWS = 1e-3  # further away f may run off, so its changes there do not count
_OVERSIZED = 30.0  # a size this many times the length over which f changes that much is too large


class Gauge:
    """Measures errors, and keeps the curvature that the last few steps have shown.

    Attributes:
        sizes: The variables' least sizes.
        last_step: The largest relative change of a variable in the last step.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        n, m = evaluator.n, evaluator.m
        self._evaluator, self.sizes, self._first_rows = evaluator, np.ones(n), np.ones(m)
        # For a move of x by its size, the changes of ∇f, of ∇f + Jᵀy, and of the rows' terms.
        self._bends = np.zeros(2 * n + m)
        self._work, self._no_terms = np.empty(2 * n), np.zeros(m)
        self._no_entries = without_entries(m, n)
        self._travelled = self.last_step = self._lowest = np.inf
        self._highest = -np.inf

    def begin(self, units: Units) -> None:
        """Take the sizes of the variables and the rows, and forget the curvature."""
        self.sizes, self._first_rows = units.sizes, units.first_rows
        self._travelled = self.last_step = np.inf
        self._bends[:] = 0.0

    @property
    def pull_bends(self) -> Array:
        """How much Jᵀ·weights would change if x moved by its size, while there is no objective."""
        return self._bends[len(self.sizes) : 2 * len(self.sizes)]

    def shorter_sizes(self, point: Point, scale: float) -> Array | None:
        """Return smaller sizes, if f's curvature shows that some are far too large.

        Over a variable's size, the curvature should not change f by far more than the run has.
        All sizes are too large if x has settled, away from zero, far below every one of them.
        """
        if self.last_step < _SETTLED * _FAR_BELOW:
            extent = float((np.abs(point.x) / self.sizes).max())
            if self.last_step < _SETTLED * extent and _ROUNDED_ZERO < extent < _FAR_BELOW:
                return extent * self.sizes
        seen = self._seen(point.f)
        if scale < _OVERSIZED**2 * seen:
            return None
        bends = self._bends[: len(self.sizes)] * self.sizes
        lengths = self.sizes * np.sqrt(seen / np.maximum(bends, seen + 1e-300))
        lengths = np.maximum(lengths, np.abs(point.x))
        oversized = (_OVERSIZED * lengths < self.sizes) & (lengths > 0.0)
        return np.where(oversized, lengths, self.sizes) if oversized.any() else None

    @property
    def knows_curvature(self) -> bool:
        """Whether the steps near this point were long enough to show it."""
        return SHORTEST_STEP <= self._travelled < np.inf

    def learn(self, old: Point, new: Point, weights: Array, factor: float) -> Array:
        """Take the curvature from two points, for y = factor·weights; return Δ(Jᵀ·weights)."""
        first, second = old.jacobian, new.jacobian
        if type(first) is Csr and type(second) is Csr and first.indices is second.indices:
            pull_change = np.zeros(len(new.x))
        else:
            pull_change = second.rmatvec(weights) - first.rmatvec(weights)
            first = second = self._no_entries
        self.last_step, self._travelled = _learn(
            (old.x, old.gradient, first.data),
            (new.x, new.gradient),
            self._no_entries if first is second else second,
            weights,
            factor,
            (self.sizes, self._bends, pull_change),
            self._travelled,
        )
        return pull_change

    def measure(self, point: Point, weights: Array, factor: float) -> Errors:
        """Return the errors for the multipliers y = factor·weights."""
        evaluator, jacobian = self._evaluator, point.jacobian
        if type(jacobian) is Csr:
            pull, row_terms = np.zeros(evaluator.n), self._no_terms
        else:  # Products with random vectors stand in for the sums of magnitudes.
            pull, sizes = jacobian.rmatvec(weights), np.maximum(np.abs(point.x), self.sizes)
            moves = np.random.default_rng(0).standard_normal((2, evaluator.n)) * sizes
            row_terms = np.abs([jacobian.matvec(move) for move in moves]).sum(axis=0)
            jacobian = self._no_entries
        fields = accuracy.measure(
            (point.x, point.c, point.gradient),
            point.f,
            self._seen(point.f),
            jacobian,
            weights,
            factor,
            evaluator.limits,
            (self.sizes, self._first_rows, self._bends, evaluator.noise),
            self._work,
            pull,
            row_terms,
        )
        errors = Errors._make(fields)
        if errors.infeasibility < _NEAR_THE_ROWS or self._lowest == np.inf:
            self.witness(point.f)
        return errors

    def witness(self, f: float) -> None:
        """Count a value of f among those that show how much it varies."""
        self._lowest, self._highest = min(self._lowest, f), max(self._highest, f)

    def _seen(self, f: float) -> float:
        return max(self._highest, f) - min(self._lowest, f) + abs(f)


@kernel
def _learn(
    old: tuple[Array, Array, Array],
    new: tuple[Array, Array],
    jacobian: Csr,
    weights: Array,
    factor: float,
    arrays: tuple[Array, Array, Array],
    travelled: float,
) -> tuple[float, float]:
    """Add Δ(Jᵀ·weights) to `pull_change`, and raise `bends` to what this step shows.

    Returns the step's relative length, and the way travelled since `bends` were last cleared.
    """
    (old_x, old_gradient, old_entries), (x, gradient) = old, new
    (sizes, bends, pull_change), n, length = arrays, len(x), 0.0
    of_objective, of_lagrangian, of_rows = bends[:n], bends[n : 2 * n], bends[2 * n :]
    for j in range(n):
        length = max(length, abs(x[j] - old_x[j]) / max(abs(x[j]), sizes[j]))
    if travelled + length > _LONGEST_STEP:
        travelled = 0.0
        for i in range(len(bends)):
            bends[i] = 0.0
    rate = 1.0 / max(length, SHORTEST_STEP) if length <= _LONGEST_STEP else 0.0
    for i in range(len(of_rows)):
        total = 0.0
        for entry in range(np.uint32(jacobian.indptr[i]), np.uint32(jacobian.indptr[i + 1])):
            k = np.uint32(jacobian.indices[entry])
            change = jacobian.data[entry] - old_entries[entry]
            pull_change[k] += change * weights[i]
            total += abs(change) * max(abs(x[k]), sizes[k])
        of_rows[i] = max(of_rows[i], rate * total)
    for j in range(n):
        change = gradient[j] - old_gradient[j]
        of_objective[j] = max(of_objective[j], rate * abs(change))
        change = change + factor * pull_change[j] if factor else pull_change[j]
        of_lagrangian[j] = max(of_lagrangian[j], rate * abs(change))
    return length, travelled + length if rate else np.inf
