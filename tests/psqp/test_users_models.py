"""Small models as their users write them: natural units, no derivatives, default options.

Each returns the keywords of `minimize` and the solution, from a formula or another method.
"""

import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.integrate import odeint

import psqp

POSITIVE, FREE = (0, None), (None, None)
MODELS = []


def model(function):
    MODELS.append(function)
    return function


def equal(function):
    return {"type": "eq", "fun": function}


def nonnegative(function):
    return {"type": "ineq", "fun": function}


def fit(predict, data, start, truth, **more):
    """Least squares, solved also by Levenberg and Marquardt's method from the true values."""
    best = optimize.least_squares(
        lambda q: (predict(q * truth) - data) / np.abs(data).max(),
        np.ones(len(truth)),
        method="lm",
        xtol=1e-14,
        ftol=1e-14,
    )
    return dict(fun=lambda p: ((predict(p) - data) ** 2).sum(), x0=start, **more), best.x * truth


def daily_covariance(n):
    random = np.random.default_rng(0)
    return np.cov(random.normal(0, 0.01, (n, 500)) * np.linspace(0.5, 2, n)[:, None])


# Finance


@model
def least_variance_of_daily_returns():
    covariance = daily_covariance(8)
    weights = np.linalg.solve(covariance, np.ones(8))
    return dict(
        fun=lambda w: w @ covariance @ w,
        x0=np.full(8, 1 / 8),
        bounds=[(0, 1)] * 8,
        constraints=equal(lambda w: w.sum() - 1),
    ), weights / weights.sum()


@model
def sharpe_ratio_in_dollars():
    covariance, mean = daily_covariance(5), np.linspace(2e-4, 8e-4, 5)
    weights = np.linalg.solve(covariance, mean)
    return dict(
        fun=lambda w: -mean @ w / np.sqrt(w @ covariance @ w),
        x0=np.full(5, 4e6),
        constraints=equal(lambda w: w.sum() - 2e7),
    ), 2e7 * weights / weights.sum()


@model
def risk_parity():
    volatility = np.array([0.002, 0.005, 0.01, 0.02])
    covariance = np.outer(volatility, volatility) * (0.3 + 0.7 * np.eye(4))
    return dict(
        fun=lambda w: np.var(w * (covariance @ w)),
        x0=np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints=equal(lambda w: w.sum() - 1),
    ), 1 / volatility / (1 / volatility).sum()


@model
def lifetime_consumption():
    discount, growth = 0.96 ** np.arange(10), 1.03 ** np.arange(10)
    shape = (discount * growth) ** (1 / 3)
    return dict(
        fun=lambda c: discount @ c**-2.0 / 2,
        x0=np.full(10, 3e4),
        bounds=[(1, None)] * 10,
        constraints=nonnegative(lambda c: 6e5 - (c / growth).sum()),
    ), 6e5 * shape / (shape / growth).sum()


@model
def order_quantities_with_a_warehouse():
    demand, fee, holding = np.array([[1.2e6, 4e3, 90], [500, 80, 2e3], [0.02, 3, 900]])
    room = np.array([1e-3, 0.2, 4])

    def orders(price):
        return np.sqrt(2 * demand * fee / (holding + 2 * price * room))

    return dict(
        fun=lambda q: (demand * fee / q + holding * q / 2).sum(),
        x0=[1, 1, 1],
        bounds=[(1e-3, None)] * 3,
        constraints=nonnegative(lambda q: 200 - room @ q),
    ), orders(optimize.brentq(lambda price: room @ orders(price) - 200, 0, 1e4))


# Chemistry


@model
def enzyme_kinetics_in_moles():
    substrate, truth = np.geomspace(1e-6, 1e-3, 12), np.array([3e-9, 4e-5])

    def rate(p):
        return p[0] * substrate / (p[1] + substrate)

    data = rate(truth) * (1 + 0.03 * np.sin(np.arange(12)))
    return fit(rate, data, [1e-9, 1e-4], truth, bounds=[POSITIVE] * 2)


@model
def arrhenius_law():
    kelvin, truth = np.linspace(300, 400, 9), np.array([2e9, 7e4])

    def rate(p):
        return p[0] * np.exp(-p[1] / (8.314 * kelvin))

    return fit(rate, rate(truth) * (1 + 0.02 * np.cos(np.arange(9))), [1e8, 6e4], truth)


@model
def isomers_in_micromoles():
    energy, rt = np.array([0, 2e3, 6e3, 15e3]), 8.314 * 298
    return dict(
        fun=lambda n: n @ (energy + rt * np.log(n / n.sum())),
        x0=np.full(4, 1e-6),
        bounds=[(1e-20, None)] * 4,
        constraints=equal(lambda n: n.sum() - 4e-6),
    ), 4e-6 * special.softmax(-energy / rt)


@model
def acetic_acid():
    def balance(c):
        hydrogen, acetate, acid = c
        return [hydrogen * acetate - 1.8e-5 * acid, acetate + acid - 0.01, hydrogen - acetate]

    hydrogen = (np.sqrt(1.8e-5**2 + 4 * 1.8e-7) - 1.8e-5) / 2
    return dict(
        fun=lambda c: 0.0, x0=[1e-7, 0, 0.01], bounds=[POSITIVE] * 3, constraints=equal(balance)
    ), [hydrogen, hydrogen, 0.01 - hydrogen]


@model
def reaction_rates_behind_an_integrator():
    seconds, truth = np.linspace(0, 7200, 13), np.array([8e-4, 2e-4])

    def intermediate(k):
        return odeint(lambda c, t: [-k[0] * c[0], k[0] * c[0] - k[1] * c[1]], [0.5, 0], seconds)[
            :, 1
        ]

    exact = (
        0.5 * truth[0] / (truth[0] - truth[1]) * -np.diff(np.exp(-np.outer(seconds, truth[::-1])))
    )
    return dict(
        fun=lambda k: ((intermediate(k) - exact[:, 0]) ** 2).sum(),
        x0=[1e-3, 1e-3],
        bounds=[POSITIVE] * 2,
    ), truth


# Statistics


@model
def normal_likelihood_of_incomes():
    incomes = np.random.default_rng(1).normal(52_000, 11_000, 2000)
    return dict(
        fun=lambda p: -stats.norm.logpdf(incomes, *p).sum(), x0=[0, 1], bounds=[FREE, (1e-6, None)]
    ), [incomes.mean(), incomes.std()]


@model
def weibull_lifetimes_in_seconds():
    lives = 3e8 * np.random.default_rng(2).weibull(1.7, 300)
    t = lives / 3e8
    shape = optimize.brentq(
        lambda k: 1 / k + np.log(t).mean() - t**k @ np.log(t) / (t**k).sum(), 1, 3
    )
    return dict(
        fun=lambda p: -stats.weibull_min.logpdf(lives, p[0], scale=p[1]).sum(),
        x0=[1, lives.mean()],
        bounds=[(1e-3, None)] * 2,
    ), [shape, 3e8 * np.mean(t**shape) ** (1 / shape)]


@model
def logistic_regression_on_raw_features():
    random = np.random.default_rng(3)
    features = np.c_[np.ones(400), random.normal(6e4, 2e4, 400), random.normal(0.002, 0.001, 400)]
    labels = random.random(400) < special.expit(features @ [-3, 3e-5, 600])
    best = np.zeros(3)
    for _ in range(20):
        p = special.expit(features @ best)
        best += np.linalg.solve(features.T * (p * (1 - p)) @ features, features.T @ (labels - p))
    return dict(
        fun=lambda b: np.sum(np.logaddexp(0, features @ b) - labels * (features @ b)),
        x0=np.zeros(3),
    ), best


@model
def a_narrow_spectral_line():
    wavelength, truth = np.linspace(1549e-9, 1551e-9, 60), np.array([4e4, 1550.1e-9, 0.15e-9, 300])

    def counts(p):
        return p[0] * np.exp(-0.5 * ((wavelength - p[1]) / p[2]) ** 2) + p[3]

    data = np.random.default_rng(4).poisson(counts(truth))
    return fit(counts, data, [3e4, 1550e-9, 0.2e-9, 0], truth)


@model
def a_regression_in_single_precision():
    random = np.random.default_rng(5)
    features = np.float32(random.normal(0, [1, 50, 0.02], (200, 3)))
    values = np.float32(features @ [2, 0.05, -80] + random.normal(0, 0.1, 200))
    best = np.linalg.lstsq(np.float64(features), np.float64(values))[0]
    return dict(
        fun=lambda b: float(np.mean((features @ np.float32(b) - values) ** 2)), x0=np.zeros(3)
    ), best


# Mechanics


@model
def a_cantilever_in_si_units():
    load, length, stress = 5e3, 2.0, 2.5e8
    width = (6 * load * length / stress / 9) ** (1 / 3)
    return dict(
        fun=lambda s: 7850 * length * s[0] * s[1],
        x0=[0.1, 0.1],
        bounds=[(1e-3, 1)] * 2,
        constraints=[
            nonnegative(lambda s: stress - 6 * load * length / (s[0] * s[1] ** 2)),
            nonnegative(lambda s: 0.2 - 4 * load * length**3 / (2.1e11 * s[0] * s[1] ** 3)),
            nonnegative(lambda s: 3 * s[0] - s[1]),
        ],
    ), [width, 3 * width]


@model
def the_stiffest_bars_for_a_volume():
    forces, lengths = np.array([4e5, 3e4, 2e3]), np.array([2, 3.5, 1.2])
    return dict(
        fun=lambda a: (forces**2 * lengths / (7e10 * a)).sum(),
        x0=np.full(3, 1e-3),
        bounds=[(1e-8, None)] * 3,
        constraints=nonnegative(lambda a: 5e-3 - lengths @ a),
    ), 5e-3 * forces / (forces @ lengths)


@model
def three_argon_atoms():
    def energy(x):
        ratios = 3.4e-10 / np.array([x[0], np.hypot(x[1], x[2]), np.hypot(x[1] - x[0], x[2])])
        return 4 * 1.65e-21 * (ratios**12 - ratios**6).sum()

    side = 2 ** (1 / 6) * 3.4e-10
    return dict(fun=energy, x0=[4e-10, 1.8e-10, 3.6e-10]), side * np.array([1, 0.5, 0.75**0.5])


@model
def staging_a_rocket():
    def speed(stages):
        above = 1e3 + np.cumsum(stages[::-1])[::-1]
        return 3100 * np.log(above / (above - 0.9 * stages)).sum()

    ratio = np.exp(9400 / 3100 / 3)
    growth = 0.9 * ratio / (1 - 0.1 * ratio)
    return dict(
        fun=np.sum,
        x0=[1e5, 1e4, 1e3],
        bounds=[POSITIVE] * 3,
        constraints=nonnegative(lambda stages: speed(stages) - 9400),
    ), 1e3 * (growth - 1) * growth ** np.array([2, 1, 0])


# Electronics


@model
def a_diodes_saturation_current():
    volts, truth = np.linspace(0.3, 0.7, 15), np.array([2e-12, 1.4])

    def log_current(p):
        return np.log(p[0] * np.expm1(volts / (p[1] * 0.02585)))

    data = log_current(truth) + 0.02 * np.sin(3 * np.arange(15))
    return fit(log_current, data, [1e-9, 2], truth, bounds=[(1e-18, 1e-3), (1, 3)])


@model
def an_impedance_in_ohms_henries_and_farads():
    omega, truth = 2 * np.pi * np.geomspace(1e5, 1e8, 25), np.array([47, 2.2e-6, 330e-12])

    def impedance(p):
        return np.hypot(p[0], omega * p[1] - 1 / (omega * p[2]))

    data = impedance(truth) * (1 + 0.01 * np.sin(np.arange(25)))
    return fit(impedance, data, [100, 1e-6, 1e-9], truth, bounds=[(1e-15, None)] * 3)


@model
def a_chain_of_inverters():
    def delay(widths):
        capacitances = np.r_[1e-15, 2e-9 * widths, 1e-12]
        return 5e-12 * (capacitances[1:] / capacitances[:-1]).sum()

    return dict(fun=delay, x0=np.full(4, 1e-6), bounds=[(1e-7, 1e-2)] * 4), 5e-7 * 1e3 ** (
        np.arange(1, 5) / 5
    )


@model
def transmit_power_over_channels():
    noise = np.array([2e-13, 5e-13, 9e-13, 4e-11]) / 1e-10
    level = (0.02 + noise[:3].sum()) / 3
    return dict(
        fun=lambda p: -2e7 * np.log2(1 + p / noise).sum(),
        x0=np.zeros(4),
        bounds=[POSITIVE] * 4,
        constraints=nonnegative(lambda p: 0.02 - p.sum()),
    ), np.maximum(level - noise, 0)


@pytest.mark.parametrize("make", MODELS, ids=lambda make: make.__name__)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_users_model_is_solved_as_it_is_written(make):
    keywords, solution = make()
    result = psqp.minimize(**keywords)
    assert result.success
    np.testing.assert_allclose(result.x, solution, rtol=2e-3)
    assert result.nfev < 500 * len(solution)
