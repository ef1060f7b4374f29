"""Writing tables for the terminal, Markdown, CSV and LaTeX. Text stays text in each."""

import csv
import io
import re
import textwrap
from collections.abc import Callable, Iterable
from itertools import groupby
from typing import Any, NamedTuple

from cutest_runs.presentation.grid import Grid

GAP = "  "
PARAGRAPH_WIDTH = 100
LATEX_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row these would be read as part of the \\ before them.
        "[": "{[}",
        "*": "{*}",
    }
)


class Format(NamedTuple):
    """How to write a table, and a paragraph."""

    table: Callable[[Grid], str]
    paragraph: Callable[[str], str]


def printable(text: str) -> str:
    """`text` with line breaks and terminal control codes spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _spans(groups: list[str]) -> list[tuple[str, int, int]]:
    """Each run of equal groups as (name, first column, one past the last)."""
    spans, start = [], 0
    for name, members in groupby(groups):
        end = start + len(list(members))
        spans.append((name, start, end))
        start = end
    return spans


def terminal_table(grid: Grid) -> str:
    texts = [grid.header, *([cell.text for cell in row] for row in grid.rows)]
    texts = [list(map(printable, line)) for line in texts]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    banner = []
    for name, start, end in _spans(list(map(printable, grid.groups))):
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
    rows = [line(_indented(_markdown_text(c.text), "&emsp;") for c in row) for row in grid.rows]
    return "\n".join([line(map(_markdown_text, grid.flat_header())), line(rule), *rows])


def _indented(text: str, indent: str) -> str:
    """Leading spaces, which mark a subtotal, as an indent that the format keeps."""
    return indent + text.lstrip() if text.startswith(" ") else text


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
    writer.writerows([_csv_value(cell.value) for cell in row] for row in grid.rows)
    return output.getvalue().removesuffix("\n")


def _latex_text(text: str) -> str:
    return _indented(printable(text).translate(LATEX_ESCAPES), r"\quad ")


def _latex_table(grid: Grid) -> str:
    def line(texts: Iterable[str]) -> str:
        return " & ".join(texts) + r" \\"

    alignment = "".join("r" if grid.is_numeric(k) else "l" for k in range(len(grid.header)))
    lines = [
        r"% Needs \usepackage{booktabs,longtable}",
        rf"\begin{{longtable}}{{{alignment}}}",
        r"\toprule",
    ]
    if spans := _spans(grid.groups):
        lines.append(
            line(rf"\multicolumn{{{b - a}}}{{c}}{{{_latex_text(g)}}}" for g, a, b in spans)
        )
        lines.append("".join(rf"\cmidrule(lr){{{a + 1}-{b}}}" for g, a, b in spans if g))
    lines += [line(map(_latex_text, grid.header)), r"\midrule", r"\endhead"]
    lines += [line(_latex_text(cell.text) for cell in row) for row in grid.rows]
    return "\n".join([*lines, r"\bottomrule", r"\end{longtable}"])


FORMATS = {
    "terminal": Format(terminal_table, _terminal_paragraph),
    "markdown": Format(_markdown_table, _markdown_text),
    "csv": Format(_csv_table, printable),
    "latex": Format(_latex_table, _latex_text),
}
