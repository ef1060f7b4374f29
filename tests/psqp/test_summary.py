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


def prices_of(result):
    lines = result.summary(99).partition("Shadow price\n")[2].splitlines()
    return {line.rsplit(None, 3)[0]: float(line.split()[-1]) for line in lines}


def least(cost, rows, lower, upper):
    """Solve an LP by HiGHS. The result is inf if it is infeasible."""
    left, right = np.vstack([rows, -rows]), np.append(upper, -lower)
    found = linprog(cost, left[right < np.inf], right[right < np.inf], bounds=(None, None))
    return found.fun if found.success else np.inf


def names_of(n, m):
    return [f"x[{j}]" for j in range(n)] + [f"row {i}" for i in range(m)]


def in_units(random, cost, A, lower, upper, derivatives):
    """Return the LP in random units, and the factors on its variables and rows."""
    n, units = len(cost), 10 ** random.uniform(-2, 2, len(lower))
    B, (lower, upper) = units[n:, None] * A / units[:n], (lower * units, upper * units)
    limits = {"xl": lower[:n], "xu": upper[:n], "cl": lower[n:], "cu": upper[n:]}
    jacobian = (lambda x: B) if derivatives else None
    objective = (cost / units[:n]).dot
    return psqp.Problem(objective, units[:n], constraints=B.dot, jacobian=jacobian, **limits), units


@pytest.mark.parametrize("maximize", [False, True])
def test_the_prices_at_a_degenerate_vertex_are_those_of_raising_each_limit(maximize):
    sign, rows = 1 if maximize else -1, {"constraints": lambda x: [x.sum(), *x], "cu": [2, 1, 1]}
    problem = psqp.Problem(lambda x: sign * x @ [1, 2], [0, 0], xl=0, maximize=maximize, **rows)
    expected = {"row 0": 0, "row 1": 0, "row 2": sign}
    assert prices_of(psqp.solve(problem)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(1000, 1024))
def test_prices_are_what_an_lp_solver_finds_with_the_limit_raised(seed):
    random = np.random.default_rng(seed)
    A, cost, kinds = random.integers(-2, 3, (6, 4)), random.normal(size=4), random.integers(0, 7, 6)
    c, slack = A @ random.integers(0, 3, 4), (random.random(6) < 0.3) & (kinds < 6)
    lower = np.append(np.zeros(4), np.where(kinds < 3, -np.inf, c - slack))
    upper = np.append(np.full(4, 2), np.where((kinds < 3) | (kinds == 6), c + slack, np.inf))
    problem, units = in_units(random, cost, A, lower, upper, seed % 2)
    found, rows = prices_of(psqp.solve(problem)), np.vstack([np.eye(4), A])
    for name, unit, step in zip(names_of(4, 6), units, 1e-4 * np.eye(10), strict=True):
        change = least(cost, rows, lower + step, upper + step) - least(cost, rows, lower, upper)
        assert found.get(name, 0.0) * unit == pytest.approx(change / 1e-4, rel=1e-3, abs=1e-4)


def test_a_row_that_touches_a_bound_gains_nothing_alone():
    disc = {"constraints": lambda x: x @ x, "cu": 1, "jacobian": lambda x: 2 * x}
    result = psqp.solve(psqp.Problem(lambda x: -x[1], [0, 0.3], xu=[9, 1], **disc))
    assert prices_of(result) == pytest.approx({"x[1]": 0, "row 0": 0}, abs=1e-5)


@pytest.mark.parametrize(("origin", "unit"), [(1e6, 1), (0, 1e-8)])
def test_only_the_bound_that_holds_is_listed_in_any_coordinates(origin, unit):
    def objective(x):
        return (((x - origin) / unit - [1, 3]) ** 2).sum()

    box = {"xl": origin, "xu": origin + 2 * unit}
    result = psqp.solve(psqp.Problem(objective, np.full(2, origin + unit / 2), **box))
    assert prices_of(result) == pytest.approx({"x[1]": -2 / unit}, rel=1e-3)


def test_no_price_is_made_up():
    fixed = replace(FIELD, xl=[0, 5], xu=[np.inf, 5])
    assert np.isnan(prices_of(psqp.solve(fixed))["width"])
    exact = replace(fixed, gradient=lambda x: x[::-1], jacobian=lambda x: [[1, 2], [1, 0]])
    assert prices_of(psqp.solve(exact)) == pytest.approx({"width": 20, "wire": 5})
    assert "no shadow prices" in psqp.solve(FIELD, {"maxiter": 1}).summary()


@pytest.mark.parametrize("seed", range(1000, 1024))
def test_conflicts_with_equations_and_fixed_variables_are_exact_in_any_units(seed):
    random = np.random.default_rng(seed)
    A, b, kinds = random.integers(-2, 3, (14, 4)), random.normal(size=14), random.integers(0, 5, 14)
    lower = np.append([0.5, -1, -1, -np.inf], np.where(kinds < 2, -np.inf, b))
    upper = np.append([0.5, 1, np.inf, 1], np.where((kinds < 2) | (kinds == 4), b, np.inf))
    problem, units = in_units(random, random.normal(size=4), A, lower, upper, seed % 2)
    (low, high), moves = np.full((2, 18), [[-np.inf], [np.inf]]), []
    for limit, distance in psqp.solve(problem).conflict:
        name, relation, _ = limit.rsplit(None, 2)
        k = names_of(4, 14).index(name)
        low[k] = -np.inf if relation == "<=" else lower[k]
        high[k] = np.inf if relation == ">=" else upper[k]
        moves.append(distance / units[k] * np.eye(18)[k])

    def feasible(move):
        return least(np.zeros(4), np.vstack([np.eye(4), A]), low - move, high + move) == 0

    assert moves and all(feasible(1.01 * move) and not feasible(0.99 * move) for move in moves)


@pytest.mark.parametrize(
    "row", [{"type": "ineq", "fun": lambda x: 3 - x.sum()}, LinearConstraint([-1, -1], -3)]
)
def test_a_fixed_variable_is_named_in_a_conflict(row):
    def objective(x):
        assert x[1] == 5
        return x[0]

    result = psqp.minimize(objective, [0.5, 5], bounds=[(0, 1), (5, 5)], constraints=row)
    assert len(result.conflict) == 3 and dict(result.conflict)["x[1] == 5"] == pytest.approx(2)
    assert result.bound_multipliers == pytest.approx([result.multipliers[0]] * 2)


def test_a_constraint_that_refuses_another_value_of_a_fixed_variable_leaves_it_nan():
    def row(x):
        return x[0] + {5.0: 5.0}[x[1]]

    result = psqp.solve(psqp.Problem(None, [1, 5], constraints=row, cu=3, xl=[0, 5], xu=[1, 5]))
    expected = {"row 0 <= 3": 2, "x[0] >= 0": 2, "x[1] == 5": np.nan}
    assert dict(result.conflict) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("jacobian", [None, lambda x: 2 * x])
def test_a_bound_at_which_a_row_is_flat_is_no_part_of_its_conflict(jacobian):
    rows = {"constraints": lambda x: x @ x, "jacobian": jacobian, "cu": -1}
    result = psqp.solve(psqp.Problem(None, [1.0, 2.0], xl=0, **rows))
    assert dict(result.conflict) == pytest.approx({"row 0 <= -1": 1}, rel=1e-4)
