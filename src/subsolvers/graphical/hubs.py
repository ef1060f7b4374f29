"""The loop that both hub models share: choose the columns that matter, and sweep over them.

Both minimise f(V + Vᵀ) + weight·Σ‖vᵢ‖, where vᵢ is column i of V without its diagonal entry. With
gᵢ the gradient of f in vᵢ, V is optimal if gᵢ = −weight·vᵢ/‖vᵢ‖ at each hub, ‖gᵢ‖ ≤ weight at
the other variables, and the gradient in the diagonal is 0.
"""

from abc import ABC, abstractmethod

import numpy as np

from subsolvers.graphical.arrow import Arrow
from subsolvers.graphical.covariance import Covariance
from subsolvers.graphical.extrapolation import Extrapolation, ceiling
from subsolvers.graphical.result import HubResult, record
from subsolvers.linalg.matrices import Array
from subsolvers.toolbox.result import Progress, Status

_LEAST_ADDED = 10  # columns that may join in one iteration; beyond that the set at most doubles
_FORCING = 0.03  # share of the error at which to look again, after columns have joined
_MAX_SWEEPS = 30  # between two looks at the other columns
_BLOCK = 2**16  # entries of the gradient that are formed at once, to stay in the cache


def largest_weight(S: Covariance) -> float:
    """Return the weight from which on there is no hub."""
    return 2 * float(np.sqrt(np.einsum("ij,ij->i", S.off_diagonal, S.off_diagonal).max()))


class HubModel(ABC):
    """An iterate, with its `objective`, and its `error` within the diagonal and its own columns."""

    arrow: Arrow
    objective: float
    error: float

    def __init__(self, S: Covariance, weight: float, units: Array) -> None:
        """Θᵢⱼ·units[i]·units[j] is free of units, or has the same ones everywhere."""
        self.S, self.weight, self._units = S, weight, units
        self.multiplier = np.zeros((0, S.size))
        self._extrapolation = Extrapolation()

    @abstractmethod
    def load(self, arrow: Arrow) -> bool:
        """Move to `arrow` and invert it afresh. If it is not definite, stay and return False."""

    @abstractmethod
    def sweep(self, arrow: Arrow) -> float:
        """Step in each column of a copy of the iterate, and return a bound on the decrease."""

    @abstractmethod
    def fitted(self) -> tuple[Array, Array]:
        """Return P and Q such that gᵢ is ±2 times row i of PᵀQ − S, wherever vᵢ = 0."""

    def solve(self, progress: Progress) -> HubResult:
        while True:
            violations = self._violations()
            error = max(self.error, violations.max())
            status = record(progress, self.objective, error)
            kept = np.flatnonzero(self.arrow.norms())
            if status is None:
                worst = np.argsort(-violations)[: max(_LEAST_ADDED, len(kept))]
                added = worst[violations[worst] > progress.tol]
                if len(added) or len(kept) < len(self.arrow.hubs):
                    self._extrapolation = Extrapolation()
                    self.load(self.arrow.with_hubs(kept, added))
                goal = max(progress.tol, _FORCING * error if len(added) else 0.0)
                if self.improve(goal, progress):
                    continue
                status = progress.record(self.objective, max(self.error, self._violations().max()))
                kept = np.flatnonzero(self.arrow.norms())
            arrow, labels = self.arrow.with_hubs(kept, kept[:0]), self.S.labels
            status = Status.STALLED if status is None else status
            return HubResult(status, progress.history, labels, self.weight, arrow, self.multiplier)

    def improve(self, goal: float, progress: Progress) -> bool:
        """Sweep until `error` is at most `goal`. Return False if rounding forbids a sweep."""
        for _ in range(_MAX_SWEEPS):
            progress.inner_iterations += 1
            if not self.advance():
                return False
            if self.error <= goal or progress.expired:
                break
        return True

    def advance(self) -> bool:
        """Sweep once, and move to the extrapolated point if it is low enough."""
        old = self.arrow
        new = Arrow(old.hubs, old.columns.copy(), old.diagonal.copy())
        size = abs(self.objective) + self.S.size * self.objective_unit()
        highest = ceiling(self.objective, self.sweep(new), size)
        new.share_links()
        start, end = (np.vstack([arrow.columns, arrow.diagonal]) for arrow in (old, new))
        change = (end - start) * self._units
        change[:-1] *= self._units[old.hubs, None]
        change[-1] *= self._units
        guess = self._extrapolation.guess(end.ravel(), change.ravel())
        if guess is not None:
            guess = guess.reshape(end.shape)
            guess[:-1][new.norms() == 0] = 0.0
            if self.load(Arrow(old.hubs, guess[:-1], guess[-1])) and self.objective <= highest:
                return True
            self._extrapolation.reject()
        return self.load(new)

    def objective_unit(self) -> float:
        """Return the size of each variable's terms in the objective, if they can cancel."""
        return 0.0

    def column_error(self, gradient: Array) -> float:
        """Return the largest distance of a row of −gradient/weight from the subgradients."""
        arrow, norms = self.arrow, self.arrow.norms()
        residual = arrow.columns / np.where(norms > 0, norms, 1.0)[:, None] + gradient / self.weight
        residual[np.arange(len(norms)), arrow.hubs] = 0.0
        errors = np.sqrt(np.einsum("aj,aj->a", residual, residual)) - (norms == 0)
        return float(errors.max(initial=0.0))

    def _violations(self) -> Array:
        """Return max(0, ‖gᵢ‖/weight − 1) for the variables that are not hubs, and 0 for hubs."""
        (left, right), size = self.fitted(), self.S.size
        squares, height = np.empty(size), max(_BLOCK // size, 64)
        for first in range(0, size, height):
            rows = slice(first, first + height)
            block = left[:, rows].T @ right
            block -= self.S.off_diagonal[rows]
            np.fill_diagonal(block[:, rows], 0.0)
            squares[rows] = np.einsum("ij,ij->i", block, block)
        squares[self.arrow.hubs[self.arrow.norms() > 0]] = 0.0
        return np.maximum(2 * np.sqrt(squares) / self.weight - 1, 0.0)


def start(model: HubModel, diagonal: Array, warm_start: HubResult | None) -> None:
    """Load the earlier estimate, or else the given diagonal matrix."""
    if warm_start is None or not model.load(warm_start._arrow):
        model.load(Arrow(np.zeros(0, np.intp), np.zeros((0, len(diagonal))), diagonal))
