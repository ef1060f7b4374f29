"""Checks and conversions of the user's numbers, vectors and matrices."""

from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from subsolvers.linalg.matrices import Array, Csr, Hessian, Jacobian, LowRank

_LARGEST_FORMED = 25_000_000  # entries (200 MB) of an operator that may be turned into a matrix
_LARGEST_CHECKED = 3000  # order up to which a dense Cholesky test of convexity is quick
_ROUNDING = 1e-10  # relative asymmetry or negative curvature that is put down to rounding


def positive(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be a positive finite number, but is {value!r}")
    return float(value)


def optional(name: str, value: Any) -> float | None:
    return None if value is None else positive(name, value)


def nonnegative(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise ValueError(f"{name} must be a finite number that is at least 0, but is {value!r}")
    return float(value)


def count(name: str, value: Any) -> int:
    if not (isinstance(value, Real) and float(value) >= 1 and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number that is at least 1, but is {value!r}")
    return int(float(value))


def choice(name: str, value: Any, options: Collection[str]) -> None:
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, but is {value!r}")


def vector(name: str, value: Any, size: int | None = None, finite: bool = True) -> Array:
    """Copy to shape (size,); a scalar fills the vector, and a column is flattened."""
    array = real(name, value)
    if array.ndim == 0 and size is not None:
        array = np.full(size, array)
    if array.ndim == 0 or (array.ndim == 2 and array.shape[1] == 1):
        array = array.ravel()
    if array.ndim != 1 or size not in (None, len(array)):
        expected = "be a vector" if size is None else f"have shape ({size},)"
        raise ValueError(f"{name} must {expected}, but has shape {array.shape}")
    bad = np.flatnonzero(~np.isfinite(array) if finite else np.isnan(array))
    if len(bad):
        raise ValueError(f"{name} must not hold {array[bad[0]]}, but does at index {bad[0]}")
    return array.copy()


def limits(name: str, lower: Any, upper: Any, size: int | None) -> tuple[Array, Array]:
    """Convert two limits of one size, of which None means none. `name` prefixes the messages."""
    if size is None:
        size = max(np.size(lower), np.size(upper))
    low = vector(f"{name}lower", -np.inf if lower is None else lower, size, finite=False)
    high = vector(f"{name}upper", np.inf if upper is None else upper, size, finite=False)
    bad = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
    if len(bad):
        raise ValueError(
            f"{name}lower and {name}upper must enclose a number, but are "
            f"{low[bad[0]]} and {high[bad[0]]} at index {bad[0]}"
        )
    return low, high


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Jacobian:
    """Convert a dense or sparse matrix to `Csr`, and pass an operator through."""
    if not isinstance(value, Csr | LinearOperator):
        if not scipy.sparse.issparse(value):
            value = real(name, value)
        if value.ndim != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {value.shape}")
        if np.iscomplexobj(value):
            raise TypeError(f"{name} must hold real numbers, but is complex")
        value = Csr.of(value)
    if isinstance(value, Csr) and not np.isfinite(value.data).all():
        raise ValueError(f"{name} must be finite, but holds NaN or inf")
    if rows not in (None, value.shape[0]) or columns not in (None, value.shape[1]):
        wanted = f"({'any' if rows is None else rows}, {'any' if columns is None else columns})"
        raise ValueError(f"{name} must have shape {wanted}, but has shape {value.shape}")
    if value.shape[1] == 0:
        raise ValueError(f"{name} must have at least one column, but has shape {value.shape}")
    return value


def with_transpose(
    name: str, value: Any, rows: int | None = None, columns: int | None = None
) -> Jacobian:
    """As `matrix`, for a matrix whose transpose is needed too."""
    result = matrix(name, value, rows, columns)
    if isinstance(result, LinearOperator):
        try:
            image = result.rmatvec(result.matvec(np.ones(result.shape[1])))
        except NotImplementedError:
            raise TypeError(f"{name} must define rmatvec, the product with its transpose") from None
        if not np.isfinite(image).all():
            raise ValueError(f"{name} must be finite, but its products hold NaN or inf")
    return result


def explicit(name: str, value: Jacobian) -> Csr:
    """Form the matrix of an operator, for a method that reads its entries."""
    if isinstance(value, Csr):
        return value
    m, n = value.shape
    if m * n > _LARGEST_FORMED:
        raise TypeError(
            f"{name} must be a matrix for this method, but is an operator of shape {value.shape} "
            "that is too large to form; solve_penalty with 'irwa' or 'adal' needs only products"
        )
    return Csr.of(np.column_stack([value.matvec(np.eye(1, n, j)[0]) for j in range(n)]))


def diagonal(values: Array) -> LowRank:
    return LowRank(values, np.zeros((0, len(values))), np.zeros(0))


def hessian(name: str, value: Any, n: int) -> Hessian:
    """Convert a symmetric positive semidefinite matrix; None is zero."""
    if value is None:
        return diagonal(np.zeros(n))
    if isinstance(value, LowRank):
        return _low_rank(name, value, n)
    result = matrix(name, value, n, n)
    probes = np.random.default_rng(0).standard_normal((2, n))
    images = np.array([result.matvec(probe) for probe in probes])
    forms, size = probes @ images.T, np.linalg.norm(probes) * np.linalg.norm(images)
    if not abs(forms[0, 1] - forms[1, 0]) <= _ROUNDING * size:
        raise ValueError(f"{name} must be symmetric, with both triangles given, but is not")
    convex = forms.diagonal().min() >= -_ROUNDING * size
    if isinstance(result, Csr):
        entries = result.to_scipy().diagonal()
        convex &= entries.min() >= 0
        if convex and np.count_nonzero(result.data) == np.count_nonzero(entries):
            return diagonal(entries)
        if convex and n <= _LARGEST_CHECKED:
            convex = _has_cholesky(result.to_scipy().toarray())
    if not convex:
        raise ValueError(f"{name} must be positive semidefinite, but has negative curvature")
    return result


def _low_rank(name: str, value: LowRank, n: int) -> LowRank:
    entries = vector(f"{name}.diagonal", value.diagonal, n)
    signs = vector(f"{name}.signs", value.signs)
    factors = np.ascontiguousarray(real(f"{name}.factors", value.factors))
    if factors.shape != (len(signs), n) or not np.isfinite(factors).all():
        raise ValueError(
            f"{name}.factors must be finite with shape {(len(signs), n)}, "
            f"but has shape {factors.shape} or holds NaN or inf"
        )
    if (np.abs(signs) != 1).any():
        raise ValueError(f"{name}.signs must all be +1 or -1, but are {signs}")
    convex = entries.min() >= 0
    if convex and (signs < 0).any():
        # By the inertia of [D Fᵀ; F −S], H is definite if S + FD⁻¹Fᵀ has the inertia of S.
        padded = entries + _ROUNDING * (entries.max() or 1.0)
        middle = np.linalg.eigvalsh(np.diag(signs) + (factors / padded) @ factors.T)
        convex = (middle < 0).sum() == (signs < 0).sum()
    if not convex:
        raise ValueError(f"{name} must be positive semidefinite, but has negative curvature")
    return LowRank(entries, factors, signs)


def _has_cholesky(dense: Array) -> bool:
    try:
        np.linalg.cholesky(dense + _ROUNDING * np.trace(dense) * np.eye(len(dense)))
    except np.linalg.LinAlgError:
        return False
    return True


def real(name: str, value: Any) -> Array:
    try:
        if value is not None and not np.iscomplexobj(value):
            return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"{name} must be an array of real numbers, but the {type(value).__name__} given is not"
    )
