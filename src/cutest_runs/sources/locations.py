"""Where the sources keep their files, found without the sources' slow imports."""

import os
import re
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

S2MPJ_PROBLEMS = "src/python_problems"


def cache_folder() -> Path:
    """Where set-up work is kept: $PSQP_CACHE, or else the user's cache directory."""
    if folder := os.environ.get("PSQP_CACHE"):
        return Path(folder).absolute()
    from platformdirs import user_cache_path

    return user_cache_path("psqp")


def sif_folder() -> Path | None:
    """The folder of SIF files that pycutest would read, if there is one."""
    candidates = [os.environ.get("MASTSIF", "")]
    if sys.platform == "darwin":
        candidates += [
            f"{brew}/opt/mastsif/share/mastsif" for brew in ("/opt/homebrew", "/usr/local")
        ]
    return next((Path(path).absolute() for path in candidates if os.path.isdir(path)), None)


def is_in_sif_folder(path: Path) -> bool:
    """Whether the path is that of a file of the collection, which is known by its name."""
    folder = sif_folder()
    return folder is not None and path.parent.resolve() == folder.resolve()


@cache
def s2mpj_folder() -> Path | None:
    """The copy of S2MPJ inside optiprofiler, if that is installed."""
    package = find_spec("optiprofiler")
    if package is None or package.origin is None:
        return None
    folder = Path(package.origin).parent / "problem_libs" / "s2mpj"
    return folder if folder.is_dir() else None


def is_s2mpj_problem(path: Path) -> bool:
    """Whether the file is a problem that S2MPJ can run: a few are left from an older library."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.readline().startswith(b"from s2mpjlib")


def s2mpj_name(name: str) -> str:
    """A CUTEst name as the Python identifier that S2MPJ makes of it."""
    return "n" * name[:1].isdigit() + name.replace("-", "m")


def cutest_name(identifier: str) -> str:
    """The inverse of `s2mpj_name`."""
    return re.sub(r"^n(?=\d)", "", identifier).replace("m", "-")
