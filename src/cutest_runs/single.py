"""`psqp solve`: one problem in this process, with the iteration table."""

from typing import Any

import psqp
from cutest_runs import sources
from cutest_runs.environment import choose_source
from cutest_runs.errors import UsageError
from cutest_runs.problem import MissingProblem
from cutest_runs.solvers import psqp_solver
from cutest_runs.solvers.penalty_sqp import as_psqp_problem
from cutest_runs.suites import resolve
from cutest_runs.verdict import judge

# The verbosity at which psqp prints a line for each iteration.
ITERATION_TABLE = 2


def solve_one(name: str, source: str, options: dict[str, Any]) -> bool:
    """Solve the problem with psqp's `options`, print the result, and say whether it converged."""
    solver = psqp_solver(options)
    try:
        specs = resolve([name])
        if len(specs) > 1:
            raise ValueError(f"{name!r} stands for {len(specs)} problems; use `psqp run` for them")
        spec, source = specs[0], choose_source(source)
        problem = sources.load(spec, source)
    except (ValueError, MissingProblem, RuntimeError) as error:
        raise UsageError(str(error)) from None

    print(f"{spec.label} from {source}: n = {problem.n}, m = {problem.m}", flush=True)
    settings = psqp.Options(**{"verbose": ITERATION_TABLE, **options})
    result = psqp.solve(as_psqp_problem(problem, solver.exact), settings)
    verdict = judge(problem, result.x, result.multipliers, spec.best_objective)
    lines = {
        "status": result.status.name,
        "objective": f"{result.fun:#.10g}",
        "best known": None if spec.best_objective is None else f"{spec.best_objective:#.10g}",
        "violation": f"{verdict.violation:.1e}",
        "KKT error": f"{verdict.kkt:.1e}",
        "rho": f"{result.rho:.3g}",
        "iterations": result.nit,
        "evaluations": result.nfev,
        "verdict": "solved" if verdict.solved else "not solved",
    }
    print()
    print("\n".join(f"{key:<13}{value}" for key, value in lines.items() if value is not None))
    return bool(result.success)
