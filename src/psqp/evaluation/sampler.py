"""The values of some of a problem's functions at the points that differences ask for."""

from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psqp.evaluation.workers import Workers


class Sampler:
    """Counts each point, and joins the values of its `Function`s there."""

    def __init__(
        self, members: list[Any], count_point: Callable[[], None], workers: Workers
    ) -> None:
        self._members, self._count_point, self._workers = members, count_point, workers

    def __call__(self, x: NDArray[Any]) -> NDArray[Any]:
        self._count_point()
        if len(self._members) == 1:
            return self._members[0].sample(x)  # type: ignore[no-any-return]
        return np.concatenate([member.sample(x) for member in self._members])

    def many(self, points: Iterable[NDArray[Any]]) -> Iterator[NDArray[Any]]:
        if not self._workers.parallel:
            yield from map(self, points)
            return
        listed = list(points)
        for _ in listed:
            self._count_point()
        call = partial(_call_all, [member.function for member in self._members])
        for x, returned in zip(listed, list(self._workers.map(call, listed)), strict=True):
            pairs = zip(self._members, returned, strict=True)
            yield np.concatenate(
                [member.sample(x, lambda _, own=own: own) for member, own in pairs]
            )


def _call_all(functions: list[Callable[..., Any]], x: NDArray[Any]) -> list[Any]:
    return [deepcopy(function(x.copy())) for function in functions]  # It may reuse its buffer.
