"""The best derivative that a JAX function allows: sparse, else dense, else by products.

asdex finds the sparsity of most functions, but not of all. JAX itself cannot differentiate a
`while_loop` in reverse mode, nor a `custom_vjp` in forward mode. So each form is tried in turn.

Each derivative is by a function's first argument, and `point` is a sample of all its arguments.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from psqp.adapters.triplets import Triplets
from psqp.extras import require

Function = Callable[..., Any]

# Larger matrices without a known pattern are given by their products, where JAX can do so.
_DENSE_JACOBIAN, _DENSE_HESSIAN = 4_000_000, 1_000_000
_BATCH = 32  # products at a time, which limits the memory


def compiled(function: Function, *example: Any) -> Function:
    """Return `function` jitted, in float64 and on NumPy arrays. Raise what JAX raises for it."""
    jax = require("jax", "jax")
    jitted = jax.jit(function)
    jitted.lower(*example)  # Some refusals come only at this stage, after tracing.

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return np.asarray(jitted(*(np.asarray(each, np.float64) for each in arguments)))

    return call


def gradient(f: Function, *point: Any) -> Function | None:
    return _first(partial(compiled, form, *point) for form in _gradients(f))


def jacobian(c: Function, m: int, *point: Any) -> Function | None:
    asdex, n = require("asdex", "jax"), len(point[0])

    def sparse(mode: str | None) -> Function:
        colouring = asdex.jacobian_coloring(c, *point, mode=mode)
        return _sparse(
            "J", asdex.compressed_jacobian_from_coloring(c, colouring), colouring, *point
        )

    attempts = [partial(sparse, mode) for mode in (None, "fwd", "rev")]
    if m * n > _DENSE_JACOBIAN:
        attempts.append(partial(_operator, c, m, *point))
    modes = (_by_rows, _by_columns) if m < n else (_by_columns, _by_rows)
    return _first([*attempts, *(partial(compiled, partial(mode, c), *point) for mode in modes)])


def hessian(lagrangian: Function, *point: Any) -> Function | None:
    asdex, n = require("asdex", "jax"), len(point[0])

    def sparse(mode: str | None) -> Function:
        colouring = asdex.hessian_coloring(lagrangian, *point, mode=mode)
        compressed = asdex.compressed_hessian_from_coloring(lagrangian, colouring)
        return _sparse("hessian", compressed, colouring, *point)

    attempts = [partial(sparse, mode) for mode in (None, "rev_over_rev")]
    for first in _gradients(lagrangian):
        if n * n > _DENSE_HESSIAN:
            attempts.append(partial(_operator, first, n, *point, symmetric=True))
        else:
            attempts += [
                partial(compiled, partial(mode, first), *point) for mode in (_by_columns, _by_rows)
            ]
    return _first(attempts)


def _first(attempts: Iterable[Callable[[], Function]]) -> Function | None:
    """Return the first result. The function itself has been traced, so errors are of the form."""
    for attempt in attempts:
        with suppress(Exception):  # asdex and JAX refuse with many kinds of error.
            return attempt()
    return None


def _gradients(f: Function) -> list[Function]:
    return [require("jax", "jax").grad(f), partial(_by_columns, f)]


def _sparse(name: str, compressed: Function, colouring: Any, *point: Any) -> Function:
    asdex, pattern = require("asdex", "jax"), colouring.sparsity
    build = Triplets(name, (pattern.rows, pattern.cols), pattern.shape)
    values = compiled(lambda *point: asdex.decompress_data(compressed(*point), colouring), *point)
    return lambda *point: build(values(*point))


def _by_columns(function: Function, x: Any, *more: Any) -> Any:
    """Return the dense derivative by forward mode."""
    _, product = require("jax", "jax").linearize(lambda x: function(x, *more), x)
    return _on_unit_vectors(product, len(x)).T


def _by_rows(function: Function, x: Any, *more: Any) -> Any:
    """Return the dense derivative by reverse mode."""
    value, product = require("jax", "jax").vjp(lambda x: function(x, *more), x)
    return _on_unit_vectors(lambda v: product(v)[0], len(value))


def _on_unit_vectors(product: Function, size: int) -> Any:
    jax = require("jax", "jax")
    indices = jax.numpy.arange(size)
    return jax.lax.map(lambda i: product((indices == i).astype(float)), indices, batch_size=_BATCH)


def _operator(function: Function, m: int, *point: Any, symmetric: bool = False) -> Function:
    """Return the derivative as products, which need only reverse mode."""
    jax, n = require("jax", "jax"), len(point[0])

    def backward(v: Any, x: Any, *more: Any) -> Any:
        return jax.vjp(lambda x: function(x, *more), x)[1](v)[0]

    def forward(d: Any, *point: Any) -> Any:  # `backward` is linear in v, and this its transpose.
        return jax.vjp(lambda v: backward(v, *point), np.zeros(m))[1](d)[0]

    rmatvec = compiled(backward, np.zeros(m), *point)
    matvec = rmatvec if symmetric else compiled(forward, np.zeros(n), *point)
    return lambda *point: LinearOperator(
        (m, n),
        matvec=lambda d: matvec(d.ravel(), *point),
        rmatvec=lambda v: rmatvec(v.ravel(), *point),
        dtype=np.float64,
    )
