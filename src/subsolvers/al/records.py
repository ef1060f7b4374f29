"""Typed state that kernels change in place."""

import numpy as np


class Record:
    """Declares the fields of a NumPy record, so that mypy checks the kernels that use them.

    A field is a bool, an int, a float or another `Record`. No instance is ever made.
    """

    _dtype: np.dtype

    @classmethod
    def zeros(cls) -> np.ndarray:
        """Return an array that holds one such record, with every field 0 or False."""
        return np.zeros(1, cls._dtype)

    def __init_subclass__(cls) -> None:
        fields = [
            (name, kind._dtype if issubclass(kind, Record) else kind)
            for name, kind in cls.__annotations__.items()
        ]
        cls._dtype = np.dtype((np.record, np.dtype(fields, align=True)))
