"""psqp for CVXPY's nonlinear problems. The import adds `problem.solve(method="psqp")`."""

from psqp.extras import require

cvxpy = require("cvxpy", "cvxpy")

from cvxpy.reductions.solvers.nlp_solving_chain import SOLVER_MAP_NLP  # noqa: E402

from psqp.plugins.cvxpy import method, solver  # noqa: E402

__all__: list[str] = []

SOLVER_MAP_NLP[solver.NAME] = solver.Solver()
cvxpy.Problem.register_solve("psqp", method.solve)
