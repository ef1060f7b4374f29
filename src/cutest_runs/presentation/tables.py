"""What `psqp table` prints."""

import shutil
import warnings
from collections.abc import Sequence

from cutest_runs.errors import UsageError
from cutest_runs.presentation.comparison import Comparison
from cutest_runs.presentation.details import choose_columns, side_by_side, stacked
from cutest_runs.presentation.formats import FORMATS
from cutest_runs.presentation.totals import named_problems, totals

# The width assumed when the output is not a terminal.
FILE_WIDTH = 200


def write_tables(
    comparison: Comparison, format: str, summary: bool, columns: str | Sequence[str] | None
) -> str:
    """The table of problems unless `summary`, then the totals, named problems and caveats."""
    if format not in FORMATS:
        raise UsageError(f"format must be one of {', '.join(FORMATS)}; got {format!r}")
    style, chosen = FORMATS[format], choose_columns(columns)
    blocks = [] if summary else [style.table(side_by_side(comparison, chosen))]
    if blocks and format == "terminal" and len(comparison.entrants) > 1:
        width = shutil.get_terminal_size((FILE_WIDTH, 0)).columns
        if max(map(len, blocks[0].splitlines())) > width:
            blocks = [style.table(stacked(comparison, chosen))]
    blocks.append(style.table(totals(comparison)))
    if format == "csv":
        # A CSV file holds one table and nothing else.
        for caveat in comparison.caveats():
            warnings.warn(caveat, stacklevel=3)
        return blocks[0]
    for heading, names in named_problems(comparison):
        blocks.append(style.paragraph(f"{heading} ({len(names)}): {' '.join(names) or 'none'}"))
    blocks += [style.paragraph(f"Note: {caveat}") for caveat in comparison.caveats()]
    return "\n\n".join(blocks)
