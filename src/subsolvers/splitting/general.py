"""What the versions of IRWA and ADAL for general sets share: how a solve begins, and its parts."""

import numbers
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from subsolvers.linalg.matrices import Array
from subsolvers.splitting.duality_gap import Certificate
from subsolvers.splitting.momentum import Momentum
from subsolvers.splitting.stacked import Stacked
from subsolvers.splitting.weighted_step import Reweighted
from subsolvers.subproblem import UNWATCHED, Estimate, Subproblem, Watch

# The thesis's CG stops when it has reduced the residual by this factor, and ours by the second.
THESIS_CG_TOLERANCE, BLOCK_CG_TOLERANCE = 0.1, 0.01
# The thesis's methods are slow, so they get this many iterations to show a smaller gap.
THESIS_PATIENCE = 1000


def checked_parameter(name: str, value: float, below: float = np.inf) -> float:
    if not (isinstance(value, numbers.Real) and 0 < value < below):
        limit = "finite" if below == np.inf else f"below {below:g}"
        raise ValueError(f"{name} must be a positive number and {limit}, but is {value!r}")
    return float(value)


class GeneralSolver(ABC):
    """A subsolver for any convex sets and a semidefinite H. Each `advance` is one iteration.

    Args:
        accelerated: Use Nesterov's extrapolation.
        factorize: Whether to factor matrices rather than use CG; None decides by the cost.

    Attributes:
        step_norm, residual: The two measures of the thesis's stopping rule, of which the first is
            ‖Δx‖.
    """

    name: str
    step_norm = residual = np.inf
    _patience: int  # iterations without a smaller gap, after which an estimate is final
    _cg_tolerance: float

    def __init__(self, accelerated: bool = True, factorize: bool | None = None) -> None:
        self._accelerated, self.system = accelerated, Reweighted(factorize)
        self._certificate = Certificate()

    @property
    def cg_steps(self) -> int:
        return self.system.cg_steps

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        stacked = self._stacked = Stacked(problem, rho)
        self.system.load(stacked)
        self._certificate.load(stacked, self._patience)
        self._latest, self._momentum = warm, Momentum()
        self._begin(*stacked.warm_start(warm))

    def set_rho(self, rho: float) -> None:
        """Begin again from the best pair, which the weights of the old ρ might freeze."""
        last, ratio = self._latest, rho / self._stacked.rho
        if last is not None:
            eta, z = ratio * last.multipliers, ratio * last.bound_multipliers
            last = replace(last, multipliers=eta, bound_multipliers=z)
        self.start(self._stacked.problem, rho, last)

    def advance(self, gap: float, watch: Watch = UNWATCHED) -> Estimate:
        self._latest = self._step(gap)
        return self._latest

    @abstractmethod
    def _begin(self, x: Array, multipliers: Array) -> None:
        """Set the first iterate and the first weights."""

    @abstractmethod
    def _step(self, gap: float) -> Estimate:
        """Take one iteration, and return the best pair so far."""
