"""Recording straight-line arithmetic once, to replay it on whole arrays.

Running a function on `Symbol`s lists its operations. Anything that does not depend on a symbol is
computed there and then, a repeated operation is listed once, and a replay runs only the steps that
its outputs need: a value does not pay for the derivatives' temporaries.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# On scalars, Python's operators are many times quicker than calls to the same ufuncs.
OPERATORS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
}
# Up to this whole exponent, repeated squaring is quicker than pow and about as accurate.
LARGEST_EXPANDED_POWER = 8

Step = tuple[Callable[..., Any], int, int | None]


class Symbol(NDArrayOperatorsMixin):
    """A value that depends on the tape's argument, held in one of its registers."""

    def __init__(self, tape: "Tape", register: int) -> None:
        self.tape, self.register = tape, register

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        # `a += b` names `a` as the output; a symbol never changes, so the result is a new one.
        in_place = options.keys() == {"out"} and options["out"][0] is self
        if method != "__call__" or (options and not in_place):
            return NotImplemented
        return self.tape.apply(ufunc, *operands)

    def __bool__(self) -> bool:
        raise TypeError("a function that branches on its argument cannot be recorded")

    def item(self) -> "Symbol":
        return self


class Tape:
    """The operations done on one array argument, which sits in register 0."""

    def __init__(self) -> None:
        self._registers: list[Any] = [None]
        self._steps: dict[Step, int] = {}
        self._numbers: dict[float, int] = {}

    def gather(self, index: Any) -> Symbol:
        """The symbol for argument[index]."""
        self._registers.append(index)
        return self._record((operator.getitem, 0, len(self._registers) - 1))

    def apply(self, ufunc: np.ufunc, first: Any, second: Any = None) -> Any:
        """The result of ufunc(first[, second]), of which at least one is a symbol."""
        if second is not None and (simple := _simplified(ufunc, first, second)) is not None:
            return simple
        registers = self._place(first), None if second is None else self._place(second)
        return self._record((OPERATORS.get(ufunc, ufunc), *registers))

    def program(self, outputs: Sequence[Any]) -> Callable[[np.ndarray], list[Any]]:
        """A function from the argument to the values of `outputs` (symbols or constants)."""
        results = [self._place(output) for output in outputs]
        needed: set[int | None] = set(results)
        steps = []
        for (function, first, second), target in reversed(self._steps.items()):
            if target in needed:
                needed |= {first, second}
                steps.append((target, function, first, second))
        steps.reverse()
        constants = self._registers.copy()

        def replay(argument: np.ndarray) -> list[Any]:
            held = constants.copy()
            held[0] = argument
            for target, function, first, second in steps:
                if second is None:
                    held[target] = function(held[first])
                else:
                    held[target] = function(held[first], held[second])
            return [held[register] for register in results]

        return replay

    def _record(self, step: Step) -> Symbol:
        if step not in self._steps:
            self._steps[step] = len(self._registers)
            self._registers.append(None)
        return Symbol(self, self._steps[step])

    def _place(self, value: Any) -> int:
        if isinstance(value, Symbol):
            return value.register
        constant = np.asarray(value, dtype=float)[()]
        register = len(self._registers)
        if not constant.ndim:
            register = self._numbers.setdefault(float(constant), register)
        if register == len(self._registers):
            self._registers.append(constant)
        return register


def is_number(value: Any, number: float) -> bool:
    """Whether a recorded value is the constant `number` for every member."""
    return isinstance(value, int | float) and value == number


def _simplified(ufunc: np.ufunc, first: Any, second: Any) -> Any:
    """The result by an identity of algebra, or None. Zeros found here make the Hessian sparse."""
    if ufunc in (np.add, np.subtract) and is_number(second, 0):
        return first
    if ufunc is np.add and is_number(first, 0):
        return second
    if ufunc is np.multiply:
        for factor, other in ((first, second), (second, first)):
            if is_number(factor, 0):
                return 0.0
            if is_number(factor, 1):
                return other
    if ufunc is np.power:
        for exponent in range(LARGEST_EXPANDED_POWER + 1):
            if is_number(second, exponent):
                return _power(first, exponent)
    return None


def _power(base: Symbol, exponent: int) -> Any:
    if exponent == 0:
        return 1.0
    root = _power(base, exponent // 2)
    return root * root * (base if exponent % 2 else 1.0)
