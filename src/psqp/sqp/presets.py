"""The two variants of the method: ours, and that of section 7.4 of the thesis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from psqp.options import DEFAULT_TOL, Options
from subsolvers.penalty_rules import Dust, Fixed, PenaltyRule, Steering
from subsolvers.subproblem import Subsolver

_RULES: dict[Any, Callable[[], PenaltyRule]] = {"dust": Dust, "steering": Steering, "fixed": Fixed}
# The options whose None or "auto" leaves the choice to the preset.
_LEFT_TO_PRESET = "maxiter", "tol", "subsolver", "hessian", "beta_phi", "beta_v", "theta", "omega"


@dataclass(frozen=True)
class Method:
    """What the options leave to the preset.

    Attributes:
        rule: The penalty rule of one run. It may have a state, so each `Method.of` makes one.
        omega: The first ω, which keeps DUST's ratios defined at a feasible point.
        loosest_gap: The relative duality gap of a finished solve, far from a solution. In the
            thesis's preset it is 1 − β_φ, at which (R_φ) holds.
        first_step: The multiple of the gradient that a phase's first step is, before BFGS has a
            pair. With 1 it starts from the identity matrix.
        hessian: What the option `hessian="auto"` means.
        plain_sweeps: If it is not None, coordinate descent does without CG, and does so many sweeps
            between two looks at the clock.
        adapts_rho: Whether rules other than that one may change rho between subproblems.
    """

    maxiter: int = 3000
    tol: float = DEFAULT_TOL
    subsolver: str | Callable[[], Subsolver] = "auto"
    rule: PenaltyRule = Dust()  # noqa: RUF009
    beta_phi: float = 0.7
    beta_v: float = 0.5
    theta: float = 0.1
    omega: float = 1e-6
    loosest_gap: float = 1e-2
    first_step: float = 2.0
    hessian: str = "auto"
    plain_sweeps: int | None = None
    adapts_rho: bool = True

    @staticmethod
    def of(options: Options) -> "Method":
        preset, update = _PRESETS[options.preset], options.penalty_update
        given = {name: getattr(options, name) for name in _LEFT_TO_PRESET}
        chosen = {name: value for name, value in given.items() if value not in (None, "auto")}
        rule = _RULES.get(update, update)()  # type: ignore[operator]
        adapts_rho = preset.adapts_rho and not rule.exclusive
        return replace(preset, rule=rule, adapts_rho=adapts_rho, **chosen)


_PRESETS = {
    None: Method(),
    "thesis": Method(
        maxiter=100,
        tol=1e-3,
        subsolver="cd",
        beta_v=0.05,
        theta=0.5,
        omega=1e-2,
        loosest_gap=0.3,
        first_step=1.0,
        hessian="lbfgs",
        plain_sweeps=50,
        adapts_rho=False,
    ),
}
