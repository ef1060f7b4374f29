"""Reads and checks the user's covariance matrix."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from subsolvers.linalg.matrices import Array
from subsolvers.toolbox import inputs

_ROUNDING = 1e-6  # error in a correlation that is put down to rounding, in single precision too


class Covariance:
    """A checked S, split into `variances` and `off_diagonal`, with a DataFrame's `labels`."""

    def __init__(self, S: Any) -> None:
        self.labels = S.columns if hasattr(S, "columns") and hasattr(S, "index") else None
        matrix = inputs.real("S", S.toarray() if scipy.sparse.issparse(S) else S)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise ValueError(
                f"S must be a square covariance matrix, but has shape {matrix.shape}; "
                "for samples X, pass np.cov(X, rowvar=False)"
            )
        self.size = len(matrix)
        if not np.isfinite(matrix).all():
            i, j = np.argwhere(~np.isfinite(matrix))[0]
            raise ValueError(f"S must be finite, but holds {matrix[i, j]} at {self._name(i, j)}")
        self.variances: Array = matrix.diagonal().copy()
        if self.variances.min() <= 0:
            i = self.variances.argmin()
            raise ValueError(
                f"S must give each variable a positive variance, but that of {self._name(i)} is "
                f"{self.variances[i]}; leave out variables that are constant"
            )
        self.deviations = np.sqrt(self.variances)
        self.off_diagonal = np.ascontiguousarray(matrix + matrix.T)
        self.off_diagonal /= 2
        skew = self._standardized(self.off_diagonal - matrix)
        if skew.max() > _ROUNDING:
            i, j = np.unravel_index(skew.argmax(), skew.shape)
            raise ValueError(
                f"S must be symmetric, but holds {matrix[i, j]} at {self._name(i, j)} "
                f"and {matrix[j, i]} at {self._name(j, i)}"
            )
        np.fill_diagonal(self.off_diagonal, 0.0)

    @staticmethod
    def of(S: Any) -> "Covariance":
        return S if isinstance(S, Covariance) else Covariance(S)

    @cached_property
    def squares(self) -> Array:
        return np.square(self.off_diagonal)

    def require_semidefinite(self) -> None:
        """Refuse an indefinite S, for which the likelihood may have no maximum."""
        if self._semidefinite:
            return
        matrix = self.off_diagonal + np.diag(self.variances)
        least = np.linalg.eigvalsh(matrix)[0]
        cause = "covariances taken pair by pair from incomplete samples can cause that"
        rounded = (k for k in range(1, 9) if np.allclose(matrix, matrix.round(k), 1e-7, 0.0))
        # Errors of up to half a digit in each entry move an eigenvalue by about this much at most.
        if (decimals := next(rounded, 0)) and -least <= self.size**0.5 * 10.0**-decimals:
            cause = (
                f"rounding its entries to {decimals} decimals explains that. Pass more digits, or "
                f"add {-1.1 * least:.2g} to its diagonal"
            )
        raise ValueError(
            f"S must be positive semidefinite, but has a negative eigenvalue, {least:.2g}; {cause}"
        )

    @cached_property
    def _semidefinite(self) -> bool:
        correlations = self._standardized(self.off_diagonal.copy())
        np.fill_diagonal(correlations, 1 + _ROUNDING * self.size)
        return bool(lapack.dpotrf(correlations.T, overwrite_a=True, clean=False)[1] == 0)

    def _standardized(self, matrix: Array) -> Array:
        """Divide rows and columns by the standard deviations, in place."""
        matrix /= self.deviations
        matrix /= self.deviations[:, None]
        return matrix

    def _name(self, *indices: Any) -> str:
        names = [int(i) if self.labels is None else self.labels.tolist()[i] for i in indices]
        return repr(tuple(names)) if len(names) > 1 else f"variable {names[0]!r}"
