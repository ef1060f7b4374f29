"""The ten lines of text that open every .nl file."""

from dataclasses import dataclass
from typing import BinaryIO

# The fewest whole numbers on each line after the first. Writers may add more.
_FIELDS = 3, 2, 2, 2, 2, 2, 2, 2, 5
_LONGEST_LINE = 10_000
_BIG_ENDIAN = 2  # in the field "arith"
_HAS_TOLERANCE = 3  # as the second option


@dataclass(frozen=True)
class Header:
    """What the file says that it holds.

    Attributes:
        byte_order: "<" or ">" for a binary file, and None for text.
        options, tolerance: The writer's settings, which a .sol file repeats.
        n, m: The numbers of variables and of constraints.
        integers: The indices of the integer and binary variables.
        defined: The number of defined variables, which are named expressions.
        nonzeros: The entries of the Jacobian and of the objectives' gradients together.
        wants_suffixes: Whether the writer reads suffixes from the .sol file.
    """

    byte_order: str | None
    options: tuple[int, ...]
    tolerance: float | None
    n: int
    m: int
    objectives: int
    nonlinear_rows: int
    logical_rows: int
    complementarities: int
    integers: tuple[range, ...]
    defined: int
    nonzeros: int
    wants_suffixes: bool


def read_header(file: BinaryIO) -> Header:
    """Read the header, and leave the file at the first segment."""
    first, *others = [file.readline(_LONGEST_LINE) for _ in range(1 + len(_FIELDS))]
    first = first.removeprefix(b"\xef\xbb\xbf")  # An editor may have added a byte order mark.
    if first[:1] not in (b"g", b"b"):
        raise ValueError(f"expected a .nl file, which starts with 'g' or 'b', got {first[:20]!r}")
    if not others[-1].endswith(b"\n"):
        raise ValueError("the file ends within its header, so it is truncated or no .nl file")
    words = first[1:].partition(b"#")[0].split()
    count = _numbers(1, words[:1], 0)[0]
    options = tuple(_numbers(1, words[1 : 1 + count], min(count, len(words)))[:count])
    tolerance = None
    if options[1:2] == (_HAS_TOLERANCE,) and len(words) > 1 + count:
        tolerance = float(words[1 + count])
    sizes, nonlinear, _, curved, flags, discrete, nonzeros, _, defined = (
        _numbers(number, line.partition(b"#")[0].split(), least)
        for number, (line, least) in enumerate(zip(others, _FIELDS, strict=True), start=2)
    )
    # The variables come in four groups: nonlinear in both constraints and objectives, in
    # constraints alone, in objectives alone, and linear. The integer ones end each group.
    ends = curved[2], curved[0], max(curved[:2]), sizes[0]
    groups = zip(ends, (*discrete[2:5], discrete[0] + discrete[1]), strict=True)
    return Header(
        byte_order=None if first[:1] == b"g" else ">" if flags[2] == _BIG_ENDIAN else "<",
        options=options,
        tolerance=tolerance,
        n=sizes[0],
        m=sizes[1],
        objectives=sizes[2],
        nonlinear_rows=nonlinear[0],
        logical_rows=sizes[5],
        complementarities=nonlinear[2] + nonlinear[3],
        integers=tuple(range(max(stop - count, 0), min(stop, sizes[0])) for stop, count in groups),
        defined=sum(defined),
        nonzeros=nonzeros[0] + nonzeros[1],
        wants_suffixes=bool(flags[3] & 1),
    )


def _numbers(line: int, words: list[bytes], least: int) -> list[int]:
    """Return the line's counts, followed by zeros for those that a writer may leave out."""
    if len(words) < least or not all(word.isdigit() for word in words):
        got = b" ".join(words)[:40].decode("ascii", "replace")
        raise ValueError(f"line {line}: expected {max(least, 1)} or more counts, got {got!r}")
    return [*map(int, words), *[0] * 6]
