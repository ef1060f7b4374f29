"""The inverse of a diagonal-plus-low-rank matrix, in a form that kernels take."""

from typing import NamedTuple

import numpy as np

from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import dot

# Rounding can leave a quasi-Newton matrix indefinite. A downdate then keeps this share of the
# curvature along its direction.
_LEAST_PIVOT = 1e-14


class Inverse(NamedTuple):
    """The matrix diag(diagonal) + Σ_k weights[k]·factors[k]·factors[k]ᵀ."""

    diagonal: Array
    factors: Array
    weights: Array

    @classmethod
    def of(cls, diagonal: Array, factors: Array, signs: Array, scale: float) -> "Inverse":
        """Invert the definite diag(diagonal) + scale·Σ_k signs[k]·factors[k]·factors[k]ᵀ."""
        rank = len(signs) if scale else 0
        inverse = cls(1.0 / diagonal, np.empty((rank, len(diagonal))), np.empty(rank))
        if rank:
            _update(inverse, np.ascontiguousarray(factors), signs, scale)
        return inverse


@kernel
def _update(inverse: Inverse, factors: Array, signs: Array, scale: float) -> None:
    """Take in one term after another by Sherman and Morrison's formula.

    The positive terms go first, so that every partial sum is definite.
    """
    done = 0
    for sign in (1.0, -1.0):
        for k in range(len(signs)):
            if signs[k] == sign:
                image = inverse.factors[done]
                _apply_terms(inverse, done, factors[k], image)
                pivot = 1.0 + sign * scale * dot(factors[k], image)
                inverse.weights[done] = -sign * scale / max(abs(pivot), _LEAST_PIVOT)
                done += 1


@routine
def _apply_terms(inverse: Inverse, terms: int, vector: Array, out: Array) -> None:
    for j in range(len(out)):
        out[j] = inverse.diagonal[j] * vector[j]
    for k in range(terms):
        factor = inverse.factors[k]
        weight = inverse.weights[k] * dot(factor, vector)
        for j in range(len(out)):
            out[j] += weight * factor[j]


@kernel
def apply_inverse(inverse: Inverse, vector: Array, out: Array) -> None:
    """out = inverse·vector."""
    _apply_terms(inverse, len(inverse.weights), vector, out)
