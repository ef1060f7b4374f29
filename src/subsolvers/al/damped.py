"""Newton's method with an exact line search for the augmented Lagrangian, at fixed y and σ.

For rows that must hold exactly, the function is

    gᵀd + ½dᵀHd + (σ/2)·Σ dist(A_i·d + y_i/σ, limits_i)²

as in Chiche and Gilbert (2016). It is piecewise quadratic, with the pieces that `active_set`
describes. The line search keeps Newton's method from cycling among them.
"""

import numpy as np

from subsolvers.al.elastic import Elastic, Vectors, linearize
from subsolvers.al.records import Record
from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import apply_hessian, apply_rows, assign, dot, largest
from subsolvers.linalg.systems import Factor, solve

# One minimisation has at most so many steps.
_MAX_STEPS = 200
# A length this near to 1 counts as the full Newton step.
_WHOLE_STEP = 1e-3
# A step below this share of d ends the minimisation.
_NEGLIGIBLE_STEP = 1e-13
# One line search makes at most so many trials.
_MAX_TRIALS = 60
# A line search ends once the length changes by less than this share.
_LENGTH_TOLERANCE = 1e-12
# Until the minimiser is bracketed, a safeguarding trial lengthens the step by this factor.
_MAX_EXPANSION = 4


class Damped(Record):
    """The progress of one minimisation.

    Attributes:
        sigma: The weight of the squared violations.
        steps: The number of steps so far.
        length: The last line search's result, as a multiple of Newton's step.
        whole_steps: The number of steps in a row that had the full length and kept their pieces.
    """

    sigma: float
    steps: int
    length: float
    whole_steps: int


@routine
def _multiplier(qp: Elastic, i: int, shifted: float, sigma: float, m: int) -> tuple[float, bool]:
    """Return clip(σ(t − P(t)), ±cap) for row i, and whether it varies with t."""
    excess = sigma * (shifted - min(max(shifted, qp.lower[i]), qp.upper[i]))
    if i < m and abs(excess) >= qp.cap:
        return qp.cap * np.sign(excess), False
    return excess, excess != 0.0 or qp.lower[i] == qp.upper[i]


@routine
def _exact_length(qp: Elastic, sigma: float, vectors: Vectors, d: Array) -> float:
    """Minimise along the step. The slope is piecewise linear, so Newton's method ends finitely."""
    shifted, _, _, change, product, step = vectors
    m = len(shifted) - len(d)
    apply_rows(qp.model.jacobian, step, change)
    apply_hessian(qp.model, step, product)
    first_slope, step_curvature = dot(qp.gradient, step) + dot(d, product), dot(step, product)
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(_MAX_TRIALS):
        slope, curvature = first_slope + length * step_curvature, step_curvature
        for i in range(len(shifted)):
            value, varies = _multiplier(qp, i, shifted[i] + length * change[i], sigma, m)
            slope += value * change[i]
            curvature += sigma * change[i] ** 2 if varies else 0.0
        low, high = (length, high) if slope < 0.0 else (low, length)
        better = length - slope / curvature
        if slope == 0.0 or abs(better - length) <= _LENGTH_TOLERANCE * length:
            break
        length = better if low < better < high else min(0.5 * (low + high), _MAX_EXPANSION * length)
    return length


@routine
def begin(damped: Damped, sigma: float, d: Array, y: Array, first: Array) -> None:
    """Start at d = 0 to minimise the augmented Lagrangian for the multipliers `first` and one σ."""
    assign(y, first)
    for j in range(len(d)):
        d[j] = 0.0
    damped.sigma, damped.steps, damped.whole_steps, damped.length = sigma, 0, 0, 0.0


@routine
def weigh(
    qp: Elastic, damped: Damped, vectors: Vectors, d: Array, y: Array, updated: Array
) -> None:
    """Set the weights of the pieces that d is on, and the multipliers that it implies."""
    shifted, sigma, m = vectors.values, damped.sigma, len(y) - len(d)
    apply_rows(qp.model.jacobian, d, shifted)
    for i in range(len(y)):
        shifted[i] += y[i] / sigma
        updated[i], varies = _multiplier(qp, i, shifted[i], sigma, m)
        vectors.weights[i] = sigma if varies else 0.0


@routine
def take_step(
    qp: Elastic,
    factor: Factor,
    damped: Damped,
    vectors: Vectors,
    d: Array,
    updated: Array,
    moved: bool,
) -> bool:
    """Take Newton's step with an exact line search. Return True at the minimiser.

    A full step within one piece ends there, and a second one removes its rounding error.
    `moved` says that the last step ended on other pieces.
    """
    whole = abs(damped.length - 1.0) < _WHOLE_STEP and not moved
    damped.whole_steps = damped.whole_steps + 1 if whole else 0
    if damped.whole_steps == 2 or damped.steps == _MAX_STEPS:
        return True
    _, weights, _, dual, _, step = vectors
    linearize(qp, d, updated, dual, step)
    for j in range(len(d)):
        step[j] = -step[j]
    for i in range(len(dual)):
        dual[i] = 0.0
    solve(factor, qp.model, weights, step, dual)
    if largest(step) <= _NEGLIGIBLE_STEP * largest(d):
        return True
    damped.length = _exact_length(qp, damped.sigma, vectors, d)
    for j in range(len(d)):
        d[j] += damped.length * step[j]
    damped.steps += 1
    return False
