"""The limits that are active at a solution, and a factor of the KKT matrix on them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import splu

from psqp.evaluation.patterns import matrix_of
from psqp.result import Result
from subsolvers.linalg.matrices import Array, Csr, Jacobian, Mask

# A slack or a multiplier below this share of its terms counts as zero.
_ZERO = 1e-6
# The diagonal that admits a singular matrix, beside entries near 1. Refinement removes its effect.
_REGULARISATION = 1e-13
_REFINEMENTS, _EQUILIBRATIONS = 3, 8
# A solve has failed if its last refinement still changes it by this share.
_UNSETTLED = 1e-3


def as_sparse(jacobian: Jacobian) -> scipy.sparse.csr_array:
    return jacobian.to_scipy() if isinstance(jacobian, Csr) else matrix_of(jacobian).tocsr()


def tangents(rows: Any) -> Array:
    """Return an orthonormal basis of the moves that keep these sparse rows as they are."""
    A = rows.toarray()
    return (
        null_space(A / (np.linalg.norm(A, axis=1)[:, None] + 1e-300))
        if len(A)
        else np.eye(A.shape[1])
    )


def sizes_of(result: Result) -> Array:
    """Return each variable's magnitude, or the unit that the solver found if that is more."""
    units = None if result.memory is None else result.memory.variable_sizes
    return np.asarray(np.maximum(np.abs(result.x), 1.0 if units is None else units))


class Limits(NamedTuple):
    """Masks over the variables and then the rows.

    Attributes:
        active: The equations, and the limits that hold with a multiplier.
        upper: Whether the upper limit is the nearer one.
        weak: The limits that hold without a multiplier.
    """

    active: Mask
    upper: Mask
    weak: Mask

    @classmethod
    def at(
        cls, limits: Array, values: Array, multipliers: Array, J: Any, sizes: Array, forces: Array
    ) -> "Limits":
        """Compare each slack with its multiplier, both relative to their terms.

        `forces` are the terms of the Lagrangian's gradient, other than those of the constraints.
        """
        rows = abs(scipy.sparse.vstack([scipy.sparse.eye_array(len(sizes)), J], format="csr"))
        below, above = np.abs(values - limits)
        slack = np.minimum(below, above) / (rows @ sizes + 1e-300)
        shares = rows / (forces + np.abs(multipliers) @ rows + 1e-300)
        strength = np.abs(multipliers) * shares.max(axis=1).toarray().ravel()
        equal = limits[0] == limits[1]
        weak = (np.maximum(slack, strength) <= _ZERO) & ~equal
        return cls(equal | ((strength > slack) & ~weak), above < below, weak)


class Kkt:
    """Solves [H Aᵀ; A 0]·u = b by one sparse LU factor, in the units that balance it."""

    def __init__(self, H: Any, A: Any, sizes: Array) -> None:
        """`sizes` are those of H's variables."""
        matrix = scipy.sparse.block_array([[H, A.T], [A, None]], format="csc")
        largest = (abs(H) @ sizes * sizes).max(initial=0.0) or 1.0
        scales = np.append(sizes, largest / (abs(A) @ sizes + (abs(A) @ sizes == 0))) / largest**0.5
        for _ in range(_EQUILIBRATIONS):
            norms = scales * (abs(matrix) @ scales)
            scales /= np.sqrt(np.where(norms > 0.0, norms, 1.0))
        D, signs = (
            scipy.sparse.diags_array(scales),
            np.repeat([1.0, -1.0], [len(sizes), A.shape[0]]),
        )
        self._matrix, self._scales = D @ matrix @ D, scales[:, None]
        self._factor = splu(
            (self._matrix + scipy.sparse.diags_array(_REGULARISATION * signs)).tocsc()
        )

    def solve(self, b: Array) -> tuple[Array, Mask]:
        """Return a solution for each column of b, and which of the columns have none."""
        b = self._scales * b
        u = np.zeros(b.shape)
        for _ in range(_REFINEMENTS):
            u += (change := self._factor.solve(b - self._matrix @ u))
        failed = ~(np.abs(change).max(axis=0) <= _UNSETTLED * np.abs(u).max(axis=0))
        return self._scales * u, failed

    def is_singular(self, error: float) -> bool:
        """Tell whether it is so to within this relative error of its entries."""
        u, failed = self.solve(np.random.default_rng(0).random(self._scales.shape) / self._scales)
        return bool(failed[0] or error * np.abs(u / self._scales).max() > 1.0)
