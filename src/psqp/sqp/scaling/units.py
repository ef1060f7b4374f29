"""The units in which the solver measures the variables, found from the problem itself."""

from typing import NamedTuple

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point
from psqp.sqp.magnitudes import EPSILON
from subsolvers.compiled import allocating, routine
from subsolvers.linalg.equilibration import Hints, fit_scales
from subsolvers.linalg.matrices import Array, Csr, Indices

# A first violation this many times a row's terms shows that its variables start far too small.
OUT_OF_REACH = 10.0
# The weight in the fit of a variable's distance from its farther bound. A derivative has 1.
_BOUND_WEIGHT = 0.2
# That of a row's distance from its farther limit and of an earlier fit. The objective's value,
# which any constant spoils, has half as much.
_HINT_WEIGHT = 0.5
# Modellers write such numbers for infinity.
_NO_BOUND = 1e9
# Near a solution derivatives vanish, so a new fit passes over an entry below this share of its row.
_NEGLIGIBLE = 1e-5
# A modeller's own units know the curvature, and the fit does not. So they stay if the standard
# deviation of the fitted scales' logarithms is at most this, or a decade more with many variables
# and an exact Hessian.
_SPREAD, _MANY_VARIABLES = 0.8 * np.log(10), 200
# In a new fit, a variable counts as at least this share of its earlier unit.
_LEAST_SHARE = 1e-3
# A unit that stays must be within this factor of the fitted one.
_TOLERATED = 100
# A common factor is put on the user's units only if it suits this share of the variables better.
_MINORITY = 0.25
# The user's units also stay if they were chosen by blocks of up to this many variables, as on a
# mesh, whose derivatives differ by up to this multiple of n without any fault in the units.
_LONGEST_STRIDE = 30
# The share of the fitted scales that must then be within a factor e of the one a stride before,
# and the most of them that are looked at.
_REPEATING, _SAMPLES = 0.7, 200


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
        n, m, jacobian = evaluator.n, evaluator.m, point.jacobian
        if type(jacobian) is not Csr:
            jacobian = without_entries(m, n)
        before = np.zeros(n + m + 1) if earlier is None else np.concatenate(earlier[1:3])
        values = point.gradient, point.x, point.c, point.f
        limits = evaluator.near_limits(point.x, point.c)
        entries, sizes, weights = _equations(jacobian, *values, limits, before)
        matrix = Csr(*entries, n)
        fitted, functions = fit_scales(matrix, Hints(sizes, weights))
        variables, first_rows, judged = evaluator.x_scale, functions[:m], functions
        if earlier is not None:
            # A row's terms vanish wherever its variables tend to zero, which is no reason for
            # smaller units. So a unit is too large only against the sizes that the rows first had.
            first_rows, largest_term = earlier.first_rows, np.abs(point.gradient * point.x).max()
            judged = np.maximum(functions, np.concatenate((first_rows, (largest_term,))))
        if variables is None:
            known = point.x, limits, before
            variables = _choose(matrix, fitted, judged, known, bool(evaluator.has_hessian))
        return cls(variables, variables, functions, first_rows)


def without_entries(m: int, n: int) -> Csr:
    """Return a matrix of zeros, which kernels get in place of an operator."""
    return Csr(np.empty(0), np.empty(0, np.int32), np.zeros(m + 1, np.int32), n)


@allocating
def _equations(
    jacobian: Csr, gradient: Array, x: Array, c: Array, f: float, limits: Array, before: Array
) -> tuple[tuple[Array, Indices, Indices], Array, Array]:
    """Return the arrays of the matrix (J; ∇fᵀ) without its fixed variables, and of the hints.

    `before` holds the earlier sizes of the variables, rows and objective, or zeros.
    """
    n, m, count, lower, upper = len(x), len(c), 0, limits[0], limits[1]
    data = np.empty(len(jacobian.data) + n)
    indices, indptr = np.empty(len(data), np.int32), np.zeros(m + 2, np.int32)
    sizes, weights = np.zeros((3, n + m + 1)), np.zeros((3, n + m + 1))
    magnitudes, distances, earlier = sizes[0], sizes[1], sizes[2]
    magnitude_weights, distance_weights, earlier_weights = weights[0], weights[1], weights[2]
    all_terms, row_shares, shares = np.zeros(m + 1), np.zeros(n), np.zeros(n)
    _weigh_terms(jacobian, gradient, x, all_terms, row_shares, shares)
    for i in range(m + 1):
        first, terms = jacobian.indptr[i], all_terms[i]
        for entry in range(jacobian.indptr[i + 1] - first if i < m else n):
            j = jacobian.indices[first + entry] if i < m else entry
            value = jacobian.data[first + entry] if i < m else gradient[entry]
            counts = abs(value) * before[j] >= _NEGLIGIBLE * before[n + i]
            # A variable of f whose terms in all rows are mere rounding takes no unit from them.
            counts &= i == m or not row_shares[j] < EPSILON * shares[j]
            # Nor does one at zero from a derivative that is mere rounding of the terms.
            counts &= x[j] != 0.0 or abs(value) >= EPSILON * terms
            if counts and value != 0.0 and lower[j] < upper[j]:
                data[count], indices[count], count = value, j, count + 1
                magnitude_weights[j] += 1.0
        indptr[i + 1] = count
        violation = max(lower[n + i] - c[i], c[i] - upper[n + i]) if i < m else 0.0
        if violation > OUT_OF_REACH * terms > 0.0 and not before[n + i]:
            magnitudes[n + i] = violation
            magnitude_weights[n + i] = 2.0 * (count - indptr[i])
    for j in range(n):
        # Variables vanish near a solution too, which is no reason for units of another order.
        magnitudes[j] = max(abs(x[j]), _LEAST_SHARE * before[j]) if x[j] else 0.0
        magnitude_weights[j] = np.sqrt(max(1.0, magnitude_weights[j]))
    for k in range(n + m):
        value, distance_weights[k] = (x[k], _BOUND_WEIGHT) if k < n else (c[k - n], _HINT_WEIGHT)
        for limit in (lower[k], upper[k]):
            if abs(limit) < (_NO_BOUND if k < n else np.inf):
                distances[k] = max(distances[k], abs(limit - value))
    distances[n + m], distance_weights[n + m] = f, _HINT_WEIGHT / 2
    for k in range(n + m + 1):
        earlier[k], earlier_weights[k] = before[k], _HINT_WEIGHT
    return (data[:count], indices[:count], indptr), sizes, weights


@routine
def _weigh_terms(
    jacobian: Csr, gradient: Array, x: Array, terms: Array, in_rows: Array, in_f: Array
) -> None:
    """Sum the terms of each row and last of f, and find each variable's largest shares."""
    m = len(terms) - 1
    for i in range(m + 1):
        first, shares = jacobian.indptr[i], in_rows if i < m else in_f
        for summed in range(2):
            for entry in range(jacobian.indptr[i + 1] - first if i < m else len(x)):
                j = jacobian.indices[first + entry] if i < m else entry
                term = abs((jacobian.data[first + entry] if i < m else gradient[entry]) * x[j])
                if not summed:
                    terms[i] += term
                elif term > 0.0:
                    shares[j] = max(shares[j], term / terms[i])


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
            steep = unit * max(steepest[j], 1.0 / widths[j]) > tolerated if widths[j] else False
            too_large = steep and unit > tolerated * fitted[j]
            too_small = max(fitted[j] if widths[j] else 0.0, abs(x[j])) > tolerated * unit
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
