"""The names in the .row and .col files beside a model."""

import warnings
from pathlib import Path

from psqp.text import decode


def read_names(path: Path, count: int, more: int) -> list[str] | None:
    """Return the first `count` names, which `more` may follow, or None if there is no such file.

    Their number can show that they are another model's. That gets a warning.
    """
    if not path.is_file():
        return None
    names = list(filter(None, map(str.strip, decode(path.read_bytes()).split("\n"))))
    if len(names) in (count, count + more):
        return names[:count]
    if names:  # Pyomo leaves these files empty unless it is asked for labels.
        message = f"{path} is ignored: expected {count + more} names, got {len(names)}"
        warnings.warn(message, stacklevel=2)
    return None
