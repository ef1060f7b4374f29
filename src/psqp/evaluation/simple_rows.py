"""Constraints that only bound a variable, which some modelling tools state as rows.

As bounds they hold at every point that is evaluated, which keeps a duration or a mass positive.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from psqp.evaluation import arguments
from psqp.problem import Problem
from psqp.result import Result

_ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True, kw_only=True)
class WithSimpleRows(Problem):
    """A problem whose `simple_rows` are each an affine function of one variable."""

    simple_rows: Any = field(default=(), repr=False)

    def as_bounds(self) -> tuple[Problem, Callable[[Result], None]]:
        """Return the problem with bounds for those rows' limits, and what restores its result."""
        assert self.constraints is not None and callable(self.jacobian)
        x, rows = arguments.point("x0", self.x0), np.asarray(self.simple_rows)
        xl, xu = arguments.limits(("xl", "xu"), self.xl, self.xu, len(x))
        x = x.clip(xl, xu)
        c = arguments.vector("constraints", self.constraints(x), None)
        cl, cu = arguments.limits(("cl", "cu"), self.cl, self.cu, len(c))
        entries = scipy.sparse.coo_array(self.jacobian(x))
        chosen = np.isin(entries.row, rows) & (entries.data != 0) & np.isfinite(entries.data)
        chosen &= np.isfinite(c)[entries.row]
        rows, columns, slopes = entries.row[chosen], entries.col[chosen], entries.data[chosen]
        offsets = c[rows] - slopes * x[columns]
        offsets[np.abs(offsets) <= _ROUNDING * np.abs(c[rows])] = 0.0
        low, high = np.sort((np.array([cl[rows], cu[rows]]) - offsets) / slopes, axis=0)
        lower, upper, limits = (
            xl.copy(),
            xu.copy(),
            np.array([np.append(xl, cl), np.append(xu, cu)]),
        )
        np.maximum.at(lower, columns, low)
        np.minimum.at(upper, columns, high)
        crossed = lower > upper  # Such rows stay, so that the result names them.
        lower[crossed], upper[crossed], moved = xl[crossed], xu[crossed], ~crossed[columns]
        cl[rows[moved]], cu[rows[moved]] = -np.inf, np.inf

        def restore(result: Result) -> None:
            """Give each bound's multiplier to the first row that sets that bound."""
            z = result.bound_multipliers
            binding = np.where(z[columns] > 0, high == upper[columns], low == lower[columns])
            places = (moved & binding & (z[columns] != 0)).nonzero()[0]
            variables, first = np.unique(columns[places], return_index=True)
            result.multipliers[rows[places[first]]] = z[variables] / slopes[places[first]]
            z[variables] = 0.0
            result.statement = result.statement._replace(limits=limits)

        return replace(self, xl=lower, xu=upper, cl=cl, cu=cu, simple_rows=()), restore


def without_simple_rows(problem: Problem) -> tuple[Problem, Callable[[Result], None]]:
    """Return any problem as the solver takes it, and what turns its result into the user's."""
    if isinstance(problem, WithSimpleRows):
        return problem.as_bounds()
    return problem, lambda result: None
