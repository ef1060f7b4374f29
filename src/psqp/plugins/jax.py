"""A solve as a JAX function of its parameters, with derivatives by the implicit function theorem.

JAX differentiates the KKT conditions by p. psqp runs in two callbacks: one solves the problem, and
the other solves linear systems with the factor of the KKT matrix.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from psqp.adapters.jax import derive, flattened
from psqp.adapters.jax_derivatives import compiled
from psqp.analysis.linearisation import Linearisation, examined, if_regular
from psqp.evaluation import arguments
from psqp.extras import require
from psqp.options import Options
from psqp.problem import Problem
from psqp.result import Result
from psqp.sqp.loop import solve
from subsolvers.linalg.matrices import Array

jax, jnp = require("jax", "jax"), require("jax.numpy", "jax")

_AIM = 1e-10  # so that the error of x hardly shows in a derivative, or in a difference of solves
_KEPT = 64  # the factors that wait for their derivatives. A longer batch is solved twice.
_NO_DERIVATIVE = (
    "The solution has no derivative here, so that is NaN. A limit holds without a multiplier, the "
    "solution is not unique, or the active limits are dependent."
)


def differentiable(
    objective: Callable[..., Any] | None,
    x0: ArrayLike,
    *,
    constraints: Callable[..., Any] | None = None,
    cl: ArrayLike | None = None,
    cu: ArrayLike | None = None,
    xl: ArrayLike | None = None,
    xu: ArrayLike | None = None,
    options: Options | Mapping[str, Any] | None = None,
) -> Callable[[Any], Any]:
    """Return the function from p to the solution x, which JAX can transform.

    `objective` and `constraints` take (x, p), where p is an array or a tree of arrays. The other
    arguments are those of `from_jax` and `solve`, and do not depend on p. Each solve starts at x0,
    and runs in float64. If it fails, x and its derivatives are NaN, and a warning says why.
    """
    for name, value in {"x0": x0, "cl": cl, "cu": cu, "xl": xl, "xu": xu}.items():
        _refuse_traced(name, value)
    for name, function in ("objective", objective), ("constraints", constraints):
        if function is not None:
            arguments.function(name, function)
    start, settings = arguments.point("x0", x0), Options.of(options)
    xl, xu = arguments.limits(("xl", "xu"), xl, xu, len(start))
    if (constraints is None) != (cl is None and cu is None):
        raise ValueError(
            "constraints: expected both the function and limits in cl or cu, or neither"
        )
    outline = Problem(objective, start, constraints=constraints, cl=cl, cu=cu, xl=xl, xu=xu)
    family = cache(partial(_Family, outline, replace(settings, aim=settings.aim or _AIM)))

    def solution(p: Any) -> Any:
        leaves, tree = jax.tree.flatten(p)
        flat = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])
        return family(tree, tuple(map(jnp.shape, leaves)), flat.dtype).solution(flat)

    return solution


def _refuse_traced(name: str, values: Any) -> None:
    if any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves(values)):
        raise TypeError(
            f"{name}: expected fixed numbers, got a value that JAX is tracing. What varies must "
            "enter the objective or the constraints through p."
        )


class _Family:
    """The problems for parameters of one structure and type, which are given as one vector.

    Attributes:
        solution: The function from that vector to x.
    """

    def __init__(self, outline: Problem, options: Options, tree: Any, shapes: Any, dtype: Any):
        self._outline, self._options, self._dtype = outline, options, dtype
        ends = list(accumulate(map(math.prod, shapes), initial=0))

        def of_vector(function: Any, x: Any, flat: Any) -> Any:
            leaves = (flat[ends[k] : ends[k + 1]].reshape(shape) for k, shape in enumerate(shapes))
            return function(x, tree.unflatten(leaves))

        given = outline.objective, outline.constraints
        self._given: Any = [each and partial(of_vector, each) for each in given]
        self._f, self._c = flattened(*self._given)
        self._n, self._p = np.size(outline.x0), np.ones(ends[-1])
        # Mistakes show now, since an error in a callback would reach the user wrapped by JAX.
        sample = [jax.ShapeDtypeStruct((size,), dtype) for size in (self._n, len(self._p))]
        traced = jax.make_jaxpr(lambda *at: (self._f(*at), self._c(*at)))(*sample)
        _refuse_traced("objective, constraints", traced.consts)
        self._m = traced.out_avals[1].size
        arguments.limits(("cl", "cu"), outline.cl, outline.cu, self._m)
        self._linearised = lru_cache(_KEPT)(self._linearise)
        self._point = jax.custom_jvp(partial(self._call, self._whole_point, self._n + self._m))
        self._point.defjvp(self._point_and_rate)
        solution = jax.custom_jvp(partial(self._call, self._x, self._n))
        solution.defjvp(lambda *at: tuple(each[: self._n] for each in self._point_and_rate(*at)))
        self.solution = jax.jit(solution)

    # What JAX traces.

    def _call(self, function: Callable[[Array], Array], size: int, p: Any) -> Any:
        def on_host(p: Any) -> Any:
            return function(np.asarray(p, np.float64)).astype(self._dtype)

        returned = jax.ShapeDtypeStruct((size,), self._dtype)
        return jax.pure_callback(on_host, returned, p, vmap_method="sequential")

    def _conditions(self, point: Any, p: Any) -> Any:
        """Return ∇L and c at the point (x, y)."""
        x, y = point[: self._n], point[self._n :]
        slope = jax.grad(lambda x: self._f(x, p) + y @ self._c(x, p))(x)
        return jnp.concatenate([slope, self._c(x, p)])

    def _rates(self, point: Any, p: Any, change: Any) -> Any:
        return jax.jvp(partial(self._conditions, point), (p,), (change,))[1]

    def _point_and_rate(self, primals: Any, tangents: Any) -> Any:
        """JAX transposes the linear solve for reverse mode, and differentiates it again."""
        (p,), (change,) = primals, tangents
        point, fixed = self._point(p), jax.lax.stop_gradient(p)

        def times(u: Any) -> Any:
            return jax.jvp(lambda point: self._conditions(point, p), (point,), (u,))[1]

        def inverse(_: Any, b: Any) -> Any:
            returned = jax.ShapeDtypeStruct(b.shape, self._dtype)
            return jax.pure_callback(self._inverse, returned, fixed, b, vmap_method="expand_dims")

        b = -self._rates(point, p, change)
        return point, jax.lax.custom_linear_solve(times, b, inverse, symmetric=True)

    # What runs in the callbacks.

    @cached_property
    def _parts(self) -> dict[str, Any]:
        return derive(self._given[0], self._given[1], True, self._outline.x0, self._p)

    @cached_property
    def _compiled_rates(self) -> Callable[..., Array]:
        with jax.enable_x64(True):
            return compiled(self._rates, np.ones(self._n + self._m), self._p, self._p)

    def _problem(self, p: Array) -> Problem:
        def at_p(part: Any, *point: Any) -> Any:
            return part(*point, p)

        parts: Any = {name: part and partial(at_p, part) for name, part in self._parts.items()}
        return replace(self._outline, **parts)

    def _solve(self, p: Array) -> Result:
        result = solve(self._problem(p), self._options)
        if not result.success:
            _warn(f"The solve failed, so x and its derivatives are NaN. {result.message}")
        return result

    def _x(self, p: Array) -> Array:
        result = self._solve(p)
        return np.where(result.success, result.x, np.nan)

    def _linearise(self, key: bytes) -> tuple[Array, Linearisation | None]:
        """Return (x, y) for the p with these bytes, and the system if there is a derivative."""
        p = np.frombuffer(key)
        if not (result := self._solve(p)).success:
            return np.full(self._n + self._m, np.nan), None
        system = self._if_regular(p, result) or self._examined(p, result)
        if system is None:
            _warn(_NO_DERIVATIVE)
            return np.append(result.x, result.multipliers), None
        return system.point, system

    def _if_regular(self, p: Array, result: Result) -> Linearisation | None:
        """A parameter may be tiny by its unit or by accident, so it moves by itself and by 1."""

        def rates(point: Array) -> Array:
            draws = np.random.default_rng(0).standard_normal((2, len(p)))
            ways = draws[0] * np.abs(p), draws[1]
            return np.column_stack([self._compiled_rates(point, p, way) for way in ways])

        return if_regular(self._problem(p), result, rates)

    def _examined(self, p: Array, result: Result) -> Linearisation | None:
        """In the trial direction, each parameter moves in proportion to its own magnitude."""
        way = np.random.default_rng(0).standard_normal(len(p)) * np.where(p, np.abs(p), 1.0)
        return examined(
            lambda length: self._problem(p + length * way),
            lambda point: self._compiled_rates(point, p, way),
            result,
        )

    def _whole_point(self, p: Array) -> Array:
        return self._linearised(p.tobytes())[0]

    def _inverse(self, p: Any, b: Any) -> Any:
        """Apply K⁻¹ to the last axis of b. An axis of p has length 1 where only b is batched."""
        p, b = np.asarray(p, np.float64), np.asarray(b, np.float64)
        u = np.full(np.broadcast_shapes((*p.shape[:-1], 1), b.shape), np.nan)
        for index in np.ndindex(p.shape[:-1]):
            if (system := self._linearised(p[index].tobytes())[1]) is not None:
                part = tuple(
                    k if p.shape[axis] > 1 else slice(None) for axis, k in enumerate(index)
                )
                block = np.broadcast_to(b, u.shape)[part]
                u[part] = system.solve(block.reshape(-1, b.shape[-1]).T).T.reshape(block.shape)
        return u.astype(self._dtype)


def _warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=2)
