"""report.html: one file, with the data, the profiles, the style and the script inside it."""

import base64
import io
import json
import re
from importlib import resources
from pathlib import Path
from typing import Any

from cutest_runs.presentation import figures
from cutest_runs.presentation.comparison import Comparison
from cutest_runs.presentation.details import COLUMNS, side_by_side
from cutest_runs.presentation.grid import Grid
from cutest_runs.presentation.totals import named_problems, totals
from cutest_runs.records.rows import Row

PLOTTED = ("iteration", "f", "violation", "optimality", "rho")
# Digits beyond these would not show in a plot, and would triple the size of the file.
PLOTTED_DIGITS = 4


def write_page(comparison: Comparison, file: Path) -> None:
    """Write the report. The script builds the page from text nodes, so no name becomes markup."""
    data = {
        "title": ", ".join(comparison.names),
        "caveats": comparison.caveats(),
        "runs": [
            {"name": name, **run.manifest["settings"], **run.manifest["versions"]}
            for name, run in zip(comparison.names, comparison.runs, strict=True)
        ],
        "totals": _grid(totals(comparison)),
        "lists": named_problems(comparison),
        "profiles": {title: _profile(comparison, key) for key, title in figures.MEASURES.items()},
        "columns": list(COLUMNS),
        "problems": _grid(side_by_side(comparison, list(COLUMNS))),
        "solvers": [
            {
                "label": entrant.label,
                "colour": figures.colour(index),
                "rows": {problem: _story(row) for problem, row in entrant.rows.items()},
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
    page = re.sub(r"/\*([A-Z]+)\*/", lambda match: parts[match[1]], _asset("report.html"))
    file.write_text(page, encoding="utf-8")


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


def _grid(grid: Grid) -> dict[str, Any]:
    numeric = [grid.is_numeric(column) for column in range(len(grid.header))]
    return {"header": grid.header, "groups": grid.groups, "numeric": numeric, "rows": grid.rows}


def _profile(comparison: Comparison, measure: str) -> str:
    image = io.BytesIO()
    figures.profile(comparison, measure).savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _story(row: Row) -> dict[str, Any]:
    history = {
        name: list(map(_rounded, column))
        for name, column in row["history"].items()
        if name in PLOTTED
    }
    changes = [list(map(_rounded, change)) for change in row["rho_changes"]]
    return {"status": row["status"], "message": row["message"], "changes": changes, **history}


def _rounded(value: Any) -> Any:
    return float(f"{value:.{PLOTTED_DIGITS}g}") if isinstance(value, float) else value
