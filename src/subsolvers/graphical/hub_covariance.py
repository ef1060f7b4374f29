"""Hub covariance selection, by Algorithm 11, with a multiplier where that jams.

Algorithm 11 moves each column to its minimiser, but stops short of the boundary of the cone. If the
solution lies on that boundary, no single column can move along it. The steps then go on unclipped,
towards S + Z, while projected gradient steps on the dual find the multiplier Z of Θ ⪰ 0.
"""

from typing import Any

import numpy as np

from subsolvers.compiled import kernel
from subsolvers.graphical import hubs, rank_two
from subsolvers.graphical.arrow import Arrow, measure_step, shrink, update_inverse
from subsolvers.graphical.covariance import Covariance
from subsolvers.graphical.rank_two import add_multiple
from subsolvers.graphical.result import HubResult, check_warm_start
from subsolvers.linalg.matrices import Array
from subsolvers.linalg.packed import dot
from subsolvers.toolbox import inputs
from subsolvers.toolbox.result import Progress, ratio

_JAMMED = 3  # sweeps with a clipped step, each of which may cut the determinant tenfold or more
_DUAL_STEP = 1.5  # the dual's gradient has a Lipschitz constant of 1, so any step below 2 gains
_MARGIN = 1e-13  # least eigenvalue of C, scaled by the hubs' variances, that counts as definite


def hub_covariance(
    S: Any,
    weight: float,
    *,
    warm_start: HubResult | None = None,
    tol: float = 1e-6,
    max_iterations: int = 1000,
    time_limit: float | None = None,
) -> HubResult:
    """Estimate a covariance matrix Θ = V + Vᵀ whose links all end at a few hubs.

    Minimises ½‖Θ − S‖² + weight·Σ‖vᵢ‖ over positive semidefinite Θ, where vᵢ is column i of V
    without its diagonal entry. This is (8.2.17) of Wang's thesis. If the minimiser is singular,
    the result says `on_boundary`, and its estimate is a definite matrix next to it.

    Args:
        S: A covariance matrix, as an array or a DataFrame. It may be singular or indefinite.
        weight: Larger weights give fewer hubs. `graphical_path` tries a range of them.
        warm_start: An earlier result for the same variables.
        tol: On each column's distance from optimality, relative to `weight`.
    """
    progress = Progress(tol, max_iterations, time_limit)
    S = Covariance.of(S)
    model = _Nearest(S, inputs.positive("weight", weight))
    if warm_start is not None:
        check_warm_start(warm_start, HubResult, S.size)
        model.multiplier = warm_start._multiplier
        model.clipped = _JAMMED * warm_start.on_boundary
    hubs.start(model, S.variances, warm_start)
    return model.solve(progress)


class _Nearest(hubs.HubModel):
    def __init__(self, S: Covariance, weight: float) -> None:
        super().__init__(S, weight, np.ones(S.size))
        self.clipped = 0
        self._inverse = np.zeros((0, 0))

    def load(self, arrow: Arrow) -> bool:
        if self.clipped < _JAMMED:
            inverted = rank_two.invert(arrow.eliminate()[1]) if arrow.diagonal.min() > 0 else None
            if inverted is None:
                return False
            self._inverse = inverted[0]
        self.arrow, S, factor = arrow, self.S, self.multiplier
        rows, others = arrow.hub_rows(), np.ones(S.size)
        others[arrow.hubs] = 0.0
        misfit = np.square(rows - S.off_diagonal[arrow.hubs]).sum(axis=0) @ (1 + others)
        misfit += others @ S.squares @ others + np.square(arrow.diagonal - S.variances).sum()
        self.objective = misfit / 2 + self.weight * arrow.norms().sum()
        targets, diagonal = self._targets(arrow)
        slack = np.vdot(factor, _multiply(factor, arrow))  # ⟨Z, Θ⟩
        self.error = max(
            self.column_error(2 * (rows - targets)),
            2 * np.abs(arrow.diagonal - diagonal).max() / self.weight,
            ratio(abs(slack), self.objective),
        )
        return True

    def sweep(self, arrow: Arrow) -> float:
        targets, arrow.diagonal = self._targets(arrow)
        clip = self.clipped < _JAMMED
        iterate = arrow.hubs, arrow.columns, arrow.reciprocals(), self._inverse.copy()
        decrease, clipped = _sweep(*iterate, targets, self.weight, clip)
        self.clipped += clipped
        return decrease

    def fitted(self) -> tuple[Array, Array]:
        arrow, factor = self.arrow, self.multiplier
        selection = 1.0 * (arrow.hubs[:, None] == np.arange(self.S.size))
        return np.vstack([arrow.columns, -factor]), np.vstack([selection, factor])

    def advance(self) -> bool:
        if self.clipped < _JAMMED and not super().advance():
            self.clipped = _JAMMED
        if self.clipped < _JAMMED:
            return True
        arrow = Arrow(self.arrow.hubs, self.arrow.columns.copy(), self.arrow.diagonal)
        self.sweep(arrow)
        arrow.share_links()
        self.multiplier = _dual_step(self.multiplier, arrow)
        return self.load(_made_definite(arrow))

    def _targets(self, arrow: Arrow) -> tuple[Array, Array]:
        """Return the hubs' rows of S + Z, and its diagonal."""
        factor = self.multiplier
        rows = self.S.off_diagonal[arrow.hubs] + factor[:, arrow.hubs].T @ factor
        return rows, self.S.variances + np.square(factor).sum(axis=0)


def _multiply(rows: Array, arrow: Arrow) -> Array:
    """Return rows·Θ."""
    product = rows * arrow.diagonal + rows[:, arrow.hubs] @ arrow.columns
    product[:, arrow.hubs] += rows @ arrow.columns.T
    return product


def _dual_step(factor: Array, arrow: Arrow) -> Array:
    """Return the factor of the semidefinite matrix nearest to Z − step·Θ within a subspace.

    The subspace is spanned by Z and by U. Θ is semidefinite if it is so on U, so a fixed point is
    optimal, and the eigenproblem's order is only the number of hubs plus the rank of Z.
    """
    basis = np.linalg.qr(np.vstack([arrow.eliminate()[0], factor]).T)[0].T
    reduced = factor @ basis.T
    moved = reduced.T @ reduced - _DUAL_STEP * _multiply(basis, arrow) @ basis.T
    values, vectors = np.linalg.eigh(moved)
    return (vectors[:, values > 0] * np.sqrt(values[values > 0])).T @ basis


def _made_definite(arrow: Arrow) -> Arrow:
    """Raise the hubs' variances by the least common factor that makes Θ definite."""
    roots = np.sqrt(arrow.diagonal[arrow.hubs])
    least = np.linalg.eigvalsh(arrow.eliminate()[1] / roots / roots[:, None]).min(initial=1.0)
    arrow.diagonal[arrow.hubs] *= 1 + max(_MARGIN - least, 0.0)
    return arrow


@kernel
def _sweep(
    hubs: np.ndarray,
    columns: Array,
    reciprocals: Array,
    inverse: Array,
    targets: Array,
    weight: float,
    clip: bool,
) -> tuple[float, bool]:
    """Move each column towards its minimiser. Return the decrease, and if a step was clipped."""
    k, p = columns.shape
    gradient, step, scratch, metric = np.empty(p), np.empty(p), np.empty(p), np.ones(p)
    reduced, images, partners = np.empty(k), np.empty((2, k)), np.empty((2, k))
    decrease, clipped = 0.0, False
    for a in range(k):
        for j in range(p):
            gradient[j] = 2 * (columns[a, j] - targets[a, j])
        for b in range(k):
            gradient[hubs[b]] += 2 * columns[b, hubs[a]]
        gradient[hubs[a]] = 0.0
        slope, length = shrink(columns[a], gradient, metric, 2.0, weight, step), 1.0
        if clip:
            outside = measure_step(
                hubs, columns, reciprocals, inverse, step, reduced, images[0], scratch
            )
            cross = images[0, a]
            spread = inverse[a, a] * (outside + dot(reduced, images[0])) - cross**2
            length = min(1.0, rank_two.TO_BOUNDARY * rank_two.step_bound(cross, spread))
            corner = -(length**2) * outside / 2
            update_inverse(inverse, a, length, corner, reduced, images, partners)
            clipped = clipped or length < 1
        add_multiple(columns[a], length, step)
        decrease -= length * (slope + length * dot(step, step))
    return decrease, clipped
