"""`psqp solve`: one problem in this process, with the iteration table."""

from dataclasses import replace
from typing import Any

import psqp
from cutest_runs import sources
from cutest_runs.errors import UsageError
from cutest_runs.problem import MissingProblem
from cutest_runs.records.environment import choose_source
from cutest_runs.solvers import psqp_solver
from cutest_runs.solvers.penalty_sqp import as_psqp_problem
from cutest_runs.suites import resolve
from cutest_runs.verdict import judge

# The verbosities at which psqp prints the result, and also a line for each iteration.
SUMMARY, ITERATION_TABLE = 1, 2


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
    verbose = max(SUMMARY, options.get("verbose", ITERATION_TABLE))
    settings = replace(psqp.Options(**options), verbose=verbose)
    result = psqp.solve(as_psqp_problem(problem, solver.exact), settings)

    # These lines continue psqp's own summary.
    verdict = judge(problem, result.x, result.multipliers, spec.best_objective)
    print(f"  rho          {result.rho:.3g}")
    if spec.best_objective is not None:
        print(f"  best known   {spec.best_objective:#.10g}")
    print(f"  verdict      {'solved' if verdict.solved else 'not solved'}")
    return bool(result.success)
