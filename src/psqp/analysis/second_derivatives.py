"""The Hessian of the Lagrangian by differences of its gradient."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from psqp.analysis.rates import Samples, measure
from psqp.evaluation.columns import ColouredColumns, DenseColumns
from subsolvers.linalg.matrices import Array, Csr

# A row with more entries is guessed to be linear, and fewer variables need no guess.
_LONG_ROW = 50
# The guessed Hessian must predict a random product to this share of its terms.
_AGREEMENT = 1e-5
_LONGEST_STEP = 0.1  # as a share of the sizes
_BLOCK = 64  # the columns that are held at a time without a guess


class Hessian(NamedTuple):
    """The sparse matrix, the errors of its entries, and the steps that they were measured at."""

    matrix: Any
    errors: Any
    steps: Array


def differenced_hessian(
    samples: Samples,
    x: Array,
    J: Any,
    box: tuple[Array, Array],
    sizes: Array,
) -> Hessian:
    """Guess that variables meet only where they share a row of J or are near neighbours.

    That takes a few gradients. If a product refutes the guess, each variable takes three or more.
    """
    n, (gradient, here, noise, _) = len(x), samples
    if n > _LONG_ROW:
        J = J[np.diff(J.indptr) <= _LONG_ROW]
        J.data[:] = 1.0
        band = scipy.sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(n, n))
        found = _on_pattern(samples, x, (J.T @ J + band).tocsr(), box, sizes)
        H, errors, _ = found
        shares = np.random.default_rng(0).uniform(0.1, 0.2, n)
        move = shares * np.where(box[1] - x < x - box[0], -found.steps, found.steps)
        near, far = (gradient((x + k * move).clip(*box)) - here for k in (1, 2))
        allowed = _AGREEMENT * (abs(H) @ np.abs(move)) + errors @ np.abs(move) + 10 * noise
        if (np.abs(2 * near - far / 2 - H @ move) <= allowed).all():
            return Hessian(H, errors * (H != 0.0), found.steps)

    def block(part: slice) -> tuple[Any, Any, Array]:
        def moved(values: Array) -> Array:
            return gradient(np.concatenate([x[: part.start], values, x[part.stop :]]))

        columns, ends = DenseColumns((n, len(x[part]))), (box[0][part], box[1][part])
        guesses = sizes[part], _LONGEST_STEP * sizes[part]
        slopes, errors, steps = measure(
            samples._replace(function=moved), x[part], columns, ends, *guesses
        )
        sparse = scipy.sparse.csr_array
        return sparse(slopes.T), sparse((errors * (slopes != 0.0)).T), steps

    blocks = [block(slice(first, first + _BLOCK)) for first in range(0, n, _BLOCK)]
    matrices, all_errors, steps = zip(*blocks, strict=True)
    join = scipy.sparse.hstack
    return Hessian(join(matrices, "csr"), join(all_errors, "csr"), np.concatenate(steps))


def _on_pattern(
    samples: Samples, x: Array, pattern: Any, box: tuple[Array, Array], sizes: Array
) -> Hessian:
    """Difference many variables at a time, where they share no row of this symmetric pattern.

    A long row would give each of its variables a colour of its own. So of the long rows only their
    entries in each other's columns are measured, and the rest is mirrored from their columns.
    """
    lengths, entries = np.diff(pattern.indptr), pattern.tocoo()
    long = lengths > _longest_kept(lengths)
    direct = ~long[entries.row] | long[entries.col]
    rows, columns = entries.row[direct], entries.col[direct]
    measured = Csr.of(scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), pattern.shape))
    groups = ColouredColumns(measured, alone=long)
    found = measure(samples, x, groups, box, sizes, _LONGEST_STEP * sizes)

    def whole(values: Array) -> Any:
        part = measured.with_data(values).to_scipy()
        return (part + (part * ~long[:, None] * long).T).tocsr()

    return Hessian(whole(found.slopes), whole(found.errors), found.steps)


def _longest_kept(lengths: Any) -> int:
    """Return the length at which that of the longest kept row and the rows beyond it are fewest."""
    descending = np.sort(lengths)[::-1]
    return int(descending[np.argmin(descending + np.arange(len(lengths)))])
