"""Models written for other tools, as a `Problem`. Each library is imported only when used."""

from psqp.adapters.casadi import from_casadi
from psqp.adapters.cyipopt import from_cyipopt
from psqp.adapters.jax import from_jax

__all__ = ["from_casadi", "from_cyipopt", "from_jax"]
