"""Compiling the solver ahead, by solving toy problems that lead down each of its paths."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.optimize import rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator

import subsolvers
from psqp.adapters.nl.externals import in_libraries
from psqp.adapters.nl.functions import Functions
from psqp.adapters.nl.segments import read_model
from psqp.adapters.nl.tape import record
from psqp.analysis.gram import Gram
from psqp.problem import Problem
from psqp.sqp.loop import solve
from subsolvers.compiled import stop_interpreting
from subsolvers.jit import second_core
from subsolvers.linalg.matrices import Csr
from subsolvers.linalg.selected_inverse import inverse_diagonal

# Sides of the toy grids: for a dense factor, a sparse one, and one with heavy fill.
_TINY, _CHAIN, _CUBE = (2,), (150,), (9, 9, 9)
_STEPS = 4  # enough to reach the kernels of an iteration


def compile(verbose: bool = False) -> None:
    """Compile all kernels now, on two cores, so that no later solve waits or runs slowly.

    The machine code is kept on disk, beside the package or else in the user's cache folder. Once it
    is there, this only loads it. With `verbose`, each part is named as it begins.
    """
    stop_interpreting(announce=not verbose)
    second_core.start("sparse", "dense")
    parts: dict[str, Callable[[], None]] = {
        "the iteration, and coordinate descent": partial(compile_for, "cd"),
        "IRWA and ADAL": _split,
        "the reader of .nl files": _differentiate_a_file,
        "graphical models": _fit_graphs,
        "the augmented Lagrangian": partial(compile_for, "auto"),
        "the toolbox": _use_the_toolbox,
    }
    started = time.perf_counter()
    for number, (name, part) in enumerate(parts.items(), start=1):
        if verbose:
            seconds = time.perf_counter() - started
            print(f"{seconds:3.0f} s  Compiling {number} of {len(parts)}: {name}", flush=True)
        part()
    if verbose:
        print(f"{time.perf_counter() - started:3.0f} s  Done")


@cache
def compile_for(subsolver: str) -> None:
    """Compile what `solve` needs with this subsolver, for problems that come as matrices."""
    stop_interpreting()
    if subsolver == "auto":
        compile_for("al")
        compile_for("cd")
    hessians = ("lbfgs",) if subsolver == "cd" else ("lbfgs", "exact")
    for problem, hessian in product(map(_control, (_TINY, _CHAIN, _CUBE)), hessians):
        solve(problem, {"subsolver": subsolver, "hessian": hessian, "maxiter": _STEPS})
    toy, grid = _control(_TINY), _control((4, 4))
    pattern, start = _jacobian(toy, toy.x0), np.linspace(0.1, 0.4, 4)
    for problem in (
        replace(toy, gradient=None, jacobian=None, jacobian_sparsity=pattern),
        *(
            replace(each, objective=None, gradient=None, hessian=None, xu=None)
            for each in (toy, _control(_CHAIN))
        ),
        replace(grid, jacobian=lambda x: _jacobian(grid, x).toarray()),
        replace(toy, constraints=lambda x: x[:2] * x[2:], jacobian=None, xl=0.0, hessian=None),
        Problem(rosen, -start, gradient=rosen_der),
        Problem(lambda x: (x - 1) @ (x - 1), np.zeros(2)),
        *(Problem(lambda x: x @ x, np.zeros(n), gradient=lambda x: 2 * x) for n in (2, 100)),
    ):
        solve(problem, {"subsolver": subsolver, "maxiter": 10 * _STEPS})


def _split() -> None:
    toy = _control(_TINY)
    operator = replace(toy, jacobian=lambda x: aslinearoperator(_jacobian(toy, x)))
    products = replace(toy, hessian=lambda x, y, weight: aslinearoperator(np.eye(len(x))))
    for subsolver in ("irwa", "adal"):
        compile_for(subsolver)
        for problem, hessian in product((operator, products), ("lbfgs", "exact")):
            solve(problem, {"subsolver": subsolver, "hessian": hessian, "maxiter": _STEPS})


def _differentiate_a_file() -> None:
    header = "g3 1 1 0\n 1 0 1\n 0 1\n" + " 0 0 0 0 0\n" * 7
    model = read_model(f"{header}O0 0\no41\nv0\nb\n3".encode())
    Functions(record(model, in_libraries(()), np.ones(1)), 1).hessian(np.ones(1), np.ones(0), 1.0)


def _fit_graphs() -> None:
    covariance = scipy.linalg.block_diag(np.eye(4) + 0.4, 1.0)  # The last variable is no hub.
    subsolvers.hub_graphical_lasso(covariance, 0.1)
    subsolvers.hub_covariance(covariance, 0.1)
    subsolvers.latent_graphical_lasso(covariance, 0.1, 0.2)


def _use_the_toolbox() -> None:
    for toy in map(_control, (_TINY, _CHAIN)):
        rows, start = _jacobian(toy, toy.x0), np.asarray(toy.x0)
        subsolvers.solve_qp(start, scipy.sparse.eye_array(len(start)), rows, 0.0, 1.0)
        subsolvers.l1_regression(rows.T, start)
        inverse_diagonal(Csr.of(rows), np.ones(rows.shape[0]), start)  # for a fit's errors
        Gram()(Csr.of(rows))  # for its Hessian


def _jacobian(toy: Problem, x: object) -> scipy.sparse.csr_array:
    assert callable(toy.jacobian)
    return scipy.sparse.csr_array(toy.jacobian(np.asarray(x)))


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
