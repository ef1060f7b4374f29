"""The segments of a .nl file, read into a model, or refused with the reason."""

import io

import numpy as np

from psqp.adapters.nl.expressions import Expression, no_variable, read_expression
from psqp.adapters.nl.header import Header, read_header
from psqp.adapters.nl.scanning import BinaryScanner, Scanner, TextScanner
from psqp.text import decode
from subsolvers.linalg.matrices import Array

_REAL_VALUES = 4  # a bit in the kind of a suffix
_OF_VARIABLES, _OF_OBJECTIVES = 0, 2  # the bits below it
_SOS_SUFFIXES = "sos", "sosno"
_MOST_NAMED = 5
_SCOPE = "psqp solves smooth problems in continuous variables"


def read_model(data: bytes) -> "Model":
    """Read a file's bytes. Raise ValueError if they are malformed, or not a problem for psqp."""
    if 0 in data[:4]:  # Even a binary file begins with ASCII, so this is UTF-16 or UTF-32.
        data = decode(data).encode()
    if not data.startswith(b"b"):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    file = io.BytesIO(data)
    header = read_header(file)
    for count, what in [
        (header.complementarities, "complementarity constraints"),
        (header.logical_rows, "logical constraints"),
    ]:
        if count:
            raise ValueError(f"the model has {what} ({count}); {_SCOPE}")
    if not header.n:
        raise ValueError("the model has no variables")
    scanner: Scanner
    if header.byte_order:
        scanner = BinaryScanner(data, file.tell(), header.byte_order)
    else:
        scanner = TextScanner(file.read())
    if header.n + header.m + header.objectives + header.defined > scanner.size:
        raise ValueError("the file is too short for the sizes in its header, so it is truncated")
    return Model(header, scanner)


def refuse_integers(names: list[str]) -> None:
    """Raise ValueError if there are any such variables."""
    if names:
        listed = ", ".join(names[:_MOST_NAMED]) + ", …" * (len(names) > _MOST_NAMED)
        raise ValueError(
            f"the model has integer or binary variables ({len(names)}): {listed}; {_SCOPE}"
        )


class Model:
    """The contents of a .nl file.

    Attributes:
        expressions, linear: The nonlinear part, and the indices and coefficients of the linear
            part, of each quantity. These are counted through: the variables, the defined
            variables, the constraints and the objectives.
        functions: The names of the external functions.
        first_row: The quantity of the first constraint.
        x0, duals: The starting values, with AMPL's signs.
        bounds, ranges: The lower and upper limits of the variables and of the constraints.
        maximize: The sense of the first objective.
        factors, objective_factor: The values of the suffix `scaling_factor` for the variables, and
            for the first objective.
    """

    def __init__(self, header: Header, scanner: Scanner) -> None:
        self.header, self._scanner = header, scanner
        self.first_row = header.n + header.defined
        self._first_objective = self.first_row + header.m
        self.expressions: dict[int, Expression] = {}
        self.linear: dict[int, list[tuple[int, float]]] = {}
        self.functions: dict[int, str] = {}
        self.factors: dict[int, float] = {}
        self.x0, self.duals = np.zeros(header.n), np.zeros(header.m)
        self.bounds, self.ranges = np.empty((2, header.n)), np.empty((2, header.m))
        self.maximize, self.objective_factor = False, 1.0
        self._seen: set[tuple[str, int]] = set()
        self._nonzeros = 0
        try:
            while letter := scanner.letter():
                self._read_segment(letter)
        except StopIteration:
            raise ValueError("the file ends within a segment, so it is truncated") from None
        except ValueError as error:
            place = scanner.place()
            hint = "" if scanner.letter() else "; the file ends there, so it may be truncated"
            raise ValueError(f"{place}: {error}{hint}") from None
        self._check_complete()

    def _read_segment(self, letter: str) -> None:
        header, fields, read = self.header, self._scanner.fields, self._read_expression
        match letter:
            case "C":
                (index,) = fields("i")
                read(self.first_row + self._once(letter, index, 0, header.m))
            case "O":
                index, sense = fields("ii")
                read(self._first_objective + self._once(letter, index, 0, header.objectives))
                self.maximize |= index == 0 and sense != 0
            case "V":
                index, count, _ = fields("iii")
                self._read_linear(self._once(letter, index, header.n, self.first_row), count)
                read(index)
            case "J" | "G":
                index, count = fields("ii")
                first = self.first_row if letter == "J" else self._first_objective
                self._once(letter, index, 0, header.m if letter == "J" else header.objectives)
                self._read_linear(first + index, count)
                self._nonzeros += count
            case "b" | "r":
                self._once(letter, 0, 0, 1)
                self._read_limits(self.bounds if letter == "b" else self.ranges)
            case "x" | "d":
                self._read_start(self.x0 if letter == "x" else self.duals)
            case "k" | "K":  # The lengths of the Jacobian's columns, which its entries imply.
                for _ in range(*fields("i")):
                    fields("i")
            case "S":
                self._read_suffix()
            case "F":
                index, _, _, self.functions[index] = fields("iiis")
            case _:
                raise ValueError(f"expected the start of a segment, got {letter!r}")

    def _once(self, letter: str, index: int, start: int, stop: int) -> int:
        """Check a segment's index, and that the segment is new."""
        if not start <= index < stop:
            raise ValueError(f"segment {letter}{index} is beyond the sizes in the header")
        if (letter, index) in self._seen:
            raise ValueError(f"segment {letter}{index} comes twice")
        self._seen.add((letter, index))
        return index

    def _read_expression(self, quantity: int) -> None:
        self.expressions[quantity] = read_expression(self._scanner, self.first_row, self.functions)

    def _read_linear(self, quantity: int, count: int) -> None:
        fields, terms = self._scanner.fields, self.linear.setdefault(quantity, [])
        for _ in range(count):
            term = index, coefficient = fields("id")
            if not 0 <= index < self.first_row:
                raise no_variable(index, self.first_row)
            if coefficient:
                terms.append(term)

    def _read_limits(self, limits: Array) -> None:
        letter, fields = self._scanner.letter, self._scanner.fields
        fields("")
        pairs = []
        for _ in range(limits.shape[1]):
            match letter():
                case "0":
                    pair = fields("dd")
                case "1":
                    pair = -np.inf, *fields("d")
                case "2":
                    pair = *fields("d"), np.inf
                case "3":
                    pair = *fields(""), -np.inf, np.inf
                case "4":
                    pair = 2 * fields("d")
                case "5":
                    raise ValueError(f"the model has complementarity constraints; {_SCOPE}")
                case "":
                    raise StopIteration
                case other:
                    raise ValueError(f"expected a kind of limit from 0 to 4, got {other!r}")
            pairs.append(pair)
        limits[:] = np.reshape(pairs, (-1, 2)).T

    def _read_start(self, values: Array) -> None:
        for _ in range(*self._scanner.fields("i")):
            index, value = self._scanner.fields("id")
            if not 0 <= index < len(values):
                raise ValueError(f"expected an index below {len(values)}, got {index}")
            values[index] = value

    def _read_suffix(self) -> None:
        """Most suffixes are hints to other solvers."""
        kind, count, name = self._scanner.fields("iis")
        if name in _SOS_SUFFIXES and count:
            raise ValueError(f"the model has special ordered sets; {_SCOPE}")
        layout = "id" if kind & _REAL_VALUES else "ii"
        values = [self._scanner.fields(layout) for _ in range(count)]
        if name == "scaling_factor" and kind % _REAL_VALUES == _OF_VARIABLES:
            self.factors.update(values)
        elif name == "scaling_factor" and kind % _REAL_VALUES == _OF_OBJECTIVES:
            self.objective_factor = dict(values).get(0, 1.0)

    def _check_complete(self) -> None:
        """A file that was cut between two segments lacks something that its header announces."""
        header = self.header
        for letter, indices in [
            ("b", range(1)),
            ("r", range(min(1, header.m))),
            ("V", range(header.n, self.first_row)),
            ("C", range(min(header.nonlinear_rows, header.m))),
            ("O", range(header.objectives)),
        ]:
            for index in indices:
                if (letter, index) not in self._seen:
                    name = letter if letter.islower() else f"{letter}{index}"
                    raise ValueError(f"segment {name} is missing, so the file is truncated")
        if self._nonzeros < header.nonzeros:
            raise ValueError(
                f"the header announces {header.nonzeros} entries of first derivatives and the "
                f"file has {self._nonzeros}, so it is truncated"
            )
