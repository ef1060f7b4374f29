"""The interface that every source of problems gives."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import psqp

__all__ = ["CutestProblem", "MissingProblem"]

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]
Pattern = tuple[Indices, Indices]

# SIF files write a missing limit as any magnitude from this one up.
SIF_INFINITY = 1e20
DERIVATIVES = frozenset({"gradient", "jacobian", "hessian"})


class MissingProblem(LookupError):
    """The chosen source does not have the problem."""


class CutestProblem(ABC):
    """min f(x) subject to cl ≤ c(x) ≤ cu and xl ≤ x ≤ xu, with n variables and m ≥ 0 rows.

    Missing limits are ±inf, fixed variables are kept, and x0 may lie outside the bounds. Every
    method returns a new array, and gives NaN or inf where a function is undefined. Patterns are
    (rows, columns) in row-major order without duplicates, and never change.

    Attributes:
        provides: The derivatives that a solver may call for.
        stated: A user's own statement of the problem, which psqp takes in place of these methods.
        maximize: Whether f is the negative of an objective that the model maximises.
    """

    provides: frozenset[str] = DERIVATIVES
    stated: "psqp.Problem | None" = None
    maximize = False

    def __init__(
        self, name: str, x0: ArrayLike, xl: ArrayLike, xu: ArrayLike, cl: ArrayLike, cu: ArrayLike
    ) -> None:
        self.name = name
        self.x0: Vector = np.array(x0, dtype=float).ravel()
        self.xl, self.xu, self.cl, self.cu = map(_limits, (xl, xu, cl, cu))
        self.n, self.m = self.x0.size, self.cl.size

    def __repr__(self) -> str:
        return f"<CutestProblem {self.name}: n={self.n}, m={self.m}>"

    @property
    @abstractmethod
    def jacobian_pattern(self) -> Pattern:
        """Where the m×n Jacobian may be nonzero."""

    @property
    @abstractmethod
    def hessian_pattern(self) -> Pattern:
        """Where the lower triangle of the Lagrangian's Hessian may be nonzero; found on demand."""

    @abstractmethod
    def objective(self, x: Vector) -> float:
        """f(x), which is 0 for a problem without an objective."""

    @abstractmethod
    def gradient(self, x: Vector) -> Vector:
        """∇f(x), of shape (n,)."""

    @abstractmethod
    def constraints(self, x: Vector) -> Vector:
        """c(x), of shape (m,)."""

    @abstractmethod
    def jacobian(self, x: Vector) -> Vector:
        """The Jacobian's values on `jacobian_pattern`."""

    @abstractmethod
    def hessian(self, x: Vector, y: Vector, weight: float = 1.0) -> Vector:
        """The values of weight·∇²f(x) + Σ yᵢ∇²cᵢ(x) on `hessian_pattern`."""

    def constraint_gradient(self, x: Vector, y: Vector) -> Vector:
        """J(x)ᵀy, of shape (n,)."""
        rows, columns = self.jacobian_pattern
        return np.bincount(columns, self.jacobian(x) * y[rows], minlength=self.n).astype(float)


def merge_entries(rows: NDArray, columns: NDArray, n: int) -> tuple[Pattern, Indices]:
    """The pattern of these entries of a matrix with n columns, and the place of each in it."""
    keys, places = np.unique(rows.astype(np.int64) * n + columns, return_inverse=True)
    return ((keys // n).astype(np.intp), (keys % n).astype(np.intp)), places


def as_vector(values: ArrayLike, size: int, name: str) -> Vector:
    """`values` as the contiguous float64 vector that Fortran and compiled code read unchecked."""
    vector = np.ascontiguousarray(values, dtype=np.float64)
    if vector.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), got {vector.shape}")
    return vector


def _limits(values: ArrayLike) -> Vector:
    limits = np.array(values, dtype=float).ravel()
    return np.where(np.abs(limits) >= SIF_INFINITY, np.copysign(np.inf, limits), limits)
