"""Gauss and Newton's model of a fit's Hessian, corrected where the residuals are large."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from psqp.analysis.linear_model import LinearModel
from psqp.analysis.squares import Squares
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point, evaluate
from subsolvers.linalg.matrices import Array, Csr

# JᵀJ is formed if that takes at most so many products for each entry of J.
_FILL = 100
# S is left out while its curvature along the step is below this share of that of JᵀJ.
_NOTICEABLE = 0.1


class GaussNewton:
    """The Lagrangian's Hessian as JᵀJ + S, where S is the curvature of residuals and constraints.

    S is learnt by the secant update of Dennis, Gay and Welsch (1981). With many variables it is a
    multiple of the diagonal of JᵀJ. It is used while it has predicted the last step well.

    Attributes:
        evaluator: The whole problem's, which must be set before the first call.
        formed: False if JᵀJ would fill in, and so is given by its products.
    """

    evaluator: Evaluator

    def __init__(self, squares: Squares, x: Array) -> None:
        self._squares, model = squares, squares.linearize(x)
        self.formed = self._dense = model.is_small
        if isinstance(jacobian := model.jacobian, Csr) and not self._dense:
            products = (np.diff(jacobian.indptr).astype(float) ** 2).sum()
            full = 10 * len(jacobian.data) >= len(x) ** 2
            self.formed = full or products <= _FILL * len(jacobian.data)
        self._last: tuple[Point, LinearModel] | None = None
        self._second: Any = np.zeros((len(x), len(x))) if self._dense else 0.0
        self._helps = False

    def __call__(self, x: Array, y: Array, weight: float) -> Any:
        point = evaluate(self.evaluator, x)
        assert point is not None
        model, shape = self._squares.linearize(x), (len(x), len(x))
        jacobian, forces = model.jacobian, model.forces
        first = model.gram if self.formed else LinearOperator(shape, model.product, dtype=float)
        diagonal = model.diagonal if isinstance(jacobian, Csr) else np.ones(len(x))
        if self._last is not None and (step := x - self._last[0].x).any():
            old, old_model = self._last
            change = point.gradient - old_model.transposed(forces)
            change += (point.jacobian.rmatvec(y) - old.jacobian.rmatvec(y)) / weight
            self._learn(step, change, _times(first, step) + change, diagonal)
        self._last = (point, model) if isinstance(jacobian, Csr) else None
        if isinstance(first, Csr):
            data = weight * first.data
            if self._helps:
                rows = np.repeat(np.arange(len(x)), np.diff(first.indptr))
                data[first.indices == rows] *= 1 + self._second
            return first.with_data(data)
        if not self._helps:
            return weight * first
        if self._dense:
            return weight * (first + self._second)
        second = scipy.sparse.diags_array(self._second * diagonal)
        return weight * (first + (second if self.formed else aslinearoperator(second)))

    def _learn(self, step: Array, change: Array, whole: Array, diagonal: Array) -> None:
        """Make S·step = change. The Lagrangian's gradient has changed by about `whole`."""
        S, observed = self._second, float(step @ change)
        expected = step @ S @ step if self._dense else S * (step @ (diagonal * step))
        matters = abs(observed) > _NOTICEABLE * (step @ (whole - change))
        self._helps = bool(matters and abs(observed - expected) < abs(observed) / 2)
        if not self._dense:
            self._second = max(observed, 0.0) / (step @ (diagonal * step) + 1e-300)
        elif (curvature := step @ whole) > 0.0:
            S = S * (abs(observed / expected) if abs(observed) < abs(expected) else 1.0)
            miss, along = change - S @ step, whole / curvature
            half = np.outer(miss - (miss @ step) / 2 * along, along)
            self._second = S + half + half.T


def _times(matrix: Any, vector: Array) -> Array:
    return matrix.matvec(vector) if isinstance(matrix, Csr) else matrix @ vector
