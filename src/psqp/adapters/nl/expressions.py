"""Expressions, split into sums of small nonlinear elements.

Everything in a model is a numbered quantity: a variable, a defined variable, a constraint, an
objective, or a long sum cut out of an element. Each but the variables is

    a constant + a linear combination of quantities + a weighted sum of elements,

and an element is a formula in a few quantities and constants. Indexed models repeat a few shapes of
formula many times, so the work on formulas does not grow with the model.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from psqp.adapters.nl.operators import (
    MINUS,
    NEGATE,
    OPERATORS,
    PIECEWISE,
    PLUS,
    POWER,
    SUM,
    TIMES,
    UNSUPPORTED,
)
from psqp.adapters.nl.scanning import Node, Scanner

# A formula in prefix order. Its entries are an input's position, CONSTANT, an `Operator`, or a
# string with a number that is the same in every element of the shape.
Shape = tuple[Any, ...]
Operator = tuple[int, int]  # the code, and the number of operands
CONSTANT = None

# An element's Hessian grows with the square of its inputs, so longer sums are cut out.
_LONGEST_SUM = 8
_DEEPEST_CUT = 50  # Cuts recurse, and must stay within Python's stack.
_FIXED = {code: (code, count) for code, (count, _) in OPERATORS.items() if count}
# As part of the shape, these exponents become products, whose derivatives are finite at 0.
_WHOLE_EXPONENTS = {float(number): str(number) for number in range(-8, 9)}


@dataclass
class Elements:
    """The elements of one shape. `inputs` and `constants` hold one element's after another's."""

    owners: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    inputs: list[int] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)


class Sums:
    """Reads expressions, and collects the terms of all quantities.

    Attributes:
        size: The number of quantities so far.
        constants, linear: Flat lists of (owner, value) and of (owner, quantity, coefficient).
        elements: The elements by their shape.
    """

    def __init__(self, scanner: Scanner, variables: int, size: int) -> None:
        """The first `variables` of the `size` quantities may occur in expressions."""
        self._scanner, self._variables, self.size = scanner, variables, size
        self.constants: list[float] = []
        self.linear: list[float] = []
        self.elements: dict[Shape, Elements] = defaultdict(Elements)

    def read_linear(self, owner: int, count: int) -> None:
        """Add `count` records of a variable and its coefficient to `owner`."""
        fields, linear = self._scanner.fields, self.linear
        for _ in range(count):
            index, coefficient = fields("id")
            if not 0 <= index < self._variables:
                raise self._no_variable(index)
            if coefficient:
                linear += owner, index, coefficient

    def read(self, owner: int, count: int = 1, depth: int = 0) -> None:
        """Add `count` expressions to `owner`, through their sums, signs and constant factors."""
        node, weights = self._scanner.node, [1.0] * count
        while weights:
            weight, (kind, number) = weights.pop(), node()
            while kind == "o" and number == TIMES:
                first = node()
                if first[0] != "n":
                    self._read_element(owner, weight, [first, (kind, number)], depth)
                    break
                weight *= first[1]
                kind, number = node()
            else:
                if kind == "n":
                    self.constants += owner, weight * number
                elif kind == "v":
                    if not 0 <= number < self._variables:
                        raise self._no_variable(number)
                    self.linear += owner, number, weight
                elif number == PLUS:
                    weights += weight, weight
                elif number == MINUS:
                    weights += -weight, weight
                elif number == NEGATE:
                    weights.append(-weight)
                elif number == SUM:
                    weights += [weight] * self._count()
                else:
                    self._read_element(owner, weight, [(kind, number)], depth)

    def _read_element(self, owner: int, weight: float, ahead: list[Node], depth: int) -> None:
        """Read one element, whose first nodes have been read into `ahead`, last first."""
        node, variables = self._scanner.node, self._variables
        shape: list[Any] = []
        inputs: dict[int, int] = {}
        constants: list[float] = []
        # The number of operands still missing, and what it will be at each pending exponent.
        missing, exponents = 1, [-1]
        while missing:
            kind, number = ahead.pop() if ahead else node()
            is_exponent = missing == exponents[-1]
            if is_exponent:
                exponents.pop()
            missing -= 1
            if kind == "v":
                if not 0 <= number < variables:
                    raise self._no_variable(number)
                shape.append(inputs.setdefault(number, len(inputs)))
            elif kind == "n":
                if is_exponent and number in _WHOLE_EXPONENTS:
                    shape.append(_WHOLE_EXPONENTS[number])
                else:
                    shape.append(CONSTANT)
                    constants.append(number)
            else:
                operator = _FIXED.get(number) or self._listed(number)
                if number == POWER:
                    exponents.append(missing + 1)
                elif number == SUM and operator[1] > _LONGEST_SUM and depth < _DEEPEST_CUT:
                    shape.append(inputs.setdefault(self.size, len(inputs)))
                    self.size += 1
                    self.read(self.size - 1, operator[1], depth + 1)
                    continue
                shape.append(operator)
                missing += operator[1]
        elements = self.elements[tuple(shape)]
        elements.owners.append(owner)
        elements.weights.append(weight)
        elements.inputs += inputs
        elements.constants += constants

    def _listed(self, code: int) -> Operator:
        if code in UNSUPPORTED:
            raise ValueError(f"the model uses {UNSUPPORTED[code]}, which psqp does not support")
        if code not in OPERATORS:
            raise ValueError(f"expected an operator, got the unknown code {code}")
        # A piecewise linear term counts its slopes. The breakpoints and the variable are as many.
        return code, self._count() * (2 if code == PIECEWISE else 1)

    def _count(self) -> int:
        (count,) = self._scanner.fields("i")
        if not 0 < count <= self._scanner.size:
            raise ValueError(f"expected a number of operands that the file can hold, got {count}")
        return count

    def _no_variable(self, index: int) -> ValueError:
        return ValueError(f"expected a variable from 0 to {self._variables - 1}, got {index}")
