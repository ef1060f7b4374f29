"""The KKT conditions at a solution as one linear system, which serves any number of parameters.

If the parameters change ∇L and c at the rates b, then x and y change at the rates u that solve
K·u = −b. K is the KKT matrix of the free variables and the active rows, and the other rates are 0.

Most solutions are plainly regular, and need only one factor of K. The others get the examination
that `sensitivity` gives, which takes several times as long as a solve.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from psqp.analysis.kkt import rough_sizes
from psqp.analysis.refinement import refined
from psqp.analysis.sensitivity import sensitivity
from psqp.analysis.solution import Solution
from psqp.problem import Problem
from psqp.result import Result
from subsolvers.linalg import lu
from subsolvers.linalg.matrices import Array, Csr, Mask

# The solver's point needs no refinement if Newton's step is below this share of it.
_EXACT = 1e-8
# A variable that is zero, as by symmetry, counts as this share of its size in that test.
_LEAST_SIZE = 1e-4
# A limit's distance, or its multiplier, is plainly not zero above this share of its terms.
_CLEAR = 1e-6
# The balanced K is plainly regular if its inverse makes no vector longer by this factor.
_MOST_GROWTH = 1e8
_BALANCINGS = 5  # the sweeps that bring the sums of K's rows near 1
# Two ways to a derivative agree if they differ by less than the first share of it, plus the
# second share of the variable's size.
_SAME, _NOISE = 1e-5, 1e-8


class Linearisation(NamedTuple):
    """A solution with the factor of its KKT matrix.

    Attributes:
        point: x, and then the multipliers of the active rows among zeros.
        unknowns: The free variables and the active rows.
        inverse: Applies K⁻¹ to columns of that length.
    """

    point: Array
    unknowns: Mask
    inverse: Callable[[Array], Array]

    def solve(self, b: Array) -> Array:
        """Return K⁻¹b for each column of b, with zeros for what is held. This map is symmetric."""
        u = np.zeros(b.shape)
        u[self.unknowns] = self.inverse(b[self.unknowns])
        return u


def if_regular(problem: Problem, result: Result) -> Linearisation | None:
    """Return the system at this success, or None if it needs a closer look.

    Each limit must be plainly active or inactive, K far from singular, and Newton's step tiny.
    """
    if problem.hessian is None or not result.get("slopes"):
        return None
    x, y, n, sizes = result.x, result.multipliers, len(result.x), rough_sizes(result)
    J, (lower, upper) = Csr._make((*result.slopes.jacobian, n)), result.statement.limits
    values, w = np.append(x, result.constr), np.append(result.bound_multipliers, y)
    magnitudes, at_upper = J.with_data(np.abs(J.data)), upper - values < values - lower
    gaps = values - np.where(at_upper, upper, lower)
    active = np.abs(gaps) <= _CLEAR * np.append(sizes, magnitudes.matvec(sizes))
    active |= lower == upper
    y, hessian = y * active[n:], problem.hessian(x, y * active[n:], 1.0)
    if not (scipy.sparse.issparse(hessian) or isinstance(hessian, np.ndarray)):
        return None
    H = scipy.sparse.coo_array(hessian)
    # The size of the terms of ∇L, with those that a move of x would bring.
    terms = np.abs(result.jac) + magnitudes.rmatvec(np.abs(y))
    terms += np.bincount(H.row, np.abs(H.data) * sizes[H.col], n) + 1e-300
    shares = np.where(at_upper, w, -w) * np.append(1 / terms, magnitudes.matvec(1 / terms))
    if (active & (lower < upper) & ~(shares > _CLEAR)).any() or gaps[:n][active[:n]].any():
        return None
    unknowns = np.append(~active[:n], active[n:])
    if (inverse := _inverse(H, J, unknowns, sizes)) is None:
        return None
    system = Linearisation(np.append(x, y), unknowns, inverse)
    step = np.abs(system.solve(np.append(result.jac + J.rmatvec(y), gaps[n:])[:, None])[:, 0])
    exact = step[:n] <= _EXACT * (np.abs(x) + _LEAST_SIZE * sizes)
    return system if (exact & (magnitudes.rmatvec(step[n:]) <= _EXACT * terms)).all() else None


def _inverse(H: Any, J: Csr, unknowns: Mask, sizes: Array) -> Callable[[Array], Array] | None:
    """Factor K in units that balance it. Return None if it is singular, or nearly so."""
    if not (size := int(unknowns.sum())):
        return np.copy
    of_rows: Any = len(sizes) + np.repeat(np.arange(J.shape[0]), np.diff(J.indptr))
    i, j = np.concatenate([H.row, of_rows, J.indices]), np.concatenate([H.col, J.indices, of_rows])
    kept, places = unknowns[i] & unknowns[j], unknowns.cumsum() - 1
    i, j, data = places[i[kept]], places[j[kept]], np.concatenate([H.data, J.data, J.data])[kept]
    scales = np.append(sizes, np.ones(J.shape[0]))[unknowns]
    for _ in range(_BALANCINGS):
        sums = scales * np.bincount(i, np.abs(data) * scales[j], size)
        if not ((sums > 0.0) & (sums < np.inf)).all():
            return None
        scales /= np.sqrt(sums)
    solve = lu.factor(data * scales[i] * scales[j], i.astype(np.int32), j.astype(np.int32), size)
    if solve is None:
        return None
    # The first solve turns a random vector towards the direction in which K is weakest.
    weakest = solve(np.random.default_rng(0).standard_normal(size))
    if not np.linalg.norm(solve(weakest)) <= _MOST_GROWTH * np.linalg.norm(weakest):
        return None
    return lambda b: scales[:, None] * solve(scales[:, None] * b)


def examined(
    make_problem: Callable[[float], Problem], rates: Callable[[Array], Array], result: Result
) -> Linearisation | None:
    """Return the system at the refined solution, or None if x has no derivative.

    A singular system is right where constraints merely repeat each other, but not at a kink. So it
    is tried in one direction against `sensitivity`, which examines both sides.

    Args:
        make_problem: Moves the parameters along a random direction. At 0, `result` solves it.
        rates: Gives b for that direction, at a point (x, y).
    """
    w, n = np.append(result.bound_multipliers, result.multipliers), len(result.x)
    solutions = refined(Solution.at(make_problem(0.0), result.x, w, rough_sizes(result)))
    if not solutions or (kkt := (at := solutions[-1]).kkt(at.limits.active)) is None:
        return None
    unknowns = np.append(~at.limits.active[:n], at.limits.active[n:])
    point = np.append(at.point.x, (at.w * unknowns)[n:])
    system = Linearisation(point, unknowns, lambda b: kkt.determined(kkt.solve(b)))
    if len(solutions) == 1 and not (at.limits.weak.any() or kkt.lost.any()):
        return system
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its NaN says enough.
        careful = sensitivity(make_problem, 0.0, result).x
    u, whole = system.solve(-rates(point)[:, None]), np.zeros(len(point))
    whole[unknowns] = kkt.magnitudes(u[unknowns])
    allowed = _SAME * whole[:n] + _NOISE * at.sizes
    return system if (np.abs(u[:n, 0] - careful) <= allowed).all() else None
