"""Scales for a matrix's rows and columns that move with the units in which it is stated."""

from typing import Any, NamedTuple

import numpy as np

from subsolvers.compiled import allocating, kernel, routine
from subsolvers.linalg.matrices import Array, Csr

# Sweeps visit about this many entries in all, within these limits on their number.
_VISITS, _FEWEST_SWEEPS, _MOST_SWEEPS = 100_000, 6, 20
_SPREADING_SWEEPS = 3  # in which only the nodes that a hint has reached count
_QUADRATIC = 1.0  # misfits of the logarithm up to this are squared, and larger ones are not
# A tiny entry or hint is often an accident of cancellation, and a huge one never is.
_SMALL_SHARE = 0.3
_WIDEST = 300.0  # logarithm of a scale, so that the product of two is finite
_u: Any = np.uint32  # spares an index the test for wrap-around


class Hints(NamedTuple):
    """Guesses of the columns' scales and then of the rows' sizes, shape (kinds, n + m).

    A guess that is zero or not finite, or whose weight is zero, is passed over.
    """

    sizes: Array
    weights: Array


def fit_scales(matrix: Csr, hints: Hints) -> tuple[Array, Array]:
    """Return D and S such that the nonzeros |A_ij|·D_j/S_i are near 1, and D and S near the hints.

    This is the fit of Curtis and Reid (1972) to the logarithms, made robust by Huber's weights.
    Every step moves with a change of units, so a few sweeps give the same scaled matrix in any
    units. Only where no hint reaches within three sweeps do they start from the given units.
    """
    n = matrix.columns
    sweeps = min(max(_VISITS // (len(matrix.data) + 1), _FEWEST_SWEEPS), _MOST_SWEEPS)
    scales = _fit(matrix, hints.sizes, hints.weights, sweeps)
    return scales[:n], scales[n:]


@routine
def _huber(excess: float) -> float:
    """Return the weight of an equation whose datum lies `excess` above its fitted value.

    The excess is NaN while nothing is fitted, and the weight is then 1.
    """
    if not abs(excess) > _QUADRATIC:
        return 1.0
    share = _QUADRATIC / abs(excess)
    return share if excess > 0.0 else max(_SMALL_SHARE * np.sqrt(share), share * share)


@kernel
def _logarithms(values: Array) -> Array:
    """Return log|values|, with NaN for those that are zero or not finite."""
    logs = np.empty(len(values))
    for k in range(len(values)):
        logs[k] = np.log(abs(values[k])) if 0.0 < abs(values[k]) < np.inf else np.nan
    return logs


@allocating
def _fit(matrix: Csr, sizes: Array, weights: Array, sweeps: int) -> Array:
    """Return the scales, whose logarithms are fitted by turns for all rows and for all columns."""
    n, (kinds, nodes) = matrix.columns, sizes.shape
    entries, hinted = _logarithms(matrix.data), _logarithms(sizes.ravel())
    fitted, total, weight = np.full(nodes, np.nan), np.zeros(nodes), np.zeros(nodes)
    for sweep in range(sweeps + 1):
        for node in range(nodes):
            total[node] = weight[node] = 0.0
            if sweep == _SPREADING_SWEEPS + 1 and node < n and np.isnan(fitted[node]):
                fitted[node] = 0.0
            for kind in range(kinds):
                hint = hinted[kind * nodes + node]
                if not np.isnan(hint):
                    share = _huber(hint - fitted[node])
                    total[node] += share * weights[kind, node] * hint
                    weight[node] += share * weights[kind, node]
        for row in range(n, nodes if sweep else n):
            first, last = _u(matrix.indptr[row - n]), _u(matrix.indptr[row - n + 1])
            size, added, count = fitted[row], total[row], weight[row]
            for entry in range(first, last):
                term = entries[entry] + fitted[_u(matrix.indices[entry])]
                if not np.isnan(term):
                    share = _huber(term - size)
                    added, count = added + share * term, count + share
            size = fitted[row] = added / count if count > 0.0 else np.nan
            for entry in range(first, last):
                column, wanted = _u(matrix.indices[entry]), size - entries[entry]
                if not np.isnan(wanted):
                    share = _huber(fitted[column] - wanted)
                    total[column] += share * wanted
                    weight[column] += share
        for column in range(n):
            if weight[column] > 0.0:
                fitted[column] = total[column] / weight[column]
    for node in range(nodes):
        logarithm = 0.0 if np.isnan(fitted[node]) else fitted[node]
        fitted[node] = np.exp(min(max(logarithm, -_WIDEST), _WIDEST))
    return fitted
