"""Sensitivities, against re-solves and closed forms."""

import warnings
import zlib
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import OptimizeWarning, fsolve, linprog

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
    assert offset > 1 or len(calls) < n / 10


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
        found = sensitivity(make_problem, 1.0, solve(make_problem(1.0)))
    assert np.isnan(found.x) and found.fun == pytest.approx(0, abs=1e-6)
    for p, rate in (1 + 1e-7, 1), (1 - 1e-7, 0):
        found = sensitivity(make_problem, p, solve(make_problem(p)))
        assert found.x == pytest.approx([rate], abs=1e-4)


@pytest.mark.parametrize("repeated", [True, False])
def test_a_singular_matrix_is_named(repeated):
    def make_problem(p):
        rows = {"constraints": lambda x: np.repeat(x.sum(), 1 + repeated), "cl": p, "cu": p}
        return Problem(lambda x: x @ x if repeated else x.sum() ** 2 / 2, [1.0, 0.0], **rows)

    with pytest.warns(OptimizeWarning, match="singular"):
        found = sensitivity(make_problem, 3.0, solve(make_problem(3.0)))
    assert found.fun == pytest.approx(3, rel=1e-4)
    expected = [0.5, 0.5, np.nan, np.nan] if repeated else [np.nan, np.nan, -1]
    assert [*found.x, *found.multipliers] == pytest.approx(expected, rel=1e-4, nan_ok=True)


def test_a_result_of_something_else():
    make_problem, p = seeded(0, 1), np.array([1.0, 0.7, 0.0, -0.6])
    result = solve(make_problem(p))
    with pytest.warns(OptimizeWarning, match="does not solve"):
        assert np.isnan(sensitivity(make_problem, 2 * p, result).x).all()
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


def rates(objective, gradient, p, x0, **limits):
    """Differentiate the minimum of objective(x, p)."""

    def make_problem(p):
        slope = gradient and (lambda x: gradient(x, p))
        return Problem(lambda x: objective(x, p), x0, gradient=slope, **limits)

    return sensitivity(make_problem, p, solve(make_problem(p)))


def following(target, derivatives):
    """Return the function whose minimum is at target(p), and its gradient or None."""
    gradient = (lambda x, p: 2 * (x - target(p))) if derivatives else None
    return lambda x, p: ((x - target(p)) ** 2).sum(), gradient


@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize("p", [1e-9, 0.1 + 0.2 - 0.3, -1e-30, 0.0])
def test_a_parameter_that_is_tiny_by_accident(p, derivatives):
    functions = following(lambda p: [1 + p, 2, p], derivatives)
    found = rates(*functions, p, np.zeros(3), constraints=lambda x: x[0] + x[1], cu=1)
    assert [*found.x, found.fun] == pytest.approx([0.5, -0.5, 1, 2], rel=1e-4)


@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize(
    ("target", "p", "slope"),
    [
        (lambda p: np.sin(2 * np.pi * p), 2025.0, 2 * np.pi),
        (lambda p: np.sin(2 * np.pi * p), 1e4, 2 * np.pi),
        (lambda p: np.sin(2 * np.pi * p / 3600), 1.8e9, 2 * np.pi / 3600),
        (lambda p: np.exp(1e12 * p), 0.0, 1e12),
        (lambda p: np.exp(1e-12 * p), 0.0, 1e-12),
        (np.log, 1e-20, 1e20),
        (lambda p: max(p, 2025.01) + p, 2025.0, 1),
        (lambda p: 3.0, 1.0, 0),
    ],
)
def test_a_parameter_in_any_unit_and_with_any_origin(target, p, slope, derivatives):
    found = rates(*following(target, derivatives), p, [0.5])
    assert found.x == pytest.approx([slope], rel=1e-3, abs=0)


@pytest.mark.parametrize(("p", "derivatives"), [(12, False), (18, False), (12, True), (30, True)])
def test_a_trace_species(p, derivatives):
    gradient = (lambda x, p: np.log(x) + np.array([1, 1 + p])) if derivatives else None
    limits = {"constraints": np.sum, "cl": 1, "cu": 1, "xl": 1e-30}
    found = rates(lambda x, p: x @ np.log(x) + p * x[1], gradient, p, [0.5, 0.5], **limits)
    trace = 1 / (1 + np.exp(p))
    assert [found.x[1], found.fun] == pytest.approx([-trace * (1 - trace), trace], rel=1e-2, abs=0)


@pytest.mark.parametrize(
    ("origin", "unit", "constant"), [(1e4, 1, 0), (1e7, 1, 0), (0, 1e-9, 0), (0, 1, 1e7)]
)
def test_variables_in_any_unit_and_with_any_origin(origin, unit, constant):
    def objective(x, p):
        u = (x - origin) / unit
        return constant + np.exp(u[0]) - p * u[0] + (u[1] - u[0]) ** 2

    start, box = origin + unit * np.array([[1, 0.5], [-3, 3]])
    found = rates(objective, None, 2.0, start, xl=box[0], xu=box[1])
    assert [*found.x / unit, found.fun] == pytest.approx([0.5, 0.5, -np.log(2)], rel=1e-3)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda f, _: np.float32(f),
        lambda f, at: f + 1e-9 * (zlib.crc32(at.tobytes()) ** 2 % 1009 / 500 - 1),
    ],
)
def test_noisy_values(spoil):
    found = rates(lambda x, p: spoil(np.exp(x[0]) - p * x[0], np.append(x, p)), None, 2.0, [0.0])
    assert [*found.x, found.fun] == pytest.approx([0.5, -np.log(2)], rel=1e-2)


@pytest.mark.parametrize(("target", "p"), [(abs, 0.0), (np.sqrt, 0.0), (lambda p: max(p, 1), 1.0)])
def test_a_kink_in_a_parameter_spoils_only_what_depends_on_it(target, p):
    with pytest.warns(OptimizeWarning, match="do not exist"):
        found = rates(*following(lambda p: [target(p), p], False), p, [2.0, 2.0])
    assert found.x == pytest.approx([np.nan, 1], rel=1e-4, nan_ok=True)


def test_a_fixed_variable_moves_with_its_bounds():
    def make_problem(p):
        return Problem(lambda x: (x[0] - x[1]) ** 2 + x[1] ** 2, [0, 0], xl=[-9, p], xu=[9, p])

    found = sensitivity(make_problem, 2.0, solve(make_problem(2.0)))
    assert [*found.x, found.fun] == pytest.approx([1, 1, 4], rel=1e-4)
    assert np.isnan(found.bound_multipliers[1])  # Differences cannot measure it.


@pytest.mark.parametrize(
    ("p", "dx", "df"),
    [
        ([2, 2], [[np.nan, 0], [0, 0]], [np.nan, -1]),  # Three limits meet at the solution.
        ([1.5, 1], np.full((2, 2), np.nan), [-1, np.nan]),  # A whole edge is optimal.
    ],
)
def test_a_degenerate_vertex_and_an_optimal_edge(p, dx, df):
    def make_problem(p):
        rows = {"constraints": lambda x: [x.sum(), *x], "cu": [p[0], 1, 1]}
        return Problem(lambda x: -x[0] - p[1] * x[1], [0.3, 0.3], xl=0, **rows)

    with pytest.warns(OptimizeWarning, match="NaN"):
        found = sensitivity(make_problem, p, solve(make_problem(p)))
    np.testing.assert_allclose(found.x, dx, atol=1e-6)
    np.testing.assert_allclose(found.fun, df, atol=1e-6)


@pytest.mark.parametrize("seed", range(1000, 1016))
def test_at_degenerate_vertices_both_sides_of_an_lp_solver_agree_or_it_is_nan(seed):
    random = np.random.default_rng(seed)
    A, cost = random.integers(-2, 3, (6, 3)), random.standard_normal(3)
    b, move = A @ random.integers(0, 3, 3) + (random.random(6) < 0.3), np.eye(6)[seed % 6]

    def make_problem(p):
        return Problem(cost.dot, np.ones(3), constraints=A.dot, cu=b + p * move, xl=0, xu=2)

    ends = [linprog(cost, A, b + p * move, bounds=(0, 2)) for p in (-1e-3, 0, 1e-3)]
    sides = np.diff([[each.fun, *each.x] for each in ends if each.success], axis=0) / 1e-3
    expected = np.where(np.ptp(sides, axis=0) < 1e-6, sides[0], np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptimizeWarning)
        found = sensitivity(make_problem, 0.0, solve(make_problem(0.0)))
    np.testing.assert_allclose([found.fun, *found.x], expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(1000, 1012))
def test_random_units_origins_and_constants_change_nothing(seed):
    random = np.random.default_rng(seed)
    root, (a, b) = random.standard_normal((3, 3)), random.standard_normal((2, 3))
    Q, units = root @ root.T / 3 + np.eye(3) / 5, 10 ** random.uniform(-6, 6, 4)
    origins, constant = units * random.choice([0, 1e2, 1e6], 4), random.choice([0, 1e6])

    def slope(u, t):
        return Q @ u + np.exp(u) + a + np.sin(t + 0.3) * b

    def objective(x, p):
        *u, t = (np.append(x, p) - origins) / units
        return constant + u @ Q @ u / 2 + np.exp(u).sum() + (a + np.sin(t + 0.3) * b) @ u

    def gradient(x, p):
        *u, t = (np.append(x, p) - origins) / units
        return slope(u, t) / units[:3]

    with np.errstate(all="ignore"):
        found = rates(objective, gradient if seed % 2 else None, origins[3], (origins + units)[:3])
    u = fsolve(slope, np.zeros(3), (0.0,))
    expected = np.linalg.solve(Q + np.diag(np.exp(u)), -np.cos(0.3) * b)
    assert found.x * units[3] / units[:3] == pytest.approx(expected, abs=1e-3)
