"""The exact penalty subproblem, and the contract of its solvers."""

from dataclasses import dataclass
from typing import Any, Protocol

from subsolvers.linalg.matrices import Array, Hessian, Jacobian
from subsolvers.sets.basic import Intervals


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

    def advance(self, gap: float) -> Estimate:
        """Do a short stretch of work, and stop early at a relative duality gap of `gap`.

        The gap is relative to the best possible decrease: (J(d) − D) / (J(0) − D).
        """

    def set_rho(self, rho: float) -> None:
        """Go on from the current iterate with a lower ρ."""
