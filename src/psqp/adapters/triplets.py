"""Sparse matrices from values on a fixed structure, which is what modelling tools give."""

from typing import Any

import numpy as np
import scipy.sparse

from psqp.evaluation import arguments


class Triplets:
    """Builds the matrix with values at `places`, a pair (rows, columns). Repeats add up."""

    def __init__(
        self, name: str, places: Any, shape: tuple[int, int], *, mirror: bool = False
    ) -> None:
        """With `mirror`, each entry off the diagonal also stands for its mirror image."""
        rows, columns = (np.ravel(indices).astype(np.int64) for indices in places)
        self._name, self._count = name, len(rows)
        if len(rows) != len(columns):
            raise ValueError(
                f"the structure of {name}: expected as many rows as columns, "
                f"got {len(rows)} and {len(columns)}"
            )
        outside = (rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])
        if outside.any():
            raise ValueError(
                f"the structure of {name}: expected indices from 0 within shape {shape}, "
                f"got ({rows[outside][0]}, {columns[outside][0]})"
            )
        self._mirrored = np.flatnonzero((rows != columns) & mirror)
        places = np.append(rows, columns[self._mirrored]), np.append(columns, rows[self._mirrored])
        self._template = scipy.sparse.coo_array((np.zeros(len(places[0])), places), shape=shape)

    def __call__(self, values: Any) -> scipy.sparse.coo_array:
        flat = values.ravel() if type(values) is np.ndarray else np.ravel(values)
        data = arguments.vector(self._name, flat, self._count)
        # The constructor would check the structure.
        matrix = object.__new__(scipy.sparse.coo_array)
        vars(matrix).update(vars(self._template))
        matrix.data = np.concatenate((data, data[self._mirrored])) if len(self._mirrored) else data
        return matrix
