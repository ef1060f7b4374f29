"""Plain JAX functions, with sparse derivatives by asdex."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psqp.adapters.triplets import Triplets
from psqp.evaluation import arguments
from psqp.extras import require
from psqp.problem import Problem


def from_jax(
    objective: Callable[..., Any] | None,
    x0: ArrayLike,
    *,
    constraints: Callable[..., Any] | None = None,
    cl: ArrayLike | None = None,
    cu: ArrayLike | None = None,
    xl: ArrayLike | None = None,
    xu: ArrayLike | None = None,
    hessian: bool = True,
) -> Problem:
    """Derive a `Problem` from traceable functions of one vector. The names are `Problem`'s.

    Everything is jitted and runs in float64, without a change to JAX's global setting. Constants
    that the functions capture keep the precision with which they were made. Pass `hessian=False`
    where the Hessian of the Lagrangian is large and dense.
    """
    jax, asdex = require("jax", "jax"), require("asdex", "jax")
    start = arguments.point("x0", x0)
    for name, function in (("objective", objective), ("constraints", constraints)):
        if function is not None:
            arguments.function(name, function)

    def f(x: Any) -> Any:
        value = jax.numpy.asarray(0.0 if objective is None else objective(x), dtype=x.dtype)
        if value.size != 1:
            raise ValueError(f"objective: expected one number, got shape {value.shape}")
        return value.reshape(())

    def c(x: Any) -> Any:
        values = () if constraints is None else constraints(x)
        blocks = values if isinstance(values, tuple | list) else [values]
        return jax.numpy.hstack([x[:0], *map(jax.numpy.ravel, blocks)])

    def lagrangian(x: Any, y: Any, weight: Any) -> Any:
        return weight * f(x) + y @ c(x)

    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(function)

        def call(*arguments: Any) -> Any:
            with jax.enable_x64(True):
                return np.asarray(jitted(*(np.asarray(each, np.float64) for each in arguments)))

        return call

    def sparse(name: str, compressed: Callable[..., Any], colouring: Any) -> Callable[..., Any]:
        pattern = colouring.sparsity
        build = Triplets(name, (pattern.rows, pattern.cols), pattern.shape)
        values = compiled(lambda *point: asdex.decompress_data(compressed(*point), colouring))
        return lambda *point: build(values(*point))

    parts: dict[str, Any] = {}
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", asdex.DenseColoringWarning)  # Small models are dense.
        jax.eval_shape(f, start)
        if constraints is not None:
            colouring = asdex.jacobian_coloring(c, start)
            compressed = asdex.compressed_jacobian_from_coloring(c, colouring)
            parts |= {"constraints": compiled(c), "jacobian": sparse("J", compressed, colouring)}
        if hessian:
            y = np.ones(jax.eval_shape(c, start).shape)
            colouring = asdex.hessian_coloring(lagrangian, start, y, np.ones(()))
            compressed = asdex.compressed_hessian_from_coloring(lagrangian, colouring)
            parts["hessian"] = sparse("hessian", compressed, colouring)
    if objective is not None:
        parts["gradient"] = compiled(jax.grad(f))
    value = None if objective is None else compiled(f)
    return Problem(value, x0, cl=cl, cu=cu, xl=xl, xu=xu, **parts)
