"""The KKT conditions at a solution as one linear system, which serves any number of parameters.

If the parameters change ∇L and c at the rates b, then x and y change at the rates u that solve
K·u = −b. K is the KKT matrix of the free variables and the active rows, and the other rates are 0.

Most solutions are plainly regular, or have limits that merely repeat each other, and need only one
factor of K. The others get the examination that `sensitivity` gives, which takes several times as
long as a solve.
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
# The shift that admits dependent rows. It is midway between rounding and that factor's inverse.
_SHIFT = 1e-12
# In the trial of dependent limits, a change counts as none below this share of its terms.
_NO_CHANGE = 1e-9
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


def if_regular(
    problem: Problem, result: Result, rates: Callable[[Array], Array]
) -> Linearisation | None:
    """Return the system at this success, or None if it needs a closer look.

    Newton's step must be tiny, and K far from singular but for dependent rows. Those must pass a
    trial, and so must the limits that are active without a plain multiplier, which K leaves out.

    Args:
        rates: Gives b at a point (x, y), with a column for each of some random directions of p.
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
    held = (active & (shares > _CLEAR)) | (lower == upper)
    if not (shares[active & ~held] >= -_CLEAR).all() or gaps[:n][held[:n]].any():
        return None
    free = ~held[:n]
    unknowns = np.append(free, held[n:] & (magnitudes.matvec(1.0 * free) > 0.0))
    if (factor := _factor(H, J, unknowns, sizes)) is None:
        return None
    system = Linearisation(np.append(x, y), unknowns, factor.inverse)
    step = system.solve(np.append(result.jac + J.rmatvec(y), gaps[n:])[:, None])[:, 0]
    exact = np.abs(step[:n]) <= _EXACT * (np.abs(x) + _LEAST_SIZE * sizes)
    if not (exact & (np.abs(J.rmatvec(step[n:].copy())) <= _EXACT * terms))[free].all():
        return None
    if not factor.dependent and (active == np.append(~free, unknowns[n:])).all():
        return system
    trial = _Trial(system, J.to_scipy(), sizes, terms, rates)
    harmless = trial.keeps(active) and trial.ignores_multipliers(active, problem.hessian)
    return system if harmless else None


class _Trial:
    """Tells by random changes whether a dependence among the active limits leaves a derivative.

    All of them must stay active to first order, or else the solution has a kink. Their multipliers
    are then not unique, and the derivative must be the same for each choice.
    """

    def __init__(
        self, system: Linearisation, J: Any, sizes: Array, terms: Array, rates: Callable[..., Array]
    ) -> None:
        self._system, self._J, self._sizes, self._rates = system, J, sizes, rates
        self._n, self._largest_term = len(sizes), (terms * sizes).max()
        self._random = np.random.default_rng(0)
        # The last column is a force, which moves x in any way that the limits in K allow.
        force = np.append(terms * self._random.standard_normal(self._n), np.zeros(J.shape[0]))
        self._b = np.column_stack([rates(system.point), force])

    def keeps(self, limits: Mask) -> bool:
        """Tell whether x can keep these limits as p shifts the rows, and does so under a force."""
        n, J, b = self._n, self._J, self._b.copy()
        b[:n, :-1] = 0.0  # The moves that these forces cause could hide a small shift.
        moves = self._system.solve(-b)[:n]
        extents = self._extents(moves)
        extents[-1] = max(extents[-1], 1.0)
        reach = np.outer(self._sizes * self._system.unknowns[:n], extents)
        changes = np.vstack([moves, J @ moves + b[n:]])
        terms = np.vstack([reach, abs(J) @ reach + np.abs(b[n:])])
        return bool((np.abs(changes) <= _NO_CHANGE * terms)[limits].all())

    def ignores_multipliers(self, limits: Mask, hessian: Callable[..., Any]) -> bool:
        """Add large random multipliers to these limits, and take away what would not balance."""
        n, J, system, b = self._n, self._J, self._system, self._b
        spans = np.append(self._sizes, abs(J) @ self._sizes)
        if not spans[limits].all():  # A row without a gradient has no unit for its multiplier.
            return False
        added = self._random.standard_normal(len(spans)) * self._largest_term
        added = np.where(limits, added, 0.0) / np.where(limits, spans, 1.0)
        force = np.append(added[:n] + added[n:] @ J, np.zeros(J.shape[0]))
        change = added - system.solve(force[:, None])[:, 0]
        change[:n] = 0.0
        curvature, forces = hessian(system.point[:n], change[n:], 0.0), np.zeros(b.shape)
        forces[:n, :-1] = (self._rates(system.point + change) - b[:, :-1])[:n]
        if not (forces.any() or abs(curvature).sum()):  # The rows are linear and fixed.
            return True
        moves = system.solve(-b)[:n]
        forces[:n] += curvature @ moves
        allowed = _NO_CHANGE * np.maximum(self._extents(moves), 1.0)
        return bool((self._extents(system.solve(forces)[:n]) <= allowed).all())

    def _extents(self, moves: Array) -> Array:
        return np.asarray(np.abs(moves / self._sizes[:, None]).max(axis=0))


class _Factor(NamedTuple):
    """`inverse` applies K⁻¹, or the pseudo-inverse if the rows in K are `dependent`."""

    inverse: Callable[[Array], Array]
    dependent: bool


def _factor(H: Any, J: Csr, unknowns: Mask, sizes: Array) -> _Factor | None:
    """Factor K in units that balance it. Return None if it is nearly singular in another way.

    The factor is of K + D, where D is a tiny shift for each row. T = (K + D)⁻¹D keeps the
    combinations of rows that vanish, and all but removes everything else. So K⁻¹ is
    (1 + T)(K + D)⁻¹ but for terms in T², and (1 − T)²(1 + 3T) in place of 1 + T also drops those
    combinations.
    """
    if not (size := int(unknowns.sum())):
        return _Factor(np.copy, False)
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
    rows, D = np.arange(unknowns[: len(sizes)].sum(), size), np.zeros((size, 1))
    D[rows] = -_SHIFT
    data = np.append(data * scales[i] * scales[j], D[rows])
    i, j = (np.append(each, rows).astype(np.int32) for each in (i, j))
    solve = lu.of_symmetric(data, i, j, size)
    if solve is None:
        return None
    random = np.random.default_rng(0).standard_normal((size, 1))
    dependent = bool(np.linalg.norm(solve(D * random)) > _SHIFT * _MOST_GROWTH)
    coefficients = (1, -5, 3) if dependent else (1,) if len(rows) else ()

    def balanced(b: Array) -> Array:
        total = term = solve(b)
        for coefficient in coefficients:
            term = solve(D * term)
            total = total + coefficient * term
        return total

    # The first solve turns a random vector towards the direction in which K is weakest.
    weakest = balanced(random)
    if not np.linalg.norm(balanced(weakest)) <= _MOST_GROWTH * np.linalg.norm(weakest):
        return None
    return _Factor(lambda b: scales[:, None] * balanced(scales[:, None] * b), dependent)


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
