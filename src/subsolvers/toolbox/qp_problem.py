"""A convex quadratic program, its scaling, and the tests that end its solve.

Each test compares an entry of a residual with the terms that make it up, so that a large variable
or row cannot hide the error in another. Where those terms vanish, the least number in the scaled
data takes their place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from subsolvers.linalg.equilibration import Hints, fit_scales
from subsolvers.linalg.matrices import Array, Csr, LowRank

# The scaling.
_NO_UNIT = 1e15  # so large a limit may stand for infinity, and says nothing about the units
_LOOSE_LIMIT = 0.1  # weight in the fit of a limit that x = 0 satisfies
_NEAR = 0.1  # the quantile of the limits that is taken as typical if x = 0 satisfies them all
_FAR, _TINY = 1e3, 1e-10  # such multiples of the other limits say nothing about the units
_MAX_FITS, _BALANCING_ROUNDS = 4, 3
# The stopping test. Sizes are those of the scaled problem.
_CANCELLING = 1e-4  # share at which terms count that may cancel, such as those of a large x
_HUGE = 1e6  # larger terms are no excuse for a larger violation, unless a limit calls for them
_ROUNDING = 1e-15  # relative error of a sum or of a linear solve
_SPILL = 1e-5  # share of the least number in the data that may be put down to rounding elsewhere
_BLURRED = 0.1  # x is no solution if rounding in xᵀHx exceeds this share of the objective's terms
_REMAINS = 1e-13  # what cancellation leaves of a number that was meant to be 0
# A ray or a proof of infeasibility must be exact for data within this relative distance, once its
# entries below one of these shares of the largest have been set to 0.
_CERTAIN, _NEGLIGIBLE = 1e-11, (1e-13, 1e-10, 1e-7)
_STEEP = 1e-7  # the least slope of a ray, relative to its terms
_LONG_WAY = 1e3  # so many equal steps towards a limit are taken at once


class Scales(NamedTuple):
    """The units of the scaled problem's variables, rows and objective."""

    variables: Array
    rows: Array
    objective: float


@dataclass(frozen=True)
class QuadraticProgram:
    """min gᵀx + ½xᵀHx subject to lower ≤ Ax ≤ upper."""

    g: Array
    H: LowRank | Csr
    A: Csr
    lower: Array
    upper: Array

    def objective(self, x: Array) -> float:
        return float(x @ (self.g + 0.5 * self.H.matvec(x)))

    def in_units(self, scales: Scales) -> "QuadraticProgram":
        D, S, F = scales
        if isinstance(self.H, LowRank):
            root = D / np.sqrt(F)
            H: LowRank | Csr = LowRank(
                self.H.diagonal * root**2, self.H.factors * root, self.H.signs
            )
        else:
            H = _scaled(self.H, D / F, D)
        A = _scaled(self.A, 1 / S, D)
        return QuadraticProgram(self.g * D / F, H, A, self.lower / S, self.upper / S)

    def natural_scales(self) -> Scales:
        """Return units in which the entries of A, g and H and the limits are near 1.

        Every step moves with the user's units. A limit may stand for infinity, or be the rounding
        error of a 0, so the fit is repeated without those that turn out to be far from the rest.
        """
        lengths, forcing = self._lengths, (self.lower > 0) | (self.upper < 0)
        for _ in range(_MAX_FITS):
            D, S = self._fit(lengths, np.where(forcing, 1.0, _LOOSE_LIMIT))
            sizes = lengths / S
            length = _typical(sizes[forcing])
            length = length or _typical(np.append(sizes, self._reaches / D), _NEAR) or 1.0
            far = ~forcing & (sizes > _FAR * length)
            tiny = (sizes > 0) & (sizes < _TINY * _largest(sizes[~far]))
            if not (far | tiny).any():
                break
            lengths = lengths * ~(far | tiny)
        D, S = D * length, S * length
        return Scales(D, S, _typical(np.abs(self.g) * D + self._curvatures * D**2) or 1.0)

    def _fit(self, lengths: Array, weights: Array) -> tuple[Array, Array]:
        """Fit scales to A, g and the roots of H's diagonal, then balance A's largest entries."""
        m, n = self.A.shape
        more = scipy.sparse.csr_array([self.g, np.sqrt(self._curvatures)])
        sizes = np.concatenate([self._reaches, lengths, [0, 0]])
        weights = np.concatenate([np.full(n, _LOOSE_LIMIT), weights, [0, 0]])
        matrix = Csr.of(scipy.sparse.vstack([self.A.to_scipy(), more]))
        D, S = fit_scales(matrix, Hints(sizes[None], weights[None]))
        S, rows = S[:m], np.repeat(np.arange(m), np.diff(self.A.indptr))
        for _ in range(_BALANCING_ROUNDS):
            S = S * _norms(rows, _scaled(self.A, 1 / S, D).data, m)
            D = D / np.sqrt(_norms(self.A.indices, _scaled(self.A, 1 / S, D).data, n))
        return D, S * _norms(rows, _scaled(self.A, 1 / S, D).data, m)

    def row_error(self, x: Array, multipliers: Array, shift: Array) -> float:
        """Return the largest relative distance of a row from its limits, or from the one it is on.

        What the multipliers would pay for these distances counts too, relative to the objective's
        terms. Huge multipliers can make much of a distance that is small.
        """
        values, terms = self.A.matvec(x), self._absolute_A.matvec(np.abs(x))
        held = _largest(np.where(multipliers > 0, self.upper, self.lower)[multipliers != 0])
        # At a huge limit the rows with huge terms have huge errors, and the others must have none.
        far = held > _HUGE
        terms, spill = (terms, _HUGE) if far else (np.minimum(terms, _HUGE), _largest(x))
        missed = np.maximum(np.abs(shift), np.abs(np.clip(values, self.lower, self.upper) - values))
        beyond_noise = np.maximum(missed - _noise(terms, spill, self._least_length), 0.0)
        sizes = np.abs(values) + _CANCELLING * terms + self._least_length
        paid = float(np.abs(multipliers) @ np.maximum(missed - _ROUNDING * terms, 0.0))
        return max(_largest(beyond_noise / sizes), paid / self._cost(x))

    def stationarity_error(self, x: Array, multipliers: Array) -> float:
        """Return the largest relative entry of g + Hx + Aᵀy.

        Its product with x counts too, relative to the objective's terms. Far out along a ray the
        entries are lost among their terms, but that product is not.
        """
        curved, bends = self.H.matvec(x), self._absolute_H.matvec(np.abs(x))
        value = np.abs(self.g) @ np.abs(x) + abs(x @ curved) + self._cost(0 * x)
        if _ROUNDING * np.abs(x) @ bends > _BLURRED * value:
            return 1.0
        terms = bends + self._absolute_A.rmatvec(np.abs(multipliers))
        sizes = np.abs(self.g) + np.abs(curved) + _CANCELLING * terms + self._least_force
        residual, cost = self.g + curved + self.A.rmatvec(multipliers), self._cost(x)
        noise = _noise(terms, _largest(terms), self._least_force if self.g.any() else np.inf)
        product = abs(float(x @ residual)) - min(float(np.abs(x) @ noise), _CANCELLING * cost)
        return max(_largest(np.maximum(np.abs(residual) - noise, 0.0) / sizes), product / cost)

    def proves_infeasible(self, shift: Array) -> bool:
        """Tell whether the rows, weighted by `shift`, add up to 0 ≥ c for some c > 0 (Farkas)."""
        limits = np.where(shift > 0, self.lower, self.upper)
        usable = np.isfinite(limits)
        limits = np.where(usable, limits, 0.0)
        return any(
            weights @ limits > _CERTAIN * np.abs(weights) @ np.abs(limits)
            and _vanishes(self.A.rmatvec(weights), self._absolute_A.rmatvec(np.abs(weights)))
            for weights in _cleaned(shift * usable)
        )

    def descent_ray(self, step: Array) -> Array | None:
        """Return a d next to `step` with gᵀd < 0 and Hd = 0, along which no limit comes closer."""
        for ray, rates in self._descents(step):
            if not np.isfinite(np.where(rates > 0, self.upper, self.lower))[rates != 0].any():
                return ray
        return None

    def glide(self, x: Array, step: Array) -> Array | float:
        """Return the move from x to the first limit, if `step` is a flat descent far from it."""
        for ray, rates in self._descents(step):
            room = np.where(rates > 0, self.upper, self.lower) - self.A.matvec(x)
            with np.errstate(over="ignore"):
                steps = (room[rates != 0] / rates[rates != 0]).min(initial=np.inf)
            if _LONG_WAY < steps < np.inf:
                return steps * ray
        return 0.0

    def _descents(self, step: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each d next to `step` with gᵀd < 0 and Hd = 0, and Ad without rounding errors."""
        for ray in _cleaned(step):
            size = np.abs(ray)
            if self.g @ ray < -_STEEP * np.abs(self.g) @ size and _vanishes(
                self.H.matvec(ray), self._absolute_H.matvec(size)
            ):
                rates = self.A.matvec(ray)
                yield ray, rates * (np.abs(rates) > _CERTAIN * self._absolute_A.matvec(size))

    def _cost(self, x: Array) -> float:
        terms = np.abs(x) @ (np.abs(self.g) + np.abs(self.H.matvec(x)))
        return float(terms) + self._least_length * self._least_force

    @cached_property
    def _absolute_A(self) -> Csr:
        return self.A.with_data(np.abs(self.A.data))

    @cached_property
    def _absolute_H(self) -> LowRank | Csr:
        if isinstance(self.H, Csr):
            return self.H.with_data(np.abs(self.H.data))
        return LowRank(self.H.diagonal, np.abs(self.H.factors), np.abs(self.H.signs))

    @cached_property
    def _curvatures(self) -> Array:
        if isinstance(self.H, Csr):
            return self.H.to_scipy().diagonal()
        return np.maximum(self.H.diagonal + self.H.signs @ self.H.factors**2, 0.0)

    @cached_property
    def _lengths(self) -> Array:
        """The size of each row's smaller nonzero limit, or 0."""
        sizes = np.abs([self.lower, self.upper])
        least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
        return np.where(least < _NO_UNIT, least, 0.0)

    @cached_property
    def _least_length(self) -> float:
        """What a row whose terms vanish at the solution is compared with, once scaled."""
        return _least(np.append(self._lengths, self._reaches))

    @cached_property
    def _reaches(self) -> Array:
        """How far the objective alone would move each variable, or 0 if it has no curvature."""
        return np.abs(self.g) / np.where(self._curvatures > 0, self._curvatures, np.inf)

    @cached_property
    def _least_force(self) -> float:
        return _least(np.append(self.g, self._curvatures * self._least_length))


def _scaled(matrix: Csr, left: Array, right: Array) -> Csr:
    factors = np.repeat(left, np.diff(matrix.indptr)) * right[matrix.indices]
    return matrix.with_data(matrix.data * factors)


def _norms(groups: np.ndarray, values: Array, count: int) -> Array:
    """Return the largest magnitude in each group, or 1 if that is 0."""
    norms = np.zeros(count)
    np.maximum.at(norms, groups, np.abs(values))
    return np.where(norms > 0, norms, 1.0)


def _typical(sizes: Array, share: float = 0.5) -> float:
    """Return the median, or another quantile, of the positive sizes; 0 if there is none."""
    return float(np.exp(np.quantile(np.log(sizes[sizes > 0]), share))) if sizes.any() else 0.0


def _least(values: Array) -> float:
    """Return the least of these scaled magnitudes that is more than the remains of a 0."""
    return float(np.abs(values).min(initial=1.0, where=np.abs(values) > _REMAINS))


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))


def _noise(terms: Array, largest: float, least: float) -> Array:
    """Return the rounding error of sums: their own, and what spills over from the largest value.

    The second part depends on the scaling, so it may never hide the least number of the data.
    """
    return _ROUNDING * terms + min(_ROUNDING * largest, _SPILL * least)


def _cleaned(vector: Array) -> list[Array]:
    return [vector * (np.abs(vector) > share * _largest(vector)) for share in _NEGLIGIBLE]


def _vanishes(sums: Array, terms: Array) -> bool:
    return bool((np.abs(sums) <= _CERTAIN * terms).all())
