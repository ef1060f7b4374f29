"""The search for negative curvature in the directions that no step has taken.

Steps built from gradients keep every symmetry of the start, and never leave a bound whose
multiplier is zero. What they leave out is an invariant subspace of the Hessian, which Lanczos's
method samples. Breaking the symmetry of a large problem would cost far more than its first solve,
so there only the variables that have never moved are looked at.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from psqp.evaluation.point import Point, evaluate
from psqp.sqp.state import MOST_TRACKED, State
from psqp.sqp.stopping.curvature import Curvature, Tangents, plain_metric
from subsolvers.compiled import direct, kernel
from subsolvers.linalg.matrices import Array, Csr, Mask
from subsolvers.linalg.systems import WeightedSystem

# Lanczos steps with the exact Hessian, or at a stationary start. Otherwise each costs a gradient,
# and there are two.
_THOROUGH_STEPS, _QUICK_STEPS = 8, 2
# A vector is new to a basis if this share of it lies outside.
_NEW_SHARE = 1e-4
# A gradient is differenced over the first share of the lengths, and the second leaves a saddle.
_NEIGHBOURHOOD, _LEAVING = 0.1, 0.3


def way_down(state: State, tol: float, concave: bool) -> Point | None:
    """Return a point along a direction of negative curvature, or None if none is found.

    If the Lagrangian is known to be `concave` somewhere, the steps' directions are searched too.
    """
    evaluator, errors, jacobian = state.evaluator, state.errors, state.model.jacobian
    n, m, unmoved = evaluator.n, evaluator.m, state.point.x == evaluator.x0
    if not evaluator.has_objective or (
        (n > MOST_TRACKED or errors.spread == 0.0) and not (unmoved & evaluator.free).any()
    ):
        return None
    least = tol * (errors.scale + errors.stiffness) + errors.noise
    curvature = Curvature(state, least)
    few = n <= MOST_TRACKED and type(jacobian) is Csr
    project = (
        _unexplored(state, curvature, [] if concave else state.steps)
        if few
        else _unmoved(state, curvature, unmoved)
    )
    if project is None:
        return None
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, n)
    draws += np.copysign(0.5, draws)
    outward = (curvature.below[m:] < curvature.above[m:]) != (draws > 0)
    inward = np.where(curvature.active[m:] & outward, -draws, draws)
    stationary = not few or concave or errors.spread == 0.0
    exact, thorough = state.uses_exact and not state.fits, stationary and not state.restoring
    directions, products = _lanczos(curvature, project, inward, exact, exact or thorough)
    if not len(products):
        return None
    reduced = directions @ products.T
    values, vectors, _ = lapack.dsyev(reduced + reduced.T)
    direction = vectors[:, 0] @ directions
    length = _LEAVING / np.abs(direction / curvature.lengths).max()
    # Parameters that start at zero are more often meant to be positive.
    move = np.copysign(length, direction.sum()) * direction * curvature.units
    ends = [np.clip(state.point.x + side * move, evaluator.xl, evaluator.xu) for side in (1, -1)]
    if -values[0] > least / length**2 + tol * values[-1]:
        lengths = [np.abs((x - state.point.x) / curvature.units).sum() for x in ends]
        return evaluate(evaluator, ends[int(lengths[1] > 1.01 * lengths[0])])
    # A saddle of the third order curves upwards on one side.
    ends = (
        ends if errors.spread == 0.0 and not (state.restoring or curvature.held[:m].any()) else []
    )
    lower = [x for x in ends if evaluator.values(x)[0] < state.point.f - least]
    return evaluate(evaluator, lower[0]) if lower else None


def _unexplored(
    state: State, curvature: Curvature, steps: Sequence[Array]
) -> Callable[[Array], Array] | None:
    """Return the projection onto the moves that keep the held limits, and that no step has made."""
    n = state.evaluator.n
    basis = np.zeros((n + 1, n))
    rank = _span(state.model.jacobian, curvature.held, np.array(steps).reshape(-1, n), basis)
    return None if rank == n else lambda vector: vector - (basis[:rank] @ vector) @ basis[:rank]


def _unmoved(state: State, curvature: Curvature, unmoved: Mask) -> Callable[[Array], Array] | None:
    """The same for a large problem, where only the variables that are still at their start move."""
    m, jacobian = curvature.m, state.model.jacobian
    free = unmoved & ~curvature.held[m:]
    if not free.any() or (curvature.held[:m].any() and type(jacobian) is not Csr):
        return None
    if not curvature.held[:m].any():
        return lambda vector: vector * free
    assert type(jacobian) is Csr
    tangents = Tangents.if_cheap(plain_metric(curvature), jacobian, WeightedSystem())
    if tangents is None or not tangents.hold(np.append(curvature.held[:m], ~free)):
        return None
    return lambda vector: tangents.straighten(tangents.straighten(vector * free))


def _lanczos(
    curvature: Curvature,
    project: Callable[[Array], Array],
    vector: Array,
    exact: bool,
    thorough: bool,
) -> tuple[Array, Array]:
    """Return orthonormal directions, of which `vector` gives the first, and their products.

    A gradient is taken a whole neighbourhood away, so that it sees a third-order saddle too.
    """
    basis, products = np.empty((2, _THOROUGH_STEPS if thorough else _QUICK_STEPS, len(vector)))
    rank = 0
    while rank < len(basis):
        new = project(vector)
        if new @ new <= _NEW_SHARE**2 * (vector @ vector) or not _extend(basis, rank, new):
            break
        if not (exact and np.count_nonzero(vector := curvature.exact(basis[rank]))):
            if (secant := curvature.secant(basis[rank], _NEIGHBOURHOOD)) is None:
                break
            vector = secant
        products[rank], rank = vector, rank + 1
        inside, new = basis[:rank] @ vector, project(vector)
        if not thorough and new @ new - inside @ inside < inside[-1] * abs(inside[-1]):
            break  # The curvature is positive, and larger than its coupling to other directions.
    return basis[:rank], products[:rank]


@direct
def _span(jacobian: Csr, held: Mask, steps: Array, basis: Array) -> int:
    """Fill `basis` with orthonormal rows for the held constraints and the steps. Count them."""
    n, m, rank = jacobian.columns, len(jacobian.indptr) - 1, 0
    for j in range(n):
        if held[m + j]:
            basis[rank, j], rank = 1.0, rank + 1
    for i in range(m + len(steps)):
        if rank == n or (i < m and not held[i]):
            continue
        for j in range(n):
            basis[rank, j] = 0.0 if i < m else steps[i - m, j]
        for entry in range(jacobian.indptr[i], jacobian.indptr[i + 1]) if i < m else range(0):
            basis[rank, jacobian.indices[entry]] = jacobian.data[entry]
        rank += _extend(basis, rank, basis[rank])
    return rank


@kernel
def _extend(basis: Array, rank: int, vector: Array) -> bool:
    """Put the new part of `vector` into row `rank`, normalised; False if it has none."""
    new, before, after = basis[rank], 0.0, 0.0
    for j in range(len(new)):
        new[j], before = vector[j], before + vector[j] ** 2
    for k in range(2 * rank):
        old, share = basis[k % rank], 0.0
        for j in range(len(new)):
            share += old[j] * new[j]
        for j in range(len(new)):
            new[j] -= share * old[j]
    for j in range(len(new)):
        after += new[j] ** 2
    if not after > _NEW_SHARE**2 * before:
        return False
    for j in range(len(new)):
        new[j] /= np.sqrt(after)
    return True
