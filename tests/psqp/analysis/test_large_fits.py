"""Fits and sensitivities whose cost must grow only with their size, against dense formulas."""

import gc
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import psqp
from psqp.analysis import kkt
from psqp.analysis.gram import Gram
from psqp.analysis.linear_model import triangle
from subsolvers.linalg.matrices import Csr


def test_the_sparse_gram_follows_new_values_and_new_patterns():
    rng, gram = np.random.default_rng(0), Gram()
    for density in 0.0, 0.05, 0.3, 1.0:
        pattern = Csr.of(rng.random((30, 12)) < density)
        for _ in range(2):
            J = pattern.with_data(rng.integers(-2, 3, len(pattern.data)) * 1.0)
            found, diagonal = gram(J)
            expected = J.to_array().T @ J.to_array()
            assert (found.to_array() == expected).all() and (diagonal == expected.diagonal()).all()
            assert found.to_scipy().has_canonical_format


def test_a_finished_fit_leaves_no_jacobian_to_the_garbage_collector():
    A = np.random.default_rng(0).standard_normal((20_000, 8))

    def fit():
        assert psqp.least_squares(lambda p: A @ np.exp(p) - A.sum(axis=1), np.ones(8)).success

    fit()
    gc.disable()
    tracemalloc.start()
    try:
        fit()
        left = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert left < A.nbytes


@pytest.mark.parametrize("degree", [2, 12])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_triangle_of_a_tall_matrix_has_its_singular_values(degree, form):
    t = np.linspace(0, 1, 10_000)
    matrix, last = np.vander(t, degree), np.sin(40 * t)
    expected = np.linalg.svd(np.column_stack([matrix, last]), compute_uv=False)
    found = np.linalg.svd(triangle(form(matrix), last), compute_uv=False)
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_line_through_many_points_has_the_errors_of_the_closed_form():
    t = np.linspace(-1, 3, 20_000)
    y = 2 * t + 1 + np.random.default_rng(0).normal(0, 0.1, len(t))
    fit = psqp.least_squares(lambda p: p[0] * t + p[1] - y, [1.0, 0.0])
    line, covariance = np.polyfit(t, y, 1, cov=True)
    assert fit.x == pytest.approx(line) and fit.covariance == pytest.approx(covariance, rel=1e-5)


@pytest.mark.parametrize("held", [False, True])
def test_the_errors_of_many_amplitudes_take_only_a_few_solves(held, monkeypatch):
    n, t, random = 500, np.linspace(0, 2, 5), np.random.default_rng(0)
    data = np.outer(random.uniform(1, 3, n), np.exp(-0.8 * t)) + random.normal(0, 0.02, (n, 5))
    pattern = sp.hstack([sp.kron(sp.eye_array(n), np.ones((5, 1))), np.ones((5 * n, 1))])
    fit = psqp.least_squares(
        lambda p: (np.outer(p[:-1], np.exp(-p[-1] * t)) - data).ravel(),
        np.ones(n + 1),
        jac_sparsity=pattern,
        constraints=[{"type": "eq", "fun": lambda p: p[0] - p[1]}] * held,
    )
    columns, solve = [], kkt.Kkt.solve
    monkeypatch.setattr(kkt.Kkt, "solve", lambda K, b: columns.append(b.shape[1]) or solve(K, b))
    moves = np.eye(n + 1)[:, held:] + held * np.eye(n + 1, 1) * np.eye(1, n + 1 - held)
    J = fit.jac @ moves
    covariance = moves @ np.linalg.inv(J.T @ J) @ moves.T * 2 * fit.cost / (5 * n - J.shape[1])
    assert fit.standard_errors == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-5)
    assert sum(columns) < 20


def test_a_variable_in_every_row_does_not_cost_sensitivity_a_gradient_for_each_variable():
    n, calls = 600, []
    a = np.append(np.random.default_rng(0).uniform(1, 2, n - 1), 0.0)

    def make_problem(p):
        """Each xᵢ² is held at xₙ, so all are the s that minimises Σ(s − p·aᵢ)² + n·s²."""
        return psqp.Problem(
            lambda x: np.sum((x[:-1] - p * a[:-1]) ** 2) + n * x[-1],
            np.ones(n),
            gradient=lambda x: calls.append(1) or np.append(2 * (x[:-1] - p * a[:-1]), n),
            constraints=lambda x: x[:-1] ** 2 - x[-1],
            jacobian=lambda x: sp.hstack([sp.diags_array(2 * x[:-1]), -np.ones((n - 1, 1))]),
            cu=0.0,
        )

    result, slope = psqp.solve(make_problem(1.0)), a.sum() / (2 * n - 1)
    calls.clear()
    found = psqp.sensitivity(make_problem, 1.0, result)
    assert found.x == pytest.approx(np.append(np.full(n - 1, slope), 2 * slope**2), rel=1e-5)
    assert len(calls) < n / 2
