"""The run folder: run.json says how it was made, and results.jsonl gets a line for each trial."""

import json
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cutest_runs.errors import UsageError
from cutest_runs.records.environment import Environment
from cutest_runs.records.results import AMOUNT, NUMBER, Record, complete
from cutest_runs.records.settings import Settings
from cutest_runs.solvers.own import DIGEST_MARK

# Raise it only for a change that older releases would misread; new fields are not one.
FORMAT = 1
MANIFEST, RESULTS, LOCK = "run.json", "results.jsonl", ".lock"
MANIFEST_DRAFT = ".run.json.draft"
MANIFEST_PARTS = {"settings": dict, "versions": dict, "problems": dict, "solvers": list}
# How folders ran that were made before these settings existed.
LATER_SETTINGS = {"units": None, "derivatives": True, "keep_solutions": False, "shift": None}


@dataclass(frozen=True)
class Run:
    """A folder's contents. `records` is keyed by (problem, solver)."""

    path: Path
    manifest: dict[str, Any]
    records: dict[tuple[str, str], Record]

    def swept(self, solver: str) -> dict[str, Any]:
        """The values that a sweep has given the solver's options, if any."""
        return dict(self.manifest["sweep"].get(solver, {}).get("values", {}))


def read_run(path: str | os.PathLike[str]) -> Run:
    """Read a folder, also while a batch is writing to it."""
    path = Path(path)
    if path.name in (MANIFEST, RESULTS) and path.is_file():
        path = path.parent
    return Run(path, _read_manifest(path), _read_records(path / RESULTS)[0])


class Journal:
    """Appends records to results.jsonl, from any thread.

    Attributes:
        done: Whether each trial that it holds was solved, by (problem, solver).
        terms: By problem, the time limit and the best objective that hold in this folder.
    """

    def __init__(self, path: Path, terms: dict[str, dict[str, Any]]) -> None:
        records, whole = _read_records(path)
        self.done = {key: record["solved"] for key, record in records.items()}
        self.terms = terms
        self._lock = threading.Lock()
        self._file = open(path, "ab")  # noqa: SIM115  It lives as long as this object.
        self._file.truncate(len(whole))
        if whole and not whole.endswith(b"\n"):
            self._file.write(b"\n")

    def append(self, record: Record) -> None:
        """Return only once the record is on the disk."""
        line = json.dumps(record, allow_nan=False, separators=(",", ":")).encode() + b"\n"
        with self._lock:
            self._file.write(line)
            self._file.flush()
            os.fsync(self._file.fileno())
            self.done[record["problem"], record["solver"]] = record["solved"]

    def close(self) -> None:
        with self._lock:
            self._file.close()


@contextmanager
def open_journal(
    path: Path,
    settings: Settings,
    environment: Environment,
    problems: dict[str, dict[str, Any]],
    solvers: Mapping[str, str],
    sweep: Mapping[str, Any] | None = None,
) -> Iterator[Journal]:
    """Start or resume the run in `path`, holding its lock.

    `solvers` maps each label to its definition, and `sweep` to its place in a sweep. A resumed run
    may gain problems and solvers, and keeps the terms of the problems that it has. Any other
    difference raises UsageError.
    """
    wanted: dict[str, Any] = {
        "format": FORMAT,
        "settings": asdict(settings),
        "versions": environment.versions,
        "machine": environment.machine,
        "solvers": list(solvers),
        "definitions": dict(solvers),
        "sweep": dict(sweep or {}),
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
        journal = Journal(path / RESULTS, wanted["problems"])
        try:
            _sync_folder(path)
            yield journal
        finally:
            journal.close()


def _merge(path: Path, found: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    differences = [
        f"the file {name} has changed"
        if part == "versions" and value.startswith(DIGEST_MARK)
        else f"{name} was {found[part][name]}, now {value}"
        for part in ("settings", "versions", "definitions")
        for name, value in wanted[part].items()
        if found[part].get(name, value) != value
    ]
    for name, terms in wanted["problems"].items():
        differences += _changed_files(name, found["problems"].get(name, terms), terms)
    if differences:
        raise UsageError(
            f"{path} was made differently: {'; '.join(differences)}. "
            "Repeat its settings to resume it, or choose another folder"
        )
    growing = "versions", "definitions", "sweep"
    merged = found | {part: found[part] | wanted[part] for part in growing}
    merged["problems"] = dict(found["problems"])
    for name, terms in wanted["problems"].items():
        place = {key: terms[key] for key in ("path", "imports") if key in terms}
        merged["problems"][name] = found["problems"].get(name, terms) | place
    return merged | {"solvers": list(dict.fromkeys(found["solvers"] + wanted["solvers"]))}


def _changed_files(name: str, old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Folders of earlier releases have no digests of what a model imports."""
    if old.get("sha256") != new.get("sha256"):
        return [f"the file {name} has changed"]
    now = new.get("imports", {})
    before = old.get("imports", now)
    changed = [file for file in sorted({*before, *now}) if before.get(file) != now.get(file)]
    return [f"the file {file}, which {name} imports, has changed" for file in changed]


def _read_manifest(path: Path) -> dict[str, Any]:
    file = path / MANIFEST
    if not file.is_file():
        cause = f"it has no {MANIFEST}" if path.exists() else "it does not exist"
        raise UsageError(f"{path} is not a run folder: {cause}")
    try:
        manifest = json.loads(file.read_bytes())
        version = int(manifest["format"])
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        raise UsageError(f"{file} does not describe a run: {error!r}") from None
    if version > FORMAT:
        raise UsageError(f"{path} has format {version}, and this psqp reads {FORMAT}; upgrade it")
    for part, kind in MANIFEST_PARTS.items():
        if not isinstance(manifest.get(part), kind):
            raise UsageError(f"{file} does not describe a run: it has no {part}")
    if fault := _fault(manifest):
        raise UsageError(f"{file} does not describe a run: {fault}")
    definitions = {label: label for label in manifest["solvers"]} | manifest.get("definitions", {})
    settings = manifest["settings"]
    settings |= {name: value for name, value in LATER_SETTINGS.items() if name not in settings}
    return {"sweep": {}} | manifest | {"definitions": definitions}


def _fault(manifest: dict[str, Any]) -> str | None:
    """What has a wrong type inside the manifest's parts, if anything."""
    is_amount, is_number = AMOUNT[1], NUMBER[1]
    if not all(isinstance(label, str) for label in manifest["solvers"]):
        return "solvers must be a list of names"
    if not isinstance(manifest.get("definitions", {}), dict):
        return "definitions must be a JSON object"
    if not isinstance(sweep := manifest.get("sweep", {}), dict) or not all(
        map(_is_place, sweep.values())
    ):
        return "sweep must give each of its solvers a text as its base, and a JSON object of values"
    if not is_amount(manifest["settings"].get("time_limit")):
        return "the setting time_limit must be a number of seconds, or null"
    for name, terms in manifest["problems"].items():
        limit = terms.get("time_limit") if isinstance(terms, dict) else None
        if not (limit and is_amount(limit) and is_number(terms.get("best_objective"))):
            return f"the problem {name} must have numbers as its time_limit and best_objective"
        if not (
            isinstance(terms.get("imports", {}), dict) and isinstance(terms.get("path", ""), str)
        ):
            return (
                f"the problem {name} must have a JSON object as its imports, and a text as its path"
            )
    return None


def _is_place(place: Any) -> bool:
    values = place.get("values") if isinstance(place, dict) else None
    if not (values and isinstance(values, dict) and isinstance(place.get("base"), str)):
        return False
    return not any(isinstance(value, list | dict) for value in values.values())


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


def _read_records(file: Path) -> tuple[dict[tuple[str, str], Record], bytes]:
    """The records, and the bytes that hold them: all but a last line that a kill cut short."""
    data = file.read_bytes() if file.exists() else b""
    lines = data.split(b"\n")
    records: dict[tuple[str, str], Record] = {}
    for number, line in enumerate(lines, start=1):
        if not line.strip():
            continue
        try:
            stored = json.loads(line)
        except ValueError:
            if number == len(lines):
                return records, data[: -len(line)]
            stored = None
        try:
            record = complete(stored)
        except ValueError as error:
            raise UsageError(
                f"{file}, line {number} is damaged: {error}. "
                "Delete that line, and `psqp run` redoes its trial"
            ) from None
        records.setdefault((record["problem"], record["solver"]), record)
    return records, data
