"""GIRWA, Beck's methods and RIPADM against Clarabel and their papers' guarantees."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import subsolvers as ss
from subsolvers import Ball, Box, Function, Intervals, Point, Status
from subsolvers.toolbox.ripadm import log_quadratic_prox

FORMS = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])


def regression(m=15, n=10, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, n)), rng.standard_normal(m)


def zeros(m):
    return Intervals(np.zeros(m), np.zeros(m))


def lasso_optimum(reference, D, d, M, domain=None):
    """min ½‖Dx − d‖² + ‖Mx‖₁."""
    return (
        reference.penalty(-D.T @ d, D.T @ D, M, np.zeros(len(M)), zeros(len(M)), domain) + d @ d / 2
    )


def objectives(result):
    return np.array([row.objective for row in result.history])


@FORMS
@pytest.mark.parametrize("accelerated", [False, True])
def test_girwa_on_a_lasso_in_a_box(reference, form, accelerated):
    (D, d), box = regression(), Box(np.full(10, -0.1), np.full(10, 0.2))
    terms = [Function.least_squares(form(D), d), Function.l1_norm(1.5), Function.indicator(box)]
    result = ss.girwa(terms, np.zeros(10), accelerated=accelerated)
    best = lasso_optimum(reference, D, d, 1.5 * np.eye(10), box)
    assert result.success and result.objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_girwa_needs_no_tuning(reference, scale):
    D, d = regression(10, 30)
    terms = [Function.least_squares(scale * D, scale * d), Function.l1_norm(scale**2)]
    result = ss.girwa(terms, np.zeros(30))
    assert result.success and result.iterations < 2000
    assert result.objective / scale**2 == pytest.approx(
        lasso_optimum(reference, D, d, np.eye(30)), rel=1e-5
    )


def test_girwa_on_a_single_function():
    D, d = regression()
    result = ss.girwa([Function.least_squares(D, d)], np.zeros(10))
    assert result.success and result.x == pytest.approx(np.linalg.lstsq(D, d)[0], abs=1e-8)


def test_girwa_lowers_the_envelopes_by_the_squared_steps():
    """Proposition 5.1.1; acceleration gets to the same value sooner."""
    D, d = regression()
    terms = [Function.least_squares(D, d), Function.l1_norm()]
    options = {"smoothing": 0.01, "accelerated": False}
    first, second = (ss.girwa(terms, np.zeros(10), max_iterations=k, **options) for k in (5, 6))
    assert first.objective - second.objective >= np.sum((first.x - second.x) ** 2) / 0.01
    plain, fast = (
        ss.girwa(terms, np.zeros(10), **options),
        ss.girwa(terms, np.zeros(10), smoothing=0.01),
    )
    assert np.diff(objectives(plain)).max() <= 1e-12
    assert (
        fast.objective == pytest.approx(plain.objective) and fast.iterations < plain.iterations / 2
    )


def test_the_thesis_girwa_needs_short_subgradients(reference):
    D, d = regression()
    best = lasso_optimum(reference, D, d, np.eye(10))

    def run(scale):
        terms = [Function.least_squares(scale * D, scale * d), Function.l1_norm(scale**2)]
        return ss.girwa(terms, np.zeros(10), relaxation=100.0, max_iterations=500)

    assert run(0.3).objective / 0.09 == pytest.approx(best, rel=1e-3)
    assert not run(3.0).success and run(3.0).objective / 9 > 1.01 * best


def test_alternating_minimization_meets_its_rate(reference):
    """Theorem 3.7 on ½‖Dy + z − d‖² + ‖z‖₁ + ½‖y‖², where L₂ = 1."""
    D, d = regression()
    d = 3 * d

    def objective(y, z):
        return np.sum((D @ y + z - d) ** 2) / 2 + np.abs(z).sum() + y @ y / 2

    def best_z(y):
        return Function.l1_norm().prox(d - D @ y, 1.0)

    result = ss.alternating_minimization(
        objective,
        lambda z: np.linalg.solve(D.T @ D + np.eye(10), D.T @ (d - z)),
        best_z,
        np.zeros(10),
    )
    whole = np.block([[D, np.eye(15)], [np.eye(10, 25)]])
    best = lasso_optimum(reference, whole, np.append(d, np.zeros(10)), np.eye(15, 25, 10))
    assert result.success and objective(result.x, result.z) == pytest.approx(best, rel=1e-8)
    errors = objectives(result) - best
    first = objective(np.zeros(10), best_z(np.zeros(10))) - best
    # The start's distance is a lower bound on the paper's R, so this bound is the stricter one.
    distance = np.sum(result.x**2) + np.sum((result.z - best_z(np.zeros(10))) ** 2)
    assert np.diff(errors).max() <= 1e-12
    assert (errors <= 3 * max(first, distance) / np.arange(1, len(errors) + 1)).all()


@FORMS
def test_l1_regression(reference, form):
    A, b = regression(40, 5)
    result = ss.l1_regression(form(A), b)
    best = reference.penalty(np.zeros(5), np.zeros((5, 5)), A, -b, zeros(40))
    assert result.success and result.objective == pytest.approx(best, rel=2e-6)
    assert (objectives(result) - [row.gap for row in result.history]).max() <= best + 1e-7


@pytest.mark.parametrize("heaviest", [1.0, 20.0])
def test_fermat_weber_also_at_an_anchor(reference, heaviest):
    anchors, weights = regression(7, 2)[0], np.append(heaviest, np.ones(6))
    A, b = np.kron(weights[:, None], np.eye(2)), -(weights[:, None] * anchors).ravel()
    best = reference.penalty(np.zeros(2), np.zeros((2, 2)), A, b, [Point(np.zeros(2))] * 7)
    result = ss.fermat_weber(anchors, weights)
    assert result.success and result.objective == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("domain", [None, Box(np.zeros(10), np.ones(10)), Ball(np.zeros(10), 0.1)])
def test_irls_with_a_smooth_term(reference, domain):
    (D, d), sizes = regression(), [2, 3, 5]
    result = ss.irls(2 * np.eye(10), 0.0, sizes, smooth=Function.least_squares(D, d), domain=domain)
    groups = [Point(np.zeros(size)) for size in sizes]
    best = reference.penalty(-D.T @ d, D.T @ D, 2 * np.eye(10), np.zeros(10), groups, domain)
    assert result.success and result.objective == pytest.approx(best + d @ d / 2, rel=1e-5)


def test_irls_with_fixed_smoothing_descends_at_its_rate(reference):
    """(4.1) and Theorem 4.2, with the start's distance in place of the larger R."""
    (A, b), eta = regression(40, 5), 0.05
    result = ss.l1_regression(A, b, smoothing=eta)
    best = reference.penalty(np.zeros(5), np.zeros((5, 5)), A, -b, zeros(40))
    assert result.success and best <= result.objective <= best + 40 * eta
    errors, k = objectives(result) - result.objective, np.arange(1, result.iterations)
    assert np.diff(errors).max() <= 1e-12
    first = np.hypot(b, eta).sum() - result.objective
    sublinear = 8 * np.linalg.norm(A, 2) ** 2 / eta * (result.x @ result.x) / k
    assert (errors[1:] <= np.maximum(0.5 ** (k / 2) * first, sublinear)).all()


@FORMS
def test_composite_model(reference, form):
    (D, d), M = regression(), np.diff(np.eye(10), axis=0)
    q, r = Function.least_squares(D, d), Function.l1_norm()
    result, best = ss.solve_composite(q, r, form(M)), lasso_optimum(reference, D, d, M)
    assert result.success and result.objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("penalty", [0.5, 20.0])
def test_composite_penalty_is_within_its_bound(reference, penalty):
    """(5.4), which should read L²/(2ρ); here L² = 9."""
    (D, d), M = regression(), np.diff(np.eye(10), axis=0)
    result = ss.solve_composite(
        Function.least_squares(D, d), Function.l1_norm(), M, penalty=penalty
    )
    best = lasso_optimum(reference, D, d, M)
    assert result.success and best - 9 / (2 * penalty) <= result.objective <= best
    assert np.diff(objectives(result)).max() <= 1e-12


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.floats(-1e3, 1e3), st.floats(1e-8, 1e3), st.floats(1e-3, 1e3))
def test_the_log_quadratic_prox_is_positive_and_stationary(point, centre, weight):
    (x,) = log_quadratic_prox(np.array([point]), np.array([centre]), weight)
    terms = np.array([x, -point, *weight * np.array([-(centre**2) / x, centre, 2 * (x - centre)])])
    assert x > 0 and abs(terms.sum()) <= 1e-12 * np.abs(terms).sum()


@FORMS
@pytest.mark.parametrize("slack_cost", [0.0, 1.0])
@pytest.mark.parametrize("options", [{}, {"penalty": 1.0}])
def test_constrained_lasso(reference, form, slack_cost, options):
    (D, d), (B, b) = regression(), regression(6, 10, seed=1)
    result = ss.constrained_lasso(form(D), d, form(B), b, 0.5, slack_cost, **options)
    split, H = np.hstack([np.eye(10), -np.eye(10)]), D.T @ D + slack_cost * B.T @ B
    best = reference.qp(
        0.5 - (d @ D + slack_cost * b @ B) @ split,
        split.T @ H @ split,
        np.vstack([B @ split, -np.eye(20)]),
        np.full(26, -np.inf),
        np.append(b, np.zeros(20)),
    )
    assert result.success and result.z.min() > 0
    assert result.x == pytest.approx(split @ best.x, abs=1e-4)
    assert result.objective == pytest.approx(
        best.obj_val + (d @ d + slack_cost * b @ b) / 2, rel=1e-5
    )


def test_ripadm_approaches_its_saddle_point_monotonically():
    """The E_k of (26), with λ = 1 and H = 3/2·‖·‖²; the inner errors are too small to spoil it."""
    data = *regression(), *regression(6, 10, seed=1)
    last = ss.constrained_lasso(*data, penalty=1.0, tol=1e-10)
    energies = []
    for k in range(1, 20):
        now = ss.constrained_lasso(*data, penalty=1.0, max_iterations=k)
        step, dual = now.x - last.x, now.multipliers - last.multipliers
        parts = np.concatenate([np.sqrt(1.5) * (now.z - last.z), step, dual, data[2] @ step])
        energies.append(parts @ parts / 2)
    assert np.diff(energies).max() < 0 and energies[-1] < 1e-2 * energies[0]


def test_ripadm_with_a_general_first_block(reference):
    (A, _), (B, c) = regression(6, 8), regression(6, 3, seed=2)
    b = A @ np.arange(8) / 4
    result = ss.ripadm(
        B,
        b,
        A=A,
        f=Function.least_squares(np.eye(8), -np.ones(8)),
        g=Function.least_squares(np.eye(3), c[:3]),
    )
    rows = np.vstack([np.hstack([A, B]), np.eye(8, 11)])
    limits = np.append(b, np.zeros(8)), np.append(b, np.full(8, np.inf))
    best = reference.qp(np.append(np.ones(8), -c[:3]), np.eye(11), rows, *limits)
    assert result.success and np.append(result.x, result.z) == pytest.approx(best.x, abs=1e-4)


def test_ripadm_reports_infeasibility():
    result = ss.constrained_lasso([[1.0]], [0.0], [[1.0], [-1.0]], [-1.0, -1.0])
    assert result.status is Status.INFEASIBLE


def test_twin_svm(reference):
    rng = np.random.default_rng(0)
    classes = (rng.standard_normal((2, 15, 3)) + np.array([[[2.0]], [[-1.0]]])) * [1.0, 10.0, 0.1]
    results = ss.twin_svm(*classes, regularization=0.5)
    padded = np.concatenate([classes, np.ones((2, 15, 1))], axis=2)
    for result, near, far in zip(results, padded, [padded[1], -padded[0]], strict=True):
        ones = np.ones((15, 1))
        rows = np.block([[near, -ones], [-near, -ones], [far, 0 * ones]])
        limits = np.full(45, -np.inf), np.repeat([0.0, 0.0, -1.0], 15)
        best = reference.qp(np.eye(5)[4], np.diag([0.5] * 4 + [0.0]), rows, *limits)
        assert result.success and result.objective == pytest.approx(best.obj_val, rel=1e-4)
        assert result.x == pytest.approx(best.x[:4], abs=1e-3)


NORM = Function.l1_norm()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.girwa([], [0]), "functions must be a non-empty list"),
        (lambda: ss.girwa([NORM, abs], [0]), r"functions\[1\] must be a Function"),
        (lambda: ss.girwa([Function(sum)], [0]), r"functions\[0\].prox must be callable"),
        (
            lambda: ss.girwa([Function(sum, prox=lambda x, t: x[:1])], [0, 0]),
            "prox must have shape",
        ),
        (lambda: ss.irls(np.eye(3), 0, 2), "sizes must add up to the 3 rows"),
        (lambda: ss.irls(np.eye(3), 0, smooth=NORM), "smooth.gradient must be callable"),
        (lambda: ss.fermat_weber(np.eye(2), [1, -1]), "weights must not be negative"),
        (lambda: ss.solve_composite(NORM, NORM, [[1]], penalty=-1), "penalty must be a positive"),
        (lambda: ss.alternating_minimization(max, abs, None, [0]), "minimize_z must be a function"),
        (lambda: ss.ripadm([[1]], [1], x0=0), "x0 must be strictly positive"),
        (lambda: ss.twin_svm(np.eye(2), np.eye(3)), r"negative must have shape \(any, 2\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
