"""The records of a .nl file, from text or from binary.

A record is read by a layout with one letter a field: "i" for an integer, "d" for a double and "s"
for a name. Malformed input raises ValueError, and the end of the input raises StopIteration.
"""

import struct
from collections.abc import Callable
from operator import length_hint
from typing import Any, Protocol

# A node of an expression is a kind and its content: an opcode, a variable's index, a constant, a
# string, or an external function's index with the number of its operands.
Node = tuple[str, Any]

_HEADER_LINES = 10
_CONVERSIONS: dict[str, Callable[[str], Any]] = {"i": int, "d": float, "s": str}
_NOUNS = {"i": "an integer", "d": "a number", "s": "a name"}
# Each letter that opens a node, with the node's kind and its number's binary format.
_NODES = {"o": ("o", "i"), "v": ("v", "i"), "n": ("n", "d"), "s": ("n", "h"), "l": ("n", "i")}


class Scanner(Protocol):
    size: int  # no fewer than the records
    node: Callable[[], Node]

    def letter(self) -> str:
        """Return the character that opens the next record, or "" at the end."""

    def fields(self, layout: str) -> Any:
        """Return the rest of the record that `letter` opened, or else the next record."""

    def place(self) -> str:
        """Say where the last record was."""


class TextScanner:
    """A record is a line, which may end in a comment."""

    def __init__(self, body: bytes) -> None:
        lines = body.decode("latin-1").removesuffix("\n").split("\n")
        self.size, self._lines = len(lines), iter(lines)
        self._rest: str | None = None
        self.node: Callable[[], Node] = map(_ParsedNodes().__getitem__, self._lines).__next__

    def letter(self) -> str:
        for line in self._lines:
            if line := line.partition("#")[0].strip():
                self._rest = line[1:]
                return line[0]
        return ""

    def fields(self, layout: str) -> Any:
        line = next(self._lines) if self._rest is None else self._rest
        self._rest, words = None, line.partition("#")[0].split()
        try:
            if layout == "id":  # Most records are such pairs.
                return int(words[0]), float(words[1])
            return [_CONVERSIONS[kind](words[index]) for index, kind in enumerate(layout)]
        except (ValueError, IndexError):
            expected = " and ".join(_NOUNS[kind] for kind in layout)
            raise ValueError(f"expected {expected}, got {line.strip()[:40]!r}") from None

    def place(self) -> str:
        return f"line {_HEADER_LINES + self.size - length_hint(self._lines)}"


class _ParsedNodes(dict[str, Node]):
    """Lines as nodes. Most lines occur many times, and are parsed once."""

    def __missing__(self, line: str) -> Node:
        word = line.partition("#")[0].strip()
        try:
            node = self[line] = self._parse(word[:1], word[1:], line)
        except (KeyError, ValueError):
            raise ValueError(f"expected a part of an expression, got {word[:40]!r}") from None
        return node

    @staticmethod
    def _parse(letter: str, rest: str, line: str) -> Node:
        if letter == "h":
            length, text = line.lstrip()[1:].split(":", 1)
            return letter, text[: int(length)]
        if letter == "f":
            index, count = map(int, rest.split())
            return letter, (index, count)
        kind = _NODES[letter][0]
        return kind, float(rest) if kind == "n" else int(rest)


class BinaryScanner:
    """Fields follow each other without padding, and a name follows its length."""

    def __init__(self, data: bytes, start: int, byte_order: str) -> None:
        self._data, self._offset, self._order = data, start, byte_order
        self.size = len(data) - start
        self._nodes = {
            ord(letter): (kind, struct.Struct(byte_order + number))
            for letter, (kind, number) in _NODES.items()
        }
        self.node: Callable[[], Node] = self._node

    def letter(self) -> str:
        letter = self._data[self._offset : self._offset + 1]
        self._offset += len(letter)
        return letter.decode("latin-1")

    def fields(self, layout: str) -> Any:
        if layout.endswith("s"):
            *leading, length = self._unpack(layout[:-1] + "i")
            return *leading, self._unpack(f"{max(length, 0)}s")[0].decode("latin-1")
        return self._unpack(layout)

    def place(self) -> str:
        return f"byte {self._offset}"

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        layout = self._order + layout
        try:
            values = struct.unpack_from(layout, self._data, self._offset)
        except struct.error:
            raise StopIteration from None
        self._offset += struct.calcsize(layout)
        return values

    def _node(self) -> Node:
        data, offset = self._data, self._offset
        try:
            kind, number = self._nodes[data[offset]]
            self._offset = offset + 1 + number.size
            (content,) = number.unpack_from(data, offset + 1)
            return kind, float(content) if kind == "n" else content
        except KeyError:
            match self.letter():
                case "f":
                    return "f", self.fields("ii")
                case "h":
                    return "h", self.fields("s")[0]
                case got:
                    raise ValueError(f"expected a part of an expression, got {got!r}") from None
        except (IndexError, struct.error):
            raise StopIteration from None
