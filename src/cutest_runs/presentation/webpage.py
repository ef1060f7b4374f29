"""report.html: one file, with the data, the profiles, the style and the script inside it."""

import base64
import json
import re
from importlib import resources
from typing import Any

from matplotlib.figure import Figure

from cutest_runs.presentation import figures, remarks
from cutest_runs.presentation.comparison import Comparison
from cutest_runs.presentation.details import NARROW_COLUMNS, side_by_side, why
from cutest_runs.presentation.grid import Grid
from cutest_runs.presentation.sweeps import Sweep, sweeps_of
from cutest_runs.presentation.totals import details, headline
from cutest_runs.records.results import Record

PLOTTED = ("iteration", "f", "violation", "optimality", "rho", "gap", "outer")
# Digits beyond these would not show in a plot, and would triple the size of the file.
PLOTTED_DIGITS = 4
# The problems whose histories of ρ stand beneath a sweep's grid.
SWEEP_PANELS = 8


def page(comparison: Comparison) -> bytes:
    """The report. Its script builds the page from text nodes, so no name becomes markup."""
    terms = (each for run in comparison.runs for each in run.manifest["problems"].values())
    own = any("sha256" in each for each in terms)
    data = {
        "title": f"{'Solver' if own else 'CUTEst'} report: {', '.join(comparison.names)}",
        "caveats": comparison.caveats(),
        "runs": [
            {"name": name, **run.manifest["settings"], **run.manifest["versions"]}
            for name, run in zip(comparison.names, comparison.runs, strict=True)
        ],
        "totals": _grid(headline(comparison)),
        "details": _grid(details(comparison)),
        "sweeps": [_sweep(comparison, sweep) for sweep in sweeps_of(comparison)],
        "notes": remarks.definitions(comparison) + remarks.failures(comparison, summary=True),
        "lists": remarks.named_problems(comparison),
        "profiles": {
            title: _embedded(figures.profile(comparison, key))
            for key, title in figures.MEASURES.items()
        },
        "columns": NARROW_COLUMNS,
        "problems": _grid(side_by_side(comparison, NARROW_COLUMNS)),
        "solvers": [
            {
                "label": entrant.label,
                "colour": figures.colour(index),
                "trials": {problem: _story(record) for problem, record in entrant.records.items()},
            }
            for index, entrant in enumerate(comparison.entrants)
        ],
    }
    parts = {
        "STYLE": _asset("report.css"),
        "SCRIPT": _asset("report.js"),
        # Without "<", no text can end the script element that holds the data.
        "DATA": json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    }
    text = re.sub(r"/\*([A-Z]+)\*/", lambda match: parts[match[1]], _asset("report.html"))
    return text.encode()


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


def _grid(grid: Grid) -> dict[str, Any]:
    numeric = [grid.is_numeric(column) for column in range(len(grid.header))]
    return {"header": grid.header, "groups": grid.groups, "numeric": numeric, "lines": grid.lines}


def _sweep(comparison: Comparison, sweep: Sweep) -> dict[str, Any]:
    image = None
    if problems := sweep.most_varied(SWEEP_PANELS):
        rho = figures.SHEETS["rho"]
        image = _embedded(figures.history_sheet(comparison, problems, rho, sweep.entrants))
    return {"caption": sweep.caption(), "grid": _grid(sweep.grid()), "rho": image}


def _embedded(figure: Figure) -> str:
    image = figures.render(figure, "svg")
    return "data:image/svg+xml;base64," + base64.b64encode(image).decode()


def _story(record: Record) -> dict[str, Any]:
    return {
        "status": record["status"],
        "message": why(record) or record["message"],
        "changes": [list(map(_rounded, change)) for change in record["rho_changes"]],
        "outer": _plotted(record["history"]),
        "inner": _plotted(record["inner_history"]),
    }


def _plotted(history: dict[str, list[Any]]) -> dict[str, list[Any]]:
    return {name: list(map(_rounded, history[name])) for name in PLOTTED if name in history}


def _rounded(value: Any) -> Any:
    return float(f"{value:.{PLOTTED_DIGITS}g}") if isinstance(value, float) else value
