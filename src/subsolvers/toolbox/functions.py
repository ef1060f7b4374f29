"""Convex functions, given by a gradient, a proximal map or both."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subsolvers.linalg.matrices import Array, Csr
from subsolvers.splitting.weighted_step import conjugate_gradients
from subsolvers.toolbox import inputs, set_inputs

_LARGEST_DECOMPOSED = 25_000_000  # entries (200 MB) of a matrix whose SVD gives every prox
_PROX_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Function:
    """A closed convex function f of a vector. Each method says which parts it needs.

    Attributes:
        value: f(x).
        gradient: ∇f(x).
        prox: `prox(x, step)`, the minimiser over p of f(p) + ‖p − x‖²/(2·step).
    """

    value: Callable[[Array], float]
    gradient: Callable[[Array], ArrayLike] | None = None
    prox: Callable[[Array, float], ArrayLike] | None = None

    @staticmethod
    def l1_norm(weight: float = 1.0) -> "Function":
        """Return weight·‖x‖₁."""
        weight = inputs.nonnegative("weight", weight)
        return Function(
            lambda x: weight * float(np.abs(x).sum()),
            prox=lambda x, step: x - np.clip(x, -weight * step, weight * step),
        )

    @staticmethod
    def indicator(domain: Any) -> "Function":
        """Return the function that is 0 on a set and infinite outside it."""
        blocks = cache(lambda size: set_inputs.domain("domain", domain, size))

        def value(x: Array) -> float:
            inside = blocks(len(x)).distance(x) <= _PROX_TOLERANCE * np.abs(x).sum()
            return 0.0 if inside else np.inf

        return Function(value, prox=lambda x, step: blocks(len(x)).project(x))

    @staticmethod
    def least_squares(A: Any, b: ArrayLike) -> "Function":
        """Return ½‖Ax − b‖², for a dense, sparse or `LinearOperator` A."""
        matrix = inputs.with_transpose("A", A)
        (m, n), target = matrix.shape, inputs.vector("b", b, matrix.shape[0])

        def residual(x: Array) -> Array:
            if len(x) != n:
                raise ValueError(f"x must have {n} entries, as A has columns, but has {len(x)}")
            return matrix.matvec(x) - target

        @cache
        def spectrum() -> tuple[Array, Array, Array]:
            left, values, right = np.linalg.svd(matrix.to_scipy().toarray(), full_matrices=False)
            return values, right, target @ left

        def prox(x: Array, step: float) -> Array:
            if isinstance(matrix, Csr) and m * n <= _LARGEST_DECOMPOSED and len(x) == n:
                values, right, image = spectrum()
                return (
                    x - (values * (values * (right @ x) - image) / (values**2 + 1 / step)) @ right
                )

            def product(v: Array) -> Array:
                return v / step + matrix.rmatvec(matrix.matvec(v))

            slope = matrix.rmatvec(residual(x))
            return x - conjugate_gradients(product, slope, np.copy, _PROX_TOLERANCE, 10 * n)[0]

        return Function(
            lambda x: 0.5 * float(np.square(residual(x)).sum()),
            lambda x: matrix.rmatvec(residual(x)),
            prox,
        )


class Checked:
    """A user's `Function` whose results are checked, and which cannot alter its arguments.

    None stands for the zero function.
    """

    def __init__(self, name: str, function: Function | None, needs: str) -> None:
        if function is None:
            function = Function(lambda x: 0.0, np.zeros_like, lambda x, step: x)
        if not isinstance(function, Function):
            raise TypeError(f"{name} must be a Function, but is {type(function).__name__}")
        for part in ("value", needs):
            if not callable(getattr(function, part)):
                raise TypeError(
                    f"{name}.{part} must be callable, but is {getattr(function, part)!r}"
                )
        self._name = name
        self._function: Any = function

    def value(self, x: Array) -> float:
        value = self._function.value(x.copy())
        return float(inputs.vector(f"the result of {self._name}.value", value, 1, finite=False)[0])

    def gradient(self, x: Array) -> Array:
        return self._vector("gradient", self._function.gradient(x.copy()), x)

    def prox(self, x: Array, step: float) -> Array:
        return self._vector("prox", self._function.prox(x.copy(), step), x)

    def _vector(self, part: str, result: Any, x: Array) -> Array:
        return inputs.vector(f"the result of {self._name}.{part}", np.atleast_1d(result), len(x))
