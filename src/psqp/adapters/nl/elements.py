"""The values and derivatives of elements, by CasADi, which sees each shape once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psqp.adapters.casadi_calls import Call
from psqp.adapters.nl import operators
from psqp.adapters.nl.expressions import CONSTANT, Shape
from psqp.extras import require
from subsolvers.linalg.matrices import Array

Positions = NDArray[np.intp]


class Formula:
    """One shape, as CasADi functions of an element's inputs followed by its constants."""

    def __init__(self, shape: Shape, inputs: int, constants: int) -> None:
        casadi = self._casadi = require("casadi", "casadi")
        self.inputs = inputs
        self.branches = False
        self._arguments = casadi.SX.sym("u", inputs + constants)
        symbols, stack = casadi.vertsplit(self._arguments), []
        for entry in reversed(shape):
            if entry is CONSTANT:
                stack.append(symbols.pop())
            elif isinstance(entry, int):
                stack.append(symbols[entry])
            elif isinstance(entry, str):
                stack.append(casadi.SX(float(entry)))
            else:
                code, count = entry
                self.branches |= code in operators.BRANCHING
                stack.append(operators.apply(casadi, code, [stack.pop() for _ in range(count)]))
        self._value = stack.pop()
        self._variables = self._arguments[:inputs, 0]
        self._gradient = casadi.gradient(self._value, self._variables)
        self.value = self._function(casadi.densify(self._value))
        self.gradient = self._function(casadi.densify(self._gradient))

    @cached_property
    def hessian(self) -> tuple[Any, Positions, Positions]:
        """The function for one triangle's nonzeros, and their rows and columns."""
        whole = self._casadi.jacobian(self._gradient, self._variables, {"symmetric": True})
        triangle = self._casadi.tril(whole)
        rows, columns = np.array(triangle.sparsity().get_triplet(), np.intp)
        return self._function(triangle), rows, columns

    def _function(self, expression: Any) -> Any:
        return self._casadi.Function("element", [self._arguments], [expression])


@dataclass
class Group:
    """Elements of one shape. Each has a row of `arguments`: its inputs, then its constants."""

    formula: Formula
    owners: Positions
    weights: Array
    arguments: Positions

    @property
    def inputs(self) -> Positions:
        return self.arguments[:, : self.formula.inputs]


def evaluator(groups: Sequence[Group], functions: Sequence[Any]) -> Callable[[Array], Array]:
    """Return the map from all quantities to each group's function of each of its elements."""
    wanted = [pair for pair in zip(groups, functions, strict=True) if pair[1].nnz_out(0)]
    if not wanted:
        return lambda quantities: np.empty(0)
    casadi = require("casadi", "casadi")
    # As several groups' matrices are read and written column by column, so are their elements.
    symbols = [casadi.MX.sym("u", *group.arguments.shape[::-1]) for group, _ in wanted]
    results = [
        casadi.vec(function.map(len(group.owners))(symbol))
        for (group, function), symbol in zip(wanted, symbols, strict=True)
    ]
    call = Call(casadi.Function("elements", [casadi.veccat(*symbols)], [casadi.vertcat(*results)]))
    arguments = joined([group.arguments for group, _ in wanted])
    return lambda quantities: call(quantities[arguments])


def joined(arrays: Sequence[NDArray[Any]], dtype: Any = np.intp) -> NDArray[Any]:
    """Return the entries of all arrays as one vector."""
    return np.concatenate([np.empty(0, dtype), *arrays], axis=None)
