"""IRWA for general sets, and its published form (Wang's thesis, chapter 2, 4.1 and 4.2)."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from subsolvers.linalg.matrices import Array
from subsolvers.splitting.general import (
    THESIS_CG_TOLERANCE,
    GeneralSolver,
    checked_parameter,
)
from subsolvers.subproblem import Estimate

# The thesis's M and γ of test (2.3.7).
_SETTLED_FACTOR, _SETTLED_POWER = 1e4, 1 / 6
# Its ε⁰ for the support vector machines, the one experiment that it solves accurately (4.3).
THESIS_RELAXATION = 1e4


class Smoothed(NamedTuple):
    """A point x with what the smoothed objective needs of it."""

    x: Array
    rows: Array  # Ãx + b
    curved: Array  # Hx
    anchors: Array  # the projections of the shifted rows
    residual: Array  # from the anchors to the shifted rows
    radii: Array  # √(dist² + ε²), the reciprocals of the weights
    multipliers: Array
    value: float


class Reweighting(GeneralSolver):
    """Minimises J(x, ε) = gᵀx + ½xᵀHx + Σ √(dist²(A_i·x + b_i + s_i, C_i) + ε_i²) as ε falls.

    Every iteration solves one least squares problem with the weights 1/√(dist² + ε²). The
    extrapolation is used wherever it lowers J(·, ε).
    """

    _iterate: Smoothed
    _base: Smoothed  # where the next step starts: the iterate, or a point beyond it
    _epsilon: Array
    _shift: Array  # s
    _zigzags = False  # whether the steps bounce along curved boundaries

    @abstractmethod
    def _move(self, base: Smoothed, gradient: Array) -> Array:
        """Return the step from `base`."""

    @abstractmethod
    def _adapt(self, base: Smoothed, new: Smoothed) -> Smoothed:
        """Change the smoothing after a step, and return `new` under it."""

    def _step(self, gap: float) -> Estimate:
        previous, base = self._iterate, self._base
        new = self._at(base.x + self._move(base, self._gradient(base)))
        estimate = self._certificate.estimate(
            new.x, new.rows, new.curved, new.multipliers, new.anchors, gap
        )
        self.step_norm = float(np.linalg.norm(new.x - previous.x))
        self._iterate = self._adapt(base, new)
        self._base = self._extrapolate(previous, self._iterate)
        return estimate

    def _at(self, x: Array) -> Smoothed:
        return self._smooth(x, self._stacked.rows(x), self._stacked.curve(x))

    def _smooth(self, x: Array, rows: Array, curved: Array) -> Smoothed:
        anchors, residual, radii = self._project(rows)
        # This is Σ (√(dist² + ε²) − ε) without cancellation, and dist²/2ε on the rows of X.
        penalty = residual @ (residual / (radii + self._epsilon))
        value = float(x @ (self._stacked.linear + 0.5 * curved) + penalty)
        return Smoothed(x, rows, curved, anchors, residual, radii, residual / radii, value)

    def _project(self, rows: Array) -> tuple[Array, Array, Array]:
        sets, shifted = self._stacked.sets, rows + self._shift
        anchors = sets.project(shifted)
        residual = shifted - anchors
        return anchors, residual, np.hypot(self._stacked.soft * sets.norms(residual), self._epsilon)

    def _gradient(self, at: Smoothed) -> Array:
        return self._stacked.linear + at.curved + self._stacked.rmatvec(at.multipliers)

    def _extrapolate(self, old: Smoothed, new: Smoothed) -> Smoothed:
        share = self._momentum.next() if self._accelerated else 0.0
        if share == 0:
            return new
        ahead = self._smooth(*(b + share * (b - a) for a, b in zip(old[:3], new[:3], strict=True)))
        # After a line search nearly every extrapolation goes uphill at first, so where steps
        # zigzag along curved boundaries it only has to beat the iterate before.
        return ahead if ahead.value <= (old if self._zigzags else new).value else new


class ThesisIrwa(Reweighting):
    """The published method, by CG. The defaults are those of the thesis's SVMs (4.3).

    Here s = 0, and every step is taken in full. ε starts at `relaxation`, and falls by `reduction`
    when test (2.3.7) holds, except on inactive rows (section 4.2). `residual` is ‖ε‖.

    A tiny ε freezes the iterates, so it gives up after `patience` iterations without a smaller gap.
    In the default number of them ε falls by 1e-16.
    """

    name, _cg_tolerance = "thesis-irwa", THESIS_CG_TOLERANCE

    def __init__(
        self,
        relaxation: float = THESIS_RELAXATION,
        reduction: float = 0.7,
        accelerated: bool = True,
        factorize: bool | None = False,
        patience: int = 100,
    ) -> None:
        super().__init__(accelerated, factorize)
        self._patience = int(checked_parameter("patience", patience))
        self._relaxation = checked_parameter("relaxation", relaxation)
        self._reduction = checked_parameter("reduction", reduction, below=1.0)

    @property
    def smoothed(self) -> float:
        """J(x, ε) at the current iterate."""
        blocks = self._stacked.soft / self._stacked.sets.norms(np.ones(len(self._epsilon))) ** 2
        return self._iterate.value + float(blocks @ self._epsilon)

    def _begin(self, x: Array, multipliers: Array) -> None:
        self._level, size = self._relaxation, self._stacked.sets.size
        self._epsilon, self._shift = np.full(size, self._level), np.zeros(size)
        self._iterate = self._base = self._at(x)

    def _move(self, base: Smoothed, gradient: Array) -> Array:
        self.system.weigh(1.0 / base.radii)
        return self.system.solve(-gradient, self._cg_tolerance)

    def _adapt(self, base: Smoothed, new: Smoothed) -> Smoothed:
        """Apply test (2.3.7), and lower ε on the blocks that are not well inside their sets."""
        sets = self._stacked.sets
        allowed = _SETTLED_FACTOR * base.radii ** (1 + 2 * _SETTLED_POWER)
        if (sets.norms(new.rows - base.rows) <= allowed).all():
            near = sets.norms((sets.depth(base.rows) < self._level).astype(float)) > 0
            self._level = max(self._reduction * self._level, 1e-150)  # squares must not underflow
            self._epsilon = np.where(near, self._level, self._epsilon)
        self.residual = self._level * np.sqrt(sets.size)
        return self._smooth(new.x, new.rows, new.curved)
