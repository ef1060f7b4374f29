"""Half a sum of squares, or of a robust loss, as an objective."""

from collections.abc import Callable
from typing import Any

import numpy as np

from psqp.analysis.gram import Gram
from psqp.analysis.kkt import tangents
from psqp.analysis.linear_model import LinearModel
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.functions import Fit, Names
from subsolvers.linalg.matrices import Array, Csr, Mask

# A loss maps z = r² to its value and its first two derivatives.
Loss = Callable[[Array], Any]
LOSSES: dict[str, Loss] = {
    "linear": lambda z: (z, np.ones(len(z)), np.zeros(len(z))),
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, -((1 + z) ** -1.5) / 2),
    "huber": lambda z: (
        np.where(z > 1, 2 * np.sqrt(z) - 1, z),
        np.maximum(z, 1) ** -0.5,
        -(np.maximum(z, 1) ** -1.5) * (z > 1) / 2,
    ),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -((1 + z) ** -2.0)),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}
# A singular value of J, with columns of length 1, is rounding below this.
ROUNDING = 1e-14
# The share of its reweighted curvature that an outlier keeps, where the loss has less.
_LEAST_CURVATURE = 0.1
# The factor by which the noise of the residuals is overstated, to lengthen their steps.
_NOISE_MARGIN = 30.0
# For its errors, a loss counts as at least so many standard deviations of the noise wide.
_LEAST_WIDTH = 2.0
_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value, in standard deviations


class Squares(Fit):
    """f = ½·scale²·Σ loss(rᵢ²/scale²), for the r that are the rows of `residuals`."""

    def __init__(self, residuals: Evaluator, loss: Loss, scale: float) -> None:
        super().__init__(Names("fun", "jac"), self._cost, self._gradient)
        self.residuals, self._loss, self._scale = residuals, loss, scale
        self.scheme = _Scheme(self) if residuals.uses_differences else None
        self.lengths = residuals.lengths
        self.precision, self.size = residuals.precision, 1
        self.plain = loss is LOSSES["linear"]
        self._models: list[tuple[tuple[bytes, int], LinearModel]] = []
        self._gram = Gram()

    def linearize(self, x: Array) -> LinearModel:
        """Return the model at x. The last two are kept, since a probe comes back to its iterate."""
        key = x.tobytes(), self.residuals.refinements
        for known, model in self._models:
            if known == key:
                return model
        r = self.residuals.values(x)[1]
        model = LinearModel(self.residuals.derivatives(x, 0.0, r)[1], r, None, self._gram)
        if not self.plain:
            slope, curvature = self._loss_at(r)
            curvature = np.maximum(curvature, _LEAST_CURVATURE * slope)
            model = LinearModel(model.jacobian, slope * r, curvature, self._gram)
        if isinstance(model.jacobian, Csr):  # The user may overwrite what an operator refers to.
            self._models = [(key, model), *self._models[:1]]
        return model

    def second_order(self, x: Array, trial: Array) -> Array:
        model = self.linearize(x)
        change = self.residuals.values(trial)[1] - self.residuals.values(x)[1]
        beyond = change - model.jacobian.matvec(trial - x)
        return np.asarray(model.jacobian.rmatvec(model.weigh(beyond)))

    def product(self, x: Array, direction: Array) -> Array:
        return self.linearize(x).product(direction)

    def newton_step(self, x: Array, free: Mask, rows: Any) -> tuple[Array, float]:
        model, step = self.linearize(x), np.zeros(len(x))
        if not (model.is_small and free.any()):
            return step, 1.0
        J, r = model.triangle[:, :-1][:, free], model.triangle[:, -1]
        units = 1 / np.where((norms := np.linalg.norm(J, axis=0)) > 0.0, norms, 1.0)
        Z = units[:, None] * tangents(rows[:, free] * units)
        moves, _, _, values = np.linalg.lstsq(J @ Z, -r, rcond=ROUNDING)
        step[free] = Z @ moves
        return step, float(values.min(initial=1.0))

    def curvatures(self, x: Array) -> Array:
        """Return the second derivatives of f by each residual, which may be negative."""
        return self._loss_at(self.residuals.values(x)[1])[1]

    def stand_ins(self, x: Array, fitted: int) -> tuple[Array, bool]:
        """Return the residuals that would give a plain fit the same errors, by Huber's formula.

        The formula needs many residuals within the loss's scale. A narrower loss passes through
        a few points, which hide the noise, so it is then widened. Also returns whether it was.
        """
        r, scale = self.residuals.values(x)[1], self._scale
        if self.plain:
            return r, False
        if len(r) > fitted and (self.curvatures(x) != 1.0).any():
            noise = np.median(np.sort(np.abs(r))[fitted:]) / _MEDIAN_OF_NORMAL
            scale = max(scale, _LEAST_WIDTH * noise)
        slope, curvature = self._loss_at(r, scale)
        if not (mean := curvature.mean()) > 0.0:
            return np.full(len(r), np.inf), False
        correction = 1 + fitted / len(r) * curvature.var() / mean**2
        return correction * slope * r / mean, bool(scale > self._scale)

    def _loss_at(self, r: Array, scale: float | None = None) -> tuple[Array, Array]:
        z = (r / (scale or self._scale)) ** 2
        _, slope, bend = self._loss(z)
        return slope, np.asarray(slope + 2 * z * bend)

    def _cost(self, x: Array) -> float:
        r = self.residuals.values(x)[1]
        with np.errstate(all="ignore"):
            if self.plain:
                return float(np.square(r).sum() / 2)
            return float(self._scale**2 / 2 * np.sum(self._loss((r / self._scale) ** 2)[0]))

    def _gradient(self, x: Array) -> Array:
        return self.linearize(x).gradient


class _Scheme:
    """Passes on to the residuals' differences what the solver asks of those of f."""

    def __init__(self, squares: Squares) -> None:
        self._squares, residuals = squares, squares.residuals
        self.adopt_sizes, self.refine = residuals.adopt_sizes, residuals.refine_differences
        self.verify = residuals.verify_differences

    @property
    def forward_step(self) -> float:
        return self._squares.residuals.forward_step

    @property
    def errors(self) -> float:
        """The errors of J count only if some residual is not smooth."""
        return np.inf if np.isinf(self._squares.residuals.difference_errors).any() else 0.0

    @property
    def steps(self) -> Array:
        return self._squares.residuals.difference_steps

    def adopt_noise(self, noise: Array) -> None:
        """Noise of σ in each residual gives f one of σ‖r‖.

        An error of J moves the solution, so the steps must rise further above σ than those for f.
        """
        residuals = self._squares.residuals
        norm = np.linalg.norm(residuals.values(self._squares.last)[1])
        sigma = noise[0] / (norm + np.sqrt(noise[0]) or 1)
        residuals.adopt_noise(np.full(1 + residuals.m, _NOISE_MARGIN * sigma))
