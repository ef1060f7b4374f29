"""The same minimum is found wherever the start, the origin and the zero of f are put."""

import numpy as np
import pytest
from scipy import optimize

import psqp

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
T, RISING = np.arange(4.0), np.array([1.0, 3.0, 4.0, 6.0])


class Bowl:
    """A strictly convex fit in the variables z, which the solver sees as origin + lengths·z."""

    def __init__(self, kind, seed):
        random = np.random.default_rng([7, seed])
        n = random.integers(2, 6)
        self.matrix = random.standard_normal((20, n))
        self.data = self.matrix @ random.uniform(1, 2, n) + random.normal(0, 0.1, 20)
        self.lengths, self.origin, self.start = np.ones(n), np.zeros(n), np.zeros(n)
        self.height, self.constant, self.cubic = 1.0, 0.0, 0.0
        if kind == "far start":
            self.height = 10 ** random.uniform(-12, 12)
            self.lengths, self.start = self.height * 10 ** random.uniform(-2, 2, n), np.ones(n)
        elif kind == "far origin":
            self.origin, self.cubic = 10 ** random.uniform(2, 8, n), 0.2
            self.start = self.origin + random.uniform(0, 3, n)
        else:  # At the start of this chain, only the first variable has a slope.
            self.matrix = random.uniform(0.7, 1.7, (n, 1)) * (np.eye(n) - np.eye(n, k=-1))
            self.data, self.constant = 3 * np.eye(n)[0], 10 ** random.uniform(3, 9)

    def z(self, x):
        return (x - self.origin) / self.lengths

    def misfits(self, z):
        linear = self.matrix @ z - self.data
        return linear + self.cubic * linear**3

    def residuals(self, x):
        return self.height * self.misfits(self.z(x))

    def jacobian(self, x):
        slopes = 1 + 3 * self.cubic * (self.matrix @ self.z(x) - self.data) ** 2
        return self.height * slopes[:, None] * self.matrix / self.lengths

    def limits(self, seed, exact):
        """Return no limit, an equation or idle bounds, and the solution in z by SciPy."""
        best = optimize.least_squares(self.misfits, np.ones(len(self.start)), gtol=1e-14).x
        if seed % 3 == 0 or best.min() < 0.1:
            return {}, best
        if seed % 3 == 1:
            return {"bounds": optimize.Bounds(self.origin, np.inf)}, best
        total = best.sum() - 0.3
        best = optimize.minimize(
            lambda z: (self.misfits(z) ** 2).sum(),
            best,
            constraints=optimize.LinearConstraint(np.ones(len(best)), total, total),
            tol=1e-12,
        ).x
        row = {"type": "eq", "fun": lambda x: self.z(x).sum() - total}
        return {"constraints": row | ({"jac": lambda x: 1 / self.lengths} if exact else {})}, best


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("kind", ["far start", "far origin", "constant"])
def test_minimize_finds_the_bottom_of_a_bowl(kind, exact):
    for seed in range(18):
        bowl = Bowl(kind, seed)
        limits, best = bowl.limits(seed, exact)
        result = psqp.minimize(
            lambda x, b=bowl: b.constant + (b.residuals(x) ** 2).sum(),
            bowl.start,
            jac=exact and (lambda x, b=bowl: 2 * b.residuals(x) @ b.jacobian(x)),
            **limits,
        )
        assert result.success and bowl.z(result.x) == pytest.approx(best, abs=0.01), seed


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("kind", ["far start", "far origin"])
def test_least_squares_finds_the_bottom_of_a_bowl(kind, exact):
    for seed in range(18):
        bowl = Bowl(kind, seed)
        limits, best = bowl.limits(seed, exact)
        jacobian = bowl.jacobian if exact else "2-point"
        result = psqp.least_squares(bowl.residuals, bowl.start, jac=jacobian, **limits)
        assert result.success and bowl.z(result.x) == pytest.approx(best, abs=0.01), seed


@pytest.mark.parametrize("size", [1e-30, 1e-10, 1e10])
def test_a_straight_line_through_data_of_any_size(size):
    result = psqp.minimize(lambda b: ((b[0] + b[1] * T - size * RISING) ** 2).sum(), [1, 1])
    assert result.success and result.x / size == pytest.approx([1.1, 1.6], rel=1e-3)


def test_a_parabola_through_years():
    powers, values = np.vander(np.linspace(2000, 2020, 5), 3), [1, 3, 4, 6, 9]
    result = psqp.least_squares(lambda p: powers @ p - values, np.ones(3))
    assert result.success and 2 * result.cost == pytest.approx(16 / 35, rel=1e-6)


def test_a_quartic_far_from_the_origin():
    c = 1e7
    result = psqp.minimize(
        lambda x: (x[0] - c) ** 4 + (x[0] - c) ** 2 + (x[1] - x[0]) ** 2, [c + 1, c - 1]
    )
    assert result.success and result.x == pytest.approx([c, c], abs=1e-3, rel=0)


def test_a_constant_hides_no_slope_of_f_behind_that_of_a_row():
    row = {"type": "eq", "fun": lambda x: x.sum() - 3}
    result = psqp.minimize(lambda x: 1e12 + (x[0] - 1) ** 2 + x[1] ** 2, [10, -7], constraints=row)
    assert result.success and result.x == pytest.approx([2, 1], abs=0.03)


def test_a_constant_hides_no_slope_of_a_row_behind_that_of_f():
    disc = optimize.NonlinearConstraint(lambda x: 1e10 + x @ x, 0, 1e10 + 0.25)
    result = psqp.minimize(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [10, -7], constraints=disc)
    assert result.success and result.x == pytest.approx([0.5, 0], abs=0.01)


def test_a_hosts_long_step_is_only_a_first_guess():
    options = {"eps": 0.1, "ftol": 1e-12, "maxiter": 100}
    result = psqp.minimize(lambda x: np.exp(x[0]) - 2 * x[0], [0], bounds=[(0, 1)], options=options)
    assert result.success and result.x == pytest.approx([np.log(2)]) and result.nfev < 100


def test_a_complex_step_gives_way_where_a_function_is_not_analytic():
    with pytest.warns(optimize.OptimizeWarning, match='replaces "cs"'):
        result = psqp.minimize(
            lambda x: (x[0] - 1) ** 2 + np.linalg.norm(x - 3) ** 2, [0, 0], jac="cs"
        )
    assert result.success and result.x == pytest.approx([2, 3], abs=1e-4)


@pytest.mark.parametrize("frequency", [1e7, 1e9, 1e12])
def test_the_length_of_a_ripple_is_not_that_of_the_variable(frequency):
    result = psqp.minimize(
        lambda x: 1 + ((x - 3) ** 2).sum() + 1e-6 * np.sin(frequency * (x[0] + 1.7 * x[1])), [1, 2]
    )
    assert result.success and result.x == pytest.approx([3, 3], abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_many_variables_far_below_their_start_are_found_to_all_digits(seed):
    random = np.random.default_rng(seed)
    matrix = random.standard_normal((60, 15))
    data = matrix @ random.uniform(1, 2, 15) + random.normal(0, 0.1, 60)
    result = psqp.minimize(
        lambda x: ((matrix @ x - 1e-10 * data) ** 2).sum(),
        np.ones(15),
        jac=lambda x: 2 * (matrix @ x - 1e-10 * data) @ matrix,
        bounds=[(0, None)] * 15 if seed % 2 else None,
    )
    best = np.linalg.lstsq(matrix, data)[0]
    assert result.success and 1e10 * result.x == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("seed", [1226, 1946, 1985, 2480])
def test_units_that_are_far_too_large_do_not_pass_for_the_noise_of_a_row(seed):
    bowl = Bowl("far start", seed)
    limits, best = bowl.limits(seed, exact=True)
    result = psqp.minimize(
        lambda x: (bowl.residuals(x) ** 2).sum(),
        bowl.start,
        jac=lambda x: 2 * bowl.residuals(x) @ bowl.jacobian(x),
        **limits,
    )
    assert result.success and bowl.z(result.x) == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_a_fit_by_differences_finds_a_time_stamp(seed):
    random, t = np.random.default_rng(seed), 1.7e9 + np.linspace(0, 12, 80)
    true = np.array([3.0, t[0] + 5.4, 1.0])

    def model(b):
        return b[0] * np.tanh((t - b[1]) / b[2])

    start = true + random.uniform(-1, 1, 3) * [1, 2, 0.4]
    result = psqp.least_squares(lambda b: model(b) - model(true), start)
    assert result.success and result.x == pytest.approx(true, abs=1e-3, rel=0)


@pytest.mark.parametrize("seed", [0, 1, 122, 234])
def test_distances_in_map_coordinates_do_not_pass_for_noise(seed):
    random, centre = np.random.default_rng(seed), np.array([4.7e5, 4.4e6])
    stations, place = centre + 3 * random.normal(size=(8, 2)), centre + random.normal(size=2)
    measured = np.linalg.norm(stations - place, axis=1)
    result = psqp.minimize(
        lambda x: ((np.linalg.norm(stations - x, axis=1) - measured) ** 2).sum(), stations.mean(0)
    )
    assert result.success and result.x == pytest.approx(place, abs=1e-3, rel=0)


@pytest.mark.parametrize("seed", range(int(__import__("os").environ.get("K", 8))))
def test_curved_equations_in_tiny_units_hold_far_from_the_origin(seed):
    random = np.random.default_rng(seed)
    n = random.integers(2, 6)
    m, origin = random.integers(1, n + 1), 10 ** random.uniform(7, 8.5, n)
    matrix, centre = random.normal(size=(m, n)) + 2 * np.eye(m, n), random.normal(0, 0.5, n)

    def rows(x):
        return np.sinh(matrix @ (x - origin))

    def jacobian(x):
        return 1e-9 * np.cosh(matrix @ (x - origin))[:, None] * matrix

    weight = float(m < n)
    result = psqp.minimize(
        lambda x: weight * np.cosh(x - origin - centre).sum(),
        origin + random.uniform(-1, 1, n),
        jac=lambda x: weight * np.sinh(x - origin - centre),
        constraints={"type": "eq", "fun": lambda x: 1e-9 * rows(x), "jac": jacobian},
    )
    assert result.success and np.abs(rows(result.x)).max() < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_an_entropy_is_minimised_by_differences_beside_bounds_that_are_far_from_zero(seed):
    """A long step from the bound gives x·log x a slope that seems to press against it."""
    rng = np.random.default_rng(seed)
    energies = rng.uniform(-25, -18, 6)
    origins = rng.choice([-1, 1], 6) * 10 ** rng.uniform(2, 5, 6)
    problem = psqp.Problem(
        lambda z: (z - origins) @ (energies + np.log(z - origins)),
        origins + 1 / 6,
        constraints=lambda z: (z - origins).sum(),
        cl=1,
        cu=1,
        xl=origins + 1e-6,
    )
    result = psqp.solve(problem)
    assert result.success
    assert result.fun == pytest.approx(-np.log(np.exp(-energies).sum()), abs=1e-4)


@pytest.mark.parametrize("seed", range(25))
def test_a_logarithm_keeps_its_variable_off_a_bound_that_is_far_from_zero(seed):
    """A linear term dwarfs the logarithm over the difference step that the bound itself gets."""
    rng = np.random.default_rng(seed)
    costs, counts = rng.uniform(1, 30, 5), 0.05 * 10 ** rng.uniform(-1.5, 0, 5)
    origins = rng.choice([-1, 1], 5) * 10 ** rng.uniform(2, 5, 5)

    def f(x):
        return costs @ x - counts @ np.log(x)

    result = psqp.solve(psqp.Problem(lambda z: f(z - origins), origins + 0.3, xl=origins + 1e-6))
    assert result.success and result.fun == pytest.approx(f(counts / costs), abs=1e-4)
