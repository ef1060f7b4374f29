"""The Hessian of the Lagrangian, summed from SciPy's `hess`, `hessp` and constraints' `hess`."""

import reprlib
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from psqp.evaluation import arguments
from psqp.evaluation.differences import SCHEMES
from psqp.scipy_style.constraints import Constraint
from subsolvers.linalg.matrices import Array


def objective_hessian(hess: Any, hessp: Any) -> Any:
    """Return `hess`, or else `hessp` dressed as a `hess` that gives an operator."""
    if hessp is None or callable(hess):
        return hess
    arguments.function("hessp", hessp)

    def operator(x: Array) -> LinearOperator:
        def matvec(direction: Array) -> Array:
            return arguments.vector("hessp", hessp(x.copy(), direction.flatten()), len(x))

        return LinearOperator((len(x), len(x)), matvec=matvec, dtype=np.float64)

    return operator


def lagrangian_hessian(
    has_objective: bool, hess: Any, constraints: Sequence[Constraint], required: bool
) -> Callable[[Array, Array, float], Any] | None:
    """Return `Problem.hessian`, or None if a part is missing and the sum is not `required`."""
    parts = {"hess": hess} if has_objective else {}
    parts |= {each.hess_name: each.hess for each in constraints if not each.block.linear}
    missing = [name for name, part in parts.items() if not _is_exact(name, part)]
    if missing and required:
        raise ValueError(f'option hessian: "exact" needs a function as {", ".join(missing)}')
    if missing or not (parts or required):
        return None

    def hessian(x: Array, y: Array, weight: float) -> Any:
        n, start = len(x), 0
        terms = [weight * _square("hess", hess(x.copy()), n)] if has_objective and weight else []
        for block, name, block_hess in constraints:
            stop = start + (block.size or 0)
            if not block.linear:
                terms.append(_square(name, block_hess(x.copy(), y[start:stop].copy()), n))
            start = stop
        if any(isinstance(term, LinearOperator) for term in terms):
            terms = [aslinearoperator(term) for term in terms]
        return reduce(add, terms) if terms else scipy.sparse.csr_array((n, n))

    return hessian


def _is_exact(name: str, hess: Any) -> bool:
    """Quasi-Newton strategies and difference schemes ask for an approximation: L-BFGS."""
    if hess is None or isinstance(hess, HessianUpdateStrategy):
        return False
    if isinstance(hess, str) and hess in SCHEMES:
        return False
    if not callable(hess) or isinstance(hess, type):
        raise TypeError(
            f"{name}: expected a function, a HessianUpdateStrategy or one of {SCHEMES}, "
            f"got {reprlib.repr(hess)}"
        )
    return True


def _square(name: str, matrix: Any, n: int) -> Any:
    """Check a term's shape, and copy it, because two terms may share one buffer."""
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
    elif not isinstance(matrix, LinearOperator):
        matrix = np.atleast_2d(arguments.real_array(name, matrix))
    if matrix.shape != (n, n):
        raise ValueError(f"{name}: expected shape {(n, n)}, got shape {matrix.shape}")
    return matrix
