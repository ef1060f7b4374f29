"""The limits that contradict each other at a stationary point of the violation."""

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

from psqp.evaluation.point import Point
from psqp.statement import Statement
from subsolvers.linalg.matrices import Array, Csr

_SECONDS = 5.0  # that the reduction may take at most
# Multipliers below this share of the largest are rounding, or the barrier's.
_NEGLIGIBLE = 1e-6


def conflict(
    known: Statement, point: Point, y: Array, z: Array, time_left: float
) -> list[tuple[str, float]]:
    """Return each limit with a multiplier, and how far it alone must move to end the conflict.

    The multipliers w add the limits up to the contradiction 0 ≥ wᵀ(values − limits) > 0. Moving
    limit k by that sum over |w_k| removes it, exactly so if the constraints are linear.
    """
    w, values = np.append(z, y), np.append(point.x, point.c)
    limits = np.where(w > 0, known.limits[1], known.limits[0])
    chosen = np.flatnonzero((w != 0) & np.isfinite(limits))
    w, excess = w[chosen], (values - limits)[chosen]
    forces = np.abs(w)
    if isinstance(point.jacobian, Csr):
        rows = [scipy.sparse.eye_array(known.n), point.jacobian.to_scipy()]
        terms = scipy.sparse.diags_array(w) @ scipy.sparse.vstack(rows, format="csr")[chosen]
        shares = _irreducible(terms, w * excess, min(time_left, _SECONDS))
        w = w * shares
        forces = shares * abs(terms).sum(axis=1)
    gaps = w * excess
    counts = (forces > _NEGLIGIBLE * forces.max(initial=0)) | (gaps > _NEGLIGIBLE * gaps.sum())
    order = [k for k in np.argsort(-gaps, kind="stable") if counts[k] and w[k]]
    return [(known.limit(int(chosen[k]), w[k]), float(abs(gaps.sum() / w[k]))) for k in order]


def _irreducible(terms: scipy.sparse.csr_array, gaps: Array, seconds: float) -> Array:
    """Return factors on the multipliers that keep the contradiction, with the fewest nonzeros.

    A vertex of these factors marks a set from which no limit can be dropped (Gleeson and Ryan,
    1990). Where the terms do not cancel exactly, as curved rows' need not, or the time runs out,
    all factors stay 1.
    """
    if len(gaps) > 2 and gaps.sum() > 0.0 and seconds > 0.0:
        sizes = np.maximum(abs(terms).sum(axis=0), 1e-300)
        balance = scipy.sparse.vstack([(terms / sizes).T, gaps[None] / gaps.sum()])
        wanted = np.append(np.zeros(len(sizes)), 1.0)
        settings = {"method": "highs-ds", "options": {"time_limit": seconds}}
        if (found := linprog(np.ones(len(gaps)), A_eq=balance, b_eq=wanted, **settings)).success:
            return np.asarray(found.x)
    return np.ones(len(gaps))
