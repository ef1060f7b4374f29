"""The operators of .nl expressions by their codes, and what each is in CasADi."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

PLUS, MINUS, TIMES, POWER, NEGATE, SUM, PIECEWISE = 0, 1, 2, 5, 16, 54, 64
# These select one of their operands, so another may be undefined at no harm: min, max and two ifs.
BRANCHING = frozenset({11, 12, 35, 72})
LISTED = 0  # as the number of operands: the file gives it

# Code: the number of operands, and the name of a function of CasADi or else a function of the
# CasADi module and the operands.
OPERATORS: dict[int, tuple[int, str | Callable[..., Any]]] = {
    PLUS: (2, "plus"),
    MINUS: (2, "minus"),
    TIMES: (2, "times"),
    3: (2, "rdivide"),
    4: (2, "fmod"),
    POWER: (2, "power"),
    6: (2, lambda ca, a, b: ca.fmax(a - b, 0)),  # AMPL's "less"
    11: (LISTED, lambda ca, *terms: reduce(ca.fmin, terms)),
    12: (LISTED, lambda ca, *terms: reduce(ca.fmax, terms)),
    13: (1, "floor"),
    14: (1, "ceil"),
    15: (1, "fabs"),
    NEGATE: (1, lambda ca, a: -a),
    20: (2, "logic_or"),
    21: (2, "logic_and"),
    22: (2, "lt"),
    23: (2, "le"),
    24: (2, "eq"),
    28: (2, "ge"),
    29: (2, "gt"),
    30: (2, "ne"),
    34: (1, "logic_not"),
    35: (3, "if_else"),
    37: (1, "tanh"),
    38: (1, "tan"),
    39: (1, "sqrt"),
    40: (1, "sinh"),
    41: (1, "sin"),
    42: (1, "log10"),
    43: (1, "log"),
    44: (1, "exp"),
    45: (1, "cosh"),
    46: (1, "cos"),
    47: (1, "atanh"),
    48: (2, "atan2"),
    49: (1, "atan"),
    50: (1, "asinh"),
    51: (1, "asin"),
    52: (1, "acosh"),
    53: (1, "acos"),
    SUM: (LISTED, lambda ca, *terms: reduce(operator.add, terms)),
    55: (2, lambda ca, a, b: _truncated(ca, a / b)),  # div
    57: (2, lambda ca, a, places: _truncated(ca, a * 10**places + ca.sign(a) / 2) / 10**places),
    58: (2, lambda ca, a, places: _truncated(ca, a * 10**places) / 10**places),
    59: (LISTED, lambda ca, *terms: sum(ca.ne(term, 0) for term in terms)),  # count
    PIECEWISE: (LISTED, lambda ca, *terms: _piecewise(ca, terms[:-1:2], terms[1:-1:2], terms[-1])),
    70: (LISTED, lambda ca, *terms: reduce(ca.logic_and, terms)),
    71: (LISTED, lambda ca, *terms: reduce(ca.logic_or, terms)),
    72: (3, "if_else"),
    73: (2, lambda ca, a, b: ca.eq(ca.logic_not(a), ca.logic_not(b))),  # if and only if
}
UNSUPPORTED = {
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


def apply(casadi: Any, code: int, operands: list[Any]) -> Any:
    """Return the operator's result on CasADi expressions."""
    function = OPERATORS[code][1]
    if isinstance(function, str):
        return getattr(casadi, function)(*operands)
    return function(casadi, *operands)


def _truncated(casadi: Any, a: Any) -> Any:
    return casadi.if_else(a < 0, casadi.ceil(a), casadi.floor(a))


def _piecewise(casadi: Any, slopes: Any, breakpoints: Any, x: Any) -> Any:
    """The piecewise linear function through the origin with these slopes between breakpoints."""
    total = slopes[0] * x
    for left, right, point in zip(slopes, slopes[1:], breakpoints, strict=False):
        total += (right - left) * (casadi.fmax(x, point) - casadi.fmax(0, point))
    return total
