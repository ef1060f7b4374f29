"""psqp in the place of CasADi's `nlpsol`, and of `Opti.solve`.

`solvers` has both, and `replacement` puts them where CasADi would call Ipopt. `options` sorts their
options, `run` does one solve, and `opti` reads and writes the state of an `Opti`. `numeric` has
what it takes to pass for a CasADi function.
"""

from psqp.plugins.casadi.replacement import replace_ipopt
from psqp.plugins.casadi.solvers import nlpsol, solve

__all__ = ["nlpsol", "replace_ipopt", "solve"]
