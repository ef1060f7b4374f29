"""The last move of a solution, from within the tolerance of its inequalities to inside them.

`differential_evolution` hands its `polish` function a feasible point, and reports a failure if the
point that comes back violates a constraint by any amount at all.
"""

from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from psqp.evaluation.evaluator import BudgetExhausted, Evaluator
from psqp.result import Result
from subsolvers.linalg.matrices import Array, Jacobian

# The margin starts as a small share of the violation, and grows until it outweighs rounding.
_FIRST_MARGIN, _GROWTH, _ATTEMPTS = 1 / 16, 8, 10
_LONGEST_MOVE = 1e-6  # of the size of x; the KKT test says nothing of a point further away
_MOST_PRODUCTS = 400  # of one least-squares solve, which on a fine mesh would outlast the whole run


def move_inside(result: Result, evaluator: Evaluator) -> None:
    """If the start met inequalities exactly, change `result` so that its x does, if one is near."""
    lower, upper = evaluator.cl, evaluator.cu
    if not (result.success and result.history[0].violation == 0) or (lower == upper).any():
        return
    if ((lower <= result.constr) & (result.constr <= upper)).all():
        return
    longest = _LONGEST_MOVE * max(np.abs(result.x).max(), np.abs(evaluator.x0).max())
    with suppress(BudgetExhausted):
        x = _point_inside(evaluator, result.x, result.multipliers != 0, longest)
        if x is not None and np.isfinite((values := evaluator.values(x))[0]):
            result.update(x=x, fun=values[0], constr=values[1], constr_violation=0.0)


def _point_inside(
    evaluator: Evaluator, start: Array, active: np.ndarray, longest: float
) -> Array | None:
    """Take shortest steps that move violated rows inside, and leave the other active ones alone."""
    x = start
    f, c = evaluator.values(x)
    jacobian, lower, upper = evaluator.derivatives(x, f, c)[1], evaluator.cl, evaluator.cu
    margins = np.zeros(len(c))
    for _ in range(_ATTEMPTS):
        violations = np.abs(c - c.clip(lower, upper))
        if not violations.any():
            return x
        if not np.isfinite(violations).all():
            break
        margins = np.minimum(_GROWTH * margins + _FIRST_MARGIN * violations, (upper - lower) / 2)
        # The two terms stay apart, because a margin can be below the rounding of its limit.
        change = np.maximum(lower - c + margins, 0.0) + np.minimum(upper - c - margins, 0.0)
        free = (evaluator.xl < x) & (x < evaluator.xu)
        step = _shortest_step(jacobian, active | (margins > 0), free, change)
        x = (x + step).clip(evaluator.xl, evaluator.xu)
        if not np.abs(x - start).max() <= longest:
            break
        c = evaluator.values(x)[1]
    return None


def _shortest_step(jacobian: Jacobian, rows: np.ndarray, free: np.ndarray, change: Array) -> Array:
    """Return the least-squares d, zero outside `free`, of J·d = change on the chosen rows."""
    part = LinearOperator(
        jacobian.shape,
        matvec=lambda d: rows * jacobian.matvec(free * d),
        rmatvec=lambda v: free * jacobian.rmatvec(rows * v),
        dtype=np.float64,
    )
    # Rounding can make the method need more iterations than there are rows.
    return lsmr(part, change, atol=1e-12, conlim=0, maxiter=min(4 * rows.sum(), _MOST_PRODUCTS))[0]
