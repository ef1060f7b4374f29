"""Ill-conditioned problems give their solution or no success."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import psqp


def convex_problem(seed, rows, derivatives):
    """Return a problem in random units, and a function that gives a point's error in f or the rows.

    The KKT conditions hold at a chosen point. The curvatures run from 1 to at most 1e12 in rotated
    axes, and the start is up to 1e4 away.
    """
    random = np.random.default_rng(seed)
    n = random.integers(2, 31)
    m = random.integers(1, n) if rows else 0
    solution, least = random.uniform(-2, 2, n), random.choice([0.0, 1.0, -30.0])
    rotation = np.linalg.qr(random.standard_normal((n, n)))[0]
    root = np.logspace(0, random.uniform(0, 6), n)[:, None] * rotation
    normals, equal = random.standard_normal((m, n)), random.random(m) < 0.3
    bends = random.uniform(0, 0.3, m) * (random.random() < 0.5) * ~equal
    y = random.uniform(0.1, 10, m) * (equal | (random.random(m) < 0.5))
    z = random.uniform(0.1, 10, n) * (random.random(n) < 0.1 * rows)
    slope, slack = z - normals.T @ y, np.where(y > 0, 0, random.uniform(0.1, 2, m))
    quartic, start = random.choice([0.0, 0.1]), 10 ** random.uniform(0, 4) * random.normal(size=n)
    D, R = 10 ** random.uniform(-4, 4, n), 10 ** random.uniform(-4, 4, m)
    F = 10 ** random.uniform(-6, 6)

    def f(e):
        return least + slope @ e + ((root @ e) ** 2).sum() / 2 + quartic * (e**4).sum()

    def c(e):
        return normals @ e + bends * (e @ e) - slack

    def at(function):
        return lambda v: function(D * v - solution)

    def error(v):
        values = at(c)(v)
        return max(at(f)(v) - least, *values, *-values[equal], 0) / max(1, abs(least))

    gradient = at(lambda e: F * D * (slope + root.T @ (root @ e) + 4 * quartic * e**3))
    jacobian = at(lambda e: R[:, None] * (normals + 2 * np.outer(bends, e)) * D)
    parts = {"constraints": at(lambda e: R * c(e)), "cl": np.where(equal, 0, -np.inf), "cu": 0}
    problem = psqp.Problem(
        at(lambda e: F * f(e)),
        (solution + start) / D,
        gradient=gradient if derivatives else None,
        xl=np.where(z > 0, solution, -np.inf) / D,
        **(parts | {"jacobian": jacobian if derivatives else None} if m else {}),
    )
    return problem, error


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_a_convex_problem_gives_its_solution_or_no_success(seed, rows, derivatives):
    problem, error = convex_problem(seed, rows, derivatives)
    result = psqp.solve(problem, {"maxfev": 30_000})
    assert result.status not in (psqp.Status.INFEASIBLE, psqp.Status.UNBOUNDED)
    assert result.success and error(result.x) < 1e-4


def test_nearly_all_are_solved():
    results = [psqp.solve(convex_problem(seed, seed % 2, True)[0]) for seed in range(20)]
    assert sum(result.success for result in results) >= 18


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("times", "degree", "derivatives"),
    [((2000, 2020), 2, False), ((0, 1e4), 3, False), ((0, 1e5), 3, True)],
)
def test_a_polynomial_fit_from_a_start_of_ones(times, degree, derivatives, order):
    powers, values = np.vander(np.linspace(*times, 5), degree + 1)[:, ::order], [1, 3, 4, 6, 9]
    result = psqp.minimize(
        lambda p: ((powers @ p - values) ** 2).sum(),
        np.ones(degree + 1),
        jac=derivatives and (lambda p: 2 * (powers @ p - values) @ powers),
    )
    assert result.success and result.fun == pytest.approx({2: 16 / 35, 3: 2 / 35}[degree], 1e-5)


@pytest.mark.parametrize("derivatives", [False, True])
def test_the_floor_of_a_steep_valley(derivatives):
    def gradient(x):
        return [2 * (x[0] - 1) - 2e16 * (x[1] - x[0]), 2e16 * (x[1] - x[0])]

    result = psqp.minimize(
        lambda x: (x[0] - 1) ** 2 + (1e8 * (x[1] - x[0])) ** 2, [5, 9], jac=derivatives and gradient
    )
    assert result.success and result.fun < 1e-6


def thermistor(start):
    """Fit Meyer's thermistor, which is MGH10 among NIST's regressions."""
    kelvin = np.arange(50, 130, 5)
    ohms = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    ohms += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    with np.errstate(all="ignore"):
        return psqp.minimize(
            lambda b: ((b[0] * np.exp(b[1] / (kelvin + b[2])) - ohms) ** 2).sum(), start
        )


def test_a_curved_valley_is_followed_to_its_end():
    result = thermistor([0.02, 4000, 250])
    assert result.success and result.fun == pytest.approx(87.945855)


def test_a_stall_in_a_curved_valley_is_no_success():
    result = thermistor([2, 4e5, 2.5e4])
    assert result.status == psqp.Status.STALLED and result.fun < 1e-6 * result.history[0].fun


def test_many_soft_directions():
    random = np.random.default_rng(0)
    root = np.logspace(0, 5, 30)[:, None] * np.linalg.qr(random.standard_normal((30, 30)))[0]
    solution = random.standard_normal(30)
    result = psqp.minimize(lambda x: 1 + ((root @ (x - solution)) ** 2).sum(), np.zeros(30))
    assert result.success and result.fun == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("given", [True, False])
def test_the_walls_of_a_curved_valley_do_not_pass_for_a_minimum(given):
    def gradient(x):
        wall = 2e8 * (x[1] - x[0] ** 2)
        return [2 * (x[0] - 1) - 2 * x[0] * wall, wall]

    result = psqp.minimize(
        lambda x: (1 - x[0]) ** 2 + 1e8 * (x[1] - x[0] ** 2) ** 2,
        [0.9, 0.81],
        jac=gradient if given else None,
    )
    assert result.fun < (1e-10 if result.success else 1e-5)
    assert result.success or not given
