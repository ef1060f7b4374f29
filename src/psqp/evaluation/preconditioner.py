"""The user's preconditioner, a product with something like (JJᵀ)⁻¹."""

from collections.abc import Callable
from functools import cache
from typing import Any

import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from psqp.evaluation import arguments
from psqp.evaluation.patterns import checked_operator
from subsolvers.linalg.matrices import Array

_NAME = "option preconditioner"


def scaled_preconditioner(given: Any, x: Array, rows: Array) -> Callable[[Array], Array]:
    """Return the product with the preconditioner at x, for constraints multiplied by `rows`.

    It stands in for (AH⁻¹Aᵀ)⁻¹, in which the variables' scales cancel if H is exact. For L-BFGS
    they stay in the user's proportions. A function of x is called at the first product.
    """

    @cache
    def operator() -> LinearOperator:
        fixed = isinstance(given, LinearOperator) or not callable(given)
        matrix = given if fixed else given(x.copy())
        if not (isinstance(matrix, LinearOperator) or scipy.sparse.issparse(matrix)):
            matrix = arguments.real_array(_NAME, matrix)
        shape = len(rows), len(rows)
        if matrix.shape != shape:
            raise ValueError(f"{_NAME}: expected shape {shape}, got shape {matrix.shape}")
        return checked_operator(_NAME, aslinearoperator(matrix), shape)

    def product(residual: Array) -> Array:
        image: Array = operator().matvec(residual / rows)
        if not residual @ (image := image / rows) >= 0.0 and residual @ residual < float("inf"):
            raise ValueError(f"{_NAME}: expected a positive definite matrix, got one that is not")
        return image

    return product
