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
    derived = _Derived(objective, constraints, start, hessian)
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
        self._given, self.parts = given, _derive(*given)

    def call(self, name: str, *point: Any) -> Any:
        return self.parts[name](*point)

    def __reduce__(self) -> Any:
        return _Derived, self._given


def _derive(objective: Any, constraints: Any, start: Any, hessian: bool) -> dict[str, Any]:
    jax, asdex = require("jax", "jax"), require("asdex", "jax")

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

    parts: dict[str, Any] = {}
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", asdex.DenseColoringWarning)  # Small models are dense.
        value, values = derivatives.compiled(f, start), derivatives.compiled(c, start)
        (m,) = jax.eval_shape(c, start).shape
        if objective is not None:
            parts |= {"objective": value, "gradient": derivatives.gradient(f, start)}
        if constraints is not None:
            parts |= {"constraints": values, "jacobian": derivatives.jacobian(c, start, m)}
        if hessian and all(parts.values()):
            parts["hessian"] = derivatives.hessian(lagrangian, start, np.ones(m), np.ones(()))
    return parts
