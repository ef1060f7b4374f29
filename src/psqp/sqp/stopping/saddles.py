"""The search for negative curvature in the directions that no step has taken.

Steps built from gradients keep every symmetry of the start, and never leave a bound whose
multiplier is zero. What they leave out is an invariant subspace of the Hessian, which Lanczos's
method samples. Breaking the symmetry of a large problem would cost far more than its first solve.
"""

import numpy as np
from scipy.linalg import lapack

from psqp.evaluation.point import Point, evaluate
from psqp.sqp.magnitudes import FAR_STEP, MANY_VARIABLES, NEIGHBOURHOOD
from psqp.sqp.state import State
from psqp.sqp.stopping.curvature import Curvature
from subsolvers.compiled import direct, kernel
from subsolvers.linalg.matrices import Array, Csr, Mask

# Lanczos steps with the exact Hessian. By differences each costs a gradient, and there are two.
_EXACT_STEPS = 8
# A vector is new to a basis if this share of it lies outside.
_NEW_SHARE = 1e-4
_RANDOM = np.random.default_rng(0).uniform(0.5, 1.5, MANY_VARIABLES)
_RANDOM *= np.random.default_rng(1).choice((-1.0, 1.0), MANY_VARIABLES)


def way_down(state: State, tol: float) -> Point | None:
    """Return a point along a direction of negative curvature, or None if none is found."""
    evaluator, errors, jacobian = state.evaluator, state.errors, state.model.jacobian
    n, m = evaluator.n, evaluator.m
    if n > MANY_VARIABLES or not evaluator.has_objective or type(jacobian) is not Csr:
        return None
    least = tol * (errors.scale + errors.stiffness) + errors.noise
    curvature, basis = Curvature(state, least), np.zeros((n + 1, n))
    if (first := _span(jacobian, curvature.held, np.array(state.steps).reshape(-1, n), basis)) == n:
        return None
    outward = (curvature.below[m:] < curvature.above[m:]) != (_RANDOM[:n] > 0)
    inward = np.where(curvature.active[m:] & outward, -1, 1) * _RANDOM[:n]
    products = _lanczos(curvature, state.uses_exact and not state.fits, basis, first, inward)
    directions = basis[first : first + len(products)]
    if not products or ((reduced := directions @ np.array(products).T).size == 1 and reduced >= 0):
        return None
    values, vectors, _ = lapack.dsyev(reduced + reduced.T)
    direction = vectors[:, 0] @ directions
    length = FAR_STEP / np.abs(direction / curvature.sizes).max()
    if -values[0] <= least / length**2 + tol * values[-1]:
        return None
    move = length * direction * curvature.units
    ends = [np.clip(state.point.x + side * move, evaluator.xl, evaluator.xu) for side in (1, -1)]
    lengths = [np.abs((x - state.point.x) / curvature.units).sum() for x in ends]
    return evaluate(evaluator, ends[int(lengths[1] > 1.01 * lengths[0])])


def _lanczos(
    curvature: Curvature, exact: bool, basis: Array, rank: int, vector: Array
) -> list[Array]:
    """Extend the basis from `vector`, and return the Hessian's product with each new row.

    A probe spans the whole neighbourhood, so that it also sees a saddle of the third order.
    """
    products: list[Array] = []
    while len(products) < (_EXACT_STEPS if exact else 2) and _extend(basis, rank, vector):
        if not (exact and np.count_nonzero(vector := curvature.exact(basis[rank]))):
            if (probe := curvature.probe(basis[rank], NEIGHBOURHOOD)) is None:
                break
            vector = probe.product
        products.append(vector)
        rank += 1
        inside = basis[:rank] @ vector
        if not exact and vector @ vector - inside @ inside < inside[-1] * abs(inside[-1]):
            break  # The curvature is positive, and larger than its coupling to other directions.
    return products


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
