"""Derivatives through a solve, against closed forms and against differences of solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning, minimize

jax = pytest.importorskip("jax")

import jax.numpy as jnp  # noqa: E402

from psqp.analysis import linearisation  # noqa: E402
from psqp.plugins.jax import differentiable  # noqa: E402


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def distance(x, p):
    return jnp.sum((x - p) ** 2)


def by_differences(function, p, step=1e-4):
    moves = step * np.eye(len(p))
    return np.array([(function(p + move) - function(p - move)) / (2 * step) for move in moves]).T


@pytest.fixture(scope="module")
def onto_ball():
    return differentiable(distance, np.zeros(3), constraints=lambda x, p: x @ x, cu=1)


def exactly_onto_ball(p):
    return p / jnp.maximum(jnp.linalg.norm(p), 1)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.jacfwd,
        jax.jacrev,
        lambda f: jax.grad(lambda p: jnp.sin(f(p)).sum()),
        lambda f: jax.hessian(lambda p: jnp.sin(f(p)).sum()),
    ],
    ids=["value", "jacfwd", "jacrev", "grad", "hessian"],
)
def test_a_batch_under_each_transform(onto_ball, transform):
    batch = np.array([[1.0, -2, 0.5], [0.1, 0.2, -0.3]])
    ours, exact = (jax.jit(jax.vmap(transform(f)))(batch) for f in (onto_ball, exactly_onto_ball))
    assert_allclose(ours, exact, atol=1e-8)


def test_seeded_problems_agree_with_solves():
    rng = np.random.default_rng(3)
    A, B = rng.standard_normal((2, 6, 6))

    def objective(x, p):
        return jnp.sum((A @ x - p[:6]) ** 2) + jnp.sum(jnp.exp(x)) + p[6] ** 2 * x @ x

    def rows(x, p):
        return x @ x - p[7] ** 2, B[:2] @ x, B[2] @ x + jnp.tanh(p[0]) * x[0] / 10

    limits = {"cl": [-np.inf, -0.3, -0.3, 0], "cu": [1, 0.3, 0.3, 0], "xl": -0.6, "xu": 0.6}
    solve = differentiable(objective, np.zeros(6), constraints=rows, **limits)
    on_bounds = 0
    for p in 2 * rng.standard_normal((6, 8)):
        assert_allclose(jax.jacrev(solve)(p), by_differences(solve, p), atol=1e-6)
        on_bounds += (np.abs(solve(p)) == 0.6).sum()
    assert on_bounds > 2


def test_a_thousand_parameters_take_one_factor(monkeypatch):
    rng, factors, factor = np.random.default_rng(0), [], linearisation.lu.factor
    A, p = rng.standard_normal((1000, 5)), rng.standard_normal(1000)
    monkeypatch.setattr(linearisation.lu, "factor", lambda *K: factors.append(1) or factor(*K))
    monkeypatch.setattr(linearisation, "refined", None)
    solve = differentiable(lambda x, p: distance(A @ x, p), np.zeros(5))
    assert_allclose(jax.jacrev(solve)(p), np.linalg.pinv(A), atol=1e-10)
    assert len(factors) == 1


def test_a_tree_of_parameters_in_single_precision():
    def objective(x, p):
        return p["weight"] * distance(x, p["aim"].sum(axis=0)) + x @ x

    with jax.enable_x64(False):
        solve, p = differentiable(objective, [0, 0]), {"weight": 3.0, "aim": jnp.ones((4, 2))}
        slopes = jax.grad(lambda p: solve(p).sum())(p)
        assert solve(p | {"weight": 3}).dtype == np.float32
    assert_allclose(slopes["weight"], 0.5, 1e-5)
    assert_allclose(slopes["aim"], np.full((4, 2), 0.75), 1e-5)


def test_a_failed_solve_is_nan_and_spoils_no_other():
    solve = differentiable(distance, [2.0], constraints=lambda x, p: x**2 - p, cl=0, cu=0)
    with pytest.warns(OptimizeWarning, match="The solve failed"):
        x, slope = jax.vmap(jax.value_and_grad(lambda p: solve(p)[0]))(np.array([4.0, -1.0]))
        assert_allclose([x, slope], [[2, np.nan], [0.25, np.nan]])
        assert np.isnan(solve(-1.0))


@pytest.mark.parametrize(
    ("objective", "p"),
    [(distance, [0.0, 1]), (lambda x, p: (x.sum() - p.sum()) ** 2, [1.0, 1])],
    ids=["kink", "not unique"],
)
def test_a_derivative_that_does_not_exist_is_nan(objective, p):
    solve = differentiable(objective, [1, 1], xl=0)
    with pytest.warns(OptimizeWarning, match="no derivative"):
        assert np.isnan(jax.jacrev(solve)(np.array(p))).all()
    assert np.isfinite(solve(np.array(p))).all()


def test_constraints_that_repeat_each_other_are_no_obstacle():
    """A transport plan's sums have one spare row. At a vertex, the simplex has a spare limit."""

    def sums(x, p):
        return x.reshape(2, 2).sum(axis=0), x.reshape(2, 2).sum(axis=1)

    plan, p = differentiable(distance, np.zeros(4), constraints=sums, cl=1, cu=1), np.arange(4.0)
    assert_allclose(jax.jacrev(plan)(p), np.outer([1, -1, -1, 1], [1, -1, -1, 1]) / 4, atol=1e-8)
    box = {"constraints": lambda x, p: x.sum(), "cl": 1, "cu": 1, "xl": 0, "xu": 1}
    simplex = differentiable(distance, np.zeros(3), **box)
    assert_allclose(jax.jacrev(simplex)(np.array([5.0, 1, 0])), 0, atol=1e-8)
    total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    p = np.array([0.9, 0.6, -1])
    other = minimize(lambda x: ((x - p) ** 2).sum(), p, bounds=[(0, 1)] * 3, constraints=total)
    assert_allclose(simplex(p), other.x, atol=1e-6)


@pytest.fixture
def factors(monkeypatch):
    """Count the factors of the KKT matrix, and forbid the slow examination."""
    made, factor = [], linearisation.lu.factor
    monkeypatch.setattr(linearisation.lu, "factor", lambda *K: made.append(1) or factor(*K))
    monkeypatch.setattr(linearisation, "refined", None)
    return made


def test_a_ring_between_two_bounds_takes_one_factor(factors):
    """Both rings fix the middle variable at 0.6, and the last two variables slide along theirs."""
    rings = {"constraints": lambda x, p: x[:-1] ** 2 + x[1:] ** 2, "cu": 1, "xl": -0.8}
    solve, p = differentiable(distance, np.zeros(6), **rings), np.array([-3, 2, -3, 0.1, 1, 2])
    slopes = jax.jacrev(solve)(p)
    assert len(factors) == 1 and solve(p)[:3].tolist() == pytest.approx([-0.8, 0.6, -0.8])
    assert_allclose(slopes, by_differences(solve, p), atol=1e-6)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_a_ball_in_two_forms_has_second_derivatives(factors, x64, outer):
    def twice(x, p):
        return x @ x - p[0] ** 2, 1e3 * (jnp.linalg.norm(x) - p[0])

    def exact(p):
        return p[0] * p[1:] / jnp.linalg.norm(p[1:])

    with jax.enable_x64(x64):
        solve = differentiable(lambda x, p: distance(x, p[1:]), [1, 1, 1], constraints=twice, cu=0)
        p = jnp.array([0.7, 1, -2, 0.5])
        ours, theirs = (outer(jax.jacrev(each))(p) for each in (solve, exact))
    assert_allclose(ours, theirs, atol=1e-7 if x64 else 1e-4)
    assert len(factors) == 1


@pytest.mark.parametrize(
    ("rows", "p"),
    [
        (lambda x, p: (x[0] - p[2], x[0]), [1.0, 1, 0]),
        (lambda x, p: (x[0] - p[2], x[0] - 1e-13), [1.0, 1, 1e-13]),
        (lambda x, p: (x[0] + x[1] ** 2 - p[2], x[0] + 3 * x[1] ** 2), [1.0, 0, 0]),
        (lambda x, p: (x[0] + p[2] * x[1], x[0] - p[2] * x[1]), [1.0, 1, 0]),
    ],
    ids=["parting", "parting by a tiny parameter", "touching", "turning"],
)
def test_dependent_limits_that_make_a_kink_give_nan(rows, p):
    solve = differentiable(lambda x, p: distance(x, p[:2]), [0, 0], constraints=rows, cu=0)
    with pytest.warns(OptimizeWarning, match="no derivative"):
        assert np.isnan(jax.jacrev(solve)(np.array(p))).all()


def test_a_trace_has_its_derivative_too():
    def entropy(x, p):
        return x @ (jnp.log(x) - 1 - p)

    p = np.array([0.0, -20])
    slopes = jax.jacfwd(differentiable(entropy, [0.5, 0.5], xl=1e-30))(p)
    assert_allclose(np.diagonal(slopes), np.exp(p), 1e-6)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="xu: expected fixed numbers"):
        jax.grad(lambda p: differentiable(distance, [0], xu=p)(p)[0])(1.0)
    with pytest.raises(TypeError, match="constraints: expected fixed numbers"):
        jax.grad(lambda q: differentiable(lambda x, p: distance(x, p * q), [0])(1.0)[0])(1.0)
    with pytest.raises(ValueError, match="objective: expected one number"):
        differentiable(lambda x, p: x * p, [0, 0])(1.0)
    with pytest.raises(ValueError, match=r"cl: expected shape \(2,\)"):
        differentiable(distance, [0, 0], constraints=lambda x, p: x, cl=[0, 0, 0])(1.0)
    with pytest.raises(ValueError, match="limits in cl or cu"):
        differentiable(distance, [0], constraints=distance)
