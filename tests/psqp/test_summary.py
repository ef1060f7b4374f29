"""Names, maximisation, the summary, and the conflict of an infeasible problem."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, linprog

import psqp

FIELD = psqp.Problem(
    lambda x: x[0] * x[1],
    [1, 1],
    constraints=lambda x: [x[0] + 2 * x[1], x[0]],
    cu=[40, 100],
    xl=0,
    maximize=True,
    variable_names=["length", "width"],
    constraint_names=["wire", "river"],
)


@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"gradient": "cs"},
        {"objective": lambda x: (x.prod(), x[::-1]), "gradient": True},
        {"gradient": lambda x: [x[1], x[0]], "hessian": lambda x, y, w: [[0, w], [w, 0]]},
    ],
)
def test_a_maximum_is_reported_in_its_own_sign(derivatives):
    problem, seen = replace(FIELD, **derivatives), []
    result = psqp.solve(problem, callback=lambda state: seen.append(state.fun))
    assert result.success and result.x == pytest.approx([20, 10], abs=1e-4)
    assert [result.fun, result.history[-1].fun, seen[-1]] == pytest.approx([200] * 3)
    assert result.jac == pytest.approx([10, 20], abs=1e-3)
    assert psqp.solve(problem, warm_start=result).nit <= 1


@pytest.mark.parametrize("maximize", [True, False])
def test_a_shadow_price_is_the_change_of_the_objective(maximize):
    problem = FIELD if maximize else replace(FIELD, objective=lambda x: -x.prod(), maximize=False)
    result = pickle.loads(pickle.dumps(psqp.solve(problem)))
    change = (psqp.solve(replace(problem, cu=[40.01, 100])).fun - result.fun) / 0.01
    *limit, price = result.summary().splitlines()[-1].split()
    assert limit == ["wire", "<=", "40"] and float(price) == pytest.approx(change, rel=1e-3)
    assert "river" not in result.summary()


def test_minimize_names_a_constraint_by_its_place():
    rows = [LinearConstraint([1, 0], lb=2), {"type": "ineq", "fun": lambda x: [x[1], 1 - x[0]]}]
    result = psqp.minimize(lambda x: x @ x, [0, 0], constraints=rows)
    gives = {"constraints[0] >= 2": 1, "constraints[1], entry 1 >= 0": 1}
    assert dict(result.conflict) == pytest.approx(gives)
    assert all(limit in result.message and limit in result.summary() for limit in gives)


@pytest.mark.parametrize("argument", ["variable_names", "constraint_names"])
@pytest.mark.parametrize("names", ["ab", ["one"]])
def test_wrong_names_are_refused(argument, names):
    with pytest.raises((TypeError, ValueError), match=f"{argument}: expected"):
        psqp.solve(replace(FIELD, **{argument: names}))


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32))
def test_a_linear_conflict_is_irreducible_and_its_distances_are_exact(seed):
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(12, 4)), random.normal(size=12) - 0.5
    rows = {f"row {i} <=": (A[i], b[i]) for i in range(12)}
    rows |= {f"x[{j}] <=": (np.eye(4)[j], 1) for j in range(4)}

    def feasible(limits):
        left, right = zip(*limits, strict=True)
        return linprog(np.zeros(4), left, right, bounds=(None, None)).success

    assume(not feasible(rows.values()))
    problem = psqp.Problem(None, np.zeros(4), constraints=A.dot, cu=b, xu=1, linear=True)
    conflict = psqp.solve(problem).conflict
    chosen = [rows[limit.rpartition(" ")[0]] for limit, _ in conflict]
    assert not feasible(chosen)
    for k, (_, distance) in enumerate(conflict):
        (row, limit), others = chosen[k], chosen[:k] + chosen[k + 1 :]
        assert feasible([*others, (row, limit + 1.01 * distance)])
        assert not feasible([*others, (row, limit + 0.99 * distance)])


def test_the_log_shows_the_phase_and_explains_a_jump(capsys):
    problem = psqp.Problem(lambda x: x[0], [1.0], constraints=lambda x: x**2 + 1, cu=0)
    psqp.solve(problem, {"verbose": 2})
    log = capsys.readouterr().out
    assert all(
        word in log
        for word in ("[optimise: the start]", "[restore: ", "a restart from a random point, since")
    )


def test_the_search_for_a_short_conflict_keeps_the_time_limit(monkeypatch):
    granted = []

    def watched(*args, options, **keywords):
        granted.append(options["time_limit"])
        return linprog(*args, options=options, **keywords)

    rows = LinearConstraint([[1, 0], [0, 1], [1, 1]], [1, 1, -np.inf], [np.inf, np.inf, 1])
    monkeypatch.setattr("psqp.sqp.conflict.linprog", watched)
    monkeypatch.setattr("psqp.sqp.conflict._SECONDS", 1e9)
    result = psqp.minimize(lambda x: x @ x, [0, 0], constraints=rows, options={"time_limit": 1000})
    assert len(result.conflict) == 3 and len(granted) == 1 and granted[0] <= 1000
