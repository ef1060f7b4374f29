"""Compiling the loop of `al`, and nothing else."""

import numpy as np
import scipy.sparse

from subsolvers.al.solver import AugmentedLagrangian
from subsolvers.jit import patience
from subsolvers.linalg.matrices import Csr
from subsolvers.sets.basic import Intervals
from subsolvers.subproblem import Subproblem

_VARIABLES = {"dense": 2, "sparse": 100}


def compile_loop(*factors: str) -> None:
    """Set up a subproblem for each kind of factor in plain Python, and solve it compiled."""
    patience.overrule(interpret=True)
    solvers = [AugmentedLagrangian() for _ in factors]
    for solver, n in zip(solvers, map(_VARIABLES.__getitem__, factors), strict=True):
        identity, ones = Csr.of(scipy.sparse.eye_array(n)), np.ones(n)
        box = Intervals(-ones, ones)
        solver.start(Subproblem(ones, identity, identity, ones, box, box), 1.0, None)
    patience.overrule(interpret=False)
    for solver in solvers:
        solver.advance(1e-6)
