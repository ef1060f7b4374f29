"""Growing arrays entry by entry in linear time.

S2MPJ's constructors copy a whole array for each entry that they add, which makes set-up quadratic.
"""

from typing import Any

import numpy as np

# Copying an array shorter than this costs less than keeping a buffer for it.
SHORT = 256


class Appender:
    """`np.append` for code that drops the old array, as in `a = np.append(a, value)`.

    A long result is a view of a buffer with room to spare, which the next call fills.
    """

    def __init__(self) -> None:
        # By id, the latest view of each buffer. Holding the view keeps its id from being reused.
        self._latest: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, array: Any, values: Any, axis: int | None = None) -> np.ndarray:
        if not isinstance(array, np.ndarray) or array.size < SHORT:
            return np.append(array, values, axis)
        added = np.ravel(values) if axis is None else np.asarray(values)
        _, buffer = self._latest.pop(id(array), (None, None))
        kind = np.promote_types(array.dtype, added.dtype)
        if axis or added.shape[1:] != array.shape[1:] or kind != array.dtype:
            return np.append(array, values, axis)
        size = len(array) + len(added)
        if buffer is None or len(buffer) < size:
            buffer = np.empty((2 * size, *array.shape[1:]), kind)
            buffer[: len(array)] = array
        buffer[len(array) : size] = added
        view = buffer[:size]
        self._latest[id(view)] = view, buffer
        return view
