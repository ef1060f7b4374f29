"""The hub models against Clarabel, and against their optimality conditions in dense form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subsolvers import Status, graphical_path, hub_covariance, hub_graphical_lasso

SEEDED = settings(max_examples=12, deadline=None, derandomize=True, database=None)
PROBLEMS = (
    st.integers(0, 10**6),
    st.sampled_from([3, 40]),  # samples of 6 variables
    st.sampled_from([0.0, 1.0]),  # spread of the units
    st.sampled_from([0.03, 0.2, 0.7]),  # share of the largest weight
)


def largest_weight(S):
    return 2 * np.linalg.norm(S - np.diag(S.diagonal()), axis=0).max()


def penalty(result):
    return result.weight * np.linalg.norm(result.V - np.diag(result.V.diagonal()), axis=0).sum()


@SEEDED
@given(*PROBLEMS)
def test_the_precision_agrees_with_clarabel(graphs, seed, samples, spread, share):
    S = graphs.covariance(seed, 6, samples, spread)
    weight = share * largest_weight(S)
    optimum = graphs.hubs(S, weight, precision=True)
    for method in ("hglasso", "sbcd"):
        result = hub_graphical_lasso(S, weight, method=method)
        assert result.success and result.objective == pytest.approx(optimum, abs=1e-6)
        fit = np.vdot(S, result.x) - np.log(np.linalg.eigvalsh(result.x)).sum()
        assert fit + penalty(result) == pytest.approx(result.objective, abs=1e-9)


def check_covariance(graphs, S, weight):
    result = hub_covariance(S, weight)
    assert result.success and np.linalg.eigvalsh(result.x)[0] > -1e-14 * S.max()
    assert result.objective == pytest.approx(graphs.hubs(S, weight, precision=False), rel=1e-6)
    assert np.square(result.x - S).sum() / 2 + penalty(result) == pytest.approx(result.objective)
    return result


@SEEDED
@given(*PROBLEMS)
def test_the_covariance_agrees_with_clarabel(graphs, seed, samples, spread, share):
    S = graphs.covariance(seed, 6, samples, spread)
    check_covariance(graphs, S, share * largest_weight(S))


@pytest.mark.parametrize("seed", range(4))
def test_a_covariance_on_the_boundary_is_reached_and_not_jammed_at(graphs, seed):
    noise = np.random.default_rng(seed).uniform(-1, 1, (8, 8))
    S = noise + noise.T
    np.fill_diagonal(S, 1.0)
    result = check_covariance(graphs, S, 0.5)
    assert result.on_boundary and np.linalg.eigvalsh(result.x)[0] < 1e-5
    assert hub_covariance(S, 0.5, warm_start=result).iterations == 1
    early = hub_covariance(S, 0.5, max_iterations=2, tol=1e-14)
    assert early.status is Status.ITERATION_LIMIT and np.linalg.eigvalsh(early.x)[0] > -1e-14


def test_a_larger_precision_has_a_small_duality_gap(graphs):
    S = graphs.covariance(0, 80, 40)
    result = hub_graphical_lasso(S, 0.5 * largest_weight(S), tol=1e-9)
    change = np.linalg.inv(result.x) - S
    np.fill_diagonal(change, 0.0)
    change *= min(1, result.weight / 2 / np.linalg.norm(change, axis=0).max())
    assert 0 < len(result.hubs) < 80
    assert result.objective - (80 + np.linalg.slogdet(S + change)[1]) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("model", [hub_graphical_lasso, hub_covariance])
def test_the_path_starts_where_the_first_hub_appears(graphs, model):
    S = graphs.covariance(1, 20, 60)
    path = graphical_path(model, S, 10, max_hubs=8)
    assert path[0].weight == pytest.approx(largest_weight(S)) and path[0].hubs == []
    assert len(model(S, 0.999 * path[0].weight).hubs) == 1
    assert max(len(fit.hubs) for fit in path[:-1]) <= 8 < len(path[-1].hubs)
    for fit in path:
        assert fit.success and fit.x == pytest.approx(model(S, fit.weight).x, abs=1e-4)


@pytest.mark.parametrize(("model", "power"), [(hub_graphical_lasso, -1), (hub_covariance, 1)])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_common_unit_does_not_matter(graphs, model, power, unit):
    S = graphs.covariance(2, 10, 30)
    result = model(unit * S, unit)
    assert result.success and result.x / unit**power == pytest.approx(model(S, 1.0).x, abs=1e-5)
