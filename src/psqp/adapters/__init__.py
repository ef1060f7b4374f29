"""Models written for other tools, as a `Problem`.

There is a module for each tool, which imports its library only when it is used.
"""

from psqp.adapters.casadi import from_casadi
from psqp.adapters.cyipopt import from_cyipopt
from psqp.adapters.jax import from_jax
from psqp.adapters.nl import from_nl

__all__ = ["from_casadi", "from_cyipopt", "from_jax", "from_nl"]
