"""The folders in which machine code is looked for, and the one in which it is kept."""

import hashlib
import os
import uuid
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numba

_PACKAGE = Path(__file__).parents[1]


class Folders(NamedTuple):
    searched: list[Path]
    writable: Path | None


@cache
def find() -> Folders:
    """Return the first candidate that can be written, and search it and all the read-only ones.

    So an install that was compiled and then sealed is used whatever else is set, while an empty
    NUMBA_CACHE_DIR beside a writable install is an empty cache.
    """
    searched, writable = [], None
    for folder in _candidates():
        if writable is None and can_write(folder):
            writable = folder
            searched.append(folder)
        elif os.path.isdir(folder) and not can_write(folder):
            searched.append(folder)
    return Folders(searched, writable)


def _candidates() -> list[Path]:
    """Outside the package each install has its own folder, since it deletes outdated code there."""
    install = Path("psqp", hashlib.sha256(os.fsencode(_PACKAGE)).hexdigest()[:12])
    named = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    users = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    users = users or os.path.expanduser("~/.cache")  # It stays relative for a user without a home.
    return [
        *([Path(named).absolute() / install] if named else []),
        _PACKAGE / "__pycache__" / "kernels",
        *([users / install] if os.path.isabs(users) else []),
    ]


def unused_path(folder: Path) -> Path:
    """Name a new folder. One from `tempfile` would be closed to the other users of an install."""
    return folder / f"new-{uuid.uuid4().hex[:12]}"


def can_write(folder: Path) -> bool:
    try:
        (trial := unused_path(folder)).mkdir(parents=True)
        trial.rmdir()
    except OSError:
        return False
    return True
