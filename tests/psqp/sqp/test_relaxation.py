"""The second look at complementarity rows, on a problem whose minima are known."""

import numpy as np
import pytest

import psqp
from psqp.sqp.recovery import relaxation

WANTED = np.array([1.0, 3.0])


def either_or(equation=False, wanted=WANTED):
    """The nearest point to `wanted` on the two axes, from the first. The other axis is better."""
    return psqp.Problem(
        lambda x: (x - wanted) @ (x - wanted),
        [1.0, 0.0],
        gradient=lambda x: 2 * (x - wanted),
        constraints=lambda x: x[:1] * x[1:],
        jacobian=lambda x: x[None, ::-1].copy(),
        cl=0.0 if equation else -np.inf,
        cu=0.0,
        xl=0.0,
    )


@pytest.mark.parametrize("equation", [False, True])
def test_the_better_branch_is_found_from_a_minimum_on_the_other(equation):
    result = psqp.solve(either_or(equation))
    assert result.success
    np.testing.assert_allclose(result.x, [0.0, 3.0], atol=1e-5)


def test_without_the_stages_the_first_branch_stays(monkeypatch):
    monkeypatch.setattr(relaxation, "_STAGES", ())
    assert psqp.solve(either_or()).fun == pytest.approx(9.0)


def test_a_solution_on_the_best_branch_is_kept():
    result = psqp.solve(either_or(wanted=np.array([3.0, 1.0])))
    assert result.success
    np.testing.assert_allclose(result.x, [3.0, 0.0], atol=1e-5)


@pytest.mark.parametrize("limit", range(2, 12))
def test_a_run_cut_short_never_returns_a_point_of_a_relaxed_problem(limit):
    for result in (
        psqp.solve(either_or(), {"maxiter": limit}),
        psqp.solve(either_or(), {"maxfev": limit + 2}),
        psqp.solve(either_or(), callback=lambda now: now.nit == limit),
    ):
        assert result.x.prod() <= 1e-6
