"""A table's contents, apart from any format."""

from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple


class Cell(NamedTuple):
    """What a reader sees, and the unrounded value that CSV and sorting use."""

    text: str
    value: Any = None


def cell(value: Any, pattern: str = "") -> Cell:
    """A cell for `value`, formatted by `pattern`, and empty for None."""
    return Cell("" if value is None else format(value, pattern), value)


@dataclass(frozen=True)
class Grid:
    """A table. `groups`, if any, names for each column the solver that it belongs to, or ""."""

    header: list[str]
    lines: list[list[Cell]]
    groups: list[str] = field(default_factory=list)

    def is_numeric(self, column: int) -> bool:
        return any(isinstance(line[column].value, int | float) for line in self.lines)

    def spans(self) -> list[tuple[str, int, int]]:
        """Each run of equal groups as (name, first column, one past the last)."""
        spans, start = [], 0
        for name, members in groupby(self.groups):
            end = start + len(list(members))
            spans.append((name, start, end))
            start = end
        return spans

    def flat_header(self) -> list[str]:
        """The header for formats that have no cells spanning columns."""
        groups = self.groups or [""] * len(self.header)
        return [f"{group} {name}".strip() for group, name in zip(groups, self.header, strict=True)]
