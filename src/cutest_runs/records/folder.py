"""The run folder: run.json says how it was made, and results.jsonl gets a line for each row."""

import json
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cutest_runs.errors import UsageError
from cutest_runs.records.environment import Environment
from cutest_runs.records.rows import BLANK, Row
from cutest_runs.records.settings import Settings

# Raise it only for a change that older releases would misread; new fields are not one.
FORMAT = 1
MANIFEST, RESULTS, LOCK = "run.json", "results.jsonl", ".lock"
MANIFEST_DRAFT = ".run.json.draft"
MANIFEST_PARTS = {"settings": dict, "versions": dict, "problems": dict, "solvers": list}


@dataclass(frozen=True)
class Run:
    """A folder's contents. `rows` is keyed by (problem, solver)."""

    path: Path
    manifest: dict[str, Any]
    rows: dict[tuple[str, str], Row]


def read_run(path: str | os.PathLike[str]) -> Run:
    """Read a folder, also while a batch is writing to it."""
    path = Path(path)
    if path.name in (MANIFEST, RESULTS) and path.is_file():
        path = path.parent
    return Run(path, _read_manifest(path), _read_rows(path / RESULTS)[0])


class Journal:
    """Appends rows to results.jsonl, from any thread. `done` has the keys of the rows it holds."""

    def __init__(self, path: Path) -> None:
        rows, whole = _read_rows(path)
        self.done = {key: row["solved"] for key, row in rows.items()}
        self._lock = threading.Lock()
        self._file = open(path, "ab")  # noqa: SIM115  It lives as long as this object.
        self._file.truncate(len(whole))
        if whole and not whole.endswith(b"\n"):
            self._file.write(b"\n")

    def append(self, row: Row) -> None:
        """Return only once the row is on the disk."""
        line = json.dumps(row, allow_nan=False, separators=(",", ":")).encode() + b"\n"
        with self._lock:
            self._file.write(line)
            self._file.flush()
            os.fsync(self._file.fileno())
            self.done[row["problem"], row["solver"]] = row["solved"]

    def close(self) -> None:
        with self._lock:
            self._file.close()


@contextmanager
def open_journal(
    path: Path,
    settings: Settings,
    environment: Environment,
    problems: dict[str, dict[str, Any]],
    solvers: Sequence[str],
) -> Iterator[Journal]:
    """Start or resume the run in `path`, holding its lock.

    A resumed run may gain problems and solvers. Any other difference raises UsageError.
    """
    wanted = {
        "format": FORMAT,
        "settings": asdict(settings),
        "versions": environment.versions,
        "machine": environment.machine,
        "solvers": list(solvers),
        "problems": problems,
    }
    if path.exists() and not path.is_dir():
        raise UsageError(f"out must be a folder, but {path} is a file")
    path.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(path / LOCK).acquire(blocking=False)
    except Timeout:
        raise UsageError(f"another batch is writing to {path}") from None
    with lock:
        if (path / MANIFEST).exists():
            wanted = _merge(path, _read_manifest(path), wanted)
        elif (path / RESULTS).exists():
            raise UsageError(f"{path} has a {RESULTS} but no {MANIFEST}; choose another folder")
        _write_manifest(path, wanted)
        journal = Journal(path / RESULTS)
        try:
            _sync_folder(path)
            yield journal
        finally:
            journal.close()


def _merge(path: Path, found: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    differences = [
        f"{name} was {found[part][name]}, now {value}"
        for part in ("settings", "versions", "problems")
        for name, value in wanted[part].items()
        if found[part].get(name, value) != value
    ]
    if differences:
        raise UsageError(
            f"{path} was made differently: {'; '.join(differences)}. "
            "Repeat its settings to resume it, or choose another folder"
        )
    merged = found | {part: found[part] | wanted[part] for part in ("versions", "problems")}
    return merged | {"solvers": list(dict.fromkeys(found["solvers"] + wanted["solvers"]))}


def _read_manifest(path: Path) -> dict[str, Any]:
    file = path / MANIFEST
    if not file.is_file():
        cause = f"it has no {MANIFEST}" if path.exists() else "it does not exist"
        raise UsageError(f"{path} is not a run folder: {cause}")
    try:
        manifest = json.loads(file.read_bytes())
        version = int(manifest["format"])
    except (ValueError, TypeError, KeyError) as error:
        raise UsageError(f"{file} does not describe a run: {error!r}") from None
    if version > FORMAT:
        raise UsageError(f"{path} has format {version}, and this psqp reads {FORMAT}; upgrade it")
    for part, kind in MANIFEST_PARTS.items():
        if not isinstance(manifest.get(part), kind):
            raise UsageError(f"{file} does not describe a run: it has no {part}")
    return manifest


def _write_manifest(path: Path, manifest: dict[str, Any]) -> None:
    # Renamed into place, so that a kill leaves the old one or the new one.
    with open(path / MANIFEST_DRAFT, "w", encoding="utf-8") as draft:
        draft.write(json.dumps(manifest, indent=1) + "\n")
        draft.flush()
        os.fsync(draft.fileno())
    os.replace(path / MANIFEST_DRAFT, path / MANIFEST)


def _sync_folder(path: Path) -> None:
    """Make the names of new files as durable as their contents, where the system allows it."""
    if hasattr(os, "O_DIRECTORY"):
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _read_rows(file: Path) -> tuple[dict[tuple[str, str], Row], bytes]:
    """The rows, and the bytes that hold them: all but a last line that a kill cut short."""
    data = file.read_bytes() if file.exists() else b""
    lines = data.split(b"\n")
    rows: dict[tuple[str, str], Row] = {}
    for number, line in enumerate(lines, start=1):
        if not line.strip():
            continue
        try:
            row = json.loads(line)
            rows.setdefault((row["problem"], row["solver"]), BLANK | row)
        except (ValueError, TypeError, KeyError):
            if number == len(lines):
                return rows, data[: -len(line)]
            raise UsageError(
                f"{file}, line {number} is damaged. Delete that line, and `psqp run` redoes its row"
            ) from None
    return rows, data
