"""List files: problems line by line, or a column of a CSV file. No line is passed over."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from cutest_runs.suites.files import REFERENCE, own_problems
from cutest_runs.suites.known import SUITES, known
from cutest_runs.suites.names import parse_names
from cutest_runs.suites.spec import Spec
from psqp.text import decode

# What a table may call its column of problems, in order of preference, and that of parameters.
NAME_HEADINGS = ("problem", "problems", "problem name", "name", "names")
PARAMETER_HEADINGS = ("params", "parameters")
DELIMITERS = ",;\t|"
HEADER_HINT = ". A table must begin with its header, and have a column `problem` or `name`"
BULLET = re.compile(r"^\s*[*•-]\s+|^\s*\*")
# A comment, or the line by which Excel is told a file's delimiter.
NO_CONTENT = re.compile(r"""[\s"']*(#.*|sep=.[\s"']*)|[\s"',;|]*""", re.S)


def read_list(path: Path) -> list[Spec]:
    """The problems of a list file. Raises ValueError, with the line, for what it cannot read."""
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise ValueError(f"cannot read the list file {str(path)!r}: {error.strerror}") from None
    lines = io.StringIO(text, newline=None).readlines()
    first = next((k for k, line in enumerate(lines) if not NO_CONTENT.fullmatch(line)), None)
    if first is None:
        return []
    with _at_line(path, first + 1):
        delimiter, header = _header(lines[first])
    if len(header) > 1:
        return _read_table(path, lines, first + 1, delimiter, header)
    specs: list[Spec] = []
    for index in range(first + len(header), len(lines)):
        with _at_line(path, index + 1, HEADER_HINT * (index == first)):
            specs += _entries(lines[index], path.parent)
    return specs


@contextmanager
def _at_line(path: Path, number: int, hint: str = "") -> Iterator[None]:
    try:
        yield
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, line {number}: {error}{hint}") from None


def _header(line: str) -> tuple[str, list[str]]:
    """The delimiter and the headings, of which there are none if the line is no header."""
    for delimiter in DELIMITERS:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        headings = list(map(_heading, cells))
        if set(headings) & set(NAME_HEADINGS):
            while not headings[-1]:
                headings.pop()
            return delimiter, headings
    return "", []


def _read_table(
    path: Path, lines: list[str], start: int, delimiter: str, header: list[str]
) -> list[Spec]:
    specs: list[Spec] = []
    name_heading = next(heading for heading in NAME_HEADINGS if heading in header)
    numbered = enumerate(lines[start:], start=start + 1)
    for number, line in numbered:
        if NO_CONTENT.fullmatch(line):
            continue
        # A quoted cell may run on into further lines. `strict` refuses one that never ends.
        onwards = chain([line], (text for _, text in numbered))
        with _at_line(path, number):
            reader = csv.reader(onwards, delimiter=delimiter, skipinitialspace=True, strict=True)
            cells = [cell.strip() for cell in next(reader)]
            if any(cells[len(header) :]):
                raise ValueError(f"more cells than headings; quote any that holds {delimiter!r}")
            # Tables that were joined repeat the header.
            if list(map(_heading, cells[: len(header)])) != header:
                specs += _table_entry(dict(zip(header, cells, strict=False)), name_heading, path)
    return specs


def _heading(cell: str) -> str:
    return cell.strip().strip("\"'").lower().replace("_", " ")


def _table_entry(entry: dict[str, str], name_heading: str, path: Path) -> list[Spec]:
    name = entry.get(name_heading, "").lstrip("'")
    settings = next((entry[key] for key in PARAMETER_HEADINGS if entry.get(key)), "")
    name, file = f"{name}:{settings}" if name and settings else name, entry.get("file", "")
    reference = REFERENCE.fullmatch(name)
    if reference and Path(file).name == Path(reference[1]).name and (path.parent / file).is_file():
        return own_problems(file + name[reference.end(1) :], path.parent) or parse_names(name)
    specs = _entries(name, path.parent)
    if not specs:
        raise ValueError(f"the column {name_heading!r} names no problem")
    size = entry.get("n", "")
    if len(specs) == 1 and size.isdecimal() and specs[0].n not in (None, int(size)):
        warnings.warn(
            f"{path} gives n = {size} for {specs[0].label}, which has n = {specs[0].n}; "
            "a size is set by parameters, as in LUKVLE1:N=100",
            stacklevel=2,
        )
    return specs


def _entries(line: str, folder: Path) -> list[Spec]:
    """The problems of one line: a file or folder, as a path from `folder`, or any names."""
    text = BULLET.sub("", re.sub(r"#.*", "", line, flags=re.S)).strip().strip("\"',;").strip()
    if text.startswith(("%", "//")):
        raise ValueError(f"{text!r} is no problem; begin a comment with #")
    if not text or text.lower() in SUITES or text.upper() in known():
        return parse_names(text)
    own = own_problems(text, folder)
    if own is None and any(map(_is_own_file, text.replace(",", " ").split())):
        raise ValueError("a file must stand on a line of its own")
    return parse_names(text) if own is None else own


def _is_own_file(word: str) -> bool:
    reference = REFERENCE.fullmatch(word)
    return reference is not None and not reference[1].lower().endswith(".sif")


def _decode(data: bytes) -> str:
    """A list's text. Names are ASCII, so an unknown code page can only garble comments."""
    # Byte-order marks and zero-width characters are in category Cf; Ctrl-Z ends a DOS file.
    text = unicodedata.normalize("NFKC", decode(data))
    return "".join(c for c in text if unicodedata.category(c) != "Cf" and c != "\x1a")
