"""The limits that contradict each other at a stationary point of the violation."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from psqp.evaluation.evaluator import BudgetExhausted, Evaluator
from psqp.evaluation.point import Point, evaluate
from psqp.options import Options
from psqp.problem import Problem
from subsolvers.compiled import clock
from subsolvers.linalg.matrices import Array, Csr

_SECONDS = 5.0  # that the reduction may take at most
# A term below this share of the others in its sum is rounding, or the barrier's.
_NEGLIGIBLE = 1e-6
# The share of the variables' sizes over which the change of the rows' slopes is measured.
_CURVATURE_STEP = 1e-4
# The last differences try steps that are this much longer, which gives linear rows more digits.
_LONGER_STEPS = 1e3


def conflict(
    evaluator: Evaluator, point: Point, y: Array, z: Array, sizes: Array
) -> tuple[list[tuple[str, float]], Array]:
    """Return the limits in conflict, each with how far it alone must move, and the completed z.

    The multipliers w add the limits up to the contradiction 0 ≥ wᵀ(values − limits) > 0. Moving
    limit k by that sum over |w_k| removes it, exactly so if the constraints are linear.
    """
    known, rows = evaluator.statement, np.flatnonzero(y)
    hidden = _hidden_slopes(evaluator, point.x, rows, sizes)
    w, values = np.append(z - y[rows] @ hidden, y), np.append(point.x, point.c)
    z, limits = w[: known.n].copy(), np.where(w > 0, known.limits[1], known.limits[0])
    unknown = [(known.limit(j, 1.0), np.nan) for j in np.flatnonzero(np.isnan(z)).tolist()]
    w[np.isnan(w) | np.isinf(limits)] = 0.0
    chosen = np.flatnonzero(w)
    gaps = w[chosen] * (values - limits)[chosen]
    slopes = _slopes(evaluator, point, y, sizes, gaps.sum()) + hidden
    slopes.data[np.isnan(z)[slopes.indices]] = 0.0
    normals = scipy.sparse.vstack([scipy.sparse.eye_array(known.n), slopes], format="csr")
    places = np.append(np.arange(known.n), known.n + rows).searchsorted(chosen)
    terms = scipy.sparse.diags_array(w[chosen]) @ normals[places]
    shares = _irreducible(terms, gaps, min(evaluator.deadline - clock(), _SECONDS))
    w, gaps = w[chosen] * shares, gaps * shares
    needed = _needed(scipy.sparse.diags_array(shares) @ terms, gaps)
    order = [k for k in np.argsort(-gaps, kind="stable") if needed[k]]
    total = gaps[needed].sum()
    return [
        (known.limit(int(chosen[k]), w[k]), float(abs(total / w[k]))) for k in order
    ] + unknown, z


def _slopes(evaluator: Evaluator, point: Point, y: Array, sizes: Array, gap: float) -> Any:
    """Return the gradients of the rows that have a multiplier.

    A slope that vanishes at the exact point of least violation, as that of x² + 1 does, is left
    out. It is one that a short move reverses, and along which the gap could hardly shrink.
    """
    rows, x = np.flatnonzero(y), point.x
    if evaluator.differenced[1:].any():  # The distances are only as exact as the slopes.
        evaluator.adopt_sizes(_LONGER_STEPS * sizes)
        evaluator.verify_differences()
        with suppress(BudgetExhausted):
            point = evaluate(evaluator, x) or point
    slopes = _rows_of(point, rows).tocoo()
    if not evaluator.linear:
        above, below = evaluator.xu - x, x - evaluator.xl
        move = np.minimum(_CURVATURE_STEP * sizes, np.maximum(above, below) / 2)
        moved = None
        with suppress(BudgetExhausted):
            moved = evaluate(evaluator, x + np.where(above < below, -move, move))
        if moved is not None and slopes.nnz:
            entries = np.abs(slopes.data)
            change = np.abs(_rows_of(moved, rows)[slopes.row, slopes.col] - slopes.data)
            gain = np.abs(y[rows[slopes.row]]) * entries**2 * move[slopes.col]
            slopes.data[(entries < change) & (gain < _NEGLIGIBLE * gap * change)] = 0.0
    return slopes.tocsr()


def _rows_of(point: Point, rows: Any) -> Any:
    if isinstance(point.jacobian, Csr):
        return point.jacobian.to_scipy()[rows]
    found = [scipy.sparse.csr_array((0, len(point.x)))]
    for row in rows:
        gradient = point.jacobian.rmatvec(np.eye(1, len(point.c), row)[0])
        found.append(scipy.sparse.csr_array(gradient[None]))
    return scipy.sparse.vstack(found, format="csr")


def _hidden_slopes(evaluator: Evaluator, x: Array, rows: Any, sizes: Array) -> Any:
    """Difference these rows by the fixed variables, which the run has never moved.

    How far such a variable must give is a question about other values of it, so only here are the
    constraints called outside the bounds. If they fail there, the slopes are NaN.
    """
    fixed = np.flatnonzero(evaluator.unmeasured)

    def values(moved: Array) -> Array:
        whole = x.copy()
        whole[fixed] = moved
        with suppress(Exception), np.errstate(all="ignore"):
            return evaluator.differenced_rows(whole)[rows]
        return np.full(len(rows), np.nan)

    if not (len(fixed) and len(rows)):
        return scipy.sparse.csr_array((len(rows), len(x)))
    try:
        freed = Evaluator(Problem(None, x[fixed], constraints=values, cl=0.0), Options())
        freed.adopt_sizes(_LONGER_STEPS * sizes[fixed])
        freed.verify_differences()
        freed.deadline = evaluator.deadline
        found = freed.derivatives(freed.x0, *freed.values(freed.x0))[1]
        assert isinstance(found, Csr)
        data, columns, starts = np.where(np.isfinite(found.data), found.data, np.nan), *found[1:3]
    except (BudgetExhausted, ValueError):  # The time is up, or the differences are too many.
        data, columns = np.full(len(fixed), np.nan), np.arange(len(fixed), dtype=np.int32)
        starts = np.append(0, np.full(len(rows), len(fixed)))
    return scipy.sparse.csr_array((data, fixed[columns], starts), shape=(len(rows), len(x)))


def _irreducible(terms: Any, gaps: Array, seconds: float) -> Array:
    """Return factors on the multipliers that keep the contradiction, with the fewest nonzeros.

    A vertex of these factors marks a set from which no limit can be dropped (Gleeson and Ryan,
    1990). Where the terms do not cancel exactly, as curved rows' need not, or the time runs out,
    all factors stay 1.
    """
    if len(gaps) > 1 and gaps.sum() > 0.0 and seconds > 0.0:
        sizes = np.maximum(abs(terms).sum(axis=0), 1e-300)
        balance = scipy.sparse.vstack([(terms / sizes).T, gaps[None] / gaps.sum()])
        wanted = np.append(np.zeros(len(sizes)), 1.0)
        settings = {"method": "highs-ds", "options": {"time_limit": seconds}}
        if (found := linprog(np.ones(len(gaps)), A_eq=balance, b_eq=wanted, **settings)).success:
            return np.asarray(found.x)
    return np.ones(len(gaps))


def _needed(terms: Any, gaps: Array) -> Any:
    """Mark the limits that make up the gap, and those that a chain of variables ties to them.

    A limit is tied to a variable if its term counts among the others of that variable, which no
    change of units alters.
    """
    entries = abs(terms).tocoo()
    counts = entries.data > _NEGLIGIBLE * entries.sum(axis=0)[entries.col]
    ends = entries.row[counts], len(gaps) + entries.col[counts]
    ties = scipy.sparse.coo_array((entries.data[counts], ends), shape=(sum(terms.shape),) * 2)
    groups = connected_components(ties, directed=False)[1][: len(gaps)]
    totals = np.bincount(groups, gaps)
    return (totals > _NEGLIGIBLE * totals.max(initial=0.0))[groups]
