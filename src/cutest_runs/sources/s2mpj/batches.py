"""Evaluating all element (or group) functions of one type in one call.

Order 0 is a function's value, 1 its gradient and 2 the lower triangle of its Hessian.
"""

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from cutest_runs.problem import Indices, Vector
from cutest_runs.sources.s2mpj.structure import Family, Structure
from cutest_runs.sources.s2mpj.tape import Tape, is_number

Orders = tuple[int, ...]
# From the argument vector to a list of entries, each a scalar or an array over the members.
Program = Callable[[Vector], Sequence[Any]]


class Functions:
    """A problem's element and group functions, as S2MPJ wrote them, on numbers or on symbols."""

    def __init__(self, structure: Structure) -> None:
        self._shared = structure.shared
        self._code = compile(f"class Functions:\n    pass\n{structure.code}", "<S2MPJ>", "exec")
        self.numeric = self._instance(np=np)
        holding_symbols = {"zeros": lambda shape: np.full(shape, 0.0, dtype=object)}
        numpy = SimpleNamespace(**vars(np) | holding_symbols)
        self.symbolic = self._instance(np=numpy, min=np.minimum, max=np.maximum)

    def _instance(self, **namespace: Any) -> Any:
        namespace["to_scalar"] = np.ndarray.item
        exec(self._code, namespace)
        instance = namespace["Functions"]()
        vars(instance).update(self._shared)
        return instance


def _call(functions: Any, name: str, order: int, argument: Any, parameters: Any) -> Sequence[Any]:
    """One function's value and derivatives up to `order`."""
    functions.elpar = functions.grpar = [parameters]
    # S2MPJ names element types e…, which take a column, and group types g…, which take a number.
    argument = argument[0, 0] if name.startswith("g") else argument
    result = getattr(functions, name)(functions, order + 1, argument, 0)
    return result if order else (result,)


class _Fork(Exception):
    """A test on parameters alone holds for the members `taken`, and not for the others."""

    def __init__(self, taken: np.ndarray) -> None:
        self.taken = taken


class _Parameter(np.ndarray):
    """A parameter that differs between members, or a value computed from such parameters."""

    def __bool__(self) -> bool:
        taken = np.asarray(self, dtype=bool)
        if taken.any() != taken.all():
            raise _Fork(taken)
        return bool(taken[0])


class _Recorded:
    """A family of straight-line functions, recorded once and replayed on arrays."""

    def __init__(self, family: Family, functions: Functions) -> None:
        self.family, self._tape = family, Tape()
        size = len(family.inputs)
        argument = np.empty((size, 1), dtype=object)
        for i, indices in enumerate(family.inputs):
            argument[i, 0] = self._tape.gather(_as_index(indices))
        parameters = [
            row[0] if (row == row[0]).all() else row.copy().view(_Parameter)
            for row in family.parameters
        ]
        value, gradient, hessian = _call(functions.symbolic, family.name, 2, argument, parameters)
        if family.name.startswith("g"):
            gradient, hessian = [gradient], [[hessian]]
        self.pairs = [(i, j) for i, j in _triangle(size) if not is_number(hessian[i][j], 0)]
        self._entries = [value], list(gradient), [hessian[i][j] for i, j in self.pairs]
        self.program((0, 1, 2))  # An entry that cannot be replayed fails now, in time to fall back.

    def program(self, orders: Orders) -> Program:
        return self._tape.program([entry for order in orders for entry in self._entries[order]])


class _Looped:
    """A family of functions that branch on their arguments, called member by member."""

    def __init__(self, family: Family, functions: Functions) -> None:
        self.family, self._functions = family, functions.numeric
        self.pairs = _triangle(len(family.inputs))
        self._lower = np.array([i * len(family.inputs) + j for i, j in self.pairs])

    def program(self, orders: Orders) -> Program:
        return partial(self._loop, orders)

    def _loop(self, orders: Orders, x: Vector) -> Sequence[Any]:
        family, size = self.family, len(self.family.inputs)
        highest = max(orders)
        tables = [np.empty((family.members.size, size**order)) for order in range(highest + 1)]
        arguments = x[family.inputs.T[:, :, None]]
        for member, (argument, values) in enumerate(
            zip(arguments, family.parameters.T, strict=True)
        ):
            try:
                results = _call(self._functions, family.name, highest, argument, values)
            except (ArithmeticError, UnboundLocalError):  # The latter: NaN takes no branch.
                results = [np.nan] * len(tables)
            for order in orders:
                tables[order][member] = np.ravel(results[order]) if order else results[0]
        if highest == 2:
            tables[2] = tables[2][:, self._lower]
        return [entry for order in orders for entry in tables[order].T]


class Batches:
    """The members of `families` that are among `used`, evaluated into one flat vector an order.

    Entry k of order p belongs to the function `owners[p][k]`. `columns[k]` is the argument of the
    k-th first derivative, and `pairs[:, k]` those of the k-th second derivative, which stands
    `repeats[k]` times in the lower triangle: twice if two of the function's inputs are the same.
    """

    def __init__(self, families: list[Family], used: Indices, functions: Functions) -> None:
        self._batches = [
            batch
            for family in families
            for batch in _batches(family, np.isin(family.members, used), functions)
        ]
        self._plans: dict[Orders, Any] = {}
        self.owners = [
            _join([b.family.members for b in self._batches for _ in range(_width(b, order))])
            for order in range(3)
        ]
        self.columns = _join([row for batch in self._batches for row in batch.family.inputs])
        second = [(b.family.inputs, i, j) for b in self._batches for i, j in b.pairs]
        self.pairs = np.array(
            [_join([v[i] for v, i, _ in second]), _join([v[j] for v, _, j in second])]
        )
        self.repeats = _join([1 + (i != j) * (v[i] == v[j]) for v, i, j in second])

    def evaluate(self, x: Vector, orders: Orders) -> list[Vector]:
        """The entries of each of `orders`, which ascend."""
        plan = self._plans.get(orders)
        if plan is None:
            plan = self._plans[orders] = self._plan(orders)
        outputs = [np.empty(self.owners[order].size) for order in orders]
        for program, targets in plan:
            for (output, place), entry in zip(targets, program(x), strict=True):
                outputs[output][place] = entry
        return outputs

    def _plan(self, orders: Orders) -> list[tuple[Program, list[tuple[int, int | slice]]]]:
        """For each batch, its program and where each entry that this returns belongs."""
        plan, filled = [], [0] * len(orders)
        for batch in self._batches:
            count = batch.family.members.size
            scalar = count == 1 and isinstance(batch, _Recorded)
            targets: list[tuple[int, int | slice]] = []
            for output, order in enumerate(orders):
                for _ in range(_width(batch, order)):
                    start = filled[output]
                    targets.append((output, start if scalar else slice(start, start + count)))
                    filled[output] += count
            if targets:
                plan.append((batch.program(orders), targets))
        return plan


def _batches(family: Family, keep: np.ndarray, functions: Functions) -> list[_Recorded | _Looped]:
    """The members that `keep` marks, in as few batches as their branches allow."""
    if not keep.any():
        return []
    family = Family(
        family.name, family.members[keep], family.inputs[:, keep], family.parameters[:, keep]
    )
    try:
        with np.errstate(all="ignore"):
            return [_Recorded(family, functions)]
    except _Fork as fork:
        return _batches(family, fork.taken, functions) + _batches(family, ~fork.taken, functions)
    except (TypeError, ValueError, ArithmeticError):  # A branch, or a call that needs a number.
        return [_Looped(family, functions)]


def _width(batch: _Recorded | _Looped, order: int) -> int:
    """How many entries of that order each member has."""
    return (1, len(batch.family.inputs), len(batch.pairs))[order]


def _as_index(indices: Indices) -> int | slice | Indices:
    """The cheapest index for these places: a number gives a scalar, a slice copies nothing."""
    steps = np.unique(np.diff(indices))
    if not steps.any():
        return int(indices[0])
    if steps.size == 1 and steps[0] > 0:
        return slice(int(indices[0]), int(indices[-1]) + 1, int(steps[0]))
    return np.ascontiguousarray(indices)


def _triangle(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i + 1)]


def _join(parts: list[Indices]) -> Indices:
    return np.concatenate([np.empty(0, dtype=np.intp), *parts])
