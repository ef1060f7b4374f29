"""Performance profiles and histories, drawn with Matplotlib."""

import colorsys
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from cutest_runs.errors import printable
from cutest_runs.presentation.comparison import Comparison, Entrant, performance_ratios
from cutest_runs.records.results import Record

MEASURES = {"time": "Wall time", "iterations": "Iterations", "evaluations": "Evaluations"}
# Okabe and Ito's colours, which colour-blind readers can tell apart; markers do the same in print.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#882255")
# The golden section of the colour circle, by which further hues stay apart however many there are.
HUE_STEP = 0.382
MARKERS = "os^Dv<>PX"
# Curves that coincide take turns on top, each for a stripe of so many line widths.
LINE_WIDTH, STRIPE = 1.8, 4.0
MARKERS_A_PROFILE, MARKERS_A_HISTORY = 5, 2
# Twenty problems on a sheet, as in Figure 7.1 of the thesis.
SHEET_HEIGHT, SHEET_WIDTH = 5, 4
# Where an error of exactly zero is drawn on a logarithmic axis, and the decades that fit on one.
ERROR_FLOOR, MOST_DECADES = 1e-16, 100
DOTS_PER_INCH = 150
# A legend's inches for a character, for a key, and for a line of text.
LETTER_WIDTH, KEY_WIDTH, LINE_HEIGHT = 0.075, 0.75, 0.19


def colour(index: int) -> str:
    """A colour of its own for each solver, of which a sweep has more than there are `COLOURS`."""
    if index < len(COLOURS):
        return COLOURS[index]
    return to_hex(colorsys.hsv_to_rgb(index * HUE_STEP % 1, 0.85, (0.55, 0.85)[index % 2]))


def _style(index: int) -> dict[str, Any]:
    return {
        "color": colour(index),
        "linewidth": LINE_WIDTH,
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 5.5,
        "markerfacecolor": "white",
        "solid_capstyle": "butt",
    }


def _draw(
    axes: Axes,
    x: Any,
    y: Any,
    places: Any,
    style: dict[str, Any],
    turn: tuple[int, int],
    steps: bool = True,
) -> None:
    """Curve k of n, its `turn`, with its stripes and at `places` its markers above all curves."""
    line: dict[str, Any] = style | {"marker": "", "drawstyle": "steps-post" if steps else "default"}
    axes.plot(x, y, **line)
    if turn[1] > 1:
        stripes = STRIPE * turn[0], (STRIPE, STRIPE * (turn[1] - 1))
        axes.plot(x, y, linestyle=stripes, zorder=2.5, **line)
    before = np.searchsorted(x, places, side="right") - 1
    axes.plot(places, np.asarray(y)[before], linestyle="", zorder=3, **style)


def _shares(index: int, count: int, markers: int) -> Any:
    """Where between 0 and 1 a curve has its markers, apart from those of the other curves."""
    return (np.arange(markers) + (index + 0.5) / count) / markers


def _literal(text: str) -> str:
    """Text that Matplotlib does not typeset as mathematics."""
    return printable(text).replace("$", r"\$")


def add_legend(figure: Figure, labels: dict[int, str]) -> None:
    """Put a legend beneath the plots, and make the figure taller by as much."""
    width, height = figure.get_size_inches()
    letters = int((width - KEY_WIDTH) / LETTER_WIDTH)
    texts = [textwrap.wrap(_literal(label), letters) or [""] for label in labels.values()]
    longest = max(len(line) for lines in texts for line in lines)
    columns = min(len(texts), max(1, int(width / (KEY_WIDTH + LETTER_WIDTH * longest))))
    lines = math.ceil(len(texts) / columns) * max(map(len, texts))
    figure.set_size_inches(width, height + LINE_HEIGHT * (lines + 1))
    keys = [Line2D([], [], **_style(index)) for index in labels]
    # Matplotlib leaves out a label that begins with "_".
    names = [" " + "\n ".join(lines) for lines in texts]
    figure.legend(
        keys, names, loc="outside lower center", ncols=columns, fontsize="small", frameon=False
    )


def draw_profile(
    axes: Axes, comparison: Comparison, measure: str, styles: Sequence[int] = ()
) -> None:
    """The Dolan-Moré profile of a measure, with failures in the denominator.

    Where several plots share a legend, `styles` has each entrant's place in it.
    """
    ratios = performance_ratios(comparison, measure)
    solvers, count = ratios.shape
    widest = 1.2 * np.max(ratios, initial=2.0, where=np.isfinite(ratios))
    for index, own in enumerate(ratios):
        finite = np.sort(own[np.isfinite(own)])
        factors = np.unique([1.0, *finite, widest])
        shares = np.searchsorted(finite, factors, side="right") / max(count, 1)
        places = widest ** _shares(index, solvers, MARKERS_A_PROFILE)
        _draw(
            axes,
            factors,
            shares,
            places,
            _style(styles[index] if styles else index),
            (index, solvers),
        )
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, widest), ylim=(-0.02, 1.03), title=MEASURES[measure])
    axes.set(xlabel="τ, factor of the best solver's", ylabel=f"share of {count} solved within τ")
    axes.grid(alpha=0.3)


def profile(comparison: Comparison, measure: str) -> Figure:
    """A figure of one profile."""
    figure = Figure(figsize=(5.2, 3.7), layout="constrained")
    draw_profile(figure.subplots(), comparison, measure)
    labels = {index: entrant.label for index, entrant in enumerate(comparison.entrants)}
    add_legend(figure, labels)
    return figure


def _rho(history: dict[str, Any]) -> Any:
    return history.get("rho")


def _error(history: dict[str, Any]) -> Any:
    """The larger of violation and optimality at each iteration."""
    if not {"violation", "optimality"} <= history.keys():
        return None
    errors = np.array([history["violation"], history["optimality"]], dtype=float)
    return np.maximum(np.fmax(*errors), ERROR_FLOOR)


class Sheet(NamedTuple):
    """A kind of history: the labels of its axes, the field that holds it, and its values."""

    across: str
    up: str
    field: str
    values: Callable[[dict[str, Any]], Any]

    def curve(self, record: Record | None) -> tuple[Any, Any] | None:
        history = record[self.field] if record else {}
        if (values := self.values(history)) is None:
            return None
        values = np.clip(np.array(values, dtype=float), 10.0**-MOST_DECADES, 10.0**MOST_DECADES)
        return (history["iteration"], values) if np.isfinite(values).any() else None


SHEETS = {
    "rho": Sheet("iteration", "ρ", "history", _rho),
    "convergence": Sheet("iteration", "violation or optimality error", "history", _error),
    "inner": Sheet("inner iteration", "ρ", "inner_history", _rho),
}


def history_sheet(
    comparison: Comparison, problems: Sequence[str], sheet: Sheet, only: Sequence[Entrant] = ()
) -> Figure:
    """One small plot for each problem, with the curves of all entrants or `only` of some."""
    wanted = {entrant.label for entrant in only or comparison.entrants}
    drawn = [pair for pair in enumerate(comparison.entrants) if pair[1].label in wanted]
    across = min(SHEET_WIDTH, len(problems))
    down, count = math.ceil(len(problems) / across), len(drawn)
    figure = Figure(figsize=(max(6.0, 2.8 * across), 0.8 + 2.0 * down), layout="constrained")
    labels: dict[int, str] = {}
    for place, problem in enumerate(problems):
        axes = figure.add_subplot(down, across, place + 1)
        for turn, (index, entrant) in enumerate(drawn):
            if curve := sheet.curve(entrant.records.get(problem)):
                x, y = curve
                places = x[0] + (x[-1] - x[0]) * _shares(turn, count, MARKERS_A_HISTORY)
                places = np.asarray(x)[np.searchsorted(x, places, side="right") - 1]
                _draw(axes, x, y, places, _style(index), (turn, count), sheet.values is _rho)
                labels[index] = entrant.label
        _finish_panel(axes, problem)
        axes.set_xlabel(sheet.across if place + across >= len(problems) else "")
    figure.supylabel(sheet.up)
    add_legend(figure, dict(sorted(labels.items())))
    return figure


def _finish_panel(axes: Axes, problem: str) -> None:
    axes.set_title(textwrap.fill(_literal(problem), 30), fontsize="medium")
    axes.set_yscale("log")
    # Whole decades, so that a constant rho still gets labelled ticks.
    low, high = np.log10(axes.get_ylim())
    axes.set_ylim(10.0 ** math.floor(low), 10.0 ** math.ceil(high))
    axes.yaxis.set_major_locator(LogLocator(numticks=5))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.grid(alpha=0.3)


def render(figure: Figure, suffix: str) -> bytes:
    """The figure as a file. A PDF gets TrueType fonts, since publishers refuse Type 3."""
    file = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(suffix)
        figure.savefig(file, format=suffix, dpi=DOTS_PER_INCH, metadata=undated)
    return file.getvalue()


def all_figures(comparison: Comparison) -> Iterator[tuple[str, Figure]]:
    """By name, profile-MEASURE and the numbered sheets of each kind of history."""
    for measure in MEASURES:
        yield f"profile-{measure}", profile(comparison, measure)
    size = SHEET_HEIGHT * SHEET_WIDTH
    for kind, sheet in SHEETS.items():
        problems = [
            problem
            for problem in comparison.problems
            if any(sheet.curve(entrant.records.get(problem)) for entrant in comparison.entrants)
        ]
        for number, start in enumerate(range(0, len(problems), size), start=1):
            chosen = problems[start : start + size]
            yield f"{kind}-{number:02}", history_sheet(comparison, chosen, sheet)
