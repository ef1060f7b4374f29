"""Fits, against SciPy's, closed forms and published values."""

import inspect
import pickle

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.sparse.linalg import aslinearoperator

from psqp import Status, least_squares

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).standard_normal(30)
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def decay(b, t=T, y=Y):
    return b[0] * np.exp(-b[1] * t) + b[2] - y


def decay_jacobian(b, t=T, y=Y):
    return np.column_stack([np.exp(-b[1] * t), -b[0] * t * np.exp(-b[1] * t), np.ones(len(t))])


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", decay_jacobian])
def test_a_fit_has_the_values_and_covariance_of_curve_fit(jac):
    fit = least_squares(decay, [1, 1, 0], jac)
    x, covariance = so.curve_fit(lambda t, *b: decay(b, t, 0), T, Y, [1, 1, 0], **TIGHT)
    assert fit.success and fit.x == pytest.approx(x, rel=1e-5)
    assert fit.covariance == pytest.approx(covariance, rel=1e-4)
    assert fit.standard_errors == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-4)
    assert fit.fun == pytest.approx(decay(fit.x)) and fit.cost == pytest.approx(
        fit.fun @ fit.fun / 2
    )
    assert fit.jac == pytest.approx(decay_jacobian(fit.x), abs=1e-6)
    assert "Standard error" in fit.summary() and f"{fit.cost:.10g}" in fit.summary()
    assert pickle.loads(pickle.dumps(fit)).covariance == pytest.approx(fit.covariance)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_agree_with_scipy(loss):
    y = Y + 3 * (np.arange(30) % 7 == 3)
    given = {"loss": loss, "f_scale": 0.2, "args": (T,), "kwargs": {"y": y}}
    fit = least_squares(decay, [2, 1, 0.5], **given)
    theirs = so.least_squares(decay, [2, 1, 0.5], **given, **TIGHT)
    assert fit.success and fit.cost == pytest.approx(theirs.cost, rel=1e-6)
    assert fit.x == pytest.approx(theirs.x, rel=1e-3)
    assert (fit.standard_errors < 0.3).all()


def test_bounds_hold_in_every_call_and_have_no_error():
    def inside(b):
        assert b[1] <= 1.0
        return decay(b)

    bounds = 0, [np.inf, 1.0, np.inf]
    fit = least_squares(inside, [1, 0.5, 1], bounds=bounds, method="trf", x_scale="jac", ftol=1e-8)
    theirs = so.least_squares(decay, [1, 0.5, 1], bounds=bounds, **TIGHT)
    assert fit.success and fit.x == pytest.approx(theirs.x, rel=1e-5)
    assert fit.active_mask.tolist() == [0, 1, 0]
    J = decay_jacobian(fit.x)[:, ::2]
    errors = np.sqrt(2 * fit.cost / 28 * np.linalg.inv(J.T @ J).diagonal())
    assert fit.standard_errors == pytest.approx([errors[0], 0, errors[1]], rel=1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_linear_fits_on_equations_match_the_closed_form_in_any_units(seed, derivatives):
    random = np.random.default_rng(seed)
    n = random.integers(3, 8)
    J, y, A = (random.standard_normal(shape) for shape in ((20, n), 20, (2, n)))
    units = 10.0 ** random.uniform(-3, 3, n)
    fit = least_squares(
        lambda x: J @ (x / units) - y,
        units,
        (lambda x: J / units) if derivatives else "2-point",
        constraints=so.LinearConstraint(A / units, 1, 1),
    )
    Z, x = null_space(A), np.linalg.pinv(A) @ np.ones(2)
    x += Z @ np.linalg.lstsq(J @ Z, y - J @ x)[0]
    covariance = ((J @ x - y) ** 2).sum() / (22 - n) * Z @ np.linalg.inv(Z.T @ J.T @ J @ Z) @ Z.T
    assert fit.success and fit.x / units == pytest.approx(x, abs=1e-4)
    assert fit.covariance / np.outer(units, units) == pytest.approx(covariance, abs=1e-6)


def test_a_curved_constraint():
    target = np.array([3.0, 4.0, 12.0])
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    fit = least_squares(lambda x: x - target, [1, 0, 0], constraints=sphere)
    assert fit.success and fit.x == pytest.approx(target / 13, abs=1e-5) and fit.nit < 25
    assert fit.multipliers == pytest.approx([6], rel=1e-4)
    assert fit.covariance @ fit.x == pytest.approx(np.zeros(3), abs=1e-4)


def test_large_residuals_do_not_slow_the_end():
    """Brown and Dennis's function, where Gauss and Newton's steps alone take hundreds."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = least_squares(residuals, [25, 5, -5, -1])
    assert fit.success and 2 * fit.cost == pytest.approx(85822.2016) and fit.nit < 40


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize(("times", "degree"), [((2000, 2020), 2), ((0, 1e4), 3), ((0, 1e5), 3)])
def test_polynomials_with_nearly_dependent_columns(times, degree, derivatives, order):
    powers = np.vander(np.linspace(*times, 5), degree + 1)[:, ::order]
    jac = (lambda p: powers) if derivatives else "2-point"
    fit = least_squares(lambda p: powers @ p - [1, 3, 4, 6, 9], np.ones(degree + 1), jac)
    assert fit.success and 2 * fit.cost == pytest.approx({2: 16 / 35, 3: 2 / 35}[degree], 1e-5)


@pytest.mark.parametrize("degree", [3, 4])
def test_columns_whose_normal_equations_are_singular(degree):
    years = np.arange(2000.0, 2021.0)
    powers, y = np.vander(years, degree + 1), np.sin(years / 3)
    fit = least_squares(lambda p: powers @ p - y, np.zeros(degree + 1), lambda p: powers)
    least = np.polynomial.Polynomial.fit(years, y, degree)(years) - y
    rounding = {3: 1e-5, 4: 2e-2}[degree]  # of the sum of squares itself
    assert 2 * fit.cost == pytest.approx(least @ least, rel=rounding) and (
        fit.success or degree > 3
    )


def smoothing(n):
    """A line through noisy points, whose last residual is the mean and so has every variable."""
    y = np.sin(np.linspace(0, 6, n)) + 0.1 * np.random.default_rng(0).standard_normal(n)
    bends = 3 * sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    return sp.vstack([sp.eye_array(n), bends, np.ones((1, n))], "csr"), np.append(y, np.ones(n - 1))


@pytest.mark.parametrize("form", ["pattern", "sparse", "dense row", "operator"])
def test_many_variables(form):
    J, y = smoothing(1200)
    J, y = (J, y) if form == "dense row" else (J[:-1], y[:-1])
    given = {"jac": lambda x: aslinearoperator(J) if form == "operator" else J}
    fit = least_squares(
        lambda x: J @ x - y, np.zeros(1200), **{"jac_sparsity": J} if form == "pattern" else given
    )
    inverse = np.linalg.inv((J.T @ J).toarray())
    assert fit.success and fit.x == pytest.approx(inverse @ (y @ J), abs=1e-4)
    assert "covariance" not in fit and (form == "operator" or sp.issparse(fit.jac))
    covariance = 2 * fit.cost / (len(y) - 1200) * inverse
    assert np.allclose(fit.standard_errors, np.sqrt(covariance.diagonal()), rtol=1e-4)
    assert form != "sparse" or np.allclose(fit.covariance, covariance, atol=1e-7)


def test_what_the_data_do_not_determine_has_an_infinite_error():
    jacobian = np.column_stack([T, T, np.ones(30)])
    fit = least_squares(lambda b: jacobian @ b - Y, [1, 2, 0], lambda b: jacobian)
    assert fit.success and np.isinf(fit.standard_errors).tolist() == [True, True, False]
    assert np.isinf(least_squares(lambda x: x**2 - 2, [1.0]).standard_errors).all()


def test_noisy_residuals():
    def noisy(b):
        return decay(b) + 1e-6 * np.sin(1e9 * (b @ [1.0, 1.7, 2.9]) * (1 + T))

    fit = least_squares(noisy, [1, 1, 0])
    assert fit.success and fit.x == pytest.approx(least_squares(decay, [1, 1, 0]).x, rel=1e-2)


def test_a_rate_that_has_run_off_is_no_success():
    t = np.arange(0, 330, 10.0)
    y = 0.375 + 1.94 * np.exp(-0.0129 * t) - 1.46 * np.exp(-0.0221 * t)
    with np.errstate(all="ignore"):
        fit = least_squares(
            lambda b: b[0] + b[1] * np.exp(-t * b[3]) + b[2] * np.exp(-t * b[4]) - y,
            [50, 150, -100, 1, 2],
        )
    assert fit.cost < 1e-10 if fit.success else "plateau" in fit.message


def test_limits_callbacks_and_warm_starts():
    short = least_squares(decay, [1, 1, 0], max_nfev=3)
    assert short.status == Status.ITERATION_LIMIT and short.nfev == 3
    assert np.isfinite(short.standard_errors).all()
    assert least_squares(decay, [1, 1, 0], time_limit=1e-9).status == Status.TIME_LIMIT
    seen = []
    fit = least_squares(decay, [9, 9, 9], warm_start=short, callback=seen.append)
    assert fit.success and seen[-1] == pytest.approx(fit.x, rel=1e-4)
    undefined = least_squares(lambda x: np.full(2, np.nan), [1.0])
    assert undefined.status == Status.EVALUATION_ERROR and np.isnan(undefined.standard_errors)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"loss": "hubber"}, "loss: .*Did you mean 'huber'"),
        ({"f_scale": 0}, "f_scale"),
        ({"bounds": [(0, 1)] * 3}, "bounds: expected Bounds or a pair"),
        ({"jac": lambda b: np.ones((3, 30))}, r"jac: expected shape \(30, 3\)"),
        ({"max_nfevs": 3}, "unknown option"),
    ],
)
def test_bad_input_is_named(given, words):
    with pytest.raises(ValueError, match=words):
        least_squares(decay, [1, 1, 0], **given)


def test_the_standard_errors_of_an_almost_exact_fit_are_those_at_its_minimum():
    y = decay([2.0, 1.0, 0.5], T, 0) + 1e-12 * np.random.default_rng(0).standard_normal(len(T))
    fit = least_squares(decay, [1, 2, 0], args=(T, y))
    J, r = decay_jacobian([2.0, 1.0, 0.5]), decay([2.0, 1.0, 0.5], T, y)
    variance = np.linalg.lstsq(J, r)[1][0] / (len(T) - 3)
    errors = np.sqrt(variance * np.linalg.inv(J.T @ J).diagonal())
    assert fit.standard_errors == pytest.approx(errors, rel=1e-2, abs=0)


def test_a_warning_points_at_the_caller():
    row = {"type": "ineq", "fun": lambda b: b[0], "jacobian": None}
    with pytest.warns(so.OptimizeWarning, match="Did you mean 'jac'") as caught:
        least_squares(decay, [1, 1, 0], constraints=row)
    assert caught[0].filename == __file__


LINE = np.column_stack([np.ones(8), np.arange(8.0)])
WITH_OUTLIER = np.array([1.1, 2.9, 5.2, 6.8, 30.0, 11.1, 12.7, 15.2])


def misfit(b, scale=1.0):
    return LINE @ b - scale * WITH_OUTLIER


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("form", [np.array, sp.csr_array, aslinearoperator])
def test_jac_is_weighted_by_the_loss_as_in_scipy(loss, form):
    arguments = {"x0": [1, 2], "loss": loss, "f_scale": 0.7, "gtol": 1e-12, "ftol": 1e-14}
    ours = least_squares(misfit, jac=lambda _: form(LINE), **arguments)
    theirs = so.least_squares(misfit, jac=lambda _: LINE.copy(), **arguments)
    np.testing.assert_allclose(ours.jac @ np.eye(2), theirs.jac, atol=1e-4)


def test_a_callback_gets_the_residuals_and_the_cost():
    states = []
    watch = lambda intermediate_result: states.append(intermediate_result)  # noqa: E731
    fit = least_squares(misfit, [0, 0], loss="cauchy", callback=watch)
    assert len(states) == fit.nit > 0
    for state in states:
        np.testing.assert_array_equal(state.fun, misfit(state.x))
        assert state.cost == pytest.approx(np.log1p(state.fun**2).sum() / 2)


def test_the_arguments_have_scipys_order():
    ours, theirs = inspect.signature(least_squares), inspect.signature(so.least_squares)
    assert list(ours.parameters)[: len(theirs.parameters)] == list(theirs.parameters)
    arguments = (
        misfit,
        [1, 2],
        "3-point",
        (-9, 9),
        "dogbox",
        1e-12,
        1e-12,
        1e-12,
        "jac",
        "huber",
        0.5,
    )
    arguments += None, None, {}, None, 200, 0, (2.0,)
    expected = so.least_squares(*arguments).x
    assert least_squares(*arguments).x == pytest.approx(expected, abs=1e-5)


T4, RISING = np.arange(4.0), np.array([1.0, 3, 4, 6])


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize(
    "slope", [np.prod, np.sum, lambda b: b[0] / b[1], lambda b: np.exp(b[0] - b[1] / 100)]
)
def test_a_spare_parameter_leaves_the_error_of_the_others_right(slope, jac):
    fit = least_squares(lambda b: slope(b[:2]) * T4 + b[2] - RISING, [0.3, 2, 5], jac)
    error = np.sqrt(np.polyfit(T4, RISING, 1, cov=True)[1][1, 1])
    assert fit.standard_errors == pytest.approx([np.inf, np.inf, error], rel=1e-4)


def test_a_spare_parameter_among_many():
    n, random = 302, np.random.default_rng(0)
    y = random.standard_normal((n - 1, 3))
    pattern = sp.csr_array(np.eye(n)[[0, *range(2, n)]] + np.eye(n - 1, n, 1) * np.eye(n)[1])

    def residuals(b):
        return (np.append(b[0] * b[1], b[2:])[:, None] - 5 - y).ravel()

    fit = least_squares(residuals, np.full(n, 2.0), jac_sparsity=sp.kron(pattern, np.ones((3, 1))))
    error = np.sqrt(y.var(axis=1, ddof=1).mean() / 3)
    assert fit.standard_errors == pytest.approx([np.inf] * 2 + [error] * (n - 2), rel=1e-4)


@pytest.mark.parametrize(("n", "differenced"), [(7, False), (7, True), (301, False)])
def test_repeated_equations_change_no_error(n, differenced):
    random, k = np.random.default_rng(0), n // 3
    J, y = sp.vstack([sp.eye_array(n)] * 2, "csr"), random.standard_normal(2 * n)
    A = np.eye(k, n) + 0.7 * np.eye(k, n, k)
    twice = np.vstack([A, 3.3 * A])
    rows = {"type": "eq", "fun": twice.dot} if differenced else so.LinearConstraint(twice, 0, 0)
    fit = least_squares(lambda x: J @ x - y, np.ones(n), lambda x: J, constraints=rows)
    variances = 2 * fit.cost / (n + k) * (null_space(A) ** 2).sum(axis=1) / 2
    assert fit.standard_errors == pytest.approx(np.sqrt(variances), rel=1e-5)


def test_a_parameter_that_only_a_constraint_determines():
    tie = {"type": "eq", "fun": lambda b: b[2] - 1e9 * b[0]}
    fit = least_squares(lambda b: b[0] * T4 + b[1] - RISING, [1, 1, 1e9], constraints=tie)
    errors = np.sqrt(np.polyfit(T4, RISING, 1, cov=True)[1].diagonal())
    assert fit.standard_errors == pytest.approx([*errors, 1e9 * errors[0]], rel=1e-4)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1e7, 1), (0, 1e-9)])
@pytest.mark.parametrize("room", [0.01, -0.01])
def test_a_bound_is_active_in_any_coordinates_only_if_it_holds(origin, unit, room):
    def residuals(b):
        return b[0] * T4 + (b[1] - origin) / unit - RISING

    upper = [np.inf, origin + unit * (1.1 + room)]  # The free line has the intercept 1.1.
    fit = least_squares(residuals, [1, origin + unit / 2], bounds=(-np.inf, upper))
    errors = np.sqrt(np.polyfit(T4, RISING, 1, cov=True)[1].diagonal())
    errors = errors if room > 0 else [np.sqrt(2 * fit.cost / 3 / (T4 @ T4)), 0]
    assert fit.active_mask.tolist() == [0, room < 0]
    assert fit.standard_errors / [1, unit] == pytest.approx(errors, rel=1e-3)


@pytest.mark.parametrize(("loss", "f_scale"), [("huber", 0.01), ("cauchy", 0.1), ("cauchy", 0.01)])
def test_robust_error_bars_cover_the_truth_when_the_noise_exceeds_f_scale(loss, f_scale):
    random, X = np.random.default_rng(7), np.vander(np.linspace(-1, 1, 40), 2)
    given = {"jac": lambda b, y: X, "loss": loss, "f_scale": f_scale}
    data = X @ [2, 1] + random.standard_normal((50, 40))
    fits = [least_squares(lambda b, y: X @ b - y, [1, 1], args=(y,), **given) for y in data]
    misses = np.array([fit.x - [2, 1] for fit in fits])
    errors = np.array([fit.standard_errors for fit in fits])
    assert (np.abs(misses) < 1.96 * errors).mean() >= 0.88
    assert np.median(errors / misses.std(axis=0)) < 2


def test_a_wide_robust_loss_has_the_errors_of_a_plain_fit():
    wide = least_squares(decay, [1, 1, 0], loss="soft_l1", f_scale=100)
    plain = least_squares(decay, [1, 1, 0])
    assert wide.standard_errors == pytest.approx(plain.standard_errors, rel=1e-4)


@pytest.mark.parametrize(
    ("residuals", "word"),
    [
        (lambda b: b[0] * np.exp(400 * b[1] * T4 / 3) - [8, 4, 2, 1], "squares overflow"),
        (lambda b: 1e200 * (b[0] * T4 + b[1] - RISING), "squares overflow"),
        (lambda b: 1e-200 * (b[0] * T4 + b[1] - RISING), "squares underflow"),
    ],
)
def test_squares_beyond_the_range_of_numbers_are_named(residuals, word):
    with np.errstate(all="ignore"):
        fit = least_squares(residuals, [1, 1])
    assert not fit.success and word in fit.message


@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize(("first", "degree"), [(2000, 5), (2000, 6), (1.7e9, 2)])
def test_columns_too_close_to_resolve_give_no_success(first, degree, derivatives):
    t, y = first + np.arange(21.0), np.sin(np.arange(21) / 3)
    powers = np.vander(t, degree + 1)
    jac = (lambda p: powers) if derivatives else "2-point"
    fit = least_squares(lambda p: powers @ p - y, np.ones(degree + 1), jac, maxiter=100)
    # How near such a fit gets to its minimum depends on rounding, and it cannot know.
    assert fit.status in (Status.STALLED, Status.ITERATION_LIMIT)
