"""Calls of CasADi functions on NumPy arrays."""

from typing import Any

import numpy as np

from subsolvers.linalg.matrices import Array


class Call:
    """Maps the nonzeros of a function's inputs to those of its output, or to NaN if it fails."""

    def __init__(self, function: Any) -> None:
        self._function, self._size = function, function.nnz_out(0)

    def __call__(self, *arguments: Any) -> Array:
        # A buffer spares the conversions to and from DM, which go entry by entry.
        buffer, evaluate = self._function.buffer()
        arrays = [np.array(each, np.float64, ndmin=1) for each in arguments]
        for index, array in enumerate(arrays):
            buffer.set_arg(index, array.data)
        values = np.empty(self._size)
        buffer.set_res(0, values.data)
        evaluate()
        return np.full_like(values, np.nan) if buffer.ret() else values
