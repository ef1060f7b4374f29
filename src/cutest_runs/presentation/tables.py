"""What `psqp table` prints, and what `psqp run` ends with."""

import shutil
import warnings
from collections.abc import Sequence
from functools import partial

from cutest_runs.errors import UsageError
from cutest_runs.presentation import latex, remarks
from cutest_runs.presentation.comparison import Comparison
from cutest_runs.presentation.details import (
    COLUMNS,
    NARROW_COLUMNS,
    as_list,
    choose_columns,
    side_by_side,
    stacked,
)
from cutest_runs.presentation.formats import FORMATS, Format
from cutest_runs.presentation.sweeps import sweeps_of
from cutest_runs.presentation.totals import details, headline, totals
from cutest_runs.records.settings import positive_number

# The width assumed when the output is not a terminal.
FILE_WIDTH = 200
# What a page has room for: about the columns of the thesis's Table 7.1 for one solver, and fewer
# for each of several.
PAGE_COLUMNS = ["result", "objective", "kkt", "rho", "time", "outer"]
SHARED_PAGE_COLUMNS = ["result", "objective", "time"]
# Below this many points, a name and one number no longer fit side by side.
NARROWEST_PAGE = 150.0


def write_tables(
    comparison: Comparison,
    format: str,
    summary: bool,
    columns: str | Sequence[str] | None,
    page_width: float = latex.PAGE_WIDTH,
) -> str:
    """The table of problems unless `summary`, then the totals and the remarks."""
    if format not in FORMATS:
        raise UsageError(f"format must be one of {', '.join(FORMATS)}; got {format!r}")
    if positive_number("page_width", page_width) < NARROWEST_PAGE:
        raise UsageError(f"page_width must be at least {NARROWEST_PAGE:g} pt; got {page_width:g}")
    style = FORMATS[format]
    if format == "latex":
        style = style._replace(table=partial(latex.table, page_width=page_width))
    chosen = _usual_columns(comparison, format) if columns is None else choose_columns(columns)
    if format == "csv":
        # A CSV file holds one table and nothing else.
        for caveat in comparison.caveats():
            warnings.warn(caveat, stacklevel=3)
        return style.table(totals(comparison) if summary else as_list(comparison, chosen))

    blocks = [] if summary else [style.table(side_by_side(comparison, chosen))]
    if blocks and format == "terminal" and len(comparison.entrants) > 1:
        width = shutil.get_terminal_size((FILE_WIDTH, 0)).columns
        if max(map(len, blocks[0].splitlines())) > width:
            blocks = [style.table(stacked(comparison, chosen))]
    blocks += [style.table(headline(comparison)), style.table(details(comparison))]
    blocks += _sweeps(comparison, style)
    for heading, names in remarks.named_problems(comparison):
        blocks.append(style.paragraph(f"{heading} ({len(names)}): {' '.join(names) or 'none'}"))
    return "\n\n".join(blocks + _notes(comparison, style, summary))


def write_headline(comparison: Comparison) -> str:
    """For the terminal: the headline, each sweep, and whatever kept trials from running."""
    style = FORMATS["terminal"]
    # A headline with a column for each combination would only repeat the grids, and be too wide.
    only_sweeps = all(entrant.swept for entrant in comparison.entrants)
    blocks = [] if only_sweeps else [style.table(headline(comparison))]
    return "\n\n".join(blocks + _sweeps(comparison, style) + _notes(comparison, style, True))


def _sweeps(comparison: Comparison, style: Format) -> list[str]:
    pairs = ((style.paragraph(s.caption()), style.table(s.grid())) for s in sweeps_of(comparison))
    return [block for pair in pairs for block in pair]


def _usual_columns(comparison: Comparison, format: str) -> list[str]:
    if format == "latex":
        return PAGE_COLUMNS if len(comparison.entrants) == 1 else SHARED_PAGE_COLUMNS
    return list(COLUMNS) if format == "csv" else NARROW_COLUMNS


def _notes(comparison: Comparison, style: Format, summary: bool) -> list[str]:
    named = remarks.definitions(comparison)
    notes = [" ".join(named)] * bool(named) + remarks.failures(comparison, summary)
    return list(map(style.paragraph, notes + [f"Note: {each}" for each in comparison.caveats()]))
