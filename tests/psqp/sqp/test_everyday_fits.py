"""Fits and likelihoods in random units, started within a factor of two of the truth."""

import numpy as np
import pytest
from scipy import optimize

import psqp

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SEEDS = range(25)


def peak(t, height, place, width):
    return height * np.exp(-(((t - place) / width) ** 2) / 2)


def step(t, height, place, width):
    return height / (1 + np.exp((place - t) / width))


def decay(t, height, floor, width):
    return height * np.exp((t[0] - t) / width) + floor


def saturation(t, height, floor, width):
    return height * (t - t[0]) / (width + t - t[0]) + floor


def posed(curve, seed):
    """Return the residuals, a start, and the least sum of squares by Levenberg and Marquardt."""
    random = np.random.default_rng([11, seed])
    height, span = 10 ** random.uniform(-6, 6), 10 ** random.uniform(-3, 3)
    t = span * (random.choice([0, 1, 10]) + np.linspace(0, 1, 80))
    located = curve in (peak, step)
    truth = np.array([height, t[35] if located else 0.3 * height, (0.2 - 0.1 * located) * span])
    start = truth * 2 ** random.uniform(-1, 1, 3)
    if located:
        start[1] = truth[1] + truth[2] * random.uniform(-2, 2)
    data = curve(t, *truth) + height * random.normal(0, 0.02, len(t))
    best = optimize.least_squares(
        lambda z: (curve(t, *truth * z) - data) / height, np.ones(3), method="lm"
    )
    return lambda b: curve(t, *b) - data, start, 2 * best.cost * height**2


@pytest.mark.parametrize("curve", [peak, step, decay, saturation])
@pytest.mark.parametrize("as_residuals", [False, True])
def test_nearly_every_fit_succeeds_and_only_at_the_best_value(curve, as_residuals):
    successes = 0
    for seed in SEEDS:
        residuals, start, least = posed(curve, seed)
        if as_residuals:
            result = psqp.least_squares(residuals, start)
        else:
            result = psqp.minimize(lambda b, r=residuals: (r(b) ** 2).sum(), start)
        if result.success:
            successes += 1
            assert (residuals(result.x) ** 2).sum() == pytest.approx(least, rel=1e-3, abs=0), seed
    assert successes >= len(SEEDS) - 1


def with_residuals_as_variables(residuals, start):
    first, n = residuals(start), len(start)
    rows = {"type": "eq", "fun": lambda x: residuals(x[:n]) - x[n:], "jac": "cs"}
    return psqp.minimize(lambda x: x[n:] @ x[n:], [*start, *first], jac="cs", constraints=rows)


def with_a_derived_variable(residuals, start):
    rows = {"type": "eq", "fun": lambda x: x[0] * x[2] - x[-1]}
    first = [*start, start[0] * start[2]]
    return psqp.minimize(lambda x: (residuals(x[:-1]) ** 2).sum(), first, constraints=rows)


def with_a_variable_for_the_objective(residuals, start):
    rows = {"type": "ineq", "fun": lambda x: x[-1] - (residuals(x[:-1]) ** 2).sum()}
    return psqp.minimize(lambda x: x[-1], [*start, (residuals(start) ** 2).sum()], constraints=rows)


@pytest.mark.parametrize("curve", [peak, step, decay, saturation])
@pytest.mark.parametrize(
    "solve",
    [with_residuals_as_variables, with_a_derived_variable, with_a_variable_for_the_objective],
)
def test_a_fit_that_is_written_with_rows_succeeds_only_at_the_best_value(curve, solve):
    successes = 0
    for seed in SEEDS[:12]:
        residuals, start, least = posed(curve, seed)
        result = solve(residuals, start)
        if result.success:
            successes += 1
            found = (residuals(result.x[:3]) ** 2).sum()
            assert found == pytest.approx(least, rel=1e-3, abs=0), seed
    assert successes >= 10


def test_the_likelihood_of_a_normal_sample_gives_its_moments():
    for seed in SEEDS:
        random = np.random.default_rng([12, seed])
        width = 10 ** random.uniform(-4, 2)
        sample = width * random.normal(random.choice([5, 15, 105]), 1, 200)
        start = sample.mean() + width * random.uniform(-2, 2), width * 2 ** random.uniform(-1, 1)
        result = psqp.minimize(
            lambda b, y=sample: (np.log(b[1]) + ((y - b[0]) / b[1]) ** 2 / 2).sum(), start
        )
        moments = sample.mean(), sample.std()
        assert result.success and result.x == pytest.approx(moments, abs=1e-3 * width), seed
