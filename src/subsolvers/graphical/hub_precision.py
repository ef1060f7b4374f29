"""The hub graphical lasso, by SBCD (Algorithm 9) or HGLasso (Algorithm 10).

Let W = Θ⁻¹, w its column i, and s = Sᵢᵢ. If vᵢ moves by d and Θᵢᵢ then takes its best value, the
smooth part changes by gᵀd + s·dᵀ(W − wwᵀ/wᵢ)d, with g = 2(Sᵢ − s·w/wᵢ). Both methods take proximal
gradient steps on this quadratic. SBCD takes one, with a Newton step in Θᵢᵢ and a line search inside
the cone. HGLasso repeats them until the column is solved, with Θᵢᵢ at its best value throughout.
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
from subsolvers.toolbox.result import Progress

_MAX_COLUMN_STEPS = 50
_COLUMN_SOLVED = 0.05  # a step's predicted decrease over that of the column's first step
_FLATTEST = 1e-8  # least curvature assumed, relative to that of independent variables


def hub_graphical_lasso(
    S: Any,
    weight: float,
    *,
    method: str = "hglasso",
    warm_start: HubResult | None = None,
    tol: float = 1e-6,
    max_iterations: int = 1000,
    time_limit: float | None = None,
) -> HubResult:
    """Estimate a precision matrix Θ = V + Vᵀ whose links all end at a few hubs.

    Minimises −log det Θ + ⟨S, Θ⟩ + weight·Σ‖vᵢ‖, where vᵢ is column i of V without its diagonal
    entry. This is (8.2.1) of Wang's thesis.

    Args:
        S: A covariance matrix, as an array or a DataFrame. It may be singular.
        weight: Larger weights give fewer hubs. `graphical_path` tries a range of them.
        method: "hglasso" solves for each column in turn, and "sbcd" takes one step in it.
        warm_start: An earlier result for the same variables.
        tol: On each column's distance from optimality, relative to `weight`.
    """
    progress = Progress(tol, max_iterations, time_limit)
    inputs.choice("method", method, ("sbcd", "hglasso"))
    S = Covariance.of(S)
    S.require_semidefinite()
    if warm_start is not None:
        check_warm_start(warm_start, HubResult, S.size)
    model = _Precision(S, inputs.positive("weight", weight), method == "hglasso")
    hubs.start(model, 1 / S.variances, warm_start)
    return model.solve(progress)


class _Precision(hubs.HubModel):
    def __init__(self, S: Covariance, weight: float, exact: bool) -> None:
        super().__init__(S, weight, S.deviations)
        self._exact = exact
        self._curvatures = np.ones(S.size)

    def load(self, arrow: Arrow) -> bool:
        if not arrow.diagonal.min() > 0:
            return False
        basis, complement = arrow.eliminate()
        inverted = rank_two.invert(complement)
        if inverted is None:
            return False
        self.arrow, self._basis, (self._inverse, log_determinant) = arrow, basis, inverted
        self._hub_rows = self._inverse @ basis  # of W
        rows, variances = self.S.off_diagonal[arrow.hubs], self.S.variances
        log_determinant += np.log(np.delete(arrow.diagonal, arrow.hubs)).sum()
        fit = arrow.diagonal @ variances + 2 * np.vdot(arrow.columns, rows)
        self.objective = fit - log_determinant + self.weight * arrow.norms().sum()
        fitted = arrow.reciprocals() + np.einsum("aj,aj->j", basis, self._hub_rows)
        diagonal_error = np.abs((variances - fitted) * arrow.diagonal).max()
        self.error = max(self.column_error(2 * (rows - self._hub_rows)), diagonal_error)
        return True

    def sweep(self, arrow: Arrow) -> float:
        S, inverse, reciprocals = self.S, self._inverse.copy(), arrow.reciprocals()
        iterate = arrow.hubs, arrow.columns, arrow.diagonal, reciprocals, inverse
        return _sweep_hubs(
            *iterate, S.off_diagonal, S.variances, self.weight, self._curvatures, self._exact
        ) + _sweep_others(arrow, inverse, S, self.weight)

    def fitted(self) -> tuple[Array, Array]:
        return self._basis, self._hub_rows

    def objective_unit(self) -> float:
        return 1.0


@kernel
def _sweep_hubs(
    hubs: np.ndarray,
    columns: Array,
    diagonal: Array,
    reciprocals: Array,
    inverse: Array,
    covariances: Array,
    variances: Array,
    weight: float,
    curvatures: Array,
    exact: bool,
) -> float:
    """Step in each hub's column. `curvatures` keeps what the last step of each has met."""
    k, p = columns.shape
    gradient, step, scratch = np.empty(p), np.empty(p), np.empty(p)
    reduced, images, partners = np.empty(k), np.empty((2, k)), np.empty((2, k))
    decrease = 0.0
    for a in range(k):
        i, first_slope = hubs[a], 0.0
        variance = variances[i]
        for _ in range(_MAX_COLUMN_STEPS if exact else 1):
            pivot = inverse[a, a]
            np.dot(inverse[a], columns, scratch)
            for j in range(p):
                scratch[j] *= -reciprocals[j]
            for b in range(k):
                scratch[hubs[b]] = inverse[a, b]
            for j in range(p):
                gradient[j] = 2 * (covariances[i, j] - variance / pivot * scratch[j])
            gradient[i] = 0.0

            scale = 2 * curvatures[i] * (variance if exact else pivot)
            slope = shrink(columns[a], gradient, variances, scale, weight, step)
            outside = measure_step(
                hubs, columns, reciprocals, inverse, step, reduced, images[0], scratch
            )
            curvature = outside + dot(reduced, images[0]) - images[0, a] ** 2 / pivot
            square = 0.0
            for j in range(p):
                square += variances[j] * step[j] ** 2
            if square > 0:
                curvatures[i] = max(curvature / square, _FLATTEST)

            if exact:
                length = (
                    min(1.0, -slope / (2 * variance * curvature)) if slope < 0 < curvature else 0.0
                )
                cross = (pivot / variance - 1 + pivot * curvature * length**2) / 2
                decrease -= length * (slope + length * variance * curvature)
            else:
                cross = (1 - variance / pivot) / 2
                length, gain = rank_two.armijo(slope - 4 * cross**2, cross, pivot * curvature)
                cross *= length
                decrease += gain
            corner = (cross - length * images[0, a]) / pivot  # the change of Vᵢᵢ
            add_multiple(columns[a], length, step)
            diagonal[i] += 2 * corner
            corner -= length**2 * outside / 2
            update_inverse(inverse, a, length, corner, reduced, images, partners)
            first_slope = min(first_slope, slope)
            if slope >= _COLUMN_SOLVED * first_slope:
                break
    return decrease


def _sweep_others(arrow: Arrow, inverse: Array, S: Covariance, weight: float) -> float:
    """Step in the diagonal entry of each variable that is no hub, and in its links to the hubs.

    Each ‖v‖ is bounded by (‖v‖² + t²)/2t, with t its present value, which separates the variables.
    They step in a basis in which that bound is a plain sum of squares and C⁻¹ starts out diagonal.
    """
    others = np.delete(np.arange(S.size), arrow.hubs)
    if not len(others):
        return 0.0
    roots = np.sqrt(2 * arrow.norms() / weight)
    values, rotation = np.linalg.eigh(inverse * roots * roots[:, None])
    back = rotation * roots[:, None]
    links = arrow.columns.T @ (rotation / np.where(roots > 0, roots, np.inf)[:, None])
    covariances = S.off_diagonal[arrow.hubs].T @ back
    block = arrow.columns[:, arrow.hubs]
    decrease = _step_others(
        others, links, arrow.diagonal, np.diag(values), covariances, S.variances
    )
    arrow.columns = back @ links.T
    arrow.columns[:, arrow.hubs] = block
    return decrease


@kernel
def _step_others(
    others: np.ndarray,
    links: Array,
    diagonal: Array,
    inverse: Array,
    covariances: Array,
    variances: Array,
) -> float:
    """Lower s·bᵀGb + 2·covariances[j]·b + ‖b‖² over b = links[j], for each j in turn.

    Here s = Sⱼⱼ, and G is C⁻¹ of the model without j. Θⱼⱼ then gets its best value, 1/s + bᵀGb.
    """
    k = len(inverse)
    step, images, partners = np.empty(k), np.empty((2, k)), np.empty((2, k))
    decrease = 0.0
    for j in others:
        link, variance = links[j], float(variances[j])
        np.dot(inverse, link, images[0])
        form = dot(link, images[0])
        removal = 1 / float(diagonal[j] + form)  # G = C⁻¹ − removal·images[0]·images[0]ᵀ
        kept = float(diagonal[j]) * removal
        excess = variance * float(diagonal[j]) * kept - 1
        slope = 0.0
        for b in range(k):
            gradient = variance * kept * images[0, b] + covariances[j, b] + link[b]
            step[b] = -gradient / (variance * inverse[b, b] + 1)
            slope += gradient * step[b]
        overlap = removal * dot(images[0], step)
        np.dot(inverse, step, images[1])
        add_multiple(images[1], -overlap, images[0])
        length = -slope / (variance * dot(step, images[1]) + dot(step, step)) if slope else 0.0
        decrease += excess - np.log1p(excess) - length * slope
        for b in range(k):
            link[b] += length * step[b]
            images[1, b] = kept * images[0, b] + length * images[1, b]
            partners[0, b], partners[1, b] = -removal * images[0, b], variance * images[1, b]
        diagonal[j] = 1 / variance + dot(link, images[1])
        rank_two.add_products(inverse, images, partners)
    return decrease
