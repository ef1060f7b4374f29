"""Performance profiles and histories, drawn with Matplotlib."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from cutest_runs.presentation.comparison import Comparison, performance_ratios
from cutest_runs.presentation.formats import printable
from cutest_runs.records.rows import Row

MEASURES = {"time": "Wall time", "iterations": "Iterations", "evaluations": "Evaluations"}
# Okabe and Ito's colours, which colour-blind readers can tell apart; dashes do the same in print.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#882255")
DASHES = ("-", "--", "-.")
# Twenty problems on a sheet, as in Figure 7.1 of the thesis.
SHEET_ROWS, SHEET_COLUMNS = 5, 4
# Where an error of exactly zero is drawn on a logarithmic axis.
ERROR_FLOOR = 1e-16
DOTS_PER_INCH = 150


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def _style(index: int) -> dict[str, Any]:
    return {"color": colour(index), "linestyle": DASHES[index % len(DASHES)]}


def _literal(text: str) -> str:
    """Text that Matplotlib neither typesets as mathematics nor, for a leading _, hides."""
    return printable(text).replace("$", r"\$") if text[:1] != "_" else _literal(" " + text)


def profile(comparison: Comparison, measure: str) -> Figure:
    """The Dolan-Moré profile of a measure, with failures in the denominator."""
    ratios = performance_ratios(comparison, measure)
    count = ratios.shape[1]
    widest = 1.2 * np.max(ratios, initial=2.0, where=np.isfinite(ratios))
    figure = Figure(figsize=(5.2, 4.0), layout="constrained")
    axes = figure.subplots()
    for index, (entrant, own) in enumerate(zip(comparison.entrants, ratios, strict=True)):
        finite = np.sort(own[np.isfinite(own)])
        factors = np.unique([1.0, *finite, widest])
        shares = np.searchsorted(finite, factors, side="right") / max(count, 1)
        axes.step(factors, shares, where="post", label=_literal(entrant.label), **_style(index))
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, widest), ylim=(0, 1.02), title=MEASURES[measure])
    axes.set(xlabel="τ, factor of the best solver's", ylabel=f"share of {count} solved within τ")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize="small")
    return figure


def _rho(row: Row) -> Any:
    return row["history"].get("rho")


def _error(row: Row) -> Any:
    """The larger of violation and optimality at each iteration."""
    history = row["history"]
    if "optimality" not in history:
        return None
    errors = np.array([history["violation"], history["optimality"]], dtype=float)
    return np.maximum(np.fmax(*errors), ERROR_FLOOR)


HISTORIES: dict[str, tuple[str, Callable[[Row], Any]]] = {
    "rho": ("ρ", _rho),
    "convergence": ("larger of violation and optimality error", _error),
}


def history_sheet(comparison: Comparison, problems: Sequence[str], kind: str) -> Figure:
    """One small plot for each problem, of rho or of convergence against the iteration."""
    label, series = HISTORIES[kind]
    columns = min(SHEET_COLUMNS, len(problems))
    rows = math.ceil(len(problems) / columns)
    figure = Figure(figsize=(max(6.0, 2.8 * columns), 1.2 + 2.0 * rows), layout="constrained")
    drawn: dict[int, Line2D] = {}
    for place, problem in enumerate(problems, start=1):
        axes = figure.add_subplot(rows, columns, place)
        for index, entrant in enumerate(comparison.entrants):
            row = entrant.rows.get(problem)
            if row is not None and (values := series(row)) is not None:
                (drawn[index],) = axes.plot(
                    row["history"]["iteration"],
                    np.array(values, dtype=float),
                    drawstyle="steps-post" if kind == "rho" else "default",
                    label=_literal(entrant.label),
                    **_style(index),
                )
        _finish_panel(axes, problem)
    figure.supxlabel("iteration")
    figure.supylabel(label)
    handles = [drawn[index] for index in sorted(drawn)]
    figure.legend(handles=handles, loc="outside upper center", ncols=max(2, columns))
    return figure


def _finish_panel(axes: Axes, problem: str) -> None:
    axes.set_title(_literal(problem), fontsize="medium")
    axes.set_yscale("log")
    # Whole decades, so that a constant rho still gets labelled ticks.
    low, high = np.log10(axes.get_ylim())
    axes.set_ylim(10.0 ** math.floor(low), 10.0 ** math.ceil(high))
    axes.yaxis.set_major_locator(LogLocator(numticks=5))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.grid(alpha=0.3)


def save_figures(comparison: Comparison, folder: Path, suffix: str) -> None:
    """Write profile-MEASURE, and numbered sheets rho-N and convergence-N."""
    folder.mkdir(exist_ok=True)
    for measure in MEASURES:
        profile(comparison, measure).savefig(
            folder / f"profile-{measure}.{suffix}", dpi=DOTS_PER_INCH
        )
    size = SHEET_ROWS * SHEET_COLUMNS
    for kind, (_, series) in HISTORIES.items():
        problems = [
            problem
            for problem in comparison.problems
            if any(
                problem in entrant.rows and series(entrant.rows[problem]) is not None
                for entrant in comparison.entrants
            )
        ]
        for number, start in enumerate(range(0, len(problems), size), start=1):
            sheet = history_sheet(comparison, problems[start : start + size], kind)
            sheet.savefig(folder / f"{kind}-{number:02}.{suffix}", dpi=DOTS_PER_INCH)
