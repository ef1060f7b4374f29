"""The table of problems: the columns of Table 7.1 of Wang's thesis, and the work spent."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from cutest_runs.errors import UsageError
from cutest_runs.presentation.comparison import Comparison, Entrant, evaluations
from cutest_runs.presentation.grid import Cell, Grid, cell
from cutest_runs.records.results import Record


class Column(NamedTuple):
    read: Callable[[Record], Any]
    pattern: str = ""


def result(record: Record) -> str:
    """The verdict, or for an honest failure the solver's status."""
    if record["solved"]:
        return "solved"
    status = record["status"].lower().replace("_", " ")
    return "FALSE SUCCESS" if record["false_success"] else status


def why(record: Record) -> str | None:
    """Why a trial did not solve its problem, on one line; None if it did."""
    if record["solved"]:
        return None
    if not record["false_success"]:
        return " ".join(record["message"].split()) or result(record)
    violation, kkt = (
        "undefined" if record[name] is None else f"{record[name]:.1e}"
        for name in ("violation", "kkt")
    )
    return f"Success was claimed where the violation is {violation} and the KKT error {kkt}."


def _objective(record: Record) -> float | None:
    """The objective as the model states it."""
    return -record["f"] if record["maximize"] and record["f"] is not None else record["f"]


WORSE = "solved, worse"
SIZES = {"m": "m", "eq": "equalities", "n": "n"}
COLUMNS = {
    "result": Column(result),
    "objective": Column(_objective, ".6e"),
    "kkt": Column(itemgetter("kkt"), ".1e"),
    "rho": Column(itemgetter("rho"), ".1e"),
    "time": Column(itemgetter("time"), ".4f"),
    "violation": Column(itemgetter("violation"), ".1e"),
    "outer": Column(itemgetter("iterations")),
    "inner": Column(itemgetter("inner_iterations")),
    "evals": Column(evaluations),
    "factors": Column(itemgetter("factorizations")),
    "why": Column(why),
}
# All but the sentences, which suit only CSV.
NARROW_COLUMNS = [name for name in COLUMNS if name != "why"]


def choose_columns(names: str | Sequence[str]) -> list[str]:
    """Checked column names, from a sequence, a comma-separated string or "all"."""
    chosen = [
        name.strip().lower() for name in (names.split(",") if isinstance(names, str) else names)
    ]
    if chosen == ["all"]:
        return NARROW_COLUMNS
    if not chosen or not set(chosen) <= set(COLUMNS):
        raise UsageError(f"columns must be among {', '.join(COLUMNS)}, or all; got {names!r}")
    return chosen


def side_by_side(comparison: Comparison, columns: Sequence[str]) -> Grid:
    """A line for each problem. A solver's column is left out if it is empty, as a peer's rho is."""
    shown = [
        (entrant, name)
        for entrant in comparison.entrants
        for name in columns
        if any(COLUMNS[name].read(record) is not None for record in entrant.records.values())
    ]
    lines = [
        _lead(comparison, problem)
        + [_entry(comparison, entrant, problem, name) for entrant, name in shown]
        for problem in comparison.problems
    ]
    header = ["problem", *SIZES, *(name for _, name in shown)]
    groups = [""] * (1 + len(SIZES)) + [entrant.label for entrant, _ in shown]
    return Grid(header, lines, groups)


def as_list(comparison: Comparison, columns: Sequence[str]) -> Grid:
    """The table for CSV. It also serves as a list file, so it says where users' own files are."""
    grid, files = side_by_side(comparison, columns), list(map(comparison.file, comparison.problems))
    if not any(files):
        return grid
    lines = [[*line, cell(file)] for line, file in zip(grid.lines, files, strict=True)]
    return Grid([*grid.header, "file"], lines, [*grid.groups, ""])


def stacked(comparison: Comparison, columns: Sequence[str]) -> Grid:
    """A line for each problem and solver, for when they do not fit side by side."""
    lines = []
    for problem in comparison.problems:
        lead = _lead(comparison, problem)
        for entrant in comparison.entrants:
            if problem in entrant.records:
                entries = [_entry(comparison, entrant, problem, name) for name in columns]
                lines.append([*lead, cell(entrant.label), *entries])
                lead = [cell(None)] * len(lead)
    return Grid(["problem", *SIZES, "solver", *columns], lines)


def _lead(comparison: Comparison, problem: str) -> list[Cell]:
    records = [each.records[problem] for each in comparison.entrants if problem in each.records]
    sizes = [next((r[key] for r in records if r[key] is not None), None) for key in SIZES.values()]
    return [cell(problem), *map(cell, sizes)]


def _entry(comparison: Comparison, entrant: Entrant, problem: str, name: str) -> Cell:
    if problem not in entrant.records:
        return cell("not run" if name == "result" else None)
    if name == "result" and comparison.is_outdone(entrant, problem):
        return Cell(WORSE, "solved")
    column = COLUMNS[name]
    return cell(column.read(entrant.records[problem]), column.pattern)
