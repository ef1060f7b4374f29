"""Structures for which the solver must do little work, against other solvers and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog, lsq_linear

import psqp
from psqp import Problem, Status
from subsolvers.al import solver as al
from subsolvers.linalg import fill, systems


def quadratic_program(seed, n, equations, linear):
    """Return a strictly convex problem that was built around its solution, and that solution."""
    random, m = np.random.default_rng(seed), n // 2
    A = sp.csr_array(random.normal(size=(m, n)) * (random.random((m, n)) < 3 / n)) + sp.eye(m, n)
    H = sp.diags_array([0.3, random.uniform(1, 3, n), 0.3], offsets=[-1, 0, 1], shape=(n, n))
    x, y = random.uniform(0.5, 2, n), random.uniform(0.5, 2, m)
    y *= equations | (random.random(m) < 0.5)
    g, limits = -(H @ x + A.T @ y), A @ x + (y == 0.0)
    problem = Problem(
        lambda x: x @ H @ x / 2 + g @ x,
        np.full(n, 3.0),
        gradient=lambda x: H @ x + g,
        constraints=lambda x: A @ x,
        jacobian=lambda x: A,
        hessian=lambda x, y, weight: weight * H,
        cl=limits if equations else None,
        cu=limits,
        xl=None if equations else 0.0,
        linear=linear,
    )
    return problem, x


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("equations", [False, True])
@pytest.mark.parametrize("n", [20, 400])
def test_the_first_step_solves_a_convex_quadratic_program(n, equations, linear):
    for seed in range(3):
        problem, x = quadratic_program(seed, n, equations, linear)
        assert psqp.solve(problem, {"maxiter": 1}).x == pytest.approx(x, abs=1e-4)
        assert psqp.solve(problem).success


def test_the_first_step_solves_a_linear_fit_with_bounds():
    random = np.random.default_rng(0)
    A, b = random.normal(size=(50, 8)), random.normal(size=50)
    fit = psqp.least_squares(lambda x: A @ x - b, np.ones(8), lambda x: A, (0, 2), maxiter=1)
    assert fit.x == pytest.approx(lsq_linear(A, b, (0, 2), "bvls").x, abs=1e-6)


@pytest.fixture
def factored_rows(monkeypatch):
    """The number of rows in each subproblem that `al` gets."""
    counts, start = [], al.AugmentedLagrangian.start

    def counted(self, problem, *rest):
        counts.append(len(problem.offset))
        start(self, problem, *rest)

    monkeypatch.setattr(al.AugmentedLagrangian, "start", counted)
    return counts


@pytest.mark.parametrize("exact", [False, True])
def test_a_uniform_approximation_factors_only_a_few_of_its_rows(exact, factored_rows):
    t = np.linspace(-1, 1, 5000)
    powers, ones, cost = np.vander(t, 6), np.ones((len(t), 1)), np.eye(7)[-1]
    A, b = np.block([[powers, -ones], [-powers, -ones]]), np.append(abs(t), -abs(t))
    problem = Problem(
        lambda x: x[-1],
        np.zeros(7),
        gradient=lambda x: cost,
        constraints=lambda x: A @ x,
        jacobian=lambda x: A,
        hessian=(lambda x, y, weight: np.zeros((7, 7))) if exact else None,
        cu=b,
    )
    result = psqp.solve(problem)
    assert result.success and max(factored_rows) < len(b) / 10
    assert result.fun == pytest.approx(linprog(cost, A, b, bounds=(None, None)).fun, rel=1e-6)


def test_many_rows_that_contradict_each_other_give_their_least_violation():
    values = np.random.default_rng(0).normal(size=1501)
    problem = Problem(
        lambda x: x @ x,
        [3.0],
        constraints=lambda x: np.full(len(values), x[0]),
        cl=values - 1e-6,
        cu=values + 1e-6,
        linear=True,
    )
    result = psqp.solve(problem)
    assert result.status == Status.INFEASIBLE
    assert result.x == pytest.approx([np.median(values)], abs=1e-5)


@pytest.mark.parametrize("subsolver", ["al", "auto"])
def test_no_factorisation_begins_that_would_pass_the_time_limit(subsolver, monkeypatch):
    """The clock is real, and the forecast is that of a very slow machine."""
    problem, x = quadratic_program(0, 400, True, False)
    monkeypatch.setattr(fill, "_SLOWEST_RATE", 1e-3)
    monkeypatch.setattr(systems, "factorize_kernel", None)
    result = psqp.solve(problem, {"time_limit": 1000, "subsolver": subsolver})
    assert not any(row.factorizations for row in result.history)
    if subsolver == "al":
        assert result.status == Status.TIME_LIMIT
    else:
        assert result.success and result.x == pytest.approx(x, abs=1e-4)


def test_a_flat_ray_does_not_pass_for_an_unbounded_one():
    """Goffin's problem is flat along (1, …, 1, 0), where rounding can pass for a fall of f."""
    n = 50
    A = np.column_stack([n * np.eye(n) - 1, -np.ones(n)])
    for seed in range(12):
        start = np.append(np.random.default_rng(seed).normal(size=n) * 10.0 ** (seed % 4), 0.0)
        start = start if seed else np.append(np.arange(n) - 24.5, 0.0)
        problem = Problem(
            lambda x: x[-1],
            start,
            gradient=lambda x: np.eye(n + 1)[-1],
            constraints=lambda x: A @ x,
            jacobian=lambda x: A,
            hessian=lambda x, y, weight: np.zeros((n + 1, n + 1)),
            cu=0.0,
        )
        result = psqp.solve(problem)
        assert result.success and result.fun == pytest.approx(0.0, abs=1e-5)


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("rank", [0, 10])
def test_an_unbounded_quadratic_program_is_neither_solved_nor_infeasible(rank, linear):
    """f falls along a ray that the rows allow. Far out, the rounding of xᵀHx hides that."""
    n, statuses = 20, []
    for seed in range(15):
        random = np.random.default_rng(seed)
        ray = random.normal(size=n)
        across = np.eye(n) - np.outer(ray, ray) / (ray @ ray)
        F, A = random.normal(size=(rank, n)) @ across, random.normal(size=(8, n))
        A[:4], A[4:] = A[:4] @ across, -A[4:] * np.sign(A[4:] @ ray)[:, None]
        H, g, b = F.T @ F, random.normal(size=n) @ across - ray, random.normal(size=8)
        problem = Problem(
            lambda x, H=H, g=g: x @ H @ x / 2 + g @ x,
            np.zeros(n),
            gradient=lambda x, H=H, g=g: H @ x + g,
            constraints=A.dot,
            jacobian=lambda x, A=A: A,
            hessian=lambda x, y, weight, H=H: weight * H,
            cl=np.append(b[:4], np.full(4, -np.inf)),
            cu=b,
            linear=linear,
        )
        statuses.append(psqp.solve(problem, {"maxiter": 300}).status)
    assert not {Status.CONVERGED, Status.INFEASIBLE} & set(statuses)
    # A linear program's ray can be followed, unless the iterates have run off while infeasible.
    assert rank or statuses.count(Status.UNBOUNDED) > len(statuses) / 2
