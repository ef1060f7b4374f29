"""Derivative values on fixed patterns, presented as the matrices that some solvers want."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from cutest_runs.problem import CutestProblem, Vector

# Up to this many entries, filling an array costs less than handling a sparse matrix.
DENSE_ENTRIES = 2500


def jacobian_matrix(problem: CutestProblem) -> Callable[[Vector], Any]:
    """J(x), shape (m, n), as one matrix that each call overwrites."""
    rows, columns = problem.jacobian_pattern
    fill = _filler(rows, columns, (problem.m, problem.n))
    return lambda x: fill(problem.jacobian(x))


def hessian_matrix(problem: CutestProblem) -> Callable[[Vector, Vector, float], Any]:
    """The whole of weight·∇²f + Σ y_i·∇²c_i, as one matrix that each call overwrites."""
    lower_rows, lower_columns = problem.hessian_pattern
    mirrored = np.flatnonzero(lower_rows != lower_columns)
    rows = np.concatenate([lower_rows, lower_columns[mirrored]])
    columns = np.concatenate([lower_columns, lower_rows[mirrored]])
    order = np.lexsort((columns, rows))
    origin = np.concatenate([np.arange(lower_rows.size), mirrored])[order]
    fill = _filler(rows[order], columns[order], (problem.n, problem.n))
    return lambda x, y, weight: fill(problem.hessian(x, y, weight)[origin])


def _filler(
    rows: NDArray[Any], columns: NDArray[Any], shape: tuple[int, int]
) -> Callable[[Vector], Any]:
    """A function that puts values on a row-major pattern into a dense or a CSR matrix."""
    if shape[0] * shape[1] <= DENSE_ENTRIES:
        dense = np.zeros(shape)
        entries, places = dense.reshape(-1), rows.astype(np.intp) * shape[1] + columns

        def fill_dense(values: Vector) -> Vector:
            entries[places] = values
            return dense

        return fill_dense

    starts = np.searchsorted(rows, np.arange(shape[0] + 1))
    sparse = csr_array(
        (np.zeros(rows.size), columns.astype(np.int32), starts.astype(np.int32)), shape=shape
    )

    def fill_sparse(values: Vector) -> csr_array:
        sparse.data = values
        return sparse

    return fill_sparse
