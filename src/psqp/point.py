"""A point of the problem with its values and first derivatives, in the user's units."""

import math
from dataclasses import dataclass

from psqp.evaluator import Evaluator
from subsolvers.compiled import kernel
from subsolvers.matrices import Array, Csr, Jacobian


@dataclass(slots=True)
class Point:
    x: Array
    f: float
    c: Array
    gradient: Array
    jacobian: Jacobian


def differentiate(evaluator: Evaluator, x: Array, f: float, c: Array) -> Point | None:
    """Complete a point, or return None if a derivative there is not finite."""
    gradient, jacobian = evaluator.derivatives(x, f, c)
    entries = jacobian.data if type(jacobian) is Csr else gradient
    return Point(x, f, c, gradient, jacobian) if _finite(gradient, entries) else None


def evaluate(evaluator: Evaluator, x: Array) -> Point | None:
    """Return the point x, or None if a value or a derivative there is not finite."""
    f, c = evaluator.values(x)
    return differentiate(evaluator, x, f, c) if math.isfinite(f) and _finite(c, c) else None


@kernel
def _finite(first: Array, second: Array) -> bool:
    total = 0.0
    for i in range(len(first)):
        total += 0.0 * first[i]
    for i in range(len(second)):
        total += 0.0 * second[i]
    return total == 0.0
