"""Solvers for convex problems: the subsolvers of psqp, and a toolbox built on them.

The public names load on first use, so that importing one module does not import them all.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subsolvers.contract.check import check_subsolver
    from subsolvers.contract.checked import ContractError
    from subsolvers.graphical.hub_covariance import hub_covariance
    from subsolvers.graphical.hub_precision import hub_graphical_lasso
    from subsolvers.graphical.latent import latent_graphical_lasso
    from subsolvers.graphical.path import graphical_path
    from subsolvers.graphical.result import HubResult, LatentResult
    from subsolvers.linalg.matrices import LowRank
    from subsolvers.penalty_rules import Dust, Fixed, InnerState, PenaltyRule, Steering
    from subsolvers.sets.basic import (
        Ball,
        Box,
        Intervals,
        Orthant,
        Point,
        Projection,
        SecondOrderCone,
    )
    from subsolvers.splitting.adal import ThesisAdal
    from subsolvers.splitting.irwa import ThesisIrwa
    from subsolvers.subproblem import Estimate, Subproblem, Subsolver, Watch
    from subsolvers.toolbox.alternating import alternating_minimization, solve_composite
    from subsolvers.toolbox.functions import Function
    from subsolvers.toolbox.girwa import girwa
    from subsolvers.toolbox.irls import fermat_weber, irls, l1_regression
    from subsolvers.toolbox.learning import constrained_lasso, twin_svm
    from subsolvers.toolbox.penalty import solve_penalty
    from subsolvers.toolbox.qp import solve_qp
    from subsolvers.toolbox.result import Result, Status
    from subsolvers.toolbox.ripadm import ripadm

__all__ = [
    "Ball",
    "Box",
    "ContractError",
    "Dust",
    "Estimate",
    "Fixed",
    "Function",
    "HubResult",
    "InnerState",
    "Intervals",
    "LatentResult",
    "LowRank",
    "Orthant",
    "PenaltyRule",
    "Point",
    "Projection",
    "Result",
    "SecondOrderCone",
    "Status",
    "Steering",
    "Subproblem",
    "Subsolver",
    "ThesisAdal",
    "ThesisIrwa",
    "Watch",
    "alternating_minimization",
    "check_subsolver",
    "constrained_lasso",
    "fermat_weber",
    "girwa",
    "graphical_path",
    "hub_covariance",
    "hub_graphical_lasso",
    "irls",
    "l1_regression",
    "latent_graphical_lasso",
    "ripadm",
    "solve_composite",
    "solve_penalty",
    "solve_qp",
    "twin_svm",
]

_HOMES = {
    "contract.check": ["check_subsolver"],
    "contract.checked": ["ContractError"],
    "graphical.hub_covariance": ["hub_covariance"],
    "graphical.hub_precision": ["hub_graphical_lasso"],
    "graphical.latent": ["latent_graphical_lasso"],
    "graphical.path": ["graphical_path"],
    "graphical.result": ["HubResult", "LatentResult"],
    "linalg.matrices": ["LowRank"],
    "penalty_rules": ["Dust", "Fixed", "InnerState", "PenaltyRule", "Steering"],
    "sets.basic": ["Ball", "Box", "Intervals", "Orthant", "Point", "Projection", "SecondOrderCone"],
    "splitting.adal": ["ThesisAdal"],
    "splitting.irwa": ["ThesisIrwa"],
    "subproblem": ["Estimate", "Subproblem", "Subsolver", "Watch"],
    "toolbox.alternating": ["alternating_minimization", "solve_composite"],
    "toolbox.functions": ["Function"],
    "toolbox.girwa": ["girwa"],
    "toolbox.irls": ["fermat_weber", "irls", "l1_regression"],
    "toolbox.learning": ["constrained_lasso", "twin_svm"],
    "toolbox.penalty": ["solve_penalty"],
    "toolbox.qp": ["solve_qp"],
    "toolbox.result": ["Result", "Status"],
    "toolbox.ripadm": ["ripadm"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
