"""The search for negative curvature in the directions that no step has taken.

Steps built from gradients keep every symmetry of the start, and never leave a bound whose
multiplier is zero. What they leave out is an invariant subspace of the Hessian, which Lanczos's
method samples. Breaking the symmetry of a large problem would cost far more than its first solve,
so there only the variables that have never moved are looked at.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from psqp.evaluation import draws
from psqp.evaluation.point import Point, entries_of, evaluate
from psqp.sqp.state import MOST_TRACKED, State
from psqp.sqp.stopping.curvature import Curvature, Tangents, plain_metric
from psqp.sqp.stopping.newton_model import NewtonModel
from subsolvers.compiled import direct, kernel
from subsolvers.linalg.matrices import Array, Csr, Mask
from subsolvers.linalg.systems import WeightedSystem

# The Lanczos steps where a saddle is likely, or where products are cheap.
_THOROUGH_STEPS = 8
# The Lanczos steps elsewhere, since each then costs a gradient.
_QUICK_STEPS = 2
# A vector is new to a basis if this share of it lies outside.
_NEW_SHARE = 1e-4
# A gradient is differenced over this share of the lengths, so that it sees a third-order saddle.
_NEIGHBOURHOOD = 0.1
# The share of the lengths by which a second look starts away from the saddle.
_LEAVING = 0.3

_Projection = Callable[[Array], Array]


def way_down(state: State, model: NewtonModel, tol: float) -> Point | None:
    """Return a point along a direction of negative curvature, or None if none is found."""
    evaluator, errors, x = state.evaluator, state.errors, state.point.x
    unmoved, stationary_start = (x == evaluator.x0) & evaluator.free, errors.spread == 0.0
    few = evaluator.n <= MOST_TRACKED and type(state.point.jacobian) is Csr
    convex = model.is_convex_throughout() and not stationary_start
    if convex or not (unmoved.any() or (few and not stationary_start)):
        return None
    least = tol * (errors.scale + errors.curvature) + errors.noise
    curvature = Curvature(state, least)
    project = _unexplored(state, curvature, model) if few else _unmoved(state, curvature, unmoved)
    likely = not state.restoring and (stationary_start or model.concave or not few)
    directions, products = _lanczos(state, curvature, project, likely)
    if not len(products):
        return None
    reduced = directions @ products.T
    values, vectors, _ = lapack.dsyev(reduced + reduced.T)
    direction = vectors[:, 0] @ directions
    length = _LEAVING / np.abs(direction / curvature.lengths).max()
    # Parameters that start at zero are more often meant to be positive.
    move = np.copysign(length, direction.sum()) * direction * curvature.units
    ends = [np.clip(x + side * move, evaluator.xl, evaluator.xu) for side in (1, -1)]
    if -values[0] > least / length**2 + tol * values[-1]:
        lengths = [np.abs((end - x) / curvature.units).sum() for end in ends]
        return evaluate(evaluator, ends[int(lengths[1] > 1.01 * lengths[0])])
    # A saddle of the third order curves upwards on one side, and only its values show it.
    free = stationary_start and not (state.restoring or curvature.held[: curvature.m].any())
    lower = (end for end in ends if free and evaluator.values(end)[0] < state.point.f - least)
    return next((evaluate(evaluator, end) for end in lower), None)


def _unexplored(state: State, curvature: Curvature, model: NewtonModel) -> _Projection:
    """Return the projection onto the moves that keep the held limits, and that no step has made.

    If a probe has already met negative curvature, the steps' directions are searched too.
    """
    n = state.evaluator.n
    steps, basis = np.array([] if model.concave else state.steps), np.zeros((n + 1, n))
    basis = basis[
        : _span(entries_of(state.model.jacobian), curvature.held, steps.reshape(-1, n), basis)
    ]
    return lambda vector: vector - (basis @ vector) @ basis


def _unmoved(state: State, curvature: Curvature, unmoved: Mask) -> _Projection:
    """Return the projection onto the moves of unmoved variables that keep the held limits."""
    rows, free = curvature.held[: curvature.m], unmoved & ~curvature.held[curvature.m :]
    if not (rows.any() and free.any()):
        return lambda vector: vector * free
    held, metrics = np.append(rows, ~free), (plain_metric(curvature),)
    if tangents := Tangents.if_cheap(
        metrics, state.model.jacobian, held, WeightedSystem(state.evaluator.deadline)
    ):
        return lambda vector: tangents.straighten(tangents.straighten(vector * free))
    return np.zeros_like


def _lanczos(
    state: State, curvature: Curvature, project: _Projection, likely: bool
) -> tuple[Array, Array]:
    """Return orthonormal directions and their products. The first is random, and leaves bounds."""
    m, n, rank = curvature.m, state.evaluator.n, 0
    vector = draws.signed(n)
    outward = (curvature.below[m:] < curvature.above[m:]) != (vector > 0)
    vector[curvature.active[m:] & outward] *= -1.0
    exact = state.uses_exact and not state.fits
    basis, products = np.empty((2, _THOROUGH_STEPS if exact or likely else _QUICK_STEPS, n))
    while rank < len(basis):
        new = project(vector)
        if not (new @ new > _NEW_SHARE**2 * (vector @ vector) and _extend(basis, rank, new)):
            break
        if not (exact and np.count_nonzero(vector := curvature.exact(basis[rank]))):
            vector = curvature.secant(basis[rank], _NEIGHBOURHOOD)
        products[rank], rank = vector, rank + bool(np.isfinite(vector).all())
    return basis[:rank], products[:rank]


@direct
def _span(jacobian: Csr, held: Mask, steps: Array, basis: Array) -> int:
    """Fill `basis` with orthonormal rows for the held constraints and the steps. Count them."""
    n, m, rank = jacobian.columns, len(jacobian.indptr) - 1, 0
    for j in range(n):
        if held[m + j]:
            basis[rank, j], rank = 1.0, rank + 1
    for i in range(m):
        if rank < n and held[i]:
            for j in range(n):
                basis[rank, j] = 0.0
            for entry in range(jacobian.indptr[i], jacobian.indptr[i + 1]):
                basis[rank, jacobian.indices[entry]] = jacobian.data[entry]
            rank += _extend(basis, rank, basis[rank])
    for k in range(len(steps)):
        rank += rank < n and _extend(basis, rank, steps[k])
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
    for j in range(len(new)):
        new[j] /= np.sqrt(max(after, 1e-300))
    return after > _NEW_SHARE**2 * before
