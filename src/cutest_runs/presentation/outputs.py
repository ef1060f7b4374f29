"""Writing a report's files without overwriting any that a report did not write.

A ledger beside them holds the digest of each, so a file that the user made or edited is known.
"""

import hashlib
import json
import os
import re
from pathlib import Path

from cutest_runs.errors import UsageError

PAGE, LEDGER = "report.html", ".report.json"
FIGURE = re.compile(r"figures/(profile-[a-z]+|(rho|convergence|inner)-\d+)\.(png|pdf)")
# Without a ledger, as from the first release, a page is known by its title and its data.
PAGE_MARKS = b"<title>CUTEst report</title>", b'<script id="data" type="application/json">'


def write_outputs(folder: Path, files: dict[str, bytes]) -> None:
    """Write `files`, by path from `folder`, and delete the earlier figures that they supersede.

    Raises UsageError, with nothing changed, if another's file is in the way.
    """
    own = _own_files(folder)
    for name in files:
        path = folder / name
        if os.path.lexists(path) and name not in own:
            raise UsageError(
                f"{path} was not written by `psqp report`, or has been edited since. "
                "Move it, or choose another folder with --out"
            )
        if os.path.lexists(path.parent) and not path.parent.is_dir():
            raise UsageError(f"{path.parent} must be a folder, but is a file")
    suffixes = {Path(name).suffix for name in files}
    for name in [name for name in own if name not in files and Path(name).suffix in suffixes]:
        (folder / name).unlink()
        del own[name]
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
        own[name] = _digest(content)
        (folder / LEDGER).write_text(json.dumps({"written by psqp report": own}, indent=1))


def _own_files(folder: Path) -> dict[str, str]:
    """The digests of the files that are still as a report left them."""
    figures = [f"figures/{path.name}" for path in folder.glob("figures/*")]
    paths = {name: folder / name for name in (PAGE, *filter(FIGURE.fullmatch, figures))}
    found = {n: p.read_bytes() for n, p in paths.items() if p.is_file() and not p.is_symlink()}
    digests = {name: _digest(content) for name, content in found.items()}
    if not os.path.lexists(ledger := folder / LEDGER):
        if not all(mark in found.get(PAGE, b"") for mark in PAGE_MARKS):
            return {}
        return {n: digests[n] for n in found if n == PAGE or b"Matplotlib" in found[n]}
    try:
        written = dict(json.loads(ledger.read_bytes())["written by psqp report"])
    except (ValueError, TypeError, KeyError):
        raise UsageError(f"{ledger} is not the list of a report's files; move it") from None
    return {name: digest for name, digest in digests.items() if written.get(name) == digest}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
