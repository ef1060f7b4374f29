"""Calling one function on many arguments in parallel."""

import os
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any


class Workers:
    """As in SciPy: a number of processes, −1 for all cores, or a function like `map`.

    Attributes:
        parallel: False for one process, and once the workers are closed.
    """

    def __init__(self, workers: int | Callable[..., Any] | None) -> None:
        self._given, self.parallel = workers, workers is not None and workers != 1
        self._pool: ProcessPoolExecutor | None = None

    def map(
        self,
        function: Callable[[Any], Any],
        arguments: Sequence[Any],
        report: Callable[[Any], None] | None = None,
    ) -> list[Any]:
        """Return the values in order, and `report` each as it comes."""
        values = []
        for value in self._map(function, arguments):
            values.append(value.result() if type(value).__name__ == "Future" else value)  # Dask's
            if report is not None:
                report(values[-1])
        return values

    def close(self) -> None:
        self.parallel = False
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def _map(self, function: Callable[[Any], Any], arguments: Sequence[Any]) -> Any:
        if not self.parallel:
            return map(function, arguments)
        if callable(self._given):
            return self._given(function, arguments)
        try:
            pickle.dumps(function)  # A pool that meets this failure itself may never shut down.
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"workers: the functions must be sent to other processes, and cannot be: {error}. "
                "Define them at the top level of a module, or leave workers out."
            ) from error
        if self._pool is None:
            self._pool = ProcessPoolExecutor(os.cpu_count() if self._given == -1 else self._given)
        return self._pool.map(function, arguments)
