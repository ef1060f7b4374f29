"""Compiling the solver ahead, by solving toy problems that lead down each of its paths."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import scipy.sparse

from psqp.problem import Problem
from psqp.sqp.loop import solve
from subsolvers.compiled import stop_interpreting

# Sides of the toy grids: for a dense factor, a sparse one, and one with heavy fill.
_GRIDS = (2,), (150,), (9, 9, 9)
_STEPS = 4  # enough to reach every kernel


@cache
def compile() -> None:
    """Compile all of the solver's kernels now, so that no later solve waits or runs slowly.

    The machine code is kept on disk, beside the package or else in numba's cache folder. Once it
    is there, this only loads it.
    """
    stop_interpreting()
    for sides, subsolver, hessian in product(
        _GRIDS, ("auto", "al", "cd", "irwa", "adal"), ("lbfgs", "exact")
    ):
        if (subsolver, hessian) != ("cd", "exact") and (len(sides) == 1 or subsolver == "al"):
            solve(_control(sides), {"subsolver": subsolver, "hessian": hessian, "maxiter": _STEPS})
    small = _control(_GRIDS[0])
    pattern = small.jacobian(small.x0)  # type: ignore[misc,operator]
    solve(replace(small, gradient=None, jacobian=None, jacobian_sparsity=pattern))
    solve(Problem(lambda x: x @ x, np.zeros(2), gradient=lambda x: 2 * x))
    solve(Problem(lambda x: (x - 1) @ (x - 1), np.zeros(2)))


def _control(sides: tuple[int, ...]) -> Problem:
    """Steer the state u of −Δu + u³ = v towards 1 on a grid, with the control v in [0, 0.5]."""
    laplacian = scipy.sparse.csr_array((1, 1))
    for side in sides:
        line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        laplacian = scipy.sparse.kronsum(laplacian, line, format="csr")
    m, diagonal = laplacian.shape[0], scipy.sparse.diags_array
    return Problem(
        lambda x: (x - 1) @ (x - 1),
        np.linspace(0.1, 0.4, 2 * m),
        gradient=lambda x: 2 * (x - 1),
        constraints=lambda x: laplacian @ x[:m] + x[:m] ** 3 - x[m:],
        jacobian=lambda x: scipy.sparse.hstack(
            [laplacian + diagonal(3 * x[:m] ** 2), diagonal(-np.ones(m))]
        ),
        hessian=lambda x, y, weight: diagonal(2 * weight + np.append(6 * y * x[:m], np.zeros(m))),
        cl=0.0,
        cu=0.0,
        xl=np.repeat([-np.inf, 0.0], m),
        xu=np.repeat([np.inf, 0.5], m),
    )
