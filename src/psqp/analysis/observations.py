"""The data of `curve_fit`, and a model's residuals on them in units of their noise."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from psqp.evaluation import arguments
from subsolvers.linalg.matrices import Array

_POLICIES = None, "raise", "omit"


class Observations:
    """The arguments are those of `curve_fit`."""

    def __init__(
        self, xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
    ) -> None:
        if nan_policy not in _POLICIES:
            raise ValueError(f"nan_policy: expected one of {_POLICIES}, got {nan_policy!r}")
        y = arguments.real_array("ydata", ydata)
        numeric = isinstance(xdata, list | tuple | np.ndarray)
        x = arguments.real_array("xdata", xdata) if numeric else xdata
        finite = nan_policy is None if check_finite is None else check_finite
        for name, values in ("xdata", x if numeric else 0.0), ("ydata", y):
            if finite and not np.isfinite(values).all():
                raise ValueError(
                    f"{name}: expected finite numbers, got NaN or inf. See nan_policy."
                )
            if nan_policy == "raise" and np.isnan(values).any():
                raise ValueError(f'{name}: expected no NaN, since nan_policy is "raise"')
        noise = _shaped(1.0 if sigma is None else sigma, y)
        if nan_policy == "omit":
            x, y, noise = _without_nan(x, y, noise)
        if not y.size:
            raise ValueError("ydata: expected at least one number, got none")
        self._x, self._y, self._root, self.size = x, y, _root(noise), y.size

    def residuals(self, f: Callable[..., Any], p: Array) -> Any:
        values, y = np.asarray(f(self._x, *p)), self._y
        # One number may stand for all of either side. Any other broadcast would pair wrong points.
        if values.shape != y.shape and 1 not in (values.size, y.size):
            if values.squeeze().shape != y.squeeze().shape:
                raise ValueError(f"f: expected ydata's shape {y.shape}, got shape {values.shape}")
            values = values.reshape(y.shape)
        residuals = self._whitened(np.ravel(values - y)[:, None])[:, 0]
        # The solver reads the precision of the values from their type.
        return residuals.astype(np.float32) if values.dtype == np.float32 else residuals

    def jacobian(self, jac: Callable[..., Any], by_columns: bool, p: Array) -> Array:
        matrix = arguments.real_array("jac", jac(self._x, *p))
        matrix = matrix.T if by_columns else matrix
        if len(p) > 1 and matrix.shape[-1:] != p.shape:
            raise ValueError(f"jac: expected {len(p)} columns, got shape {matrix.shape}")
        return self._whitened(matrix.reshape(-1, len(p)))

    def _whitened(self, columns: Array) -> Array:
        if self._root.ndim == 1:
            return np.asarray(columns / self._root[:, None])
        return np.asarray(
            scipy.linalg.solve_triangular(self._root, columns, lower=True, check_finite=False)
        )


def _shaped(sigma: Any, y: Array) -> Array:
    """Return a standard deviation for each point, or their covariance matrix."""
    noise = arguments.real_array("sigma", sigma)
    if noise.size == 1 or noise.shape in (y.shape, (y.size,)):
        return np.broadcast_to(noise.ravel(), y.size)
    if noise.shape != (y.size, y.size):
        raise ValueError(
            f"sigma: expected a number, shape ({y.size},) or shape ({y.size}, {y.size}), "
            f"got shape {noise.shape}"
        )
    return noise


def _without_nan(xdata: Any, y: Array, noise: Array) -> tuple[Any, Array, Array]:
    """Leave out the points with NaN. The last axes of xdata are those of y."""
    x = arguments.real_array("xdata", xdata)
    if not (np.isnan(x).any() or np.isnan(y).any()):
        return xdata, y, noise
    if x.shape[x.ndim - y.ndim :] != y.shape:
        raise ValueError(f"xdata: expected a shape that ends in {y.shape}, got shape {x.shape}")
    kept = ~(np.isnan(y) | np.isnan(x).reshape(-1, *y.shape).any(axis=0))
    return x[..., kept], y[kept], noise[np.ix_(*[kept.ravel()] * noise.ndim)]


def _root(noise: Array) -> Array:
    """Return the standard deviations, or the Cholesky factor of the covariance."""
    if noise.ndim == 1:  # An infinite one is SciPy's way to give a point no weight.
        if not (usable := np.abs(noise) > 0.0).all():
            raise ValueError(f"sigma: expected positive numbers, got {noise[~usable][0]}")
        return noise
    try:
        return np.asarray(scipy.linalg.cholesky(noise, lower=True))
    except (ValueError, np.linalg.LinAlgError):
        raise ValueError("sigma: expected a finite and positive definite matrix") from None
