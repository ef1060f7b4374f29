"""psqp behind cyipopt's interface. Neither cyipopt nor Ipopt need be installed.

`problem` has the class, and `minimize` the function in SciPy's style. `iterates` serves the
callback `intermediate`, and `info` puts a result in Ipopt's terms.
"""

import sys
import warnings
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec

from psqp.adapters.cyipopt import IPOPTS_INFINITY, CyIpoptEvaluationError
from psqp.plugins.cyipopt.info import STATUS_MESSAGES
from psqp.plugins.cyipopt.minimize import minimize_ipopt
from psqp.plugins.cyipopt.problem import Problem

__all__ = ["CyIpoptEvaluationError", "Problem", "minimize_ipopt", "replace_ipopt"]

_SUBMODULES = "exceptions", "ipopt_wrapper", "scipy_interface", "version"
_SOLVERS = {"Problem": Problem, "problem": Problem, "minimize_ipopt": minimize_ipopt}
# Packages read the two versions to learn which methods and options they may use.
_OTHERS = {
    "CyIpoptEvaluationError": CyIpoptEvaluationError,
    "INF": IPOPTS_INFINITY,
    "IPOPT_VERSION": (3, 14, 19),
    "STATUS_MESSAGES": STATUS_MESSAGES,
    "__version__": "1.7.0",
    "set_logging_level": lambda level=None: None,  # It tunes cyipopt's trace of its own callbacks.
}


def replace_ipopt() -> None:
    """Make `import cyipopt` give psqp's `Problem` and `minimize_ipopt`.

    Call this before importing a package that uses cyipopt. A class that already derives from
    cyipopt's own `Problem` stays with Ipopt, and a warning names it.
    """
    earlier = getattr(sys.modules.get("cyipopt"), "Problem", Problem)
    if earlier is not Problem and (heirs := earlier.__subclasses__()):
        names = ", ".join(f"{each.__module__}.{each.__qualname__}" for each in heirs)
        message = f"These classes still use Ipopt: {names}. Call replace_ipopt before their import."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    for name in ("cyipopt", *(f"cyipopt.{each}" for each in _SUBMODULES)):
        # A module that is loaded already is changed in place, since scripts hold on to it.
        spec = ModuleSpec(name, None, origin="psqp", is_package=name == "cyipopt")
        module = sys.modules[name] = sys.modules.get(name) or module_from_spec(spec)
        vars(module).update(_OTHERS | vars(module) | _SOLVERS)
    for each in _SUBMODULES:
        setattr(sys.modules["cyipopt"], each, sys.modules[f"cyipopt.{each}"])
