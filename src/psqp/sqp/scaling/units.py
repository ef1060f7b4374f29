"""The units in which the solver measures the variables, found from the problem itself."""

from typing import NamedTuple

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.sqp.magnitudes import EPSILON, ROUNDED
from subsolvers.compiled import allocating, routine
from subsolvers.linalg.equilibration import Hints, fit_scales
from subsolvers.linalg.matrices import Array, Csr, Indices

# A first violation this many times a row's terms shows that its variables start far too small.
OUT_OF_REACH = 10.0
# The weight in the fit of a variable's distance from its farther bound. A derivative has 1.
_BOUND_WEIGHT = 0.2
# The weight in the fit of a row's distance from its farther limit, and of an earlier fit. The
# objective's value has half of this weight, since any constant spoils it.
_HINT_WEIGHT = 0.5
# Modellers write such numbers for infinity.
_NO_BOUND = 1e9
# Near a solution derivatives vanish, so a new fit passes over an entry below this share of its row.
_NEGLIGIBLE = 1e-5
# A term below this share of its function's terms is taken for the rounding of a zero.
_ROUNDED_TERM = 4 * EPSILON
# A modeller's own units know the curvature, and the fit does not. So they stay if the standard
# deviation of the fitted scales' logarithms is at most this.
_SPREAD = 0.8 * np.log(10)
# With an exact Hessian and more than so many variables, the user's units stay up to a
# deviation that is a decade larger.
_MANY_VARIABLES = 200
# In a new fit, a variable counts as at least this share of its earlier unit.
_LEAST_SHARE = 1e-3
# A unit that stays must be within this factor of the fitted one.
_TOLERATED = 100
# A common factor is put on the user's units only if it suits this share of the variables better.
_MINORITY = 0.25
# The user's units also stay if they were chosen by blocks of up to this many variables, as on a
# mesh, whose derivatives differ by up to this multiple of n without any fault in the units.
_LONGEST_STRIDE = 30
# The share of the fitted scales that must then be within a factor e of the one a stride before.
_REPEATING = 0.7
# The most scales that are looked at for that.
_SAMPLES = 200


class Units(NamedTuple):
    """What one unit of each variable is, and how large each function is.

    Attributes:
        variables: The iteration works on x/variables.
        sizes: The least magnitude that a variable is taken to have. It is the same, unless
            scaling is off.
        functions: The fitted size of each row, and last of the objective.
        first_rows: The rows' sizes in the first fit.
    """

    variables: Array
    sizes: Array
    functions: Array
    first_rows: Array

    @classmethod
    def given(cls, evaluator: Evaluator) -> "Units":
        n, m = evaluator.n, evaluator.m
        return cls(np.ones(n), np.ones(n), np.ones(m + 1), np.ones(m))

    @classmethod
    def at(cls, evaluator: Evaluator, point: Point, earlier: "Units | None" = None) -> "Units":
        """Fit the units to the point's derivatives and values, to the limits and to `earlier`.

        An operator shows no entries, so there the gradient, x and the bounds decide.
        """
        n, m, (data, indices, indptr, _) = evaluator.n, evaluator.m, point.entries
        slopes = Csr(
            np.concatenate((data, point.gradient)),
            np.concatenate((indices, np.arange(n, dtype=np.int32))),
            np.concatenate((indptr, indptr[-1:] + n)),
            n,
        )
        before = np.zeros(n + m + 1) if earlier is None else np.concatenate(earlier[1:3])
        limits, x = evaluator.near_limits(point.x, point.c), point.centred
        if x is not point.x:
            limits = limits - np.append(point.x - x, np.zeros(m))
        if n > _MANY_VARIABLES:
            # An earlier solution may hold 1e-20 where it means zero, and that must set no unit.
            x = x * (np.abs(x) > ROUNDED * np.median(np.abs(x[:: n // _SAMPLES])))
        values = np.concatenate((x, point.c))
        entries, sizes, weights = _equations(slopes, values, point.f, limits, before)
        matrix = Csr(*entries, n)
        fitted, functions = fit_scales(matrix, Hints(sizes, weights))
        variables, first_rows, judged = evaluator.x_scale, functions[:m], functions
        if earlier is not None:
            # A row's terms vanish wherever its variables tend to zero, which is no reason for
            # smaller units. So a unit is too large only against the sizes that the rows first had.
            # The price is that a constant below the rounding of such a size is never resolved.
            first_rows, largest_term = earlier.first_rows, np.abs(point.gradient * x).max()
            judged = np.maximum(functions, np.concatenate((first_rows, (largest_term,))))
        if variables is None:
            known = x, limits, before
            variables = _choose(matrix, fitted, judged, known, bool(evaluator.has_hessian))
        return cls(variables, variables, functions, first_rows)


@allocating
def _equations(
    slopes: Csr, values: Array, f: float, limits: Array, before: Array
) -> tuple[tuple[Array, Indices, Indices], Array, Array]:
    """Return the entries of `slopes` that count in the fit, and the hints with their weights.

    `slopes` is the matrix (J; ∇fᵀ), and `values` is x followed by c. `before` holds the earlier
    sizes of the variables, rows and objective, or zeros.
    """
    n, m, count, lower, upper = slopes.columns, len(slopes.indptr) - 2, 0, limits[0], limits[1]
    data = np.empty(len(slopes.data))
    indices, indptr = np.empty(len(data), np.int32), np.zeros(m + 2, np.int32)
    sizes, weights = np.zeros((3, n + m + 1)), np.zeros((3, n + m + 1))
    magnitudes, distances, earlier = sizes[0], sizes[1], sizes[2]
    magnitude_weights, distance_weights, earlier_weights = weights[0], weights[1], weights[2]
    terms, shares = np.zeros(m + 1), np.zeros(n)
    for i in range(m + 1):
        terms[i] = _weigh_terms(slopes, i, values, shares)
    for i in range(m + 1):
        for entry in range(slopes.indptr[i], slopes.indptr[i + 1]):
            j, value = slopes.indices[entry], slopes.data[entry]
            counts = abs(value) * before[j] >= _NEGLIGIBLE * before[n + i]
            # A derivative such as cos(π/2) is the rounding of a zero, and says nothing about units.
            # It is tiny, and so is its term beside the variable's share in other functions.
            rounding = _ROUNDED_TERM * terms[i]
            counts &= abs(value) >= rounding or abs(value * values[j]) > rounding * shares[j]
            if counts and value != 0.0 and lower[j] < upper[j]:
                data[count], indices[count], count = value, j, count + 1
                magnitude_weights[j] += 1.0
        indptr[i + 1] = count
    for j in range(n):
        # Variables vanish near a solution too, which is no reason for units of another order.
        magnitudes[j] = max(abs(values[j]), _LEAST_SHARE * before[j]) if values[j] else 0.0
        magnitude_weights[j] = np.sqrt(max(1.0, magnitude_weights[j]))
        distances[j] = _to_farther(values[j], lower[j], upper[j], _NO_BOUND)
        distance_weights[j] = _BOUND_WEIGHT
    for i in range(m):
        k = n + i
        violation = max(lower[k] - values[k], values[k] - upper[k])
        if violation > OUT_OF_REACH * terms[i] > 0.0 and not before[k]:
            magnitudes[k], magnitude_weights[k] = violation, 2.0 * (indptr[i + 1] - indptr[i])
        distances[k] = _to_farther(values[k], lower[k], upper[k], np.inf)
        distance_weights[k] = _HINT_WEIGHT
    distances[n + m], distance_weights[n + m] = f, _HINT_WEIGHT / 2
    for k in range(n + m + 1):
        earlier[k], earlier_weights[k] = before[k], _HINT_WEIGHT
    return (data[:count], indices[:count], indptr), sizes, weights


@routine
def _weigh_terms(slopes: Csr, i: int, x: Array, shares: Array) -> float:
    """Return the sum of the terms of row i, and raise each variable's share to that in this row."""
    entries, total = range(slopes.indptr[i], slopes.indptr[i + 1]), 0.0
    for entry in entries:
        total += abs(slopes.data[entry] * x[slopes.indices[entry]])
    for entry in entries:
        j = slopes.indices[entry]
        shares[j] = max(shares[j], abs(slopes.data[entry] * x[j]) / max(total, 1e-300))
    return total


@routine
def _to_farther(value: float, lower: float, upper: float, absent: float) -> float:
    """Return the distance to the farther limit. One as large as `absent` does not count."""
    distance = 0.0
    for limit in (lower, upper):
        if abs(limit) < absent:
            distance = max(distance, abs(limit - value))
    return distance


@allocating
def _choose(
    matrix: Csr, fitted: Array, functions: Array, known: tuple[Array, Array, Array], exact: bool
) -> Array:
    """Return the earlier units, or else the user's, where the fit does not contradict them.

    Where the user's units follow no common scale, return the fit itself.
    """
    (x, limits, before), n, count, mean, spread = known, len(fitted), 0, 0.0, 0.0
    logs, steepest, widths = np.empty(n), np.zeros(n), np.empty(n)
    _raise_the_unseen(matrix, x, fitted, logs)
    for j in range(n):
        widths[j] = limits[1, j] - limits[0, j]
        if widths[j] > 0.0:
            fitted[j] = min(fitted[j], widths[j])
            logs[count], count = np.log(fitted[j]), count + 1
    for k in range(count):
        mean += logs[k] / count
    for k in range(count):
        spread += (logs[k] - mean) ** 2 / count
    wide = exact and n > _MANY_VARIABLES and spread <= (_SPREAD + np.log(10)) ** 2
    trusted = wide or _repeats(logs[:count])
    if not (before[0] or trusted or spread <= _SPREAD**2):
        return fitted
    for i in range(len(functions)):
        for entry in range(matrix.indptr[i], matrix.indptr[i + 1]):
            j = matrix.indices[entry]
            steepest[j] = max(steepest[j], abs(matrix.data[entry]) / functions[i])
    tolerated = max(_TOLERATED, _LONGEST_STRIDE * n) if trusted else _TOLERATED
    # In a start of mostly zeros, the few large values are boundary values of whole blocks.
    zeros = 0
    for j in range(n):
        zeros += x[j] == 0.0
    most = tolerated if 2 * zeros > n and not before[0] else _TOLERATED
    chosen, best, fewest = np.empty(n), np.empty(n), np.inf
    for common in (1.0, np.exp(mean)):
        contradictions = 0.0
        for j in range(n):
            unit = before[j] or common
            free = widths[j] > 0.0
            steep = free and unit * max(steepest[j], 1.0 / widths[j]) > tolerated
            # On a mesh, the fit can give a variable at zero a unit as small as the step squared.
            beyond = tolerated * (n if trusted and x[j] == 0.0 else 1.0)
            too_large = steep and unit > beyond * fitted[j]
            too_small = abs(x[j]) > tolerated * unit or (free and fitted[j] > tolerated * unit)
            # A tiny derivative is often an accident, and a variable that does grow is refitted.
            raised = abs(x[j]) > most * unit if trusted else too_small
            chosen[j] = fitted[j] if too_large or raised else unit
            contradictions += too_large or raised
        if contradictions < fewest - _MINORITY * n:
            best, chosen, fewest = chosen, best, contradictions
    return best


@routine
def _raise_the_unseen(matrix: Csr, x: Array, fitted: Array, shares: Array) -> None:
    """Give a variable at zero whose terms are all lost in rounding the unit at which one counts.

    An entry that is itself mere rounding can drag the fit of its row down that far.
    """
    for j in range(len(x)):
        shares[j] = 0.0
    for i in range(len(matrix.indptr) - 1):
        largest = 1e-300
        for entry in range(matrix.indptr[i], matrix.indptr[i + 1]):
            largest = max(largest, abs(matrix.data[entry]) * fitted[matrix.indices[entry]])
        for entry in range(matrix.indptr[i], matrix.indptr[i + 1]):
            j = matrix.indices[entry]
            shares[j] = max(shares[j], abs(matrix.data[entry]) * fitted[j] / largest)
    for j in range(len(x)):
        fitted[j] /= shares[j] if x[j] == 0.0 and 0.0 < shares[j] < EPSILON else 1.0


@routine
def _repeats(logs: Array) -> bool:
    """Tell whether, at some stride, most of the values are near the one before."""
    for stride in range(1, min(_LONGEST_STRIDE, 2 * len(logs) // _LONGEST_STRIDE) + 1):
        near, count = 0, min(len(logs) - stride, _SAMPLES)
        for sample in range(count):
            k = sample * (len(logs) - stride) // count
            near += abs(logs[k + stride] - logs[k]) <= 1.0
        if near >= _REPEATING * count:
            return True
    return False
