"""The log of a plugin's solve, on the screen and in Ipopt's `output_file`."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from psqp.display import printing

SILENT, SUMMARY, TABLE = range(3)  # the values of the option `verbose`


@dataclass
class LogFile:
    """A `level` of None means that none was asked for."""

    path: Path | None = None
    appends: bool = False
    level: int | None = None


class Log:
    """Sends each part of the log to the outlets whose level asks for it."""

    def __init__(self, screen: int) -> None:
        self._outlets = [(printing.current(), screen)]
        self._file: printing.Write | None = None

    @property
    def level(self) -> int:
        return max(level for _, level in self._outlets)

    @contextmanager
    def also_in(self, file: LogFile) -> Iterator[None]:
        level, mode = TABLE if file.level is None else file.level, "a" if file.appends else "w"
        with file.path.open(mode, encoding="utf-8") if file.path else nullcontext() as stream:
            if stream is not None and level:
                self._file = stream.write
                self._outlets.append((stream.write, level))
            yield

    def at(self, level: int) -> AbstractContextManager[None]:
        """Within this, what is printed counts as having this level."""
        return printing.sent_to(*(write for write, most in self._outlets if most >= level))

    def end(self, iterations: int) -> None:
        """Add the lines of Ipopt's file from which parmest and IDAES read the count."""
        if self._file is not None:
            self._file("lg(rg) is not reported by psqp: -\n\n")
            self._file(f"Number of Iterations....: {iterations}\n")
