"""The shape of a smooth convex function's curvature, from a few of its gradients."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from subsolvers.linalg.matrices import Array
from subsolvers.splitting.stacked import probes

_WHOLE = 300  # the most variables for which the whole Hessian is measured
_STEP = 1e-4  # over the largest entry of x, or 1
_FLATTEST = 1e-10  # the least eigenvalue, beside a diagonal of ones
_ROUNDS = 4  # of balancing the diagonal by random products


def metric(
    gradient: Callable[[Array], Array], project: Callable[[Array], Array], x: Array
) -> scipy.sparse.csr_array | None:
    """Return a definite matrix like the Hessian at x, or like its diagonal. None if that is zero.

    The gradient is taken only at points that `project` returns.
    """
    n, slope, length = len(x), gradient(x), _STEP * (np.abs(x).max() or 1.0)

    def probe(direction: Array) -> tuple[Array, Array]:
        moves = (project(x + side * length * direction) - x for side in (1, -1))
        move = max(moves, key=lambda each: float(each @ each))
        return move, gradient(x + move) - slope

    if n > _WHOLE:
        units = np.ones(n)
        for _ in range(_ROUNDS):
            changes = np.array([probe(units / units.max() * v)[1] for v in probes(n)])
            norms = units * units.max() / length * np.sqrt((changes**2).mean(axis=0))
            if not norms.any():
                return None
            units /= np.sqrt(np.where(norms > 0, norms, norms.max()))
        return scipy.sparse.diags_array(units**-2, format="csr")
    moves, changes = map(np.array, zip(*map(probe, np.eye(n)), strict=True))
    hessian = np.linalg.lstsq(moves, changes, rcond=_STEP)[0]
    diagonal = hessian.diagonal()
    if not diagonal.max() > 0:
        return None
    roots = np.sqrt(np.where(diagonal > 0, diagonal, diagonal[diagonal > 0].min()))
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / np.outer(roots, roots))
    factor = roots[:, None] * vectors * np.sqrt(np.maximum(values, _FLATTEST))
    return scipy.sparse.csr_array(factor @ factor.T)
