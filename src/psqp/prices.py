"""Shadow prices: how fast the objective changes as a limit is raised."""

import numpy as np
import scipy.sparse

from psqp.dependence import Multipliers
from psqp.statement import Slopes, Statement
from subsolvers.linalg.matrices import Array, Mask

# A limit with a multiplier holds within this share of its terms.
_NEAR = 1e-4
# A multiplier below this share of the other terms of the Lagrangian's gradient is their error.
_NO_FORCE = 1e-6
# A limit without one holds within this many times the error with which the others hold.
_AS_CLOSE = 100.0
_EPSILON = float(np.finfo(float).eps)


def prices(
    known: Statement, values: Array, w: Array, slopes: Slopes | None, most: int
) -> tuple[list[tuple[str, float]], int]:
    """Return up to `most` active limits with their prices, dearest first, and how many there are.

    A price is minus the multiplier if that is unique. Where active limits are dependent, it is
    the highest such value, and infinite if raising the limit leaves no feasible point.
    """
    n, equal = known.n, known.limits[0] == known.limits[1]
    below, above = np.abs(values - known.limits)
    upper = np.where(w != 0.0, w > 0.0, above < below)
    slack = np.where(upper, known.limits[1] - values, values - known.limits[0])
    if slopes is None:
        listed = (w != 0.0) & (np.abs(slack) <= _NEAR * np.maximum(1.0, np.abs(values)))
        unmeasured, choices = np.zeros(len(w), bool), None
    else:
        J = scipy.sparse.csr_array(slopes.jacobian, shape=(len(w) - n, n))
        forced, holds = _holding(J, slopes, values, w, slack, equal)
        w, unmeasured = w * holds, np.append(slopes.unmeasured, np.zeros(len(w) - n, bool))
        choices = Multipliers(J, slopes.sizes, w, holds & (equal | ~upper), holds & (equal | upper))
        listed = forced | choices.open | unmeasured
    indices = np.flatnonzero(listed)
    found = []
    for k in indices[np.argsort(-np.abs(w[indices]), kind="stable")][:most].tolist():
        price = np.nan if unmeasured[k] else -w[k]
        if choices is not None and choices.open[k] and not unmeasured[k]:
            best, bounded = choices.highest(-np.eye(1, len(w), k)[0])
            price = -best[k] if bounded else np.inf
        found.append((known.limit(k, upper[k]), (-price if known.maximize else price) + 0.0))
    return sorted(found, key=lambda pair: -np.nan_to_num(abs(pair[1]))), len(indices)


def _holding(
    J: scipy.sparse.csr_array, slopes: Slopes, values: Array, w: Array, slack: Array, equal: Mask
) -> tuple[Mask, Mask]:
    """Return the limits that hold with a multiplier, and all that hold."""
    n = J.shape[1]
    normals = abs(scipy.sparse.vstack([scipy.sparse.eye_array(n), J], format="csr"))
    terms = normals @ slopes.sizes + 1e-300
    rounding = _EPSILON * (normals @ np.abs(values[:n]) + np.abs(values)) / terms
    shares = (normals / (np.abs(w) @ normals + 1e-300)).max(axis=1).toarray()
    slack, strength = slack / terms, np.abs(w) * shares
    forced = (strength > np.maximum(_NO_FORCE, slack)) & (equal | (slack <= _NEAR + rounding))
    # A bound's multiplier may be no more than what is left of the gradient, so its slack is no
    # evidence of the error.
    exact = equal | (slack < 0.0) | (forced & (np.arange(len(w)) >= n))
    error = min(np.abs(slack[exact]).max(initial=_EPSILON), _NEAR / _AS_CLOSE)
    return forced, forced | equal | (slack <= _AS_CLOSE * (error + rounding))
