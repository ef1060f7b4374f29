"""Writing tables for the terminal, Markdown, CSV and LaTeX. Text stays text in each."""

import csv
import io
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from cutest_runs.errors import printable
from cutest_runs.presentation import latex
from cutest_runs.presentation.grid import Grid

GAP = "  "
PARAGRAPH_WIDTH = 100


class Format(NamedTuple):
    """How to write a table, and a paragraph."""

    table: Callable[[Grid], str]
    paragraph: Callable[[str], str]


def terminal_table(grid: Grid) -> str:
    texts = [grid.header, *([cell.text for cell in line] for line in grid.lines)]
    texts = [list(map(printable, line)) for line in texts]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    banner = []
    for group, start, end in grid.spans():
        name = printable(group)
        room = sum(widths[start:end]) + len(GAP) * (end - start - 1)
        widths[start] += max(0, len(name) - room)
        banner.append(f"{name} ".ljust(room, "-")[: max(room, len(name))] if name else " " * room)
    aligners = [str.rjust if grid.is_numeric(k) else str.ljust for k in range(len(widths))]
    lines = [
        [align(text, width) for text, width, align in zip(line, widths, aligners, strict=True)]
        for line in texts
    ]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(GAP.join(line).rstrip() for line in ([banner] if banner else []) + lines)


def _terminal_paragraph(text: str) -> str:
    return textwrap.fill(
        printable(text), PARAGRAPH_WIDTH, subsequent_indent=GAP, break_on_hyphens=False
    )


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", printable(text))


def _markdown_table(grid: Grid) -> str:
    def line(texts: Iterable[str]) -> str:
        return f"| {' | '.join(texts)} |"

    rule = ["--:" if grid.is_numeric(k) else ":--" for k in range(len(grid.header))]
    body = [line(_indented(_markdown_text(c.text)) for c in cells) for cells in grid.lines]
    return "\n".join([line(map(_markdown_text, grid.flat_header())), line(rule), *body])


def _indented(text: str) -> str:
    """Leading spaces, which mark a subtotal, as an indent that Markdown keeps."""
    return "&emsp;" + text.lstrip() if text.startswith(" ") else text


def _csv_value(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # A spreadsheet would run text that begins like a formula.
    text = printable(value).strip()
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text


def _csv_table(grid: Grid) -> str:
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(map(_csv_value, grid.flat_header()))
    writer.writerows([_csv_value(cell.value) for cell in line] for line in grid.lines)
    return output.getvalue().removesuffix("\n")


FORMATS = {
    "terminal": Format(terminal_table, _terminal_paragraph),
    "markdown": Format(_markdown_table, _markdown_text),
    "csv": Format(_csv_table, printable),
    "latex": Format(latex.table, latex.paragraph),
}
