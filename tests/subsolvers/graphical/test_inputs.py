"""What the three models share: their input, limits and results."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

import subsolvers as ss

MODELS = pytest.mark.parametrize(
    "model",
    [
        partial(ss.hub_graphical_lasso, weight=0.5),
        partial(ss.hub_covariance, weight=0.5),
        partial(ss.latent_graphical_lasso, sparsity_weight=0.1, rank_weight=0.3),
    ],
    ids=["precision", "covariance", "latent"],
)


@MODELS
@pytest.mark.parametrize(
    ("S", "message"),
    [
        (np.ones((5, 2)), r"square covariance matrix, but has shape \(5, 2\)"),
        (np.ones((0, 0)), "square covariance matrix"),
        ([[1, np.nan], [np.nan, 1]], r"finite, but holds nan at \(0, 1\)"),
        ([[1, 0.5], [0, 1]], r"symmetric, but holds 0.0 at \(1, 0\)"),
        (pd.DataFrame({"a": [1, 2], "b": [3, 3]}).cov(), "that of variable 'b' is 0.0"),
    ],
)
def test_bad_matrices_are_named(model, S, message):
    with pytest.raises(ValueError, match=message):
        model(S)


def test_bad_arguments_are_named():
    S = np.eye(2)
    with pytest.raises(ValueError, match="S must be positive semidefinite"):
        ss.hub_graphical_lasso([[1, 2], [2, 1]], 1.0)
    with pytest.raises(ValueError, match="weight must be a positive"):
        ss.hub_covariance(S, 0)
    with pytest.raises(ValueError, match="warm_start must have 2 variables"):
        ss.hub_covariance(S, 1.0, warm_start=ss.hub_covariance(np.eye(3), 1.0))
    with pytest.raises(TypeError, match="warm_start must be a result of the same model"):
        ss.latent_graphical_lasso(S, 1.0, 1.0, warm_start=ss.hub_covariance(S, 1.0))
    with pytest.raises(ValueError, match="rank_ratio must be a positive"):
        ss.graphical_path(ss.latent_graphical_lasso, S)
    with pytest.raises(ValueError, match="weights must be a count or positive numbers"):
        ss.graphical_path(ss.hub_covariance, S, [1, 0])


@MODELS
def test_labels_are_kept_and_the_input_is_not_changed(graphs, model):
    S = graphs.covariance(0, 8, 30)
    frame = pd.DataFrame(S.copy(), list("abcdefgh"), list("abcdefgh"))
    result, plain = pickle.loads(pickle.dumps(model(frame))), model(S)
    assert (frame.to_numpy() == S).all()
    assert result.estimate.loc["b", "c"] == pytest.approx(plain.estimate[1, 2])
    if isinstance(result, ss.HubResult):
        assert result.hubs and result.hubs == ["abcdefgh"[i] for i in plain.hubs]
    else:
        assert list(result.factors.index) == list("abcdefgh")


@MODELS
def test_a_singular_covariance_in_single_precision(graphs, model):
    S = graphs.covariance(0, 12, 4)
    assert model(S.astype(np.float32)).objective == pytest.approx(model(S).objective, abs=1e-4)


@MODELS
def test_one_variable_and_independent_ones(model):
    for variances in ([2.0], [1.0, 4.0, 9.0]):
        result = model(np.diag(variances))
        expected = {ss.hub_covariance: variances, ss.hub_graphical_lasso: np.reciprocal(variances)}
        diagonal = expected.get(model.func, 1 / (np.array(variances) + 0.1))
        assert result.success and result.x == pytest.approx(np.diag(diagonal))


@MODELS
def test_limits_leave_a_definite_estimate_that_can_be_continued(graphs, model):
    S = graphs.covariance(0, 30, 20)
    early = model(S, max_iterations=2)
    assert early.status is ss.Status.ITERATION_LIMIT and early.optimality > 1e-6
    assert np.linalg.eigvalsh(early.x)[0] > 0 and early.objective < early.history[0].objective
    assert model(S, warm_start=early).objective == pytest.approx(model(S).objective, abs=1e-8)
    assert model(S, time_limit=1e-9).status is ss.Status.TIME_LIMIT


@MODELS
def test_a_tolerance_below_rounding_stalls(graphs, model):
    result = model(graphs.covariance(0, 8, 30), tol=1e-30)
    assert result.status is ss.Status.STALLED and result.optimality < 1e-9
