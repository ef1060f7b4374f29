"""The limits that are active at a solution, and a factor of the KKT matrix on them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import null_space

from psqp.evaluation.patterns import matrix_of
from psqp.result import Result
from subsolvers.linalg import lu
from subsolvers.linalg.matrices import Array, Csr, Jacobian, Mask

# The solver leaves no active limit farther away than this share of its terms.
_FARTHEST = 1e-4
# A unit beyond this multiple of the largest |x| and of 1 comes from an accidentally tiny slope.
_LARGEST_UNIT = 1e3
_LENGTHS = 100.0  # the most measured lengths in the size of a variable far from zero
# The diagonal that admits a singular matrix, beside entries near 1. Refinement removes its effect.
_REGULARISATION = 1e-13
# That of a row which the others make spare. It must outweigh the error of that dependence.
_SPARE_SHIFT = 1e-4
# A curvature counts as zero below this many times its error.
_MARGIN = 3.0
_REFINEMENTS, _EQUILIBRATIONS = 8, 20
_SETTLED = 1e-10  # the relative change that ends the refinement
# An unknown is undetermined if its share in a null vector is over the root of the matrix's error,
# taken within these limits.
_LEAST_SHARES = 1e-5, 1e-2


def as_sparse(jacobian: Jacobian) -> scipy.sparse.csr_array:
    return jacobian.to_scipy() if isinstance(jacobian, Csr) else matrix_of(jacobian).tocsr()


def with_bounds(J: Any) -> Any:
    """Return the gradients of the variables and then of the rows."""
    return scipy.sparse.vstack([scipy.sparse.eye_array(J.shape[1]), J], format="csr")


def tangents(rows: Any) -> Array:
    """Return an orthonormal basis of the moves that keep these sparse rows as they are."""
    A = rows.toarray()
    return (
        null_space(A / (np.linalg.norm(A, axis=1)[:, None] + 1e-300))
        if len(A)
        else np.eye(A.shape[1])
    )


def rough_sizes(result: Result) -> Array:
    """Return each variable's magnitude, or the unit that the solver found if that is more.

    That of a variable far from zero is cut to some of its measured lengths. The sizes may still be
    far too large, as for a trace, so they serve only as first guesses and as caps.
    """
    x, units = np.abs(result.x), result.memory and result.memory.variable_sizes
    sizes = np.maximum(
        x, 1.0 if units is None else units.clip(max=_LARGEST_UNIT * x.max(initial=1))
    )
    caps = _LENGTHS * result.slopes.lengths if result.get("slopes") else np.inf
    return np.where(x > caps, caps, sizes)


class Resolution(NamedTuple):
    """How sharply a solution is known. Each array has an entry for a variable.

    Attributes:
        curvatures: The diagonal of the Hessian.
        forces, moves: The errors of the Lagrangian's gradient, and of x.
        sizes: Those of `rough_sizes`.
    """

    curvatures: Array
    forces: Array
    moves: Array
    sizes: Array


class Limits(NamedTuple):
    """Masks over the variables and then the rows.

    Attributes:
        active: The equations, and the limits that hold with a multiplier.
        upper: Whether the upper limit is the one that holds, or is nearer.
        weak: The limits that hold without a multiplier.
    """

    active: Mask
    upper: Mask
    weak: Mask

    @classmethod
    def at(cls, limits: Array, values: Array, w: Array, J: Csr, known: Resolution) -> "Limits":
        """Take a limit for active if its multiplier w stands above the errors, and if x would
        cross the limit once that force were gone. No origin and no unit enters either test."""
        J, equal = _magnitudes(J), limits[0] == limits[1]
        below, above = values - limits[0], limits[1] - values
        upper = np.where(equal, w > 0.0, above < below)
        slack, force = np.minimum(below, above), np.where(upper, w, -w)
        rows, strongest = np.repeat(np.arange(J.shape[0]), np.diff(J.indptr)), np.zeros(J.shape[0])
        with np.errstate(all="ignore"):
            sharpness, softness = 1 / (known.forces + 1e-300), 1 / np.abs(known.curvatures)
            np.maximum.at(strongest, rows, J.data * sharpness[J.indices])
            strength = force * np.append(sharpness, strongest)
            reach = force * _of_limits(J.with_data(J.data**2), softness)
        blur = _of_limits(J, known.moves) + 4 * np.spacing(np.abs(values))
        near = slack <= np.fmax(np.minimum(reach, _FARTHEST * _of_limits(J, known.sizes)), blur)
        active = equal | ((strength > 1.0) & near)
        return cls(active, upper, ~active & (slack <= blur))


def _magnitudes(J: Csr) -> Csr:
    """Return |J| without its zeros, which would make NaN of an infinite factor."""
    before = np.append(0, np.cumsum(kept := J.data != 0.0)).astype(np.int32)
    return Csr(np.abs(J.data[kept]), J.indices[kept], before[J.indptr], J.columns)


def _of_limits(J: Csr, move: Array) -> Array:
    """Return what a move changes in the variables and then in the rows."""
    return np.append(move, J.matvec(move))


def _undefined(b: Array) -> Array:
    return np.full(b.shape, np.nan)


class Kkt:
    """Solves [H Aᵀ; A 0]·u = b by one sparse LU factor, in the units that balance it.

    Attributes:
        lost: The unknowns that the matrix leaves open, being singular within its errors.
    """

    def __init__(
        self, H: Any, A: Any, sizes: Array, errors: Any = None, spare: Any = slice(0)
    ) -> None:
        """`sizes` are those of H's variables, and `errors` those of its entries. The rows of A
        must be independent but for the `spare` ones."""
        n, matrix = len(sizes), scipy.sparse.block_array([[H, A.T], [A, None]], format="csc")
        largest = (abs(H) @ sizes * sizes).max(initial=0.0) or 1.0
        scales = np.append(sizes, largest / (abs(A) @ sizes + (abs(A) @ sizes == 0))) / largest**0.5
        magnitudes = abs(matrix)
        for _ in range(_EQUILIBRATIONS):
            norms = scales * (magnitudes @ scales)
            scales /= np.sqrt(np.where(norms > 0.0, norms, 1.0))
        # Independent rows get next to none, since those of a long chain have tiny pivots.
        shifts = np.repeat([_REGULARISATION, -(_REGULARISATION**2)], [n, A.shape[0]])
        shifts[n:][spare] = -_SPARE_SHIFT
        if errors is not None:
            shifts[:n] += _MARGIN * scales[:n] * (errors @ scales[:n])
        D = scipy.sparse.diags_array(scales)
        self._matrix, self._scales, self._shifts = D @ matrix @ D, scales[:, None], shifts[:, None]
        self._solve = lu.of_matrix(self._matrix + scipy.sparse.diags_array(shifts)) or _undefined
        self._random = np.random.default_rng(0).standard_normal((len(scales), 3))
        least = np.clip(shifts.max(initial=0.0) ** 0.5, *_LEAST_SHARES)
        self.lost = ~(np.abs(self._null_part(self._random)) <= least).all(axis=1)

    def solve(self, b: Array) -> Array:
        """Return a solution for each column of b. If there is none, it runs far along the null
        vector that the column drives."""
        b = self._scales * b
        u = np.zeros(b.shape)
        for _ in range(_REFINEMENTS):
            u += (change := self._solve(b - self._matrix @ u))
            if (np.abs(change) <= _SETTLED * np.abs(u).max(axis=0, initial=0.0)).all():
                break
        return np.asarray(self._scales * u)

    def determined(self, u: Array) -> Array:
        """Return the columns of u without their parts along the null vectors."""
        return u - self._scales * self._null_part(u / self._scales) if self.lost.any() else u

    def blur(self, errors: Array) -> Array:
        """Return the errors of a solution that these errors of b may cause."""
        moves = self.determined(self.solve(errors[:, None] * self._random))
        return np.asarray(10 * np.abs(moves).max(axis=1))

    def magnitudes(self, u: Array) -> Array:
        """Return the size of a solution as a whole, in the unit of each of its entries."""
        return np.asarray(self._scales[:, 0] * np.abs(u / self._scales).max(initial=0.0))

    def _null_part(self, u: Array) -> Array:
        for _ in range(_REFINEMENTS):
            u = self._solve(self._shifts * u)
        return u
