"""Running a Python file of the user's, which holds a problem or a solver."""

import sys
from importlib.machinery import SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from pathlib import Path
from typing import Any

from cutest_runs.errors import UsageError


def execute(path: str, module_name: str) -> dict[str, Any]:
    """The names that the file defines. As for a script, it can import its neighbours, and it sees
    no arguments but its own name."""
    recipe = spec_from_loader(module_name, SourceFileLoader(module_name, path))
    assert recipe is not None
    module = sys.modules[module_name] = module_from_spec(recipe)
    if (folder := str(Path(path).parent)) not in sys.path:
        sys.path.insert(0, folder)
    arguments, sys.argv = sys.argv, [path]
    try:
        # Not through the loader, which would leave byte code beside the file.
        exec(compile(Path(path).read_bytes(), path, "exec"), vars(module))
    except SyntaxError as error:
        raise UsageError(f"SyntaxError: {error}") from None
    finally:
        sys.argv = arguments
    return vars(module)
