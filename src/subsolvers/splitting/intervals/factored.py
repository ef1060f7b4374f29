"""The linear system of an iteration, solved by factoring explicit matrices in compiled code."""

from typing import NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import Model, add_rows_transposed, apply_hessian, apply_rows
from subsolvers.linalg.systems import Factor, factorize, solve
from subsolvers.splitting.intervals.state import Data, Iterate


class Factored(NamedTuple):
    """The matrices, the storage of the factor, and the weights in it with the shift added."""

    model: Model
    storage: Factor
    shifted: Array


@kernel
def measure(model: Model, squares: Array, sizes: Array) -> None:
    """Fill the squared norms of A's rows, and the norms of H's rows without its low-rank part."""
    rows, entries = model.jacobian, model.entries
    for i in range(len(rows.indptr) - 1):
        squares[i] = 0.0
        for entry in range(rows.indptr[i], rows.indptr[i + 1]):
            squares[i] += rows.data[entry] ** 2
    for j in range(len(sizes)):
        square = model.diagonal[j] ** 2 if len(model.diagonal) else 0.0
        if entries.columns:
            for entry in range(entries.indptr[j], entries.indptr[j + 1]):
                square += entries.data[entry] ** 2
        sizes[j] = model.scale * np.sqrt(square) + model.shift


@routine
def multiply_hessian(system: Factored, vector: Array, out: Array) -> None:
    apply_hessian(system.model, vector, out)


@routine
def evaluate_rows(system: Factored, vector: Array, out: Array) -> None:
    apply_rows(system.model.jacobian, vector, out)


@routine
def add_transposed(system: Factored, duals: Array, out: Array) -> None:
    add_rows_transposed(system.model.jacobian, duals, out)


@routine
def solve_system(system: Factored, data: Data, at: Iterate) -> float:
    """Solve in place, as `loop.solve_system` says. Factor first if the last factor is stale."""
    status, m = at.status[0], len(at.weights) - len(at.step)
    if status["stale"]:
        for i in range(len(at.weights)):
            extra = status["shift"] * data.sizes[i - m] if i >= m else 0.0
            system.shifted[i] = at.weights[i] + extra
        status["factorizations"] += 1
        if not factorize(system.storage, system.model, system.shifted):
            return 0.0
        status["stale"] = 0.0
    solve(system.storage, system.model, at.weights, at.move, at.dual_move)
    return np.nan
