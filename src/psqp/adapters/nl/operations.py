"""The operations of a tape, each with its value and its first and second partial derivatives.

A node applies an operation to up to two earlier nodes, a and b, and to a number k. Operations that
.nl files have too keep their codes there.

As in the AMPL Solver Library, an expression is undefined, and so NaN, if any part that counts is.
A branch of an `if` that is not taken does not count, nor what follows a decided `and` or `or`.
"""

import numpy as np
from numpy.typing import NDArray

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array

Nodes = NDArray[np.int64]

TIMES, DIVIDE, REMAINDER, POWER, MINIMUM, MAXIMUM, FLOOR, CEIL, ABS = 2, 3, 4, 5, 11, 12, 13, 14, 15
OR, AND, LESS, AT_MOST, EQUAL, AT_LEAST, GREATER, UNEQUAL, NOT = 20, 21, 22, 23, 24, 28, 29, 30, 34
TANH, TAN, SQRT, SINH, SIN, LOG10, LOG, EXP, COSH, COS = range(37, 47)
ATANH, ATAN2, ATAN, ASINH, ASIN, ACOSH, ACOS = range(47, 54)
LOGISTIC, SIGNED_POWER = 79, 80
ADD_NUMBER = 100  # a + k
ADD_MULTIPLE = 101  # a + k·b
FIXED_POWER = 102  # a^k
WHEN = 103  # b if a is true, else 0
TRUNCATE = 104  # a, cut off after b decimals
ROUND = 105  # a, rounded to b decimals
INCREMENT = 106  # a less its present value: 0, with the slope 1

# These pass over an operand where its partial derivative is zero, so its own may be undefined.
SELECTING = np.zeros(INCREMENT + 1, np.bool_)
SELECTING[[MINIMUM, MAXIMUM, FLOOR, CEIL, WHEN, TRUNCATE, ROUND]] = SELECTING[OR : NOT + 1] = True
# Which of the second derivatives (aa, ab, bb) can be nonzero.
CURVED = np.zeros((INCREMENT + 1, 3), np.bool_)
CURVED[TANH : ACOS + 1, 0] = CURVED[[LOGISTIC, FIXED_POWER], 0] = True
CURVED[[POWER, ATAN2, SIGNED_POWER]] = CURVED[TIMES, 1] = CURVED[DIVIDE, 1:] = True


@kernel
def evaluate(
    codes: Nodes, operands: Nodes, numbers: Array, start: int, stop: int, values: Array, out: Array
) -> None:
    """Compute the nodes from `start` to `stop`. A row of `out` gets the derivatives by a, b, aa,
    ab and bb. An absent operand is −1, and the last of the `values` is 0."""
    for i in range(start, stop):
        code, a, b, k = codes[i], values[operands[i, 0]], values[operands[i, 1]], numbers[i]
        by_a = by_b = by_aa = by_ab = by_bb = 0.0
        if code == ADD_MULTIPLE:
            value, by_a, by_b = a + k * b, 1.0, k
        elif code == TIMES:
            value, by_a, by_b, by_ab = a * b, b, a, 1.0
        elif code == ADD_NUMBER:
            value, by_a = a + k, 1.0
        elif code == DIVIDE:
            value, by_a = a / b if b != 0.0 else np.nan, 1.0 / b
            by_b, by_ab, by_bb = -value * by_a, -by_a * by_a, 2.0 * value * by_a * by_a
        elif code == FIXED_POWER:
            value, by_a, by_aa = _power(a, k)
        elif code == POWER or code == SIGNED_POWER:  # noqa: SIM109
            sign = -1.0 if code == SIGNED_POWER and a < 0.0 else 1.0
            value, by_a, by_aa = _power(sign * a, b)
            value, by_aa, log = sign * value, sign * by_aa, np.log(sign * a) if a else 0.0
            by_b, by_bb = value * log, value * log * log
            by_ab = (sign * a) ** (b - 1.0) + by_a * log
        elif code == ATAN2:
            value, by_a, by_b = np.arctan2(a, b), b / (a * a + b * b), -a / (a * a + b * b)
            by_aa, by_ab, by_bb = 2.0 * by_a * by_b, by_b * by_b - by_a * by_a, -2.0 * by_a * by_b
        elif TANH <= code <= LOGISTIC:
            value, by_a, by_aa = _smooth(code, a)
        else:
            value, by_a, by_b = _piecewise(code, a, b)
        if a != a or (b != b and _counts_second(code, a)):
            value = np.nan
        values[i], out[i, 0], out[i, 1] = value, by_a, by_b
        out[i, 2], out[i, 3], out[i, 4] = by_aa, by_ab, by_bb


@routine
def _counts_second(code: int, a: float) -> bool:
    if code == WHEN or code == AND:  # noqa: SIM109
        return a != 0.0
    return code != OR or a == 0.0


@routine
def _power(a: float, k: float) -> tuple[float, float, float]:
    """Return a^k and its derivatives, which for whole k ≥ 0 are finite at a = 0."""
    if k == 2.0:
        return a * a, 2.0 * a, 2.0
    if a == 0.0 and k < 0.0:
        return np.nan, np.nan, np.nan
    slope = k * a ** (k - 1.0) if k != 0.0 else 0.0
    return a**k, slope, k * (k - 1.0) * a ** (k - 2.0) if k * (k - 1.0) != 0.0 else 0.0


@routine
def _smooth(code: int, a: float) -> tuple[float, float, float]:
    """Return an elementary function with its first and second derivative."""
    if code == EXP:
        value = np.exp(a)
        return value, value, value
    if (a == 0.0 and LOG10 <= code <= LOG) or (code == ATANH and abs(a) == 1.0):
        return np.nan, np.nan, np.nan  # A later operation could make a pole's infinity finite.
    if code == LOG:
        return np.log(a), 1.0 / a, -1.0 / (a * a)
    if code == LOG10:
        return np.log10(a), 1.0 / (a * np.log(10.0)), -1.0 / (a * a * np.log(10.0))
    if code == SQRT:
        value = np.sqrt(a)
        return value, 0.5 / value, -0.25 / (value * a)
    if code == SIN:
        return np.sin(a), np.cos(a), -np.sin(a)
    if code == COS:
        return np.cos(a), -np.sin(a), -np.cos(a)
    if code == SINH:
        return np.sinh(a), np.cosh(a), np.sinh(a)
    if code == COSH:
        return np.cosh(a), np.sinh(a), np.cosh(a)
    if code == TAN:
        value, slope = np.tan(a), 1.0 / np.cos(a) ** 2
        return value, slope, 2.0 * value * slope
    if code == TANH:
        value, slope = np.tanh(a), 1.0 / np.cosh(a) ** 2
        return value, slope, -2.0 * value * slope
    if code == LOGISTIC:
        value, rest = 1.0 / (1.0 + np.exp(-a)), 1.0 / (1.0 + np.exp(a))
        return value, value * rest, value * rest * (rest - value)
    if code == ATAN:
        slope = 1.0 / (1.0 + a * a)
        return np.arctan(a), slope, -2.0 * a * slope * slope
    if code == ATANH:
        slope = 1.0 / (1.0 - a * a)
        return np.arctanh(a), slope, 2.0 * a * slope * slope
    if code == ASINH:
        slope = 1.0 / np.sqrt(a * a + 1.0)
        return np.arcsinh(a), slope, -a * slope**3
    if code == ACOSH:
        slope = 1.0 / np.sqrt(a * a - 1.0)
        return np.arccosh(a), slope, -a * slope**3
    slope = (1.0 if code == ASIN else -1.0) / np.sqrt(1.0 - a * a)
    return np.arcsin(a) if code == ASIN else np.arccos(a), slope, a * slope**3


@routine
def _piecewise(code: int, a: float, b: float) -> tuple[float, float, float]:
    """Return a piecewise linear function with its slopes. At a kink they are the sides' mean."""
    if code == WHEN:
        return (b, 0.0, 1.0) if a != 0.0 else (0.0, 0.0, 0.0)
    if code == INCREMENT:
        return 0.0, 1.0, 0.0
    if code == ABS:
        return abs(a), np.sign(a), 0.0
    if code == MINIMUM or code == MAXIMUM:  # noqa: SIM109
        if a == b:
            return a, 0.5, 0.5
        first = a < b if code == MINIMUM else a > b
        return (a, 1.0, 0.0) if first else (b, 0.0, 1.0)
    if code == REMAINDER:
        return np.fmod(a, b), 1.0, -np.trunc(a / b)
    if code == FLOOR:
        return np.floor(a), 0.0, 0.0
    if code == CEIL:
        return np.ceil(a), 0.0, 0.0
    if code == TRUNCATE:
        return _truncated(a, b), 0.0, 0.0
    if code == ROUND:
        return _rounded(a, np.trunc(b)), 0.0, 0.0
    return 1.0 if _holds(code, a, b) else 0.0, 0.0, 0.0


@routine
def _truncated(a: float, decimals: float) -> float:
    """Cut off as AMPL does, by rounding, so that 0.29 keeps its 9 although it is stored below."""
    if decimals == 0.0:
        return np.trunc(a)
    decimals = np.trunc(decimals)
    if _rounded(a, decimals) == a:
        return a
    return _rounded(a - np.sign(a) * 0.5 * 10.0**-decimals, decimals)


@routine
def _rounded(a: float, decimals: float) -> float:
    """Return the decimal that is nearest to the exact value of a. A tie goes to the even one."""
    unit = 10.0 ** min(abs(decimals), 308.0)
    scaled = a * unit if decimals >= 0.0 else a / unit
    if not abs(scaled) < 2.0**52:
        return a
    whole = np.rint(scaled)
    if abs(scaled - whole) == 0.5:  # The scaling may have rounded a near miss to this tie.
        lost = _excess(a, unit, scaled) if decimals >= 0.0 else -_excess(scaled, unit, a)
        whole = whole if lost == 0.0 else scaled + 0.5 * np.sign(lost)
    return whole / unit if decimals >= 0.0 else whole * unit


@routine
def _excess(a: float, b: float, near: float) -> float:
    """Return a·b − near without the product's rounding, by Dekker's splitting into halves."""
    wide_a, wide_b = (2.0**27 + 1.0) * a, (2.0**27 + 1.0) * b
    high_a, high_b = wide_a - (wide_a - a), wide_b - (wide_b - b)
    low_a, low_b = a - high_a, b - high_b
    return high_a * high_b - near + high_a * low_b + low_a * high_b + low_a * low_b


@routine
def _holds(code: int, a: float, b: float) -> bool:
    if code == OR:
        return a != 0.0 or b != 0.0
    if code == AND:
        return a != 0.0 and b != 0.0
    if code == LESS:
        return a < b
    if code == AT_MOST:
        return a <= b
    if code == AT_LEAST:
        return a >= b
    if code == GREATER:
        return a > b
    return a != b if code == UNEQUAL else a == b  # NOT has no b, which then reads as 0.
