"""The statement of a nonlinear program."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Problem:
    """min f(x) subject to cl ≤ c(x) ≤ cu and xl ≤ x ≤ xu.

    Attributes:
        objective: f(x), or None to look for a feasible point.
        x0: The start, shape (n,). It is moved into the bounds.
        gradient: ∇f(x); True if `objective` returns (f, ∇f); or a difference scheme, "2-point"
            (also None), "3-point" or "cs".
        constraints: c(x), shape (m,), or None.
        jacobian: J(x), shape (m, n), as an array, a sparse matrix or a `LinearOperator`; or a
            difference scheme.
        cl, cu: The limits of c. None, ±inf or ±1e20 means no limit; a scalar serves every row.
        xl, xu: The bounds of x, likewise. No function is ever called outside them.
        hessian: `hessian(x, y, weight)`, the whole symmetric matrix weight·∇²f + Σ y_i·∇²c_i.
        jacobian_sparsity: The pattern of J, which makes differences cheap on large problems.
        linear: True if c is affine. J is then evaluated once, and the iterates stay feasible.
    """

    objective: Callable[..., Any] | None
    x0: ArrayLike
    _: KW_ONLY
    gradient: Callable[..., Any] | bool | str | None = None
    constraints: Callable[..., Any] | None = None
    jacobian: Callable[..., Any] | str | None = None
    cl: ArrayLike | None = None
    cu: ArrayLike | None = None
    xl: ArrayLike | None = None
    xu: ArrayLike | None = None
    hessian: Callable[..., Any] | None = None
    jacobian_sparsity: Any = None
    linear: bool = False
