"""The search for negative curvature in the directions that no step has taken.

Steps built from gradients keep every symmetry of the start, and never leave a bound whose multiplier
is zero. What they leave out is an invariant subspace of the Hessian, which Lanczos's method samples.
"""

import numpy as np

from psqp.evaluation.point import Point, evaluate
from psqp.sqp.state import State
from psqp.sqp.stopping.curvature import Curvature
from subsolvers.compiled import kernel, routine
from subsolvers.linalg.matrices import Array, Csr

# Breaking the symmetry of a larger problem costs far more than its first solve did.
_MOST_VARIABLES = 200
# Lanczos steps with the exact Hessian, and by differences, where each costs a gradient.
_EXACT_STEPS, _DIFFERENCED_STEPS = 8, 2
# The length of a probe over the sizes. A long one also sees a saddle of the third order.
_LENGTH = 0.1
# A vector is new to a basis if this share of it lies outside.
_NEW_SHARE = 1e-4
_RANDOM = np.random.default_rng(0).uniform(0.5, 1.5, _MOST_VARIABLES)
_RANDOM *= np.random.default_rng(1).choice((-1.0, 1.0), _MOST_VARIABLES)


def way_down(state: State, tol: float) -> Point | None:
    """Return a point along a direction of negative curvature, or None if none is found."""
    evaluator, model, errors = state.evaluator, state.model, state.errors
    n, m, jacobian = evaluator.n, evaluator.m, model.jacobian
    if n > _MOST_VARIABLES or not evaluator.has_objective or type(jacobian) is not Csr:
        return None
    curvature = Curvature(state)
    force = np.concatenate((curvature.y / state.scaling.rows, curvature.slope))
    least = tol * (errors.scale + errors.stiffness) + errors.noise
    held = (np.abs(force) * curvature.reach > least) | (curvature.below + curvature.above <= 0.0)
    held &= curvature.active
    basis = np.zeros((n + 1, n))
    first = rank = _span(jacobian, held, np.array(state.steps).reshape(-1, n), basis)
    inward = np.where(curvature.below[m:] < curvature.above[m:], 1.0, -1.0)
    vector = np.where(curvature.active[m:], inward * np.abs(_RANDOM[:n]), _RANDOM[:n])
    products: list[Array] = []
    for _ in range(_EXACT_STEPS if state.uses_exact else _DIFFERENCED_STEPS):
        if not _extend(basis, rank, vector):
            break
        vector = curvature.exact(basis[rank]) if state.uses_exact else 0.0 * vector
        if not vector.any():
            if (probe := curvature.probe(basis[rank], _LENGTH)) is None:
                break
            vector = probe.product
        products.append(vector)
        rank += 1
        inside = basis[:rank] @ vector
        if not state.uses_exact and vector @ vector - inside @ inside < inside[-1] * abs(
            inside[-1]
        ):
            break
    if not products:
        return None
    reduced = basis[first:rank] @ np.transpose(products)
    values, vectors = np.linalg.eigh(reduced + reduced.T)
    direction = vectors[:, 0] @ basis[first:rank]
    length = 3 * _LENGTH / np.abs(direction / curvature.sizes).max()
    if -values[0] * length**2 <= least + 1e-6 * values[-1] * length**2:
        return None
    move = length * direction * curvature.units
    ends = [np.clip(state.point.x + side * move, evaluator.xl, evaluator.xu) for side in (1, -1)]
    lengths = [np.abs((x - state.point.x) / curvature.units).sum() for x in ends]
    return evaluate(evaluator, ends[int(lengths[1] > 1.01 * lengths[0])])


@kernel
def _span(jacobian: Csr, held: Array, steps: Array, basis: Array) -> int:
    """Fill `basis` with orthonormal rows for the held constraints and the steps. Count them."""
    n, m, rank = jacobian.columns, len(jacobian.indptr) - 1, 0
    vector = np.zeros(n)
    for j in range(n):
        if held[m + j]:
            basis[rank, j], rank = 1.0, rank + 1
    for i in range(m + len(steps)):
        if rank == n or (i < m and not held[i]):
            continue
        for j in range(n):
            vector[j] = 0.0 if i < m else steps[i - m, j]
        for entry in range(jacobian.indptr[i], jacobian.indptr[i + 1]) if i < m else range(0):
            vector[jacobian.indices[entry]] = jacobian.data[entry]
        rank += _orthogonalise(basis, rank, vector)
    return rank


@kernel
def _extend(basis: Array, rank: int, vector: Array) -> bool:
    return _orthogonalise(basis, rank, vector)


@routine
def _orthogonalise(basis: Array, rank: int, vector: Array) -> bool:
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
