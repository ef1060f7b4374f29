"""What `auto` chooses for the cost of a factor, and where none fits in memory."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import psqp
from subsolvers import automatic
from subsolvers.linalg import fill


def projection(n=600):
    """Return the problem of the shortest x on random rows, and its solution."""
    rng = np.random.default_rng(0)
    A = (sp.random_array((n // 3, n), density=4 / n, rng=rng) + sp.eye_array(n // 3, n)).tocsr()
    b, identity = rng.normal(size=n // 3), sp.eye_array(n).tocsr()
    problem = psqp.Problem(
        lambda x: x @ x / 2,
        np.ones(n),
        gradient=lambda x: x,
        constraints=lambda x: A @ x,
        jacobian=lambda x: A,
        cl=b,
        cu=b,
        hessian=lambda x, y, weight: weight * identity,
    )
    return problem, np.linalg.lstsq(A.toarray(), b, rcond=None)[0]


@pytest.fixture
def no_memory(monkeypatch):
    monkeypatch.setattr(fill, "_ALWAYS_FITS", 0.0)
    monkeypatch.setattr(fill, "free_memory", lambda: 100.0)


@pytest.mark.parametrize(("exact", "expected"), [(False, "cd"), (True, "adal")])
def test_auto_goes_without_a_factor_that_would_not_fit(no_memory, exact, expected):
    problem, solution = projection()
    result = psqp.solve(problem if exact else replace(problem, hessian=None))
    assert result.success and {row.subsolver for row in result.history} - {""} == {expected}
    assert not any(row.factorizations for row in result.history)
    np.testing.assert_allclose(result.x, solution, atol=1e-4)


def test_al_says_at_once_that_its_factor_would_not_fit(no_memory):
    seen = []
    with pytest.raises(MemoryError, match="cd, irwa and adal need no factor"):
        psqp.solve(projection()[0], {"subsolver": "al"}, callback=seen.append)
    assert not seen


@pytest.mark.parametrize(("steps", "expected"), [(1e6, "adal"), (2.0, "al")])
def test_adal_gets_the_steps_that_a_costly_factor_is_worth(monkeypatch, steps, expected):
    monkeypatch.setattr(automatic, "_LEAST_CG_STEPS", 1)
    monkeypatch.setattr(automatic.Automatic, "_products_worth", lambda self, overhead: steps)
    problem, solution = projection()
    result = psqp.solve(problem)
    assert result.success and result.history[1].subsolver == expected
    np.testing.assert_allclose(result.x, solution, atol=1e-4)
