"""Sensitivities, against re-solves and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import OptimizeWarning

from psqp import Problem, sensitivity, solve

pytestmark = pytest.mark.filterwarnings("error")


def seeded(seed, order):
    """A convex problem whose parameters enter f, c, a row's limit and a bound."""
    random = np.random.default_rng(seed)
    target, A = 2 * random.standard_normal(6), random.standard_normal((2, 6))

    def make_problem(p):
        return Problem(
            lambda x: ((x - p[0] * target) ** 2).sum() + np.exp(x[0]),
            np.zeros(6),
            gradient=(lambda x: 2 * (x - p[0] * target) + np.exp(x[0]) * np.eye(6)[0])
            if order
            else None,
            constraints=lambda x: np.append(A @ x, p[1] * x @ x),
            jacobian=(lambda x: np.vstack([A, 2 * p[1] * x])) if order else None,
            hessian=(
                lambda x, y, w: np.diag(2 * w + 2 * p[1] * y[2] + w * np.exp(x[0]) * np.eye(6)[0])
            )
            if order == 2
            else None,
            cl=[p[2], -np.inf, -np.inf],
            cu=[p[2], 0.2, 4.0],
            xl=p[3],
        )

    return make_problem


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(0, 2))
def test_they_agree_with_solving_again(seed, order):
    make_problem, p = seeded(seed, order), np.array([1.0, 0.7, 0.0, -0.6])
    found = sensitivity(make_problem, p, solve(make_problem(p)))
    exact = seeded(seed, 2)
    for k, move in enumerate(1e-4 * np.eye(4)):
        up, down = (solve(exact(p + side * move), {"aim": 1e-13}) for side in (1, -1))
        for name in ("x", "fun", "multipliers", "bound_multipliers"):
            expected = (up[name] - down[name]) / 2e-4
            assert found[name][..., k] == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_a_number_as_parameter_and_a_maximum():
    def field(fence):
        rows = {"constraints": lambda x: 2 * x.sum(), "cu": fence}
        return Problem(np.prod, [1.0, 2.0], xl=0, maximize=True, **rows)

    found = sensitivity(field, 8, solve(field(8)))
    assert found.x == pytest.approx([0.25, 0.25], rel=1e-4)
    assert np.ndim(found.fun) == 0 and found.fun == pytest.approx(1, rel=1e-4)
    assert found.multipliers == pytest.approx([1 / 8], rel=1e-4)


@pytest.mark.parametrize("offset", [1, 300])
def test_a_large_sparse_problem_without_a_hessian(offset):
    n, calls = 1000, []
    H = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-offset, 0, offset], shape=(n, n))
    A = sp.kron(sp.eye_array(n // 2), np.array([[1.0, 2.0]]), "csr")

    def make_problem(p):
        return Problem(
            lambda x: x @ H @ x / 2 - p[0] * x.sum(),
            np.zeros(n),
            gradient=lambda x: calls.append(x) or H @ x - p[0],
            constraints=lambda x: A @ x,
            jacobian=lambda x: A,
            cl=p[1],
            cu=p[1],
        )

    result = solve(make_problem([1.0, 2.0]))
    calls.clear()
    found = sensitivity(make_problem, [1.0, 2.0], result)
    K, b = sp.block_array([[H, A.T], [A, None]]).toarray(), np.eye(2).repeat([n, n // 2], axis=0)
    assert np.allclose(np.vstack([found.x, found.multipliers]), np.linalg.solve(K, b), atol=1e-6)
    assert offset > 1 or len(calls) < 30


def test_a_parameter_at_the_edge_of_its_range():
    def make_problem(p):
        return Problem(lambda x: (x[0] - 2) ** 2 + (x[1] + 1) ** 2, [0, 0], xl=0, xu=[1 + p, p])

    with_room = sensitivity(make_problem, 0.5, solve(make_problem(0.5)))
    assert with_room.x == pytest.approx([1, 0], abs=1e-6)
    assert sensitivity(make_problem, 0.0, solve(make_problem(0.0))).fun == pytest.approx(-2, 1e-4)


def test_a_degenerate_active_set_is_named():
    def make_problem(p):
        return Problem(lambda x: (x[0] - p) ** 2, [2.0], xl=1, variable_names=["depth"])

    with pytest.warns(OptimizeWarning, match="degenerate: depth >= 1"):
        assert sensitivity(make_problem, 1.0, solve(make_problem(1.0))).x == pytest.approx(
            [1], 1e-4
        )


@pytest.mark.parametrize("repeated", [True, False])
def test_a_singular_matrix_is_named(repeated):
    def make_problem(p):
        rows = {"constraints": lambda x: np.repeat(x.sum(), 1 + repeated), "cl": p, "cu": p}
        return Problem(lambda x: x @ x if repeated else x.sum() ** 2 / 2, [1.0, 0.0], **rows)

    with pytest.warns(OptimizeWarning, match="singular"):
        found = sensitivity(make_problem, 3.0, solve(make_problem(3.0)))
    assert found.fun == pytest.approx(3, rel=1e-4) and found.x.sum() == pytest.approx(1, rel=1e-4)


def test_a_result_of_something_else():
    make_problem, p = seeded(0, 1), np.array([1.0, 0.7, 0.0, -0.6])
    result = solve(make_problem(p))
    with pytest.warns(OptimizeWarning, match="does not solve"):
        sensitivity(make_problem, 2 * p, result)
    with pytest.warns(OptimizeWarning, match="no solution"):
        sensitivity(make_problem, p, solve(make_problem(p), {"maxiter": 1}))
    with pytest.raises(ValueError, match="result: expected 2 variables"):
        sensitivity(lambda p: replace(make_problem(p), x0=[0, 0]), p, result)
    with pytest.raises(TypeError, match=r"make_problem: expected a psqp\.Problem"):
        sensitivity(lambda p: None, p, result)
    with pytest.raises(TypeError, match="p: expected real numbers"):
        sensitivity(make_problem, {"a": 1}, result)


@pytest.mark.filterwarnings("ignore")
def test_a_hessian_that_is_not_finite_is_refused():
    def parabola(p, hessian=None):
        return Problem(lambda x: (x[0] - p) ** 2, [0.0], hessian=hessian)

    def spoilt(p):
        return parabola(p, lambda x, y, weight: np.array([[np.inf]]))

    with pytest.raises(ValueError, match="point where the second derivatives are finite"):
        sensitivity(spoilt, 1.0, solve(parabola(1.0)))
