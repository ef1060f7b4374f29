"""Naming the user's own problems: Python, .nl and SIF files, and folders of them."""

import os
import re
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from cutest_runs.sources import locations
from cutest_runs.suites.known import known
from cutest_runs.suites.spec import Spec, read_parameters

SUFFIXES = (".py", ".nl", ".sif")
# FILE, then perhaps :NAME, and then perhaps :KEY=NUMBER,…
REFERENCE = re.compile(r"(.+?\.(?:py|nl|sif))(?::([^\W\d]\w*))?(?::([^/\\]*))?", re.I | re.S)


def own_problems(item: str, base: Path) -> list[Spec] | None:
    """The problems of the file or folder `item`, a path from `base`; None if it is neither."""
    if os.path.isdir(base / item):
        return _folder(base / item)
    if (reference := REFERENCE.fullmatch(item)) is None:
        return None
    file, member, settings = reference.groups()
    path = base / os.path.expanduser(file)
    suffix = path.suffix.lower()
    if suffix == ".sif" and _is_cutest(file, path):
        return None
    if not os.path.isfile(path):
        raise ValueError(f"the file {str(path)!r} does not exist")
    if member and suffix != ".py":
        raise ValueError(f"{item!r}: only a Python file has names inside it")
    if settings and suffix == ".nl":
        raise ValueError(f"{item!r}: an .nl file takes no parameters")
    words = re.sub(r"\s*=\s*", "=", settings or "").replace(",", " ").split()
    params = read_parameters(path.name, words, upper=suffix == ".sif")
    return [Spec(path.name, params, path=os.path.abspath(path), member=member)]


def _is_cutest(file: str, path: Path) -> bool:
    """Whether NAME.SIF is to be read as a name, and not as a file."""
    if not os.path.isfile(path) or locations.is_in_sif_folder(path):
        return True
    named = file == path.name and path.stem.upper() in known()
    if named:
        message = f"{file} is read as the name of CUTEst's problem; write ./{file} for your file"
        warnings.warn(message, stacklevel=2)
    return named


def _folder(folder: Path) -> list[Spec]:
    """Its problem files by name, but for those that begin with "_" or "."."""
    files = [
        file
        for file in sorted(folder.iterdir())
        if file.suffix.lower() in SUFFIXES and file.name[0] not in "_." and file.is_file()
    ]
    if not files:
        raise ValueError(f"the folder {str(folder)!r} holds no .py, .nl or .SIF file")
    return [Spec(file.name, path=os.path.abspath(file)) for file in files]


def tell_apart(specs: list[Spec]) -> list[Spec]:
    """The problems, each file named by as much of its path as tells it from its namesakes."""
    namesakes = defaultdict(set)
    for spec in specs:
        if spec.path is not None:
            namesakes[spec.name].add(Path(spec.path))
    names = {
        str(path): name
        for paths in map(list, namesakes.values())
        for path, name in zip(paths, distinct_endings(paths), strict=True)
    }
    return [spec if spec.path is None else replace(spec, name=names[spec.path]) for spec in specs]


def distinct_endings(paths: list[Path]) -> list[str]:
    """The shortest endings that tell absolute paths apart."""
    for length in range(1, max(len(path.parts) for path in paths) + 1):
        names = [Path(*path.parts[-length:]).as_posix() for path in paths]
        if len(set(names)) == len(names):
            break
    return names
