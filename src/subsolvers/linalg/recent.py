"""A memory of what was derived from recent sparsity patterns, for solves that repeat one."""

from collections.abc import Hashable
from threading import Lock
from typing import Generic, TypeVar

Value = TypeVar("Value")

# The entries of all patterns or factors that one memory holds, which is some tens of megabytes.
MOST_ENTRIES = 1_000_000
_MOST_PATTERNS = 16
_memories: list[dict] = []


def forget() -> None:
    """Empty every memory, so that a benchmark that repeats a solve times a first one."""
    for memory in _memories:
        memory.clear()


class Recent(Generic[Value]):
    """Keeps the latest values. Each depends on its key alone, so no result depends on the past."""

    def __init__(self) -> None:
        self._values: dict[Hashable, tuple[Value, float]] = {}
        self._lock = Lock()
        _memories.append(self._values)

    def get(self, key: Hashable) -> Value | None:
        found = self._values.get(key)
        return found[0] if found else None

    def put(self, key: Hashable, value: Value, entries: float) -> None:
        if entries > MOST_ENTRIES or not self._lock.acquire(blocking=False):
            return
        try:
            values = self._values
            values[key] = value, entries
            while len(values) > _MOST_PATTERNS or sum(v[1] for v in values.values()) > MOST_ENTRIES:
                del values[next(iter(values))]
        finally:
            self._lock.release()
