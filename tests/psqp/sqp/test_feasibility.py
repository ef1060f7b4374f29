"""What the stopping test asks of the rows, at points that are put before it."""

import numpy as np
import pytest

import psqp
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import evaluate
from psqp.sqp import start
from psqp.sqp.parts import assemble
from psqp.sqp.progress import Progress
from psqp.sqp.stopping.verdict import Measurement


def run_at(x, first, factor):
    """The row is factor·(x₀ − x₁) = 0, and f is least where x₂ = 1."""
    problem = psqp.Problem(
        lambda x: 1 + (x[2] - 1) ** 2,
        first,
        gradient=lambda x: np.array([0, 0, 2 * (x[2] - 1)]),
        constraints=lambda x: [factor * (x[0] - x[1])],
        jacobian=lambda x: [[factor, -factor, 0]],
        cl=0,
        cu=0,
    )
    evaluator = Evaluator(problem, options := psqp.Options())
    run = assemble(evaluator, start.first_point(evaluator), options, None, None)
    run.state.replace(evaluate(evaluator, np.array(x)))
    return run


@pytest.mark.parametrize(("first", "feasible"), [([1e14, 2e14, 0], True), ([1, 2, 0], False)])
def test_the_rounding_of_variables_that_have_run_off_excuses_no_violation(first, feasible):
    run = run_at([1e14, 1e14 + 0.05, 1], first, 1e-4)
    assert run.verdict.feasible() == feasible


@pytest.mark.parametrize(("violation", "ends"), [(5e-8, False), (5e-9, True)])
def test_a_point_that_passes_after_idle_steps_still_has_its_rows_polished(violation, ends):
    run = run_at([1, 1 + violation, 1], [1, 2, 0], 1.0)
    progress = Progress(run.state)
    progress.settled = True
    assert run.incumbent.offer(run.verdict.on(Measurement(0.0)), progress) == ends
    assert run.incumbent.solution is not None
