"""A model as one list of elementary operations, in an order that computes it."""

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from psqp.adapters.nl import expressions as ex
from psqp.adapters.nl import operations as op
from psqp.adapters.nl.externals import External, Finder
from psqp.adapters.nl.operations import ADD_MULTIPLE, ADD_NUMBER, Nodes
from psqp.adapters.nl.segments import Model
from subsolvers.linalg.matrices import Array

_ABSENT = -1
_FOLDED = {op.MINIMUM: op.MINIMUM, op.MAXIMUM: op.MAXIMUM, ex.ALL: op.AND, ex.ANY: op.OR}
_PLAIN = {op.DIVIDE, op.REMAINDER, *range(op.FLOOR, op.ABS + 1), *range(op.OR, op.NOT + 1)}
_PLAIN |= {*range(op.TANH, op.ACOS + 1), op.LOGISTIC, op.SIGNED_POWER}

Operand = Any  # a node's index, or a float or a string that has no node


class ExternalCall(NamedTuple):
    """An external function stands on the tape as its Taylor polynomial at the present point.

    Attributes:
        coefficients: The nodes whose numbers are the value, the gradient by the operands that are
            nodes, and the lower triangle of the Hessian by rows.
    """

    function: External
    operands: list[Operand]
    coefficients: list[int]


class Tape(NamedTuple):
    """The nodes, of which the first n are the variables.

    Attributes:
        shared: Marks the variables, and the last node of each defined variable, constraint and
            objective. No other node is used outside the stretch that ends at the next mark.
        outputs: The nodes of the constraints, and last that of the objective.
        linear: Whether the constraints are affine.
    """

    codes: Nodes
    operands: Nodes
    numbers: Array
    shared: NDArray[np.bool_]
    outputs: Nodes
    calls: list[ExternalCall]
    linear: bool


def record(model: Model, find: Finder, units: Array) -> Tape:
    """Record the constraints and the first objective, as functions of the model's x/units."""
    n, m, recorder = model.header.n, model.header.m, _Recorder(model, find, units)
    outputs = [recorder.output(model.first_row + i) for i in range(m)]
    rows_end = recorder.size
    outputs.append(recorder.output(model.first_row + m))
    table = np.full((recorder.size, 4), float(_ABSENT))
    table.ravel()[4 * n :] = recorder.fields
    codes, operands = table[:, 0].astype(np.int64), table[:, 1:3].astype(np.int64)
    shared = np.zeros(recorder.size + 1, np.bool_)  # The last entry is an absent operand's.
    shared[:n] = shared[list(recorder.places.values())] = True
    linear = bool(((codes[n:rows_end] == ADD_NUMBER) | (codes[n:rows_end] == ADD_MULTIPLE)).all())
    numbers = table[:, 3].copy()
    return Tape(codes, operands, numbers, shared, np.array(outputs), recorder.calls, linear)


class _Recorder:
    """Turns expressions into nodes.

    Attributes:
        fields: The code, the two operands and the number of each node after the variables.
        places: The node of each quantity of the model that is recorded.
    """

    def __init__(self, model: Model, find: Finder, units: Array) -> None:
        self._model, self._find, self.size = model, find, model.header.n
        self.fields: list[float] = []
        self.places = {j: j for j in range(self.size)}
        self.calls: list[ExternalCall] = []
        for j in (units != 1.0).nonzero()[0].tolist():
            self.places[j] = self._add(ADD_MULTIPLE, _ABSENT, j, units[j])

    def output(self, quantity: int) -> int:
        """Record a quantity, after the defined variables that it needs, and return its node."""
        if self._model.header.defined:
            path = {quantity: self._needs(quantity)}
            while path:
                last = next(reversed(path))
                needed = next(path[last], None)
                if needed in path:
                    raise ValueError("a defined variable depends on itself")
                if needed is not None:
                    path[needed] = self._needs(needed)
                elif path.popitem() and path:
                    self._record(last)
        return self._record(quantity)

    def _needs(self, quantity: int) -> Iterator[int]:
        model = self._model
        terms = (index for index, _ in model.linear.get(quantity, ()))
        for entry in (*model.expressions.get(quantity, ()), *terms):
            if type(entry) is int and entry not in self.places:
                yield entry

    def _record(self, quantity: int) -> int:
        places, first, stack = self.places, self.size, list[Operand]()
        for entry in reversed(self._model.expressions.get(quantity, (0.0,))):
            if type(entry) is int:
                entry = places[entry]
            elif type(entry) is tuple:
                code, count = entry
                operands = stack[: -count - 1 : -1]
                del stack[len(stack) - count :]
                entry = self._apply(code, operands) if code >= 0 else self._call(~code, operands)
            stack.append(entry)
        last = self._node(stack.pop())
        for index, coefficient in self._model.linear.get(quantity, ()):
            last = self._add(ADD_MULTIPLE, last, places[index], coefficient)
        if last < first or last != self.size - 1:
            last = self._add(ADD_MULTIPLE, _ABSENT, last, 1.0)
        places[quantity] = last
        return last

    def _add(self, code: int, a: int, b: int = _ABSENT, number: float = 0.0) -> int:
        self.fields += code, a, b, number
        self.size += 1
        return self.size - 1

    def _node(self, operand: Operand) -> int:
        if type(operand) is int:
            return operand
        if type(operand) is str:
            raise ValueError(f"expected a number in an expression, got the text {operand[:40]!r}")
        return self._add(ADD_NUMBER, _ABSENT, _ABSENT, operand)

    def _plain(self, code: int, *operands: Operand) -> int:
        return self._add(code, *map(self._node, operands))

    def _plus(self, a: Operand, b: Operand, factor: float = 1.0) -> int:
        if type(b) is float:
            return self._add(ADD_NUMBER, self._node(a), _ABSENT, factor * b)
        return self._add(ADD_MULTIPLE, self._node(a), self._node(b), factor)

    def _times(self, a: Operand, b: Operand) -> int:
        if type(a) is float:
            return self._add(ADD_MULTIPLE, _ABSENT, self._node(b), a)
        return self._times(b, a) if type(b) is float else self._plain(op.TIMES, a, b)

    def _apply(self, code: int, operands: list[Operand]) -> Operand:
        """Record an operator of the file."""
        plain, plus, times, a, b = self._plain, self._plus, self._times, operands[0], operands[-1]
        if code == op.TIMES:
            return times(a, b)
        if code in (ex.PLUS, ex.SUM):
            return reduce(plus, operands)
        if code == ex.NEGATE:
            return -a if type(a) is float else times(-1.0, a)
        if code == op.POWER:
            fixed = type(b) is float
            return (
                self._add(op.FIXED_POWER, self._node(a), number=b) if fixed else plain(code, a, b)
            )
        if code in _PLAIN:
            return plain(code, *operands)
        if code == ex.MINUS:
            return plus(a, b, -1.0)
        if code in _FOLDED:
            return reduce(partial(plain, _FOLDED[code]), operands)
        return self._compose(code, *operands)

    def _compose(self, code: int, *operands: Operand) -> Operand:
        """Record an operator that takes several operations."""
        plain, plus, times, a, b = self._plain, self._plus, self._times, operands[0], operands[-1]
        match code:
            case ex.IF | ex.IMPLIES:
                return plus(plain(op.WHEN, a, operands[1]), plain(op.WHEN, plain(op.NOT, a), b))
            case ex.EXCESS:
                return plain(op.MAXIMUM, plus(a, b, -1.0), 0.0)
            case ex.QUOTIENT:
                return plain(op.TRUNCATE, plain(op.DIVIDE, a, b))
            case ex.ROUND:
                return plain(op.ROUND, a, b)
            case ex.TRUNCATE:
                return plain(op.TRUNCATE, a, b)
            case ex.COUNT:
                return reduce(plus, [plain(op.UNEQUAL, each, 0.0) for each in operands])
            case ex.EQUIVALENT:
                return plain(op.EQUAL, plain(op.NOT, a), plain(op.NOT, b))
        # A piecewise linear function of b through the origin. Slopes and breakpoints alternate.
        total, slopes = times(a, b), operands[:-1:2]
        for left, right, point in zip(slopes, slopes[1:], operands[1::2], strict=False):
            beyond = plus(plain(op.MAXIMUM, b, point), plain(op.MAXIMUM, 0.0, point), -1.0)
            total = plus(total, times(plus(right, left, -1.0), beyond))
        return total

    def _call(self, index: int, operands: list[Operand]) -> int:
        function = self._find(self._model.functions[index], operands)
        moves = [self._add(op.INCREMENT, each) for each in operands if type(each) is int]
        products = [self._add(op.TIMES, a, b) for k, a in enumerate(moves) for b in moves[: k + 1]]
        coefficients = [self._node(0.0)]
        for term in moves + products:
            coefficients.append(self._add(ADD_MULTIPLE, coefficients[-1], term))
        self.calls.append(ExternalCall(function, operands, coefficients))
        return coefficients[-1]
