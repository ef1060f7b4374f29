"""The expressions of a .nl file, read into lists in prefix order."""

from typing import Any

from psqp.adapters.nl import operations as op
from psqp.adapters.nl.scanning import Scanner

# An entry is a variable's index, a float, a string, or an operator's code with the number of its
# operands. A call of the external function i has the code ~i.
Expression = list[Any]

# The codes of the operators that are no single operation of a tape.
PLUS, MINUS, EXCESS, NEGATE, IF, SUM, QUOTIENT, ROUND, TRUNCATE = 0, 1, 6, 16, 35, 54, 55, 57, 58
COUNT, PIECEWISE, ALL, ANY, IMPLIES, EQUIVALENT = 59, 64, 70, 71, 72, 73

_OPERANDS = {
    **dict.fromkeys(range(op.TANH, op.ACOS + 1), 1),
    **dict.fromkeys((op.FLOOR, op.CEIL, op.ABS, NEGATE, op.NOT, op.LOGISTIC), 1),
    **dict.fromkeys((*range(PLUS, EXCESS + 1), op.ATAN2, op.SIGNED_POWER), 2),
    **dict.fromkeys((*range(op.OR, op.EQUAL + 1), op.AT_LEAST, op.GREATER, op.UNEQUAL), 2),
    **dict.fromkeys((QUOTIENT, ROUND, TRUNCATE, EQUIVALENT), 2),
    **dict.fromkeys((IF, IMPLIES), 3),
}
_FIXED = {code: (code, count) for code, count in _OPERANDS.items()}
_LISTED = op.MINIMUM, op.MAXIMUM, SUM, COUNT, PIECEWISE, ALL, ANY  # The file counts their operands.
_UNSUPPORTED = {
    56: "precision",
    60: "numberof",
    61: "numberof",
    62: "atleast",
    63: "atmost",
    65: "a symbolic if",
    66: "exactly",
    67: "not atleast",
    68: "not atmost",
    69: "not exactly",
    74: "alldiff",
    75: "not alldiff",
}


def read_expression(scanner: Scanner, variables: int, functions: dict[int, str]) -> Expression:
    """Read an expression in so many variables, defined ones included, and external functions."""
    node, entries, missing = scanner.node, [], 1
    while missing:
        kind, entry = node()
        missing -= 1
        if kind == "o":
            entry = _FIXED.get(entry) or _listed(scanner, entry)
            missing += entry[1]
        elif kind == "v":
            if not 0 <= entry < variables:
                raise no_variable(entry, variables)
        elif kind == "f":
            index, count = entry
            if index not in functions or not 0 <= count <= scanner.size:
                raise ValueError(f"expected a call of a declared function, got f{index} {count}")
            entry, missing = (~index, count), missing + count
        entries.append(entry)
    return entries


def no_variable(index: int, variables: int) -> ValueError:
    return ValueError(f"expected a variable from 0 to {variables - 1}, got {index}")


def _listed(scanner: Scanner, code: int) -> tuple[int, int]:
    if code in _UNSUPPORTED:
        raise ValueError(f"the model uses {_UNSUPPORTED[code]}, which psqp does not support")
    if code not in _LISTED:
        raise ValueError(f"expected an operator, got the unknown code {code}")
    (count,) = scanner.fields("i")
    if not 0 < count <= scanner.size:
        raise ValueError(f"expected a number of operands that the file can hold, got {count}")
    # A piecewise linear term counts its slopes. The breakpoints and the variable are as many.
    return code, count * (2 if code == PIECEWISE else 1)
