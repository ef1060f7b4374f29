"""The two variants of the method: ours, and that of section 7.4 of the thesis."""

from dataclasses import dataclass, replace
from functools import lru_cache

from psqp.options import Options
from subsolvers.dust import PenaltyRule


@dataclass(frozen=True)
class Method:
    """What the options leave to the preset.

    Attributes:
        first_shift: The first ω, which keeps DUST's ratios defined at a feasible point.
        loosest_gap: The relative duality gap of a finished solve, far from a solution. The thesis
            stops as soon as (R_φ) holds.
        first_step: The multiple of the gradient that a phase's first step is, before BFGS has a
            pair. With 1 it starts from the identity matrix.
        safeguards: Whether to use all that the thesis lacks: scaling, the second-order correction,
            the watchdog, damping, a rho that recovers, restoration and restarts.
    """

    maxiter: int
    tol: float
    subsolver: str
    rule: PenaltyRule
    first_shift: float
    loosest_gap: float
    first_step: float
    safeguards: bool

    @property
    def adapts_rho(self) -> bool:
        """Whether our own rules may change rho between subproblems."""
        return self.safeguards and self.rule.kind != "fixed"

    @staticmethod
    def of(options: Options) -> "Method":
        return _method(
            options.preset, options.maxiter, options.tol, options.subsolver, options.penalty_update
        )


_OURS = Method(3000, 1e-6, "auto", PenaltyRule(beta_v=0.5, theta=0.1), 1e-6, 1e-2, 2.0, True)
_THESIS = Method(100, 1e-3, "cd", PenaltyRule(beta_v=0.05, theta=0.5), 1e-2, 0.3, 1.0, False)


@lru_cache(maxsize=64)
def _method(
    preset: str | None, maxiter: int | None, tol: float | None, subsolver: str, update: str
) -> Method:
    base = _THESIS if preset == "thesis" else _OURS
    return replace(
        base,
        maxiter=base.maxiter if maxiter is None else maxiter,
        tol=base.tol if tol is None else tol,
        subsolver=base.subsolver if subsolver == "auto" else subsolver,
        rule=replace(base.rule, kind=update),
    )
