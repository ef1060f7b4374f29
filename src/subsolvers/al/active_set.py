"""Full semismooth Newton steps on the augmented Lagrangian of the elastic subproblem.

For multipliers y and a weight σ, let t = Ad + y/σ, and let P project onto the rows' limits. The
augmented Lagrangian has the gradient g + Hd + Aᵀy⁺, where the next multipliers are

    y⁺ = clip(σ(t − P(t)), ±cap)

Each row is therefore on one of five *pieces*: inside its limits, active at either limit, or beyond
either limit with its multiplier at the cap. On a fixed choice of pieces the augmented Lagrangian is
quadratic, so one Newton step minimises it (Chiche and Gilbert, 2016).
"""

import numpy as np

from subsolvers.al.elastic import (
    PINNED,
    Elastic,
    Quality,
    Vectors,
    assess,
    leads_uphill,
    linearize,
    raise_units,
)
from subsolvers.al.records import Record
from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import assign, largest
from subsolvers.linalg.systems import Factor, solve

GOES_ON, SETTLED, FAILED = range(3)
# A piece is 0 inside the limits, ±_ACTIVE at the upper or lower one, and ±_SATURATED beyond it.
_ACTIVE, _SATURATED = 1, 2
# A row may miss its piece by this share of d's largest entry.
_ROUNDING_SLACK = 1e-14
# One series has at most so many steps.
_MAX_STEPS = 40
# Rounding may keep the errors of a good point this many times above their targets.
_TOLERABLE_ERROR = 1e3
# Steps on the same pieces go on while each leaves less than this share of the error.
_USEFUL_RATE = 0.5

# σ, which is a multiple of each row's unit, never falls below this value.
_LEAST_SIGMA = 1e6
# σ starts at this value. Long chains of rows need a large σ, but its rounding error shortens the
# step along flat directions.
_FIRST_SIGMA = 1e10
# σ never rises above this value.
_MOST_SIGMA = 1e15
# σ falls by this factor for the next subproblem, if the dual residual errs more than the gap.
_SIGMA_FALL = 10.0
# σ rises if an update of the multipliers leaves more than this share of the gap.
_DESIRED_RATE = 0.05
# σ rises by at least this factor.
_LEAST_SIGMA_RISE = 100.0
# A rise of σ assumes that the last update removed at least this share of the gap.
_LEAST_PROGRESS = 1e-3

# Full steps can cycle. So a step is a setback if it leaves more rows on a wrong piece than this
# share of the fewest so far.
_CONTRACTION = 0.5
# A series survives so many setbacks.
_MAX_SETBACKS = 1
# A setback that leaves more rows than this on a wrong piece ends the series at once.
_FEW_MISPLACED = 3
# A first step may leave so many rows on a wrong piece, whatever the size of the problem.
_HOPELESS_ROWS = 10
# A first step may also leave this share of all rows on a wrong piece.
_HOPELESS_SHARE = 0.05


class ActiveSet(Record):
    """The progress of one series of steps, and the σ that is handed on to the next.

    Attributes:
        sigma: The weight of an active row, as a multiple of its unit.
        next_sigma: The σ with which the next series begins, or 0 before the first has ended.
        steps: The number of steps in this series.
        moved: Whether the pieces have changed since the residuals were computed.
        fewest: The fewest rows that any step has left on a wrong piece.
        setbacks: The number of steps that did not lower `fewest` enough.
        gap_error, error: The last step's `Quality`, or infinity if that step changed the pieces.
    """

    sigma: float
    next_sigma: float
    steps: int
    moved: bool
    fewest: float
    setbacks: int
    gap_error: float
    error: float


@routine
def _guess_pieces(qp: Elastic, pieces: Array, y: Array, m: int) -> None:
    """Make the equalities and the rows with multipliers active, or if y = 0 the violated rows."""
    cold = largest(y) == 0.0
    for i in range(len(y)):
        side = 0
        if y[i] > 0.0 and qp.upper[i] < np.inf:
            side = 1
        elif y[i] < 0.0 and qp.lower[i] > -np.inf:
            side = -1
        elif (cold and qp.upper[i] < 0.0) or qp.lower[i] == qp.upper[i]:
            side, y[i] = 1, 0.0
        elif cold and qp.lower[i] > 0.0:
            side, y[i] = -1, 0.0
        pieces[i] = side * (_SATURATED if i < m and abs(y[i]) >= qp.cap else _ACTIVE)


@routine
def _move_pieces(qp: Elastic, pieces: Array, values: Array, y: Array, m: int) -> int:
    """Move each misplaced row to the neighbouring piece, and count them."""
    changes, slack = 0, _ROUNDING_SLACK * largest(values[m:])
    for i in range(len(y)):
        old = new = pieces[i]
        if old == 0:
            new = int(values[i] > qp.upper[i] + slack) - int(values[i] < qp.lower[i] - slack)
        elif old == _SATURATED:
            new = _ACTIVE if values[i] < qp.upper[i] - slack else old
        elif old == -_SATURATED:
            new = -_ACTIVE if values[i] > qp.lower[i] + slack else old
        elif old * y[i] < 0.0 and qp.lower[i] < qp.upper[i]:
            new = 0
        elif i < m and abs(y[i]) > qp.cap:
            new = _SATURATED if y[i] > 0.0 else -_SATURATED
        pieces[i] = new
        changes += new != old
    return changes


@routine
def begin(
    qp: Elastic, active: ActiveSet, vectors: Vectors, d: Array, y: Array, guess: Array, keep: bool
) -> None:
    """Start at d = 0, on the pieces that `guess` suggests. They are kept in `vectors.target`.

    With `keep`, σ stays as it is, so that the factor of the last series can serve again.
    """
    assign(y, guess)
    for j in range(len(d)):
        d[j] = 0.0
    raise_units(qp, d, y)
    _guess_pieces(qp, vectors.target, y, len(y) - len(d))
    if not keep:
        active.sigma = active.next_sigma or _FIRST_SIGMA
    active.fewest = (_HOPELESS_ROWS + _HOPELESS_SHARE * len(y)) / _CONTRACTION
    active.steps, active.setbacks, active.moved = 0, 0, True
    active.gap_error = active.error = np.inf


@routine
def weigh_pieces(qp: Elastic, active: ActiveSet, vectors: Vectors, d: Array, y: Array) -> None:
    """Set the weights of the active rows, and the entries of d and y that the pieces fix."""
    weights, pieces = vectors.weights, vectors.target
    m = len(y) - len(d)
    for i in range(len(y)):
        piece = pieces[i]
        weights[i] = 0.0
        if abs(piece) != _ACTIVE:
            y[i] = qp.cap * np.sign(piece) if piece else 0.0
        elif i < m:
            weights[i] = active.sigma * qp.unit[i]
        else:
            weights[i] = PINNED * qp.unit[i]
            d[i - m] = qp.upper[i] if piece > 0 else qp.lower[i]


@routine
def full_step(
    qp: Elastic,
    factor: Factor,
    active: ActiveSet,
    vectors: Vectors,
    d: Array,
    y: Array,
    gap: float,
    stale: bool,
) -> tuple[Quality, int]:
    """Take a Newton step on the pieces, update y and the pieces, and tell how things stand.

    `stale` says that H has changed since the last step.
    """
    n, m = len(d), len(y) - len(d)
    values, weights, pieces, dual, _, step = vectors
    if stale or active.moved:
        linearize(qp, d, y, values, step)
    for j in range(n):
        step[j] = -step[j]
    for i in range(m + n):
        limit = qp.upper[i] if pieces[i] > 0 else qp.lower[i]
        dual[i] = limit - values[i] if weights[i] else 0.0
    solve(factor, qp.model, weights, step, dual)
    for i in range(m + n):
        y[i] += dual[i]
    for j in range(n):
        d[j] += step[j] if pieces[m + j] == 0 else 0.0
    quality = assess(qp, d, y, values, step, gap)
    changes = _move_pieces(qp, pieces, values, y, m)
    active.moved, active.steps = changes > 0, active.steps + 1
    goes_on = _is_converging(active, changes) if changes else can_improve(active, quality)
    if goes_on and active.steps < _MAX_STEPS:
        return quality, GOES_ON
    if not changes and quality.error <= _TOLERABLE_ERROR and not leads_uphill(quality, qp.noise):
        fall = _SIGMA_FALL if quality.residual_error > quality.gap_error else 1.0
        active.next_sigma = max(active.sigma / fall, _LEAST_SIGMA)
        return quality, SETTLED
    active.next_sigma = _FIRST_SIGMA
    return quality, FAILED


@routine
def _is_converging(active: ActiveSet, changes: int) -> bool:
    if changes > _CONTRACTION * active.fewest:
        active.setbacks += 1 if changes <= _FEW_MISPLACED else _MAX_SETBACKS + 1
    active.fewest, active.gap_error, active.error = min(active.fewest, changes), np.inf, np.inf
    return bool(active.setbacks <= _MAX_SETBACKS)


@routine
def can_improve(active: ActiveSet, quality: Quality) -> bool:
    """Tell whether another step on the same pieces is worthwhile, and raise σ if it is slow."""
    rate, last_error = quality.gap_error / (active.gap_error + 1e-100), active.error
    active.gap_error, active.error = quality.gap_error, quality.error
    if quality.gap_error > 1.0 and rate > _DESIRED_RATE and active.sigma < _MOST_SIGMA:
        growth = max(_LEAST_SIGMA_RISE, rate / _DESIRED_RATE / max(1.0 - rate, _LEAST_PROGRESS))
        active.sigma = min(growth * active.sigma, _MOST_SIGMA)
        return True
    return bool(1.0 < quality.error < _USEFUL_RATE * last_error)
