"""The exact penalty subproblem, and the contract of its solvers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from subsolvers.compiled import routine
from subsolvers.linalg.matrices import Array, Hessian, Jacobian
from subsolvers.sets.basic import Intervals

# Where every multiplier is well inside its cap the penalty is exact, and a lower ρ cannot help.
NEAR_CAP = 0.5


@dataclass(slots=True)
class Subproblem:
    """min J(d; ρ) = ρgᵀd + ½dᵀH_ρd + Σ dist(A_i·d + b_i, C_i) over d in X.

    Here H_ρ = ρB + proximal·I, with B the `hessian`, A the `jacobian`, b the `offset`, C the `sets`
    and X the `domain`. With r = ρg + Aᵀη + z and σ a support function, the dual is
    max D(η, z; ρ) = −½rᵀH_ρ⁻¹r + bᵀη − σ_C(η) − σ_X(z) over ‖η_i‖ ≤ 1.
    """

    gradient: Array
    hessian: Hessian
    jacobian: Jacobian
    offset: Array
    sets: Intervals | Any  # IRWA and ADAL also take any other `sets.Blocks`
    domain: Intervals | Any
    proximal: float = 0.0
    noise: float = 0.0  # the rounding error in b: a duality gap below it counts as closed
    preconditioner: Callable[[Array], Array] | None = None  # a multiple of (AAᵀ)⁻¹, roughly, for CG
    reach: float = 0.0  # how far d is known to have to go, where the rows at d = 0 do not show it
    deadline: float = math.inf  # `al` raises `OutOfTime` rather than factor well beyond it


@dataclass(slots=True)
class Estimate:
    """A feasible primal-dual pair of a subproblem. Its arrays never change afterwards."""

    step: Array  # d, inside X
    multipliers: Array  # η, with ‖η_i‖ ≤ 1
    bound_multipliers: Array  # z
    primal: float  # J(d; ρ)
    dual: float  # a lower bound on min J(·; ρ), or −inf where none is known
    violation: float  # Σ dist(A_i·d + b_i, C_i)
    iterations: int = 1  # inner iterations that this estimate took since the previous one
    final: bool = False  # True when advancing further at this ρ cannot improve the pair
    factorizations: int = 0  # since the previous estimate
    shifted: bool = False  # True if a factorisation had to make an indefinite H definite


class Watch(NamedTuple):
    """The driver's tests, for a solver to apply to every iterate inside one `advance`."""

    reference: float = 0.0  # J(0) + ω
    slack: float = 0.0  # 1 − β_φ: (R_φ) holds at this gap, relative to the reference
    enough: float = math.inf  # (R_v) fails above this violation
    allowed: float = math.inf  # the most violation that a solution may leave
    level: float = math.nan  # return once the optimum is known to lie on one side of this
    iterations: float = math.inf  # the most in one call
    deadline: float = math.inf  # on compiled.clock, for iterations that are themselves long


UNWATCHED = Watch()


class Subsolver(Protocol):
    """What the penalty drivers ask of a solver.

    One object serves a whole sequence of subproblems of one size, so it may keep what it has
    learnt: a symbolic factorisation, a step size.
    """

    @property
    def name(self) -> str:
        """What the history calls the solver at work."""

    def start(self, problem: Subproblem, rho: float, warm: Estimate | None) -> None:
        """Take a new subproblem. The multipliers of `warm` are already scaled to this ρ."""

    def advance(self, gap: float, watch: Watch = UNWATCHED) -> Estimate:
        """Do a short stretch of work, and stop early at a relative duality gap of `gap`.

        The gap is relative to the best possible decrease: (J(d) − D) / (J(0) − D). A stretch
        may hold many iterations, and ends at the first for which a test of the `watch` holds.
        """

    def set_rho(self, rho: float) -> None:
        """Go on from the current iterate with a lower ρ."""


@routine
def is_solved(
    watch: Watch, target: float, gap: float, violation: float, largest_multiplier: float
) -> bool:
    """Tell whether the gap is down to `target`, and no violation is left that more work removes."""
    return gap <= target < math.inf and (
        violation <= watch.allowed or largest_multiplier >= NEAR_CAP
    )


@routine
def needs_driver(
    watch: Watch, primal: float, gap: float, violation: float, largest_multiplier: float
) -> bool:
    """Tell whether (R_φ) holds and (R_v) fails, or the watch's level is decided."""
    if primal < watch.level or primal - gap >= watch.level:
        return True
    near_optimal = gap < watch.slack * (watch.reference - primal + gap) < math.inf
    return near_optimal and violation > watch.enough and largest_multiplier >= NEAR_CAP
