"""Whole runs: published solutions, rho, limits, warm starts and bad arguments."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import psqp
from psqp import Problem, Status, minimize

SUBSOLVERS = ["auto", "cd", "irwa", "adal", "al"]


def hs71_hessian(x, y, weight):
    a, b, c, d = x
    first = [2 * d, d, d, 2 * a + b + c]
    objective = np.array([first, [d, 0, 0, a], [d, 0, 0, a], [first[3], a, a, 0]])
    product = x.prod() / np.outer(x, x) * (1 - np.eye(4))
    return weight * objective + y[0] * product + 2 * y[1] * np.eye(4)


HS71 = Problem(
    lambda x: x[0] * x[3] * x[:3].sum() + x[2],
    [1, 5, 5, 1],
    gradient=lambda x: (
        x[0] * x[3] * np.array([1, 1, 1, 0]) + [x[3] * x[:3].sum(), 0, 1, x[0] * x[:3].sum()]
    ),
    constraints=lambda x: [x.prod(), x @ x],
    jacobian=lambda x: [x.prod() / x, 2 * x],
    hessian=hs71_hessian,
    cl=[25, 40],
    cu=[None, 40],
    xl=1,
    xu=5,
)


def rules(result):
    return [change.rule for row in result.history for change in row.rho_changes]


@pytest.mark.parametrize(
    "options",
    [{"subsolver": name, "hessian": "lbfgs"} for name in SUBSOLVERS]
    + [{"subsolver": name, "hessian": "exact"} for name in SUBSOLVERS if name != "cd"]
    + [{"penalty_update": "steering"}, {"penalty_update": "fixed", "rho": 0.1}]
    + [{"preset": "thesis", "tol": 1e-6}],
    ids=str,
)
def test_hs71_gives_the_published_solution(options):
    result = psqp.solve(HS71, options)
    assert result.success and result.fun == pytest.approx(17.0140173, abs=1e-6)
    np.testing.assert_allclose(result.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-4)
    np.testing.assert_allclose(result.multipliers, [-0.5522937, 0.1614686], atol=1e-4)
    np.testing.assert_allclose(result.bound_multipliers, [-1.0878712, 0, 0, 0], atol=1e-4)
    assert len(result.history) == result.nit + 1 and result.nfev <= 100


def test_exact_hessians_converge_quadratically_although_indefinite():
    result = psqp.solve(HS71, {"tol": 1e-12, "feasibility_tol": 1e-12})
    assert np.linalg.eigvalsh(hs71_hessian(result.x, result.multipliers, 1.0))[0] < 0
    errors = [max(row.violation, row.optimality) for row in result.history]
    near = [(old, new) for old, new in pairwise(errors) if old < 0.1]
    assert len(near) >= 2 and all(new <= max(50 * old**2, 1e-12) for old, new in near)


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
def test_the_history_accounts_for_every_change_of_rho(subsolver):
    result, rho = psqp.solve(HS71, {"subsolver": subsolver, "rho": 100.0}), 100.0
    for row in result.history:
        rho = row.rho_changes[-1].rho if row.rho_changes else rho
        assert row.rho == rho
        assert all(
            0 <= change.inner_iteration <= row.inner_iterations for change in row.rho_changes
        )
    assert result.success and "dust" in rules(result) and not result.history[-1].rho_changes


def test_rho_recovers_except_in_the_thesis_and_when_fixed():
    problem, result = HS71, psqp.solve(HS71, {"hessian": "lbfgs"})
    changes = [change for row in result.history for change in row.rho_changes]
    lowest = min(change.rho for change in changes)
    assert result.success and "recovery" in rules(result) and result.rho >= 2 * lowest
    assert set(rules(psqp.solve(problem, {"preset": "thesis"}))) <= {"dust", "share"}
    assert not rules(psqp.solve(problem, {"penalty_update": "fixed"}))


def test_the_thesis_starts_from_the_identity_matrix():
    problem = Problem(lambda x: 0.1 * x @ x, [1.0, 2.0], gradient=lambda x: 0.2 * x)
    result = psqp.solve(problem, {"preset": "thesis", "maxiter": 1})
    np.testing.assert_allclose(result.x, [0.8, 1.6], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "status"),
    [({"maxiter": 2}, Status.ITERATION_LIMIT), ({"time_limit": 1e-9}, Status.TIME_LIMIT)],
)
def test_limits(options, status):
    result = psqp.solve(HS71, options)
    assert result.status == status and not result.success and result.nit <= 2


def test_a_warm_start_saves_iterations():
    options = {"hessian": "lbfgs"}
    first, moved = psqp.solve(HS71, options), replace(HS71, cl=[25.1, 40])
    warm, cold = psqp.solve(moved, options, warm_start=first), psqp.solve(moved, options)
    assert warm.success and warm.nit < cold.nit and warm.fun == pytest.approx(cold.fun)
    assert psqp.solve(HS71, options, warm_start=first).nit == 0


@pytest.mark.parametrize(
    ("problem", "keywords", "message"),
    [
        (HS71, {"warm_start": 3}, "warm_start: expected a result"),
        (HS71, {"callback": 3}, "callback: expected a function"),
        (HS71, {"options": {"subsolver": "cd", "hessian": "exact"}}, "needs the L-BFGS"),
        (
            replace(HS71, jacobian=lambda x: sp.linalg.aslinearoperator(np.ones((2, 4)))),
            {"options": {"subsolver": "al"}},
            "needs the Jacobian as a matrix",
        ),
    ],
)
def test_bad_arguments_are_named(problem, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        psqp.solve(problem, **keywords)


def test_a_warm_start_of_another_size_is_refused():
    with pytest.raises(ValueError, match="warm_start: expected a result with 4 variables, got 1"):
        psqp.solve(HS71, warm_start=psqp.solve(Problem(lambda x: x @ x, [1.0])))


@pytest.mark.parametrize("exact", [False, True])
def test_a_large_discretised_problem_agrees_with_its_continuous_solution(exact):
    # min ∫ y² + u² with y' = u and y(0) = 1 on [0, 1] has y = cosh(1 − t)/cosh(1) and cost tanh(1).
    nodes = 2001
    step, both = (
        1 / (nodes - 1),
        sp.eye_array(nodes - 1, nodes) + sp.eye_array(nodes - 1, nodes, k=1),
    )
    rows = sp.hstack([both - 2 * sp.eye_array(nodes - 1, nodes), -step / 2 * both]).tocsr()
    weights, first = np.tile(step / 2 * both.sum(axis=0), 2), np.arange(2 * nodes) == 0
    problem = Problem(
        lambda x: weights @ x**2,
        np.zeros(2 * nodes),
        gradient=lambda x: 2 * weights * x,
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        hessian=(lambda x, y, weight: sp.diags_array(2 * weight * weights)) if exact else None,
        cl=0,
        cu=0,
        xl=np.where(first, 1, -np.inf),
        xu=np.where(first, 1, np.inf),
    )
    result = psqp.solve(problem)
    assert result.success
    assert result.fun == pytest.approx(np.tanh(1), abs=1e-6)


def test_a_repeated_solve_reuses_its_ordering_and_gives_the_same_result(monkeypatch):
    from psqp.compilation import _control
    from subsolvers.linalg import ordering, recent

    calls, eliminate = [], ordering.eliminate
    monkeypatch.setattr(ordering, "eliminate", lambda *given: calls.append(1) or eliminate(*given))
    recent.forget()
    first, count = psqp.solve(_control((150,))), len(calls)
    second = psqp.solve(_control((150,)))
    assert len(calls) == count > 0 and first.x.tolist() == second.x.tolist()


def test_systems_share_a_factors_storage_only_one_after_another():
    from subsolvers.linalg.matrices import Csr
    from subsolvers.linalg.systems import WeightedSystem

    def factored(shift):
        system, identity = WeightedSystem(), Csr.of(sp.eye_array(500).tocsr())
        system.load(identity, identity, 1.0, shift)
        assert system.factor(np.ones(500), 0.0)
        return system

    first, second = factored(0.0), factored(2.0)
    values, ones = first.storage.values, np.ones(500)
    assert first.solve(ones) == pytest.approx(1 / 2) and second.solve(ones) == pytest.approx(1 / 4)
    del first
    third = factored(6.0)
    assert third.storage.values is values and third.solve(ones) == pytest.approx(1 / 8)


@pytest.mark.parametrize("form", [lambda x: x[0] == 1, lambda x: x > 1, lambda x: [x[0], x[0] < 1]])
def test_a_comparison_is_refused_as_a_constraint(form):
    with pytest.raises(TypeError, match=r"constraints\['fun'\].*not a comparison"):
        minimize(lambda x: (x[0] - 2) ** 2, [0], constraints={"type": "eq", "fun": form})


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3))
def test_rescaling_the_objective_and_the_rows_leaves_the_solution(exponents):
    weight, rows = 10.0 ** exponents[0], 10.0 ** np.array(exponents[1:])
    scaled = replace(
        HS71,
        objective=lambda x: weight * HS71.objective(x),
        gradient=lambda x: weight * HS71.gradient(x),
        constraints=lambda x: rows * HS71.constraints(x),
        jacobian=lambda x: rows[:, None] * HS71.jacobian(x),
        hessian=None,
        cl=rows * [25, 40],
        cu=rows * [np.inf, 40],
    )
    result = psqp.solve(scaled)
    assert result.success and result.fun / weight == pytest.approx(17.0140173, abs=1e-3)


def test_the_log_names_each_phase_and_why_it_began(capsys):
    problem = Problem(
        np.sum, [3.0, 1.0], constraints=lambda x: [x @ x, x[0] - x[1]], cl=[2, 0], cu=[2, 0]
    )
    assert psqp.solve(problem, {"verbose": 2}).success
    notes = [line.strip() for line in capsys.readouterr().out.splitlines() if "  [" in line]
    assert notes == [
        "[solve equations: the start is infeasible]",
        "[optimise: the rows are restored]",
    ]
