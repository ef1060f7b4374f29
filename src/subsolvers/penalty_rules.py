"""The rules that lower ρ while a subproblem is solved: DUST (thesis 7.2), steering, and none."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from subsolvers.subproblem import Estimate

# No rule takes ρ below this, where the objective would be rounding error beside the rows.
LEAST_RHO = 1e-12


class Parameters(NamedTuple):
    """β_φ of the test (R_φ), β_v of the test (R_v), and the factor θ of one fall of ρ."""

    beta_phi: float
    beta_v: float
    theta: float


@dataclass(slots=True)
class InnerState:
    """One iterate of a subsolver, as a rule sees it.

    Attributes:
        iteration: The inner iterations since the subproblem began.
        solved: Whether the solve ends here unless ρ falls.
        initial, omega: J(0), which is the violation of the zero step, and ω.
        least_violation: The best lower bound that is known on the violation of any step.
        fails_r_v: Tells whether the step does too little for feasibility, and a lower ρ can help.
            It may spend inner iterations on the feasibility subproblem to find out.
    """

    rho: float
    estimate: Estimate
    iteration: int
    solved: bool
    beta_phi: float
    beta_v: float
    theta: float
    initial: float
    omega: float
    least_violation: float
    fails_r_v: Callable[[], bool]

    @property
    def gap(self) -> float:
        """The duality gap, relative to the best possible decrease."""
        estimate = self.estimate
        return _ratio(estimate.primal - estimate.dual, self.initial - estimate.dual)

    @property
    def r_phi(self) -> float:
        """The share of the best possible decrease that the step is known to give."""
        reference = self.initial + self.omega
        return _ratio(reference - self.estimate.primal, reference - self.estimate.dual)

    @property
    def r_v(self) -> float:
        """The same for the linearised violation alone."""
        reference = self.initial + self.omega
        return _ratio(reference - self.estimate.violation, reference - self.least_violation)


def _ratio(part: float, whole: float) -> float:
    """A ratio without a positive divisor is NaN, so that every comparison with it fails."""
    return float(part / whole) if 0.0 < whole < math.inf else math.nan


class PenaltyRule:
    """The base of all rules. One object serves a whole run, so it may keep what it has seen.

    Attributes:
        stops_early: Whether a solve may end at the loose gap of (R_φ). The feasibility subproblem
            then gets at most as many iterations as the subproblem has had, as in the thesis, where
            the two take turns.
        every_iterate: Whether the rule must see each iterate. If not, a compiled subsolver may skip
            those at which DUST, or without `stops_early` steering, would not act.
        exclusive: Whether nothing else may change ρ, in a subproblem or between two.
    """

    stops_early = True
    every_iterate = True
    exclusive = False

    @property
    def name(self) -> str:
        """What the history calls its changes of ρ."""
        return type(self).__name__.lower()

    def new_rho(self, at: InnerState) -> float:
        """Return a lower ρ for the subsolver to go on with, or `at.rho` to keep it."""
        raise NotImplementedError(f"{type(self).__name__} must define new_rho(self, at)")


class Dust(PenaltyRule):
    """Lowers ρ as soon as a nearly optimal step does too little for feasibility."""

    every_iterate = False

    def new_rho(self, at: InnerState) -> float:
        nearly_optimal = at.solved or at.r_phi > at.beta_phi
        return at.theta * at.rho if nearly_optimal and at.fails_r_v() else at.rho


class Steering(PenaltyRule):
    """Applies the same test to finished solves only."""

    stops_early = every_iterate = False

    def new_rho(self, at: InnerState) -> float:
        return at.theta * at.rho if at.solved and at.fails_r_v() else at.rho


class Fixed(PenaltyRule):
    """Keeps the first ρ for the whole run."""

    stops_early = every_iterate = False
    exclusive = True

    def new_rho(self, at: InnerState) -> float:
        return at.rho
