"""The values of some of a problem's functions at the points that differences ask for."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import partial
from typing import Any

from numpy.typing import NDArray

from psqp.evaluation.arguments import joined
from psqp.evaluation.workers import Workers


class Sampler:
    """Counts each point, and joins the values of its `Function`s there."""

    def __init__(
        self, members: list[Any], count_point: Callable[[], None], workers: Workers
    ) -> None:
        self._members, self._count_point, self._workers = members, count_point, workers

    def __call__(self, x: NDArray[Any]) -> NDArray[Any]:
        self._count_point()
        return joined([member.sample(x) for member in self._members])

    def many(self, points: Iterable[NDArray[Any]], store: Callable[[int, Any], None]) -> None:
        """Hand each point's number and values to `store`, so that no list holds a second copy."""
        if not self._workers.parallel:
            for k, x in enumerate(points):
                store(k, self(x))
            return
        listed, members = list(points), self._members
        for _ in listed:
            self._count_point()
        found = self._workers.map(partial(_call_all, [each.function for each in members]), listed)
        for k, (x, values) in enumerate(zip(listed, found, strict=True)):
            pairs = zip(members, values, strict=True)
            store(k, joined([each.sample(x, lambda _, v=v: v) for each, v in pairs]))


def _call_all(functions: list[Callable[..., Any]], x: NDArray[Any]) -> list[Any]:
    return [deepcopy(function(x.copy())) for function in functions]  # It may reuse its buffer.
