"""A Pyomo model as the user wrote it, which need not be all that its .nl file holds."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Constraint, value
from pyomo.core.base.external import AMPLExternalFunction
from pyomo.core.expr import ExternalFunctionExpression
from pyomo.core.expr.numeric_expr import Expr_ifExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from psqp.plugins.outcomes import ROUNDING, Rows
from psqp.plugins.settings import Settings
from subsolvers.linalg.matrices import Array

_PROBES = 4  # points within rounding of the solution, which show what rounding does to a row


class Written(NamedTuple):
    """A model, and how its file relates to it.

    Attributes:
        variables: Those of the file, in its order.
        values: Gives the model's variables with their values, for a point of the file.
        factors: The scaling factors with which constraints were written, by their `id`.
    """

    model: Any
    variables: Sequence[Any]
    values: Callable[[list[float]], Mapping[Any, float]]
    factors: Mapping[int, float] = {}

    def rows(self, settings: Settings, x: Array) -> Rows:
        """Evaluate the active constraints and the bounds, without a change to the model."""
        found = self.values(x.tolist())
        point = {id(variable): number for variable, number in found.items()}
        constraints = list(self.model.component_data_objects(Constraint, active=True))
        parts, evaluate = [*constraints, *found], _Evaluation(point)
        sides = [each.to_bounded_expression(evaluate_bounds=True) for each in constraints]
        sides += [(each.lb, each, each.ub) for each in found]
        values = np.array([evaluate(body) for _, body, _ in sides])
        lower = [-math.inf if low is None else low for low, _, _ in sides]
        upper = [math.inf if high is None else high for _, _, high in sides]
        units = np.array([max(1.0, 1 / abs(self.factors.get(id(each), 1.0))) for each in parts])

        @cache
        def probe(seed: int) -> _Evaluation:
            moves = 1 + ROUNDING * np.random.default_rng(seed).uniform(-1, 1, len(point))
            return _Evaluation(dict(zip(point, (moves * [*point.values()]).tolist(), strict=True)))

        def rounding(k: int) -> float:
            moved = np.array([probe(seed)(sides[k][1]) for seed in range(_PROBES)])
            return float(np.nan_to_num(np.abs(moved - values[k])).max())

        return Rows(values, settings.limits(lower, upper), lambda k: parts[k].name, units, rounding)


class _Evaluation(StreamBasedExpressionVisitor):
    """Evaluates expressions at a point, with NaN for what is undefined.

    Pyomo's `value` would compute a named expression anew at each use, and would raise an error in
    the branch of an `Expr_if` that is not taken.
    """

    def __init__(self, point: Mapping[int, float]) -> None:
        super().__init__()
        self._known = dict(point)

    def __call__(self, expression: Any) -> float:
        descend, number = self.beforeChild(None, expression, 0)
        return float(self.walk_expression(expression) if descend else number)

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        if type(child) in native_types:
            return False, child
        if id(child) in self._known:
            return False, self._known[id(child)]
        if child.is_expression_type():
            return True, None
        number = value(child, exception=False)
        return False, math.nan if number is None else number

    def exitNode(self, node: Any, operands: list[Any]) -> Any:
        # Pyomo would load a library a second time, and psqp has called the same code already.
        if isinstance(node, ExternalFunctionExpression) and isinstance(
            node._fcn, AMPLExternalFunction
        ):
            return math.nan
        try:
            number = node._apply_operation(operands)
        except (ArithmeticError, ValueError):
            number = math.nan
        # An `Expr_if` needs only its condition, since it passes on the branch that is taken.
        needed = operands[:1] if isinstance(node, Expr_ifExpression) else operands
        if isinstance(number, complex) or any(each != each for each in needed):
            number = math.nan
        if node.is_named_expression_type():
            self._known[id(node)] = number
        return number
