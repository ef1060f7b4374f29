"""LaTeX tables that fit the page: long texts wrap, and a wide table is cut into several."""

from collections.abc import Iterable

from cutest_runs.presentation.grid import Cell, Grid
from cutest_runs.presentation.latex_text import escape, width

# All lengths are in points. This is the text width of the class `article`, which others exceed.
PAGE_WIDTH = 345.0
# The space on each side of a column.
PADDING = 3.0
# The most that the first column, any other, and a heading may take before their text wraps.
FIRST_SHARE, TEXT_SHARE, HEADING_WIDTH = 0.42, 0.3, 43.0
INDENT = 8.0
# The size is absolute, so that the widths hold whatever the document's own.
OPENING = rf"\begingroup\fontsize{{8}}{{10}}\selectfont\setlength{{\tabcolsep}}{{{PADDING:g}pt}}"


def paragraph(text: str) -> str:
    return rf"{{\footnotesize\raggedright {escape(text, breakable=True)}\par}}"


def table(grid: Grid, page_width: float = PAGE_WIDTH) -> str:
    """One table, or several that each repeat the first column, none wider than `page_width`.

    A table of problems, which has groups, may run over pages. Any other is a plain `tabular`, which
    also works in a float and in two columns.
    """
    limits = [FIRST_SHARE, *[TEXT_SHARE] * (len(grid.header) - 1)]
    widths = [_column_width(grid, k, share * page_width) for k, share in enumerate(limits)]
    widths = _widened(grid, widths)
    parts = [_part(grid, columns, widths) for columns in _cut(grid, widths, page_width)]
    needs = r"% Needs \usepackage{booktabs,longtable}"
    return "\n".join([needs, OPENING, *parts, r"\endgroup"])


def _cell_width(text: str) -> float:
    return INDENT * text.startswith(" ") + width(text.strip())


def _column_width(grid: Grid, column: int, limit: float) -> float:
    """The width that a column is given, with its padding."""
    cells = [line[column] for line in grid.lines]
    # A number never wraps, and its hyphens are set as the wider minus.
    numbers = [width(c.text.replace("-", "+")) for c in cells if _is_number(c)]
    texts = [min(_cell_width(c.text), limit) for c in cells if not _is_number(c)]
    heading = min(width(grid.header[column]), HEADING_WIDTH, limit)
    return max(heading, *numbers, *texts, 0.0) + 2 * PADDING


def _widened(grid: Grid, widths: list[float]) -> list[float]:
    """The widths, with room for each solver's name over its columns."""
    widths = widths.copy()
    for name, start, end in grid.spans():
        wanted = min(width(name), HEADING_WIDTH) + 2 * PADDING
        widths[start] += max(0.0, wanted - sum(widths[start:end]))
    return widths


def _cut(grid: Grid, widths: list[float], page_width: float) -> list[list[int]]:
    """The columns of each part. A solver's columns stay together, or get parts of their own."""
    room = page_width - widths[0]
    parts: list[list[int]] = [[]]
    for _, start, end in grid.spans() or [("", 0, len(widths))]:
        columns = list(range(max(start, 1), end))
        together = sum(widths[k] for k in columns) <= room
        if not together and parts[-1] and grid.groups[parts[-1][-1]]:
            parts.append([])
        for block in [columns] if together else [[k] for k in columns]:
            if parts[-1] and sum(widths[k] for k in parts[-1] + block) > room:
                parts.append([])
            parts[-1] += block
        if not together:
            parts.append([])
    return [[0, *part] for part in parts if part]


def _part(whole: Grid, columns: list[int], all_widths: list[float]) -> str:
    grid = Grid(
        [whole.header[k] for k in columns],
        [[line[k] for k in columns] for line in whole.lines],
        [whole.groups[k] for k in columns] if whole.groups else [],
    )
    widths = [each - 2 * PADDING for each in _widened(grid, [all_widths[k] for k in columns])]
    sides = ["r" if grid.is_numeric(k) else "l" for k in range(len(columns))]
    head = [
        r"\toprule",
        *_banner(grid, widths),
        _line(map(_heading, grid.header, widths, sides)),
        r"\midrule",
    ]
    body = [_line(map(_cell, line, widths, sides)) for line in grid.lines]
    if grid.groups:
        begin, end = rf"\begin{{longtable}}{{{''.join(sides)}}}", r"\end{longtable}"
        return "\n".join([begin, *head, r"\endhead", *body, r"\bottomrule", end])
    begin = rf"\begin{{center}}\begin{{tabular}}{{{''.join(sides)}}}"
    return "\n".join([begin, *head, *body, r"\bottomrule", r"\end{tabular}\end{center}"])


def _banner(grid: Grid, widths: list[float]) -> list[str]:
    """The solvers' names over their columns."""
    if not any(grid.groups):
        return []
    titles, rules = [], []
    for name, start, end in grid.spans():
        room = sum(widths[start:end]) + 2 * PADDING * (end - start - 1)
        titles.append(rf"\multicolumn{{{end - start}}}{{c}}{{{_text(name, room, 'c', 'b')}}}")
        rules += [rf"\cmidrule(lr){{{start + 1}-{end}}}"] if name else []
    return [_line(titles), "".join(rules)]


def _heading(text: str, room: float, side: str) -> str:
    """A heading of its column's whole width, so that longtable needs no second run to find that."""
    return rf"\makebox[{room:.1f}pt][{side}]{{{_text(text, room, side, base='b')}}}"


def _line(entries: Iterable[str]) -> str:
    return " & ".join(entries) + r" \\"


def _is_number(cell: Cell) -> bool:
    return isinstance(cell.value, int | float)


def _cell(cell: Cell, room: float, side: str) -> str:
    if _is_number(cell):
        return escape(cell.text).replace("-", "$-$")
    return _text(cell.text, room, side, base="t")


def _text(text: str, room: float, side: str, base: str) -> str:
    """Text on one line if it fits, and else in a box whose top or bottom line is on the `base`."""
    indent = rf"\hspace*{{{INDENT:g}pt}}" * text.startswith(" ")
    # The allowance is for the rounding of sums of widths.
    if _cell_width(text) <= room + 0.01:
        return indent + escape(text.strip())
    setting = {"l": r"\raggedright", "r": r"\raggedleft", "c": r"\centering"}[side]
    content = rf"{setting}\strut\hspace{{0pt}}{escape(text.strip(), breakable=True)}\strut"
    return rf"{indent}\parbox[{base}]{{{room - INDENT * bool(indent):.1f}pt}}{{{content}}}"
