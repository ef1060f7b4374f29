"""The values of some of a problem's functions at the points that differences ask for."""

from collections.abc import Callable, Iterable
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
        return np.concatenate([member.sample(x) for member in self._members])

    def many(self, points: Iterable[NDArray[Any]]) -> list[NDArray[Any]]:
        if not self._workers.parallel:
            return [self(x) for x in points]
        listed, members = list(points), self._members
        for _ in listed:
            self._count_point()
        found = self._workers.map(partial(_call_all, [each.function for each in members]), listed)
        return [
            np.concatenate(
                [each.sample(x, lambda _, v=v: v) for each, v in zip(members, values, strict=True)]
            )
            for x, values in zip(listed, found, strict=True)
        ]


def _call_all(functions: list[Callable[..., Any]], x: NDArray[Any]) -> list[Any]:
    return [deepcopy(function(x.copy())) for function in functions]  # It may reuse its buffer.
