"""How near a point is to a solution, in measures that no change of units alters.

Each residual is compared with the terms that it is the sum of, and with how much it would change
if x moved by its own size. A variable's size is its magnitude, or its least size if that is more.
"""

from typing import NamedTuple

import numpy as np

from psqp.sqp.units import OUT_OF_REACH
from subsolvers.compiled import kernel
from subsolvers.linalg.matrices import Array, Csr

# A step sees the stiffest direction, so the sharp error trusts only this share of the curvature.
_SOFTEST = 0.03
_ALONE = 0.1  # the weight of one variable's error beside that of all together
_NEGLIGIBLE = 1e-7  # of all the objective's terms: no residual is compared with less
# The weight of the terms that a row would have if its variables left zero. The second is for a
# violation far above the present terms, which is a constant that no smaller x removes.
_UNUSED, _UNUSED_OUT_OF_REACH = 0.01, 1e-7
# A residual above the first number in the user's units is compared with its variable's own terms
# alone, at the second weight, since that variable's size may be far too small.
_VISIBLE, _SUSPECT = 1e-6, 1e-2
# A size that is far too large would inflate the scale. So that is held to these multiples of how
# much f has changed in the run, for the sharp error and for the others.
_SHARP_OF_SEEN, _OF_SEEN = 10.0, 1e4
# Where x runs off, the rows' terms grow until they could excuse any violation. So they count up to
# these multiples of a row's first size, or of the user's unit: the second is for their rounding.
_MOST_TERMS, _MOST_ROUNDING = 100.0, 1e-5
_NOISE_MARGIN = 3.0  # standard deviations
_MOST_NOISE = 0.01  # of a row's first size; more is a jump, which excuses no violation
_ROUNDING = 4 * float(np.finfo(float).eps)


class Errors(NamedTuple):
    """A point's errors.

    Attributes:
        violation, optimality, gradient_size: The reported measures and ‖∇f‖∞, in the user's units.
        excess: The part of `violation` that rounding and noise do not explain.
        infeasibility: The largest such violation of a row, relative to its terms.
        error: The relative error in stationarity and complementarity.
        sharp_error, certain_error: The same with less trust in the curvature, and without what
            noise explains.
        scale: How much f would change if x moved by its own size.
        leverage: The same for the largest y_i·c_i, over `scale`.
    """

    violation: float
    optimality: float
    gradient_size: float
    excess: float
    infeasibility: float
    error: float
    sharp_error: float
    certain_error: float
    scale: float
    leverage: float


@kernel
def measure(
    point: tuple[Array, Array, Array],
    f: float,
    seen: float,
    jacobian: Csr,
    weights: Array,
    factor: float,
    limits: Array,
    known: tuple[Array, Array, Array, Array],
    work: Array,
    pull: Array,
    row_terms: Array,
) -> tuple[float, float, float, float, float, float, float, float, float, float]:
    """Add Jᵀ·weights to `pull`, and return the fields of `Errors`."""
    (x, c, gradient), (least_sizes, first_rows, bends, noise), n = point, known, len(pull)
    of_objective, of_lagrangian, of_rows = bends[:n], bends[n : 2 * n], bends[2 * n :]
    lower, upper, entries, columns = limits[0], limits[1], jacobian.data, jacobian.indices
    # For each variable: the magnitudes in Jᵀy, and the part of them that comes from slack rows.
    terms, idle = work[:n], work[n : 2 * n]
    for j in range(n):
        terms[j], idle[j] = abs(factor * pull[j]), 0.0
    violation = excess = infeasibility = optimality = gap = certain_gap = leverage = check = 0.0
    variance = max(noise[0], _ROUNDING * abs(f)) ** 2
    for i in range(len(c)):
        first, last = np.uint32(jacobian.indptr[i]), np.uint32(jacobian.indptr[i + 1])
        actual = total = row_terms[i]
        for entry in range(first, last):
            k = np.uint32(columns[entry])
            actual += abs(entries[entry] * x[k])
            total += abs(entries[entry]) * max(abs(x[k]), least_sizes[k])
        y, inside = factor * weights[i], min(max(c[i], lower[n + i]), upper[n + i])
        first_size = max(first_rows[i], abs(inside), 1.0)
        rounding = min(_ROUNDING * actual, _MOST_ROUNDING * first_size)
        blur = min(_NOISE_MARGIN * noise[1 + i], _MOST_NOISE * max(first_rows[i], abs(inside)))
        blur += rounding + _ROUNDING * abs(inside)
        outside, total = abs(c[i] - inside), max(total, of_rows[i]) + 1e-300
        slack = upper[n + i] - inside if y > 0.0 else inside - lower[n + i]
        violation = max(violation, outside / max(1.0, abs(inside)))
        excess = max(excess, (outside - blur) / max(1.0, abs(inside)))
        unused = _UNUSED if outside <= OUT_OF_REACH * actual else _UNUSED_OUT_OF_REACH
        row_size = min(max(actual, unused * total), _MOST_TERMS * first_size)
        infeasibility = max(infeasibility, (outside - blur) / row_size)
        optimality, check = max(optimality, abs(y) * min(1.0, slack)), check + 0.0 * y
        if weights[i] != 0.0:
            distance = min(max(outside + slack - blur, 0.0), total)
            gap, variance = gap + abs(y) * distance, variance + (y * blur / _NOISE_MARGIN) ** 2
            leverage, share = max(leverage, abs(y) * total), min(slack, distance) / total
            for entry in range(first, last):
                k, term = np.uint32(columns[entry]), entries[entry] * weights[i]
                pull[k] += term
                terms[k] += abs(factor * term)
                idle[k] += share * abs(factor * term)
    gradient_size = slopes = curves = 0.0
    least = least_sharp = np.inf
    for j in range(n):
        gradient_size = max(gradient_size, abs(gradient[j]))
        if lower[j] < upper[j]:
            size = max(abs(x[j]), least_sizes[j])
            slope, curve = size * abs(gradient[j]), size * of_objective[j]
            slopes, curves = slopes + slope**2, curves + curve**2
            if slope + curve > 0.0:
                least = min(least, slope + curve)
                least_sharp = min(least_sharp, slope + _SOFTEST * curve)
    slopes, curves, level = np.sqrt(slopes), np.sqrt(curves), _NOISE_MARGIN * np.sqrt(variance)
    scale, sharp_scale = slopes + curves + 1e-300, slopes + _SOFTEST * curves + 1e-300
    sharp_scale = min(sharp_scale, _SHARP_OF_SEEN * seen + 1e-300)
    scale = min(scale, _OF_SEEN * seen + 1e-300)
    least = max(min(least, scale), _NEGLIGIBLE * curves, 1e-300)
    least_sharp = max(min(least_sharp, sharp_scale), _NEGLIGIBLE * curves, 1e-300)
    visible = _VISIBLE * max(1.0, gradient_size) if not noise.any() else np.inf
    squares = certain_squares = error = sharp_error = certain_error = 0.0
    for j in range(n):
        wanted, size = -gradient[j] - factor * pull[j], max(abs(x[j]), least_sizes[j])
        slack = upper[j] - x[j] if wanted > 0.0 else x[j] - lower[j]
        optimality, check = max(optimality, abs(wanted) * min(1.0, slack)), check + 0.0 * wanted
        residual, own = abs(wanted) * min(size, slack), size * (abs(gradient[j]) + terms[j])
        curve = size * max(of_objective[j], of_lagrangian[j] if factor else 0.0)
        # A slope below this cannot lower the Lagrangian by more than its noise.
        hidden = level + np.sqrt(2.0 * level * curve)
        squares += (residual / scale) ** 2
        certain_squares += (max(residual - hidden, 0.0) / scale) ** 2
        residual += idle[j] * min(size, upper[j] - lower[j])
        residual = residual if residual > _ROUNDING * abs(f) else 0.0
        error = max(error, residual / max(own + curve, least))
        sharp_error = max(sharp_error, residual / max(own + _SOFTEST * curve, least_sharp))
        certain_error = max(certain_error, (residual - hidden) / max(own + curve, least))
        if residual > 0.0 and abs(wanted) * min(1.0, slack) > visible:
            certain_error = max(certain_error, _SUSPECT * residual / (own + curve))
    together, certain_gap = np.sqrt(squares) + gap / scale, max(gap - level, 0.0)
    error = max(_ALONE * error, together)
    sharp_error = max(_ALONE * sharp_error, together * scale / sharp_scale)
    certain_error = max(_ALONE * certain_error, np.sqrt(certain_squares) + certain_gap / scale)
    optimality /= max(1.0, gradient_size)
    # max() would pass over a NaN, and a NaN must never look like convergence.
    if check != 0.0 or not slopes + curves + together < np.inf:
        optimality = optimality if check == 0.0 else np.inf
        error = sharp_error = certain_error = np.inf
    return (
        violation,
        optimality,
        gradient_size,
        excess,
        infeasibility,
        error,
        sharp_error,
        certain_error,
        scale,
        leverage / scale,
    )
