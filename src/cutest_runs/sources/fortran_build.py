"""Building pycutest's extension modules safely.

pycutest's cache has no lock, keeps the ruins of a killed build, and drops a problem's default build
when another size is made. So each build runs in a child process with a scratch cache of its own,
and only the finished folder is moved, in one step, to where problems are loaded from.
"""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from cutest_runs.problem import MissingProblem
from cutest_runs.sources import locations
from cutest_runs.sources.parameters import check_parameters
from cutest_runs.suites import Spec

EXTENSION = "_pycutestitf"
LIBRARY = EXTENSION + sysconfig.get_config_var("EXT_SUFFIX")
DECODED_DATA = "OUTSDIF.d"
PYCUTEST_SUBFOLDER = "pycutest_cache_holder"
BUILD_SCRIPT = "import sys, pycutest; pycutest.import_problem(sys.argv[1])"

# An active line that sets a parameter: its type, its name and a value in columns 25 to 36.
PARAMETER_LINE = re.compile(r"^ ([IR])E (\S+) .*?\$-PARAMETER.*$", re.MULTILINE)
VALUE_WIDTH = 12
# Enough of a failed build's output to show the decoder's or the compiler's complaint.
REPORTED_LINES = 12


def find(spec: Spec) -> Path | None:
    """The problem's extension module, if a finished build exists."""
    folders = [_folder(spec, _sif_text(spec))]
    if not (spec.params or spec.path) and (shared := os.environ.get("PYCUTEST_CACHE")):
        # pycutest writes __init__.py last, so a build of its own that has one is whole.
        own = Path(shared).absolute() / PYCUTEST_SUBFOLDER / spec.name
        if (own / "__init__.py").is_file():
            folders.append(own)
    return next((folder / LIBRARY for folder in folders if _is_whole(folder)), None)


def build(spec: Spec) -> Path:
    """Build the problem, unless another process does so first, and return its extension module."""
    from filelock import FileLock

    text = _sif_text(spec)
    folder = _folder(spec, text)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not _is_whole(folder):
            for ruin in folder.parent.glob(f"{folder.name}*/"):
                shutil.rmtree(ruin, ignore_errors=True)
            with tempfile.TemporaryDirectory(prefix=f"{folder.name}.", dir=folder.parent) as work:
                _compile(spec, text, Path(work)).rename(folder)
    return folder / LIBRARY


def set_parameters(text: str, spec: Spec) -> str:
    """A SIF file's text with the parameters of `spec` written in.

    The decoder's own option for this accepts only the values that the file lists, and even when
    forced it fails on some files.
    """
    declared = {name: int if code == "I" else float for code, name in PARAMETER_LINE.findall(text)}
    values = check_parameters(spec.name, spec.params, declared)

    def rewrite(line: re.Match[str]) -> str:
        code, name = line.groups()
        if name not in values:
            return line[0]
        value = repr(values[name]).upper()
        if len(value) > VALUE_WIDTH:
            raise ValueError(f"{spec.name}: {name}={value} is over SIF's {VALUE_WIDTH} characters")
        return f" {code}E {name:<20}{value}"

    return PARAMETER_LINE.sub(rewrite, text)


def _name(spec: Spec) -> str:
    """What the build is called. The user's own file may have a name that the decoder refuses."""
    return "OWN" if spec.path else spec.name


def _sif_text(spec: Spec) -> str:
    if spec.path:
        return set_parameters(Path(spec.path).read_text(encoding="latin-1"), spec)
    folder = locations.sif_folder()
    if folder is None or not (path := folder / f"{spec.name}.SIF").is_file():
        raise MissingProblem(f"pycutest lacks {spec.name}: MASTSIF has no {spec.name}.SIF")
    return set_parameters(path.read_text(encoding="latin-1"), spec)


def _folder(spec: Spec, text: str) -> Path:
    """A build's place, keyed by the edited SIF text and the Python that it is compiled for."""
    shared = os.environ.get("PYCUTEST_CACHE")
    root = Path(shared).absolute() / "psqp" if shared else locations.cache_folder() / "pycutest"
    digest = hashlib.sha256((LIBRARY + text).encode()).hexdigest()[:16]
    return root / f"{_name(spec)}-{digest}"


def _is_whole(folder: Path) -> bool:
    return (folder / LIBRARY).is_file() and (folder / DECODED_DATA).is_file()


def _compile(spec: Spec, text: str, scratch: Path) -> Path:
    """Have pycutest build `text` in `scratch`; return a folder of the files to keep."""
    (scratch / f"{_name(spec)}.SIF").write_text(text, encoding="latin-1")
    child = subprocess.run(
        [sys.executable, "-c", BUILD_SCRIPT, _name(spec)],
        env=os.environ | {"MASTSIF": str(scratch), "PYCUTEST_CACHE": str(scratch)},
        cwd=scratch,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    built = scratch / PYCUTEST_SUBFOLDER / _name(spec)
    if child.returncode or not _is_whole(built):
        output = "\n".join(child.stdout.splitlines()[-REPORTED_LINES:])
        raise RuntimeError(f"pycutest could not build {spec.label}:\n{output}")
    finished = scratch / "finished"
    finished.mkdir()
    for name in (LIBRARY, DECODED_DATA):
        (built / name).rename(finished / name)
    return finished
