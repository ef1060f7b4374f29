"""The shifts that a large Hessian is tried with, chosen from what its predecessors needed."""

from collections.abc import Iterator

from subsolvers.al.elastic import Elastic, shift_shape
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import assign

# A shift is a multiple of the absolute row sums, so that just over 1 makes any H definite.
_FIRST, _ENOUGH, _LAST = 1e-6, 1.05, 1e20
# Factors between the shifts that are tried. The last serves while nothing hints at the size.
_FALL, _RISE, _BLIND_RISE = 3.0, 3.0, 30.0


class Shifts:
    """Proposes shifts. Each failure costs a factorisation, and too large a shift shortens the step.

    H itself is tried first, unless even a shifted Hessian failed in the last subproblem.
    """

    def __init__(self) -> None:
        self._last, self._failed, self._unshifted_first = 0.0, False, True

    def begin(self) -> None:
        """Take note that a new subproblem begins."""
        self._unshifted_first, self._failed = not self._failed, False

    def to_try(self, added: float) -> Iterator[float]:
        """Yield growing multiples to add to an H that has `added` already, until one succeeds."""
        unshifted_first, self._unshifted_first = self._unshifted_first, True
        if unshifted_first or added:
            yield 0.0
        rise, failures = _RISE if self._last else _BLIND_RISE, 0
        total = max(_FIRST, self._last / _FALL, _RISE * added)
        while total < _LAST:
            self._last = total
            yield total - added
            self._failed, failures = True, failures + 1
            grown = total * min(rise * max(1, failures - 1), _BLIND_RISE)
            total = min(grown, _ENOUGH) if total < _ENOUGH else grown


def against_rounding() -> Iterator[float]:
    """Yield the multiples to try for a definite H, whose factor only rounding can spoil."""
    extra = 0.0
    while extra < _LAST:
        yield extra
        extra = max(_BLIND_RISE * extra, _FIRST)


@kernel
def shift_weights(qp: Elastic, weights: Array, extra: float, shifted: Array) -> None:
    """Copy the weights to `shifted`, with `extra` times the shift's shape added at the bounds."""
    m = len(weights) - len(qp.gradient)
    assign(shifted, weights)
    for j in range(len(qp.gradient) if extra else 0):
        shifted[m + j] += extra * shift_shape(qp, j)
