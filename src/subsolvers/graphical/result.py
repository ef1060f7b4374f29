"""What the graphical models return, and the record of a solve."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from subsolvers.graphical.arrow import Arrow
from subsolvers.linalg.matrices import Array
from subsolvers.toolbox.result import MESSAGES, Progress, Record, Status

_PATIENCE = 20  # iterations between two checks that the later half of a run has gained anything
_ROUNDING = 1e-13  # relative change of the objective that is no progress


@dataclass(frozen=True)
class GraphResult:
    """The outcome of fitting a graphical model.

    Matrices are formed when asked for, so that a whole path takes little memory. They are
    DataFrames if S was one.
    """

    status: Status
    history: list[Record] = field(repr=False)
    _labels: Any = field(repr=False)

    @property
    def success(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        return MESSAGES[self.status]

    @property
    def objective(self) -> float:
        return self.history[-1].objective

    @property
    def optimality(self) -> float:
        """The largest relative violation of the optimality conditions, which `tol` bounds."""
        return self.history[-1].error

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration

    @property
    def x(self) -> Array:
        """The estimate as a plain array."""
        raise NotImplementedError

    @property
    def estimate(self) -> Any:
        """The positive definite precision or covariance matrix."""
        return self._labelled(self.x)

    def _labelled(self, matrix: Array, square: bool = True) -> Any:
        if self._labels is None:
            return matrix
        import pandas

        return pandas.DataFrame(matrix, self._labels, self._labels if square else None)


@dataclass(frozen=True, repr=False)
class HubResult(GraphResult):
    """The estimate is V + Vᵀ, where only the columns of the hubs reach beyond V's diagonal."""

    weight: float
    _arrow: Arrow = field(repr=False)
    _multiplier: Array = field(repr=False)  # F, where FᵀF is the multiplier of Θ ⪰ 0

    def __repr__(self) -> str:
        return f"HubResult(status={self.status.name}, weight={self.weight:g}, hubs={self.hubs})"

    @property
    def x(self) -> Array:
        half = self._half()
        return half + half.T

    @property
    def V(self) -> Any:
        return self._labelled(self._half())

    @property
    def hubs(self) -> list[Any]:
        """The indices or labels of the hubs, in order of falling norm of their columns."""
        hubs = self._arrow.hubs[np.argsort(-self._arrow.norms(), kind="stable")]
        return list((hubs if self._labels is None else self._labels[hubs]).tolist())

    @property
    def on_boundary(self) -> bool:
        """Whether definiteness holds the estimate back, which is then all but singular."""
        return len(self._multiplier) > 0

    @property
    def _size(self) -> int:
        return len(self._arrow.diagonal)

    def _half(self) -> Array:
        half = np.diag(self._arrow.diagonal / 2)
        half[:, self._arrow.hubs] += self._arrow.columns.T
        return half


@dataclass(frozen=True)
class LatentResult(GraphResult):
    """The estimate is `sparse` − `low_rank`, and `low_rank` is `factors`·`factors`ᵀ."""

    sparsity_weight: float
    rank_weight: float
    _sparse: scipy.sparse.coo_array = field(repr=False)
    _factors: Array = field(repr=False)

    @property
    def x(self) -> Array:
        return np.asarray(self._sparse.toarray() - self._factors @ self._factors.T)

    @property
    def sparse(self) -> Any:
        return self._labelled(self._sparse.toarray())

    @property
    def low_rank(self) -> Any:
        return self._labelled(self._factors @ self._factors.T)

    @property
    def factors(self) -> Any:
        return self._labelled(self._factors.copy(), square=False)

    @property
    def rank(self) -> int:
        """The number of latent variables."""
        return int(self._factors.shape[1])

    @property
    def _size(self) -> int:
        return len(self._factors)


def record(progress: Progress, objective: float, error: float) -> Status | None:
    """Add to the history, and return the reason to stop, a lack of progress included."""
    status = progress.record(objective, error)
    count = len(progress.history)
    if status is not None or count % _PATIENCE or count == _PATIENCE:
        return status
    earlier, recent = progress.history[: count // 2], progress.history[count // 2 :]
    closer = min(row.error for row in recent) < min(row.error for row in earlier)
    lower = objective < earlier[-1].objective - _ROUNDING * abs(objective)
    return None if closer or lower else Status.STALLED


def check_warm_start(result: Any, kind: type[HubResult | LatentResult], size: int) -> None:
    if not isinstance(result, kind):
        raise TypeError(
            f"warm_start must be a result of the same model, but is a {type(result).__name__}"
        )
    if result._size != size:
        raise ValueError(f"warm_start must have {size} variables, as S has, but has {result._size}")
