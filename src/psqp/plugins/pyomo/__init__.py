"""psqp inside Pyomo's process. Importing this module registers the solver "psqp".

`classic` serves `pyomo.environ.SolverFactory`, and `contrib` the factory of `pyomo.contrib.solver`.
"""

import logging
from importlib import import_module
from importlib.util import find_spec

from psqp.extras import require

require("pyomo.environ", "pyomo")

from pyomo.opt import SolverFactory  # noqa: E402

from psqp.plugins.pyomo import classic  # noqa: E402

__all__ = ["replace_ipopt"]

_DOC = "The penalty-SQP solver psqp"


def replace_ipopt() -> None:
    """Register psqp under Ipopt's names, for tools that fix the name of their solver.

    These are "ipopt" in both factories, "ipopt_v2", "appsi_ipopt" and WaterTAP's "ipopt-watertap".
    Solver objects that exist already stay as they are.
    """
    SolverFactory.register("ipopt", _DOC)(classic.AsIpopt)
    SolverFactory.register("appsi_ipopt", _DOC)(classic.AsAppsiIpopt)
    _register_in_contrib("ipopt", "AsIpopt")
    if find_spec("watertap_solvers"):
        import_module("watertap_solvers")  # A later import would take the name back.
    SolverFactory.register("ipopt-watertap", _DOC)(classic.AsWaterTapIpopt)


def _register_in_contrib(name: str, kind: str) -> None:
    try:
        contrib = import_module("psqp.plugins.pyomo.contrib")
    except ImportError as error:
        message = "psqp serves pyomo.contrib.solver only from Pyomo 6.10.1 on: %s"
        logging.getLogger("psqp").info(message, error)
    else:
        contrib.register(name, getattr(contrib, kind), _DOC)


SolverFactory.register("psqp", _DOC)(classic.Psqp)
_register_in_contrib("psqp", "Psqp")
