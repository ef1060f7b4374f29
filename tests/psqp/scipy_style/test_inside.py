"""A start that meets the inequalities exactly gets a solution that does."""

import inspect

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    differential_evolution,
    rosen,
)

import psqp

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)


@pytest.mark.skipif(
    "polish : {bool, callable}" not in inspect.getdoc(differential_evolution),
    reason="this SciPy takes no function as polish",
)
@pytest.mark.parametrize(
    ("constraints", "least"),
    [
        (DISC, 0.0456748),  # the published value
        ([LinearConstraint([1, 1], ub=1.9), Bounds(0, 2)], 0.0011351905),  # SciPy's example
    ],
)
def test_polishing_differential_evolution(constraints, least):
    for seed in range(5):
        result = differential_evolution(
            rosen, [(0, 2)] * 2, constraints=constraints, polish=psqp.minimize, rng=seed, popsize=6
        )
        assert result.success and result.fun == pytest.approx(least, rel=1e-5)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_several_active_rows_and_bounds_all_hold_exactly(seed):
    rng, calls = np.random.default_rng(seed), []
    goal, centres, scales = (
        rng.normal(0, 3, 5),
        rng.normal(size=(6, 5)),
        10 ** rng.uniform(-2, 2, 6),
    )

    def distance(x):
        calls.append(x)
        return np.sum((x - goal) ** 2)

    def rows(x):
        return scales * np.sum((x - centres) ** 2, axis=1)

    limits = rows(np.zeros(5)) + scales
    constraint = NonlinearConstraint(rows, -np.inf, limits)
    result = psqp.minimize(distance, np.zeros(5), bounds=[(-0.3, 0.3)], constraints=constraint)
    assert result.success and len(calls) <= result.nfev
    assert (rows(result.x) <= limits).all() and np.abs(result.x).max() <= 0.3
    assert result.fun == distance(result.x) and (result.constr[0] == rows(result.x)).all()


def test_the_move_keeps_within_maxfev():
    needed = psqp.minimize(rosen, [0, 0], constraints=DISC).nfev
    for maxfev in range(needed - 3, needed + 1):
        assert psqp.minimize(rosen, [0, 0], constraints=DISC, maxfev=maxfev).nfev <= maxfev
