"""The quantities that the objective and the constraints need, in an order that computes them."""

from collections import defaultdict
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np

from psqp.adapters.nl.elements import Formula, Group, Positions, evaluator, joined
from psqp.adapters.nl.expressions import Sums
from subsolvers.linalg.matrices import Array

_UNUSED = -1


@dataclass
class Stage:
    """Terms whose inputs all come from earlier stages.

    Attributes:
        owners, inputs: The places of the partial derivatives: the linear terms', the elements'.
    """

    linear_owners: Positions
    linear_inputs: Positions
    coefficients: Array
    groups: list[Group]
    owners: Positions = field(init=False)
    inputs: Positions = field(init=False)

    def __post_init__(self) -> None:
        groups = self.groups
        self._owners = joined([self.linear_owners, *(group.owners for group in groups)])
        self._weights = joined([self.coefficients, *(group.weights for group in groups)], float)
        self._values = evaluator(groups, [group.formula.value for group in groups])
        spread = [group.owners.repeat(group.formula.inputs) for group in groups]
        self.owners = joined([self.linear_owners, *spread])
        self.inputs = joined([self.linear_inputs, *(group.inputs for group in groups)])
        self._factors = joined([g.weights.repeat(g.formula.inputs) for g in groups], float)
        self._gradients = evaluator(groups, [group.formula.gradient for group in groups])

    def add_terms(self, quantities: Array) -> None:
        terms = np.concatenate((quantities[self.linear_inputs], self._values(quantities)))
        np.add.at(quantities, self._owners, self._weights * terms)

    def partials(self, quantities: Array) -> Array:
        """Return the derivative of each term of `owners` by the quantity in `inputs`."""
        return np.concatenate((self.coefficients, self._factors * self._gradients(quantities)))


class Graph:
    """A model's terms in stages.

    Attributes:
        size: The number of quantities.
        inner: The stages of the defined variables and of the sums that were cut out.
        outer: The stage of each list of results, which nothing else depends on.
    """

    def __init__(self, sums: Sums, n: int, results: list[range]) -> None:
        self.size, self.n = sums.size, n
        linear = np.reshape(sums.linear, (-1, 3))
        owners, inputs = linear[:, 0].astype(np.intp), linear[:, 1].astype(np.intp)
        constants = np.reshape(sums.constants, (-1, 2))
        # The elements' constants follow the quantities, so that one look-up fetches both.
        start = [np.bincount(constants[:, 0].astype(np.intp), constants[:, 1], self.size)]
        groups, length = [], self.size
        for shape, elements in sums.elements.items():
            count = len(elements.owners)
            variables = np.array(elements.inputs, np.intp).reshape(count, -1)
            numbers = length + np.arange(len(elements.constants)).reshape(count, -1)
            start.append(np.array(elements.constants, float))
            length += numbers.size
            formula = Formula(shape, variables.shape[1], numbers.shape[1])
            weights, arguments = np.array(elements.weights), np.hstack((variables, numbers))
            groups.append(Group(formula, np.array(elements.owners), weights, arguments))
        self._start = joined(start, float)

        levels, depth = self._levels(
            joined([owners, *(group.owners.repeat(group.formula.inputs) for group in groups)]),
            joined([inputs, *(group.inputs for group in groups)]),
            results,
        )
        staged = defaultdict(list)
        for group in groups:
            for level, chosen in _by_level(levels[group.owners]).items():
                parts = group.owners[chosen], group.weights[chosen], group.arguments[chosen]
                staged[level].append(Group(group.formula, *parts))
        terms, stages = _by_level(levels[owners]), []
        for level in range(depth + len(results)):
            chosen = terms.get(level, joined([]))
            stages.append(Stage(owners[chosen], inputs[chosen], linear[chosen, 2], staged[level]))
        self.inner, self.outer = stages[:depth], stages[depth:]
        self.groups = [group for stage in stages for group in stage.groups]

    def quantities(self, x: Array) -> Array:
        """Return all quantities at x, followed by the elements' constants."""
        quantities = self._start.copy()
        quantities[: self.n] = x
        for stage in (*self.inner, *self.outer):
            stage.add_terms(quantities)
        return quantities

    def _levels(
        self, owners: Positions, inputs: Positions, results: list[range]
    ) -> tuple[Positions, int]:
        """Return each quantity's stage, given what depends on what, and the inner stages' count."""
        computed = inputs >= self.n
        needs = defaultdict(set)
        for owner, needed in zip(owners[computed].tolist(), inputs[computed].tolist(), strict=True):
            needs[owner].add(needed)
        pending = [each for part in results for owner in part for each in needs.get(owner, ())]
        used = {}
        while pending:
            if (quantity := pending.pop()) not in used:
                used[quantity] = needs[quantity]
                pending += needs[quantity]
        sorter = TopologicalSorter(used)
        try:
            sorter.prepare()
        except CycleError:
            raise ValueError("a defined variable depends on itself") from None
        levels, depth = np.full(self.size, _UNUSED), 0
        while ready := sorter.get_ready():
            levels[list(ready)] = depth
            sorter.done(*ready)
            depth += 1
        for level, part in enumerate(results, depth):
            levels[part.start : part.stop] = level
        return levels, depth


def _by_level(levels: Positions) -> dict[int, Positions]:
    """Return the positions at which each level occurs."""
    order = np.argsort(levels, kind="stable")
    found, starts = np.unique(levels[order], return_index=True)
    parts = pairwise([*starts, len(order)])
    return {level: order[a:b] for level, (a, b) in zip(found.tolist(), parts, strict=True)}
