"""A digest of all the source that can be compiled into a module's kernels.

numba keys machine code on the kernel's own file, though routines and constants of other files are
compiled into it. pip leaves that code behind when it upgrades, so the key must see them all.
"""

import hashlib
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^ *from ((?:psqp|subsolvers)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def fingerprint(file: str) -> str:
    """Return a digest of `file` and of the project's modules that it imports, at any depth."""
    digests, pending = {}, [Path(file)]
    while pending:
        if (path := pending.pop()) not in digests:
            digests[path], imported = _read(path)
            pending += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:12]


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """Return the file's digest, and the files that it imports."""
    source, imported = b"", []
    with suppress(OSError):  # A name that is imported from a package need not be a module.
        source = path.read_bytes()
    for module, names in _IMPORT.findall(source):
        place = _ROOT.joinpath(*module.decode().split("."))
        if place.is_dir():
            imported += [place / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
        else:
            imported.append(place.with_suffix(".py"))
    return hashlib.sha256(source).digest(), imported
