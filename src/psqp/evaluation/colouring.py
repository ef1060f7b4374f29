"""Groups of columns that share no row, so that one evaluation differences them all."""

import numpy as np

from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Csr, Indices


def colour_columns(pattern: Csr) -> Indices:
    """Colour greedily, after Curtis, Powell and Reid. A column with no entry gets −1."""
    columns = Csr.of(pattern.to_scipy().T)
    colours = np.full(pattern.columns, -1, np.int32)
    _colour(pattern.indices, pattern.indptr, columns.indices, columns.indptr, colours)
    return colours


@kernel
def _colour(
    row_columns: Indices, row_starts: Indices, column_rows: Indices, starts: Indices, out: Indices
) -> None:
    refused_to = np.full(len(out) + 1, -1)  # the last column that found each colour taken
    for column in range(len(out)):
        if starts[column] == starts[column + 1]:
            continue
        for row in column_rows[starts[column] : starts[column + 1]]:
            for neighbour in row_columns[row_starts[row] : row_starts[row + 1]]:
                if neighbour >= column:
                    break
                refused_to[out[neighbour]] = column
        colour = 0
        while refused_to[colour] == column:
            colour += 1
        out[column] = colour
