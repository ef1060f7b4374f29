"""The two variants of the method: ours, and that of section 7.4 of the thesis."""

from dataclasses import dataclass, replace
from functools import lru_cache

from psqp.options import Options
from subsolvers.penalty import PenaltyRule


@dataclass(frozen=True)
class Method:
    """What the options leave to the preset.

    `safeguards` switches on everything that the thesis lacks: scaling, the second-order
    correction, damping, a rho that recovers, restoration and restarts.
    """

    maxiter: int
    tol: float
    subsolver: str
    rule: PenaltyRule
    safeguards: bool

    @staticmethod
    def of(options: Options) -> "Method":
        return _method(
            options.preset, options.maxiter, options.tol, options.subsolver, options.penalty_update
        )


_OURS = Method(3000, 1e-6, "auto", PenaltyRule(beta_v=0.5, theta=0.1), True)
_THESIS = Method(
    100,
    1e-3,
    "cd",
    PenaltyRule(beta_phi=0.7, beta_v=0.05, theta=0.5, needs_saturation=False),
    False,
)


@lru_cache(maxsize=64)
def _method(
    preset: str | None, maxiter: int | None, tol: float | None, subsolver: str, update: str
) -> Method:
    base = _THESIS if preset == "thesis" else _OURS
    return Method(
        base.maxiter if maxiter is None else maxiter,
        base.tol if tol is None else tol,
        base.subsolver if subsolver == "auto" else subsolver,
        replace(base.rule, kind=update),
        base.safeguards,
    )
