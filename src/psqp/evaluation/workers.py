"""Calling one function on many arguments in parallel, and here if that cannot be done."""

import os
import pickle
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from scipy.optimize import OptimizeWarning


class Workers:
    """As in SciPy: a number of processes, −1 for all cores, or a function like `map`.

    Attributes:
        parallel: False for one process, and once the workers have failed or been closed.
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
        """Return the values in order, and `report` each as it comes.

        An error of the function's own is raised in this process.
        """
        values, failure = list[Any](), None

        def keep(value: Any) -> None:
            values.append(value)
            if report is not None:
                report(value)

        try:
            for value in self._map(function, arguments) if self.parallel else ():
                keep(value.result() if type(value).__name__ == "Future" else value)  # Dask's
        except Exception as error:
            failure = error
        for each in arguments[len(values) :]:
            keep(function(each))
        if failure is not None:
            self.close()
            warnings.warn(
                f"workers: the function runs in this process alone, because a worker failed with "
                f"{failure!r}. Lambdas and local functions cannot be sent to a process.",
                OptimizeWarning,
                stacklevel=2,
            )
        return values

    def close(self) -> None:
        self.parallel = False
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def _map(self, function: Callable[[Any], Any], arguments: Sequence[Any]) -> Any:
        if callable(self._given):
            return self._given(function, arguments)
        if self._pool is None:
            pickle.dumps(function)  # A pool that meets this failure itself may never shut down.
            self._pool = ProcessPoolExecutor(os.cpu_count() if self._given == -1 else self._given)
        return self._pool.map(function, arguments)
