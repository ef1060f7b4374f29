"""The latent model against Clarabel, and against its optimality conditions in dense form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subsolvers import graphical_path, latent_graphical_lasso
from subsolvers.graphical import low_rank_part
from subsolvers.graphical.covariance import Covariance


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 10**6),
    st.sampled_from([3, 40]),
    st.sampled_from([0.0, 0.5]),
    st.sampled_from([(0.1, 0.15), (0.3, 0.2), (0.2, 1.0)]),
    st.booleans(),
)
def test_agrees_with_clarabel(graphs, seed, samples, spread, weights, diagonal):
    S = graphs.covariance(seed, 6, samples, spread)
    result = latent_graphical_lasso(S, *weights, penalize_diagonal=diagonal)
    assert result.success
    assert result.objective == pytest.approx(graphs.latent(S, *weights, diagonal), abs=1e-6)
    Y, L = result.sparse, result.low_rank
    penalty = weights[0] * (np.abs(Y).sum() - (not diagonal) * Y.trace()) + weights[1] * L.trace()
    fit = np.vdot(S, Y - L) - np.log(np.linalg.eigvalsh(result.x)).sum()
    assert fit + penalty == pytest.approx(result.objective, abs=1e-8)


def test_a_larger_model_is_optimal_and_its_rank_exact(graphs):
    S = graphs.covariance(0, 70, 50)
    result = latent_graphical_lasso(S, 0.2, 0.8)
    force, Y = np.linalg.inv(result.x) - S, result.sparse
    assert result.success and (Y == Y.T).all() and 0.5 < (Y == 0).mean() < 1 - 1 / 70
    assert np.abs(force).max() < 0.2 + 1e-5
    assert force[Y != 0] == pytest.approx(0.2 * np.sign(Y[Y != 0]), abs=1e-5)
    slack = np.linalg.eigvalsh(force) + 0.8
    assert slack.min() > -1e-5 and low_rank_part.SPARE < result.rank == (slack < 1e-5).sum()
    assert force @ result.factors == pytest.approx(-0.8 * result.factors, abs=1e-5)


def test_a_missing_latent_variable_is_noticed():
    S = Covariance(0.5 * np.eye(8) + 0.5)  # At W = I, the gradient's least eigenvalue is w − 3.5.
    assert low_rank_part.missed_direction(np.eye(8), S, 3.51, 1e-6) is None
    x, error = low_rank_part.missed_direction(np.eye(8), S, 2.2, 1e-6)
    assert 0 < error == pytest.approx(x @ S.off_diagonal @ x / (2.2 * x @ x) - 1)


@pytest.mark.parametrize("ratio", [1.0, 30.0])
@pytest.mark.parametrize("diagonal", [True, False])
def test_the_path_starts_where_the_estimate_stops_being_diagonal(graphs, ratio, diagonal):
    S, options = graphs.covariance(1, 12, 60), {"penalize_diagonal": diagonal}
    path = graphical_path(latent_graphical_lasso, S, 4, rank_ratio=ratio, **options)
    below = 0.99 * path[0].sparsity_weight
    assert np.abs(np.triu(path[0].x, 1)).max() < 1e-9
    assert np.abs(np.triu(latent_graphical_lasso(S, below, ratio * below, **options).x, 1)).any()
    for fit in path:
        cold = latent_graphical_lasso(S, fit.sparsity_weight, fit.rank_weight, **options)
        assert fit.success and fit.objective == pytest.approx(cold.objective, abs=1e-8)
