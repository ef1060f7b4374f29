"""The Hessian of the Lagrangian at a solution: the user's, or by differences of gradients."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from psqp.analysis.kkt import as_sparse
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.hessian import UserHessian
from psqp.evaluation.patterns import matrix_of
from psqp.evaluation.point import Point
from psqp.options import Options
from psqp.problem import Problem, as_minimisation
from subsolvers.linalg.matrices import Array

# The relative step. It is long, since the gradients may be differences themselves.
_STEP = 1e-4
# A row with more entries is guessed to be linear, and fewer variables need no guess.
_LONG_ROW = 50
# The guessed Hessian must predict a random product to this share of its terms.
_AGREEMENT = 1e-5
_OPTIONS = Options(hessian="lbfgs")


def central(problem: Problem, sizes: Array, options: Options = _OPTIONS) -> Evaluator:
    """Return an evaluator whose differences are central, and fit these sizes of the variables."""
    evaluator = Evaluator(problem, options)
    evaluator.adopt_sizes(sizes)
    evaluator.refine_differences()
    return evaluator


def lagrangian_hessian(
    problem: Problem, evaluator: Evaluator, point: Point, y: Array, sizes: Array
) -> Any:
    """Return it as a sparse matrix.

    Without the user's, its pattern is guessed: variables meet where they share a row or are near
    neighbours. That takes a few gradients. If a product refutes the guess, each variable takes two.
    """
    x, n = point.x, len(point.x)
    if (given := as_minimisation(problem).hessian) is not None:
        return UserHessian(given, n)(x, y, 1.0).to_scipy()

    def slope(at: Array) -> Array:
        gradient, jacobian = evaluator.derivatives(at, *evaluator.values(at))
        return np.asarray(gradient + jacobian.rmatvec(y))

    here, above, below = slope(x), evaluator.xu - x, x - evaluator.xl
    steps = np.minimum(_STEP * sizes, np.maximum(above, below) / 2) * np.where(above < below, -1, 1)

    def product(shares: Array) -> Array:
        """Return H·(shares·steps) to second order, from the side that has more room."""
        move = shares.ravel() * steps
        return 2 * (slope(x + move) - here) - (slope(x + 2 * move) - here) / 2

    if n > _LONG_ROW:
        J = as_sparse(point.jacobian)
        J = J[np.diff(J.indptr) <= _LONG_ROW]
        J.data[:] = 1.0
        band = scipy.sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(n, n))
        rows = Problem(None, x, constraints=slope, jacobian_sparsity=J.T @ J + band, cl=0.0)
        rows = replace(rows, xl=evaluator.xl, xu=evaluator.xu, jacobian="3-point")
        H = as_sparse(
            central(rows, sizes, Options(difference_step=_STEP)).derivatives(x, 0, here)[1]
        )
        shares = np.random.default_rng(0).uniform(0.5, 1.0, n)
        terms = abs(H) @ np.abs(steps) + _STEP * np.abs(point.gradient)
        if (np.abs(product(shares) - H @ (shares * steps)) <= _AGREEMENT * terms).all():
            return H
    columns = matrix_of(LinearOperator((n, n), product, dtype=float))
    return (columns / np.where(steps, steps, 1.0)).tocsr()
