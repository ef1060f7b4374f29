"""Digests of a user's file, by which a resumed batch knows that it is still the same one."""

import ast
import hashlib
from collections.abc import Iterator
from pathlib import Path


def digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def imported_digests(model: Path) -> dict[str, str]:
    """By relative path, the Python files that a model imports from its folder, at any depth.

    The model is read and not run. A package counts whole.
    """
    folder, found, waiting = model.parent, {model}, [model]
    while waiting:
        for name in set(_imported_names(waiting.pop())):
            files = {folder / f"{name}.py", *(folder / name).rglob("*.py")}
            new = {file for file in files if file.is_file()} - found
            found |= new
            waiting += new
    return {file.relative_to(folder).as_posix(): digest(file) for file in sorted(found - {model})}


def _imported_names(file: Path) -> Iterator[str]:
    """Yield the top-level names of its imports, and of those that it passes to import_module."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # Its trial will report that.
        return
    for node in ast.walk(tree):
        names: list[object] = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names = [node.module]
        elif isinstance(node, ast.Call) and "import" in ast.unparse(node.func):
            names = [each.value for each in node.args[:1] if isinstance(each, ast.Constant)]
        yield from filter(str.isidentifier, (str(name).partition(".")[0] for name in names))
