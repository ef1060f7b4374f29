"""The verdict, against the definition worked entry by entry."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cutest_runs.execution.warmup import Circles
from cutest_runs.verdict import judge

SOLUTION = np.tile([2.0, 1.0], 2) / np.sqrt(5)
MULTIPLIERS = np.full(2, np.sqrt(5) - 1)
BEST = 2 * (np.sqrt(5) - 1) ** 2


def test_a_kkt_point_is_solved():
    verdict = judge(Circles(2), SOLUTION, MULTIPLIERS)
    assert verdict.solved
    assert verdict.f == pytest.approx(BEST)
    assert max(verdict.violation, verdict.kkt) < 1e-14


def test_wrong_multipliers_pass_only_at_the_best_objective():
    assert not judge(Circles(2), SOLUTION, -MULTIPLIERS).solved
    assert not judge(Circles(2), SOLUTION, -MULTIPLIERS, BEST * (1 - 2e-6)).solved
    assert judge(Circles(2), SOLUTION, -MULTIPLIERS, BEST * (1 - 5e-7)).solved


def test_a_low_objective_does_not_excuse_a_violation():
    assert not judge(Circles(2), SOLUTION * (1 + 1e-6), MULTIPLIERS, BEST).solved
    assert judge(Circles(2), SOLUTION * (1 + 4e-7), MULTIPLIERS, BEST).solved


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_values_that_are_not_finite_never_pass(bad):
    assert not judge(Circles(2), np.full(4, bad), MULTIPLIERS, BEST).solved
    assert not judge(Circles(2), SOLUTION, np.full(2, bad)).solved


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(0, 2**32 - 1))
def test_measures_follow_the_definition(seed):
    generator, problem = np.random.default_rng(seed), Circles(3)
    problem.xu[:3], problem.cu[1] = 1.5, 4.0
    x, y = generator.uniform(-1, 3, 6), generator.normal(size=3)
    jacobian = np.kron(np.eye(3), np.ones(2)) * 2 * x
    gradient = problem.gradient(x)
    scale = max(1, *abs(gradient))
    violations, errors = [], []
    for value, low, high, residual in zip(
        [*x, *problem.constraints(x)],
        [*problem.xl, *problem.cl],
        [*problem.xu, *problem.cu],
        [*(-gradient - jacobian.T @ y), *y],
        strict=True,
    ):
        nearest = min(max(value, low), high)
        violations.append(abs(value - nearest) / max(1, abs(nearest)))
        slack = high - nearest if residual > 0 else nearest - low
        errors.append(abs(residual) / scale * min(1, slack))
    verdict = judge(problem, x, y)
    assert (verdict.violation, verdict.kkt) == pytest.approx((max(violations), max(errors)))
