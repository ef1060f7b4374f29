"""Plain JAX functions, with sparse derivatives by asdex."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psqp.adapters import jax_derivatives as derivatives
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

    Where asdex cannot find a pattern, the derivative is dense, or if large an operator.
    """
    start = arguments.point("x0", x0)
    for name, function in (("objective", objective), ("constraints", constraints)):
        if function is not None:
            arguments.function(name, function)
    derived = _Derived(objective, constraints, hessian, start)
    parts: dict[str, Any] = {
        name: part and partial(derived.call, name) for name, part in derived.parts.items()
    }
    if missing := [name for name in ("gradient", "jacobian") if parts.get(name, True) is None]:
        message = f"JAX cannot derive the {' or the '.join(missing)}; finite differences stand in"
        warnings.warn(message, stacklevel=2)
    return Problem(parts.pop("objective", None), x0, cl=cl, cu=cu, xl=xl, xu=xu, **parts)


class _Derived:
    """The compiled functions. They pickle as the user's own, from which they are derived again."""

    def __init__(self, *given: Any) -> None:
        self._given, self.parts = given, derive(*given)

    def call(self, name: str, *point: Any) -> Any:
        return self.parts[name](*point)

    def __reduce__(self) -> Any:
        return _Derived, self._given


def flattened(objective: Any, constraints: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return f with one number as its value, and c with one vector. Either may be absent."""
    jnp = require("jax.numpy", "jax")

    def f(x: Any, *more: Any) -> Any:
        value = jnp.asarray(0.0 if objective is None else objective(x, *more), dtype=x.dtype)
        if value.size != 1:
            raise ValueError(f"objective: expected one number, got shape {value.shape}")
        return value.reshape(())

    def c(x: Any, *more: Any) -> Any:
        values = () if constraints is None else constraints(x, *more)
        blocks = values if isinstance(values, tuple | list) else [values]
        return jnp.hstack([x[:0], *map(jnp.ravel, blocks)])

    return f, c


def derive(objective: Any, constraints: Any, hessian: bool, *point: Any) -> dict[str, Any]:
    """Return the functions of a `Problem`. Each also takes what follows x in `point`."""
    jax, asdex = require("jax", "jax"), require("asdex", "jax")
    f, c = flattened(objective, constraints)

    def lagrangian(x: Any, y: Any, weight: Any, *more: Any) -> Any:
        return weight * f(x, *more) + y @ c(x, *more)

    parts: dict[str, Any] = {}
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", asdex.DenseColoringWarning)  # Small models are dense.
        value, values = derivatives.compiled(f, *point), derivatives.compiled(c, *point)
        (m,) = jax.eval_shape(c, *point).shape
        if objective is not None:
            parts |= {"objective": value, "gradient": derivatives.gradient(f, *point)}
        if constraints is not None:
            parts |= {"constraints": values, "jacobian": derivatives.jacobian(c, m, *point)}
        if hessian and all(parts.values()):
            sample = point[0], np.ones(m), np.ones(()), *point[1:]
            parts["hessian"] = derivatives.hessian(lagrangian, *sample)
    return parts
