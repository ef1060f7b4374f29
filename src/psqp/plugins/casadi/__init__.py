"""psqp in the place of CasADi's `nlpsol`, and of `Opti.solve`.

`solvers` has both. `options` sorts their options, `run` does one solve, and `opti` reads and writes
the state of an `Opti`.
"""

from psqp.plugins.casadi.solvers import nlpsol, solve

__all__ = ["nlpsol", "solve"]
