"""What the published parts share: their run folders, their arithmetic, and the pages' markers."""

import hashlib
import json
import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import cutest_runs
from cutest_runs import sources
from cutest_runs.solvers import parse_solver

HERE = Path(__file__).resolve().parent
# Results depend on these packages and files. The code that only lays out tables is left out, so
# that a change to it needs no new run.
PACKAGES = "psqp", "subsolvers", "cutest_runs"
MEASURED_FILES = "*_problems.py", "application_models/*.py", "own_solvers.py", "startup.py"
# A ratio of times within this factor of 1 is called level.
LEVEL = 1.05


class Absent(Exception):
    """A part lacks a file, a source of problems or a peer."""


def source_digest():
    """Return a digest of the code that is measured, taken from where Python imports it."""
    folders = [Path(find_spec(name).origin).parent for name in PACKAGES]
    groups = [(folder, pattern) for folder in folders for pattern in ("**/*.py", "**/*.csv")]
    digest = hashlib.sha256()
    for folder, pattern in groups + [(HERE, pattern) for pattern in MEASURED_FILES]:
        for file in sorted(folder.glob(pattern)):
            digest.update(file.relative_to(folder).as_posix().encode() + file.read_bytes())
    return digest.hexdigest()[:12]


def need(*packages):
    if missing := [name for name in packages if find_spec(name) is None]:
        raise Absent(f"it needs {' and '.join(missing)}")


class Bench:
    """The results of one version of the code. Whatever its folder holds is not measured again.

    Attributes:
        folder: It holds a run folder of the lab for each batch.
        pages: The folder whose README.md and docs/ get the results.
        every: Only every so many problems are taken. It is 1 except in a trial.
    """

    def __init__(self, runs, pages, every=1, jobs=None):
        self.digest = source_digest()
        self.folder, self.pages, self.every, self.jobs = runs / self.digest, pages, every, jobs
        self.folder.mkdir(parents=True, exist_ok=True)

    def choose(self, problems):
        return list(problems)[:: self.every]

    def run(self, name, problems, solvers, source="s2mpj", **settings):
        """Run or resume a batch. Return each solver's trials, by its title and then by problem."""
        try:
            sources.choose(source)
            for solver in solvers:
                parse_solver(solver).versions()
        except (ImportError, cutest_runs.UsageError) as error:
            raise Absent(str(error)) from None
        folder = self.folder / name
        trials = cutest_runs.run(
            problems, solvers, folder, source=source, jobs=self.jobs, **settings
        )
        unposed = trials[trials.status.isin(["MISSING", "UNSUPPORTED", "SETUP_ERROR"])]
        if len(unposed):
            first = unposed.iloc[0]
            raise Absent(
                f"{first.problem} could not be posed: {first.message}. "
                f"When that is mended, delete {folder}"
            )
        # Only a solve that the solver itself ended as a success enters a ratio.
        trials["finished"] = trials.solved & trials.success
        return dict(list(trials.set_index("problem").groupby("solver", sort=False)))

    def remember(self, name, measure):
        """Return what `measure()` gave for this version of the code, calling it only once."""
        file = self.folder / f"{name}.json"
        if not file.exists():
            unfinished = file.with_suffix(".part")
            unfinished.write_text(json.dumps(measure()))
            unfinished.replace(file)
        return json.loads(file.read_text())

    def publish(self, blocks):
        """Put each text between the markers <!--NAME--> and <!--/NAME--> of the two pages."""
        if source_digest() != self.digest:
            raise SystemExit(f"The code changed during the run. Delete {self.folder}.")
        files = self.pages / "README.md", self.pages / "docs" / "benchmarks.md"
        texts, placed = {file: file.read_text("utf-8") for file in files}, set()

        def fill(marked):
            name, own_line = marked[1], marked[2]
            if name not in blocks:
                return marked[0]
            placed.add(name)
            gap = 2 * own_line  # Markdown needs a blank line between a comment and a table.
            return f"<!--{name}-->{gap}{blocks[name]}{gap}<!--/{name}-->"

        pattern = re.compile(r"<!--([\w-]+)-->(\n?).*?<!--/\1-->", re.DOTALL)
        texts = {file: pattern.sub(fill, text) for file, text in texts.items()}
        if unplaced := blocks.keys() - placed:
            raise ValueError(f"no page has markers for {', '.join(sorted(unplaced))}")
        for file, text in texts.items():
            file.write_text(text, "utf-8")


def geometric_mean(values):
    """Return the mean of the values that are not NaN, or NaN if there are none."""
    return np.exp(np.log(values.dropna().astype(float)).mean())


def speed_up(ours, theirs, column="time"):
    """Return the peer's cost over psqp's, on the problems that both have finished."""
    return geometric_mean((theirs[column] / ours[column])[ours.finished & theirs.finished])


def times(ratio):
    if np.isnan(ratio):
        return "–"
    return f"{ratio:.{2 if ratio < 0.995 else 1 if ratio < 9.95 else 0}f}×"


def speed_in_words(ratio):
    if np.isnan(ratio):
        return "–"
    if 1 / LEVEL <= ratio <= LEVEL:
        return "Level"
    return f"{times(ratio)} faster" if ratio > 1 else f"{times(1 / ratio)} slower"


def listed(names, most=None):
    names = list(names)
    rest = f" and {len(names) - most} more" if most and len(names) > most else ""
    return ", ".join(names[:most]) + rest or "none"


def cells(*values):
    return " | ".join(map(str, values))


def table(header, rows):
    lines = [f"| {cells(*row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
