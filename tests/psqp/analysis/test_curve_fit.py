"""`curve_fit`, against SciPy's and against the formulas of linear regression."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, OptimizeWarning

import psqp

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).standard_normal(30)
SIGMA = 0.05 + T / 40
CORRELATED = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(range(30), range(30)))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def slopes(t, height, rate, floor):
    return np.array([np.exp(-rate * t), -height * t * np.exp(-rate * t), np.ones(len(t))]).T


Y = decay(T, 2.5, 1.3, 0.5) + SIGMA * NOISE


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"sigma": 0.1, "p0": [2, 1, 0], "maxfev": 500, "epsfcn": 1e-14, "diag": [1, 1, 1]},
        {"sigma": SIGMA, "jac": slopes},
        {"sigma": CORRELATED},
        {"sigma": CORRELATED, "jac": slopes, "method": "dogbox"},
        {"sigma": SIGMA, "bounds": (0, [2, np.inf, 5])},
        {"jac": lambda *at: slopes(*at).T, "col_deriv": True},
        {"sigma": CORRELATED, "nan_policy": "omit", "ydata": np.where(T[3] == T, np.nan, Y)},
    ],
)
def test_the_answers_are_scipys(given, absolute):
    given = {"f": decay, "xdata": T, "ydata": Y, "absolute_sigma": absolute} | given
    ours = psqp.curve_fit(**given, full_output=True)
    theirs = scipy.optimize.curve_fit(**given, full_output=True, ftol=1e-14, xtol=1e-14)
    assert_allclose(ours[0], theirs[0], 1e-6)
    assert_allclose(ours[1], theirs[1], 1e-4)
    assert_allclose(ours[2]["fvec"], theirs[2]["fvec"], atol=1e-4)
    assert ours[2].keys() > theirs[2].keys() and ours[4] in (1, 2, 3, 4)
    if "fjac" in theirs[2]:
        assert_allclose(ours[2]["ipvt"], theirs[2]["ipvt"])
        assert_allclose(*(abs(np.triu(each[2]["fjac"].T[:3])) for each in (ours, theirs)), 1e-3)


def test_with_absolute_errors_an_outlier_counts_as_in_scipy():
    given = {"sigma": SIGMA, "absolute_sigma": True, "loss": "soft_l1", "method": "trf"}
    fits = (
        f(decay, T, Y + (T[9] == T), **given) for f in (psqp.curve_fit, scipy.optimize.curve_fit)
    )
    for ours, theirs in zip(*fits, strict=True):
        assert_allclose(ours, theirs, 1e-3)


@pytest.mark.parametrize("absolute", [False, True])
def test_a_constraint_equals_the_model_that_has_it_built_in(absolute):
    data = {"xdata": T, "ydata": Y, "sigma": SIGMA, "absolute_sigma": absolute}
    p, covariance = psqp.curve_fit(decay, **data, constraints=LinearConstraint([1, 0, 1], 3, 3))
    q, smaller = scipy.optimize.curve_fit(lambda t, a, b: decay(t, a, b, 3 - a), **data)
    Z = np.array([[1, 0], [0, 1], [-1, 0]])
    assert_allclose(p, [*q, 3 - q[0]], 1e-5)
    assert_allclose(covariance, Z @ smaller @ Z.T, 1e-4)


def test_a_model_in_single_precision():
    def coarse(t, a, b, c):
        return decay(t, a, b, c).astype(np.float32)

    assert_allclose(psqp.curve_fit(coarse, T, Y)[0], scipy.optimize.curve_fit(decay, T, Y)[0], 1e-3)


def test_a_failure_raises_and_an_open_parameter_warns():
    with pytest.raises(RuntimeError, match="Optimal parameters not found: The limit"):
        psqp.curve_fit(decay, T, Y, maxfev=2)
    with pytest.raises(RuntimeError, match="floor <= 1"):
        psqp.curve_fit(decay, T, Y, bounds=(0, 1), constraints=LinearConstraint([0, 0, 1], 2))
    with pytest.raises(TypeError, match="a point for each of 3"):
        psqp.curve_fit(decay, T[:2], Y[:2])
    with pytest.warns(OptimizeWarning, match="could not be estimated for spare$"):
        assert np.isinf(psqp.curve_fit(lambda t, a, spare: a * t, T, Y)[1]).all()


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ({"f": lambda t, *p: p[0] * t}, "p0: expected a start"),
        ({"f": lambda t, a: a * np.outer(t, t)}, r"f: expected ydata's shape \(30,\)"),
        ({"jac": lambda *at: slopes(*at).T}, "jac: expected 3 columns"),
        ({"ydata": Y * np.nan}, "ydata: expected finite"),
        ({"xdata": T * np.nan, "nan_policy": "raise"}, "xdata: expected no NaN"),
        ({"xdata": T * np.nan, "nan_policy": "omit"}, "ydata: expected at least one"),
        ({"nan_policy": "propagate"}, "nan_policy: expected one of"),
        ({"sigma": SIGMA[1:]}, "sigma: expected a number"),
        ({"sigma": T}, "sigma: expected positive"),
        ({"sigma": -CORRELATED}, "positive definite"),
        ({"method": "newton"}, "method: expected one of"),
        ({"args": (1,)}, "args: f takes only"),
    ],
)
def test_mistakes_are_named(given, text):
    with pytest.raises(ValueError, match=text):
        psqp.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | given)


def test_names_reach_the_summary():
    fit = psqp.least_squares(
        lambda b: b - [1, 2], [0, 0], bounds=(0, 1.5), variable_names=["u", "v"]
    )
    least = psqp.minimize(lambda x: x @ x, [2], bounds=[(1, 3)], variable_names=["gap"])
    assert "v <= 1.5" in fit.summary() and "gap >= 1" in least.summary()
    assert (
        "rate = 1.3"
        in psqp.curve_fit(decay, T, decay(T, 2, 1.3, 0), full_output=True)[2]["fit"].summary()
    )
    with pytest.raises(ValueError, match="variable_names: expected 1 names"):
        psqp.least_squares(np.sin, [1], variable_names=["u", "v"])


def wave(t, speed):
    return np.sin(speed * t)


@pytest.mark.parametrize("workers", [None, 2])
def test_many_starts_find_the_frequency_that_one_fit_misses(workers):
    y = wave(T, 5.0) + NOISE / 10
    fit = psqp.curve_fit(wave, T, y, [1], bounds=(0, 8), full_output=True)[2]["fit"]
    found = psqp.multistart(fit, 40, workers=workers)
    speeds = np.linspace(0, 8, 8001)
    costs = np.square(wave(T, speeds[:, None]) - y).sum(axis=1)
    minima = speeds[scipy.signal.argrelmin(np.r_[np.inf, costs, np.inf])[0] - 1]
    assert_allclose(sorted(each.x[0] for each in found), minima, atol=1e-3)
    assert abs(found[0].x - 5) < 3 * found[0].standard_errors < abs(fit.x - 5)
    assert sum(each.count for each in found) == 40


def test_a_fit_of_a_lambda_still_pickles_and_options_reach_its_starts():
    fit = psqp.least_squares(lambda b: b**2 - 2, [1.0], constraints=iter([LinearConstraint(1, -1)]))
    assert [round(each.x[0], 3) for each in psqp.multistart(fit, 20)] == [1.414, -1]
    with pytest.warns(OptimizeWarning, match="ITERATION_LIMIT"):
        assert psqp.multistart(fit, [[3.0]], options={"maxiter": 1}) == []
    with pytest.raises(ValueError, match="lost its functions"):
        psqp.multistart(pickle.loads(pickle.dumps(fit)))
