"""The two variants of the method: ours, and that of section 7.4 of the thesis."""

from dataclasses import dataclass, replace
from functools import lru_cache

from psqp.options import DEFAULT_TOL, Options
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
        hessian: What the option `hessian="auto"` means.
        plain_sweeps: If it is not zero, coordinate descent does without CG, and does so many sweeps
            between two looks at the clock.
        adapts_rho: Whether rules other than DUST may change rho between subproblems.
    """

    maxiter: int = 3000
    tol: float = DEFAULT_TOL
    subsolver: str = "auto"
    rule: PenaltyRule = PenaltyRule(beta_v=0.5, theta=0.1)  # noqa: RUF009
    first_shift: float = 1e-6
    loosest_gap: float = 1e-2
    first_step: float = 2.0
    hessian: str = "auto"
    plain_sweeps: int = 0
    adapts_rho: bool = True

    @staticmethod
    def of(options: Options) -> "Method":
        chosen = options.subsolver, options.hessian, options.penalty_update
        return _method(options.preset, options.maxiter, options.tol, *chosen)


_PRESETS = {
    None: Method(),
    "thesis": Method(
        maxiter=100,
        tol=1e-3,
        subsolver="cd",
        rule=PenaltyRule(beta_v=0.05, theta=0.5),
        first_shift=1e-2,
        loosest_gap=0.3,
        first_step=1.0,
        hessian="lbfgs",
        plain_sweeps=50,
        adapts_rho=False,
    ),
}


@lru_cache(maxsize=64)
def _method(
    preset: str | None,
    maxiter: int | None,
    tol: float | None,
    subsolver: str,
    hessian: str,
    update: str,
) -> Method:
    base = _PRESETS[preset]
    return replace(
        base,
        maxiter=base.maxiter if maxiter is None else maxiter,
        tol=tol or base.tol,
        subsolver=base.subsolver if subsolver == "auto" else subsolver,
        hessian=base.hessian if hessian == "auto" else hessian,
        rule=replace(base.rule, kind=update),
        adapts_rho=base.adapts_rho and update != "fixed",
    )
