"""The table of problems: the columns of Table 7.1 of Wang's thesis, and the work spent."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from cutest_runs.errors import UsageError
from cutest_runs.presentation.comparison import Comparison, Entrant, evaluations
from cutest_runs.presentation.grid import Cell, Grid, cell
from cutest_runs.records.rows import Row


class Column(NamedTuple):
    read: Callable[[Row], Any]
    pattern: str = ""


def result(row: Row) -> str:
    """The verdict, or for an honest failure the solver's reason."""
    if row["solved"]:
        return "solved"
    return "FALSE SUCCESS" if row["false_success"] else row["status"].lower().replace("_", " ")


SIZES = {"m": "m", "eq": "equalities", "n": "n"}
COLUMNS = {
    "result": Column(result),
    "objective": Column(itemgetter("f"), ".6e"),
    "kkt": Column(itemgetter("kkt"), ".1e"),
    "rho": Column(itemgetter("rho"), ".1e"),
    "time": Column(itemgetter("time"), ".4f"),
    "violation": Column(itemgetter("violation"), ".1e"),
    "outer": Column(itemgetter("iterations")),
    "inner": Column(itemgetter("inner_iterations")),
    "evals": Column(evaluations),
}


def choose_columns(names: str | Sequence[str] | None) -> list[str]:
    """Checked column names, from a sequence or a comma-separated string; None means all."""
    if names is None:
        return list(COLUMNS)
    chosen = [
        name.strip().lower() for name in (names.split(",") if isinstance(names, str) else names)
    ]
    if not chosen or not set(chosen) <= set(COLUMNS):
        raise UsageError(f"columns must be among {', '.join(COLUMNS)}; got {names!r}")
    return chosen


def side_by_side(comparison: Comparison, columns: Sequence[str]) -> Grid:
    """A line for each problem. A solver's column is left out if it is empty, as a peer's rho is."""
    shown = [
        (entrant, name)
        for entrant in comparison.entrants
        for name in columns
        if any(COLUMNS[name].read(row) is not None for row in entrant.rows.values())
    ]
    rows = [
        _lead(comparison, problem) + [_entry(entrant, problem, name) for entrant, name in shown]
        for problem in comparison.problems
    ]
    header = ["problem", *SIZES, *(name for _, name in shown)]
    groups = [""] * (1 + len(SIZES)) + [entrant.label for entrant, _ in shown]
    return Grid(header, rows, groups)


def stacked(comparison: Comparison, columns: Sequence[str]) -> Grid:
    """A line for each problem and solver, for when they do not fit side by side."""
    rows = []
    for problem in comparison.problems:
        lead = _lead(comparison, problem)
        for entrant in comparison.entrants:
            if problem in entrant.rows:
                entries = [_entry(entrant, problem, name) for name in columns]
                rows.append([*lead, cell(entrant.label), *entries])
                lead = [cell(None)] * len(lead)
    return Grid(["problem", *SIZES, "solver", *columns], rows)


def _lead(comparison: Comparison, problem: str) -> list[Cell]:
    rows = [entrant.rows[problem] for entrant in comparison.entrants if problem in entrant.rows]
    sizes = [next((r[key] for r in rows if r[key] is not None), None) for key in SIZES.values()]
    return [cell(problem), *map(cell, sizes)]


def _entry(entrant: Entrant, problem: str, name: str) -> Cell:
    if problem not in entrant.rows:
        return cell("not run" if name == "result" else None)
    column = COLUMNS[name]
    return cell(column.read(entrant.rows[problem]), column.pattern)
