"""Data as it is measured: uncentred, correlated, and in units that differ by powers of ten."""

import numpy as np
import pytest
import scipy.special
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator

import subsolvers as ss

cp = pytest.importorskip("cvxpy")


def raw(rows, columns, seed=0):
    random = np.random.default_rng(seed)
    common = random.standard_normal((rows, 2)) @ random.standard_normal((2, columns))
    standard = common + random.standard_normal((rows, columns))
    y = standard[:, :3].sum(axis=1) + random.standard_normal(rows)
    return (standard + 8) * np.logspace(-1.5, 2.5, columns), y


def lasso(D, d, rows=None, slack_cost=0.0):
    x = cp.Variable(D.shape[1])
    cost = cp.sum_squares(D @ x - d) / 2 + 2 * cp.norm1(x)
    cost += 0 if rows is None else slack_cost / 2 * cp.sum_squares(1 - rows @ x)
    problem = cp.Problem(cp.Minimize(cost), [] if rows is None else [rows @ x <= 1])
    return problem.solve("CLARABEL"), x.value, problem.constraints


def test_the_lasso_by_irls():
    D, d = raw(200, 10)
    result = ss.irls(2 * np.eye(10), 0, smooth=ss.Function.least_squares(D, d), max_iterations=500)
    assert result.success and result.objective == pytest.approx(lasso(D, d)[0], rel=1e-6)


def test_irls_with_many_variables_in_mixed_units():
    random, units = np.random.default_rng(0), np.logspace(-1, 3, 320)
    D, d = random.standard_normal((700, 320)), random.standard_normal(700)
    scaled, plain = (
        ss.irls(
            np.diag(u), 0, smooth=ss.Function.least_squares(D * u, d), tol=1e-4, max_iterations=300
        )
        for u in (units, np.ones(320))
    )
    assert scaled.success and scaled.objective == pytest.approx(plain.objective, rel=1e-4)


def test_irls_where_the_curvature_changes():
    D, d = raw(100, 4)
    D = (D - D.mean(axis=0)) * np.sign(d)[:, None]
    loss = ss.Function(
        lambda x: np.logaddexp(0, -D @ x).sum(), lambda x: -scipy.special.expit(-D @ x) @ D
    )
    result = ss.irls(np.eye(4), 0, smooth=loss, x0=np.full(4, 0.5), max_iterations=2000)
    units = np.tile(1 / D.std(axis=0), 2)
    split = minimize(
        lambda v: loss.value((v * units)[:4] - (v * units)[4:]) + v @ units,
        np.zeros(8),
        bounds=[(0, None)] * 8,
        tol=1e-14,
    )
    assert result.success and result.objective == pytest.approx(split.fun, rel=1e-5)


@pytest.mark.parametrize(
    ("form", "slack_cost"), [(np.array, 0), (np.array, 3), (aslinearoperator, 0)]
)
def test_the_constrained_lasso(form, slack_cost):
    D, d = raw(200, 6)
    rows = np.array([[30.0, 0, 5, 0, 0, 0], [0, 1e3, 0, 0, 1, 1]])
    result = ss.constrained_lasso(
        form(D), d, form(rows), [1, 1], 2, slack_cost, max_iterations=2000
    )
    least, x, (limit,) = lasso(D, d, rows, slack_cost)
    assert result.success and result.objective == pytest.approx(least, rel=1e-5)
    assert D @ result.x == pytest.approx(D @ x, abs=1e-2)
    assert result.z == pytest.approx(1 - rows @ x, abs=1e-2)
    assert slack_cost or result.multipliers == pytest.approx(limit.dual_value, rel=1e-2, abs=1e-4)


@pytest.mark.parametrize("diagonal", [True, False])
def test_the_latent_model_on_a_covariance(diagonal):
    S = np.cov(raw(150, 10)[0].T)
    fit = ss.latent_graphical_lasso(S, 0.1, 0.3, penalize_diagonal=diagonal, max_iterations=400)
    assert fit.success and fit.rank > 0
    # A feasible point of the dual with the same value proves the minimum.
    Z = np.linalg.inv(fit.x) - S
    assert np.abs(Z).max() < 0.1 + 1e-5 and np.linalg.eigvalsh(Z)[0] > -0.3 - 1e-5
    assert fit.objective == pytest.approx(np.linalg.slogdet(S + Z)[1] + 10, abs=1e-4)


def test_classes_that_overlap_are_named(recwarn):
    random = np.random.default_rng(0)
    first, second = random.standard_normal((2, 30, 2))
    assert all("overlap" not in plane.message for plane in ss.twin_svm(first + 4, second - 4))
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="classes overlap"):
        assert "overlap" in ss.twin_svm(first + 0.5, second)[0].message


def test_rounded_correlations_are_named():
    S = np.corrcoef(np.random.default_rng(0).standard_normal((12, 5)))
    with pytest.raises(ValueError, match="rounding its entries to 3 decimals"):
        ss.latent_graphical_lasso(S.round(3), 0.1, 0.3)
    with pytest.raises(ValueError, match="incomplete samples"):
        ss.hub_graphical_lasso([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], 0.1)


def test_a_printed_result_shows_the_hubs():
    samples = np.random.default_rng(0).standard_normal((500, 6))
    samples[:, 2] = samples.sum(axis=1)
    assert "hubs=[2]" in str(ss.hub_graphical_lasso(np.corrcoef(samples.T), 0.5))
