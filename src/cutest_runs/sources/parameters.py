"""Checking a user's SIF parameters against those that a problem declares."""

from collections.abc import Iterable, Mapping


def check_parameters(
    problem: str, given: Iterable[tuple[str, float]], declared: Mapping[str, type]
) -> dict[str, float]:
    """The given values under their declared names and types (int or float); case is ignored."""
    names = {name.upper(): name for name in declared}
    values = {}
    for key, value in given:
        name = names.get(key.upper())
        if name is None:
            choices = f"it takes {', '.join(declared)}" if declared else "it takes none"
            raise ValueError(f"{problem} has no parameter {key!r}; {choices}")
        if declared[name] is int and value != int(value):
            raise ValueError(f"{problem}: the parameter {name} must be an integer, got {value}")
        values[name] = declared[name](value)
    return values
