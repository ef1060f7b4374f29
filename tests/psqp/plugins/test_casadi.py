"""psqp in the place of CasADi's solvers, against CasADi's Ipopt."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psqp

casadi = pytest.importorskip("casadi")

from psqp.plugins.casadi import nlpsol, solve  # noqa: E402

QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False, "ipopt.tol": 1e-10}
CALL = {"x0": [1, 5, 5, 1], "lbx": 1, "ubx": 5, "lbg": [0, 40, -9], "ubg": [np.inf, 40, -2.8]}


def hs71(kind):
    x, p = kind.sym("x", 4), kind.sym("p")
    rows = casadi.vertcat(x[0] * x[1] * x[2] * x[3] - p, casadi.sumsqr(x), -2 * x[3])
    return {"x": x, "p": p, "f": x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2], "g": rows}


@pytest.mark.parametrize(("kind", "expand"), [("SX", False), ("MX", False), ("MX", True)])
def test_every_output_agrees_with_ipopts(kind, expand):
    nlp, options = hs71(getattr(casadi, kind)), QUIET | {"expand": expand}
    solver = nlpsol("S", nlp, options)
    ours, theirs = solver(**CALL, p=25), casadi.nlpsol("S", "ipopt", nlp, options)(**CALL, p=25)
    assert ours.keys() == theirs.keys()
    for name, value in theirs.items():
        assert isinstance(ours[name], casadi.DM)
        assert_allclose(ours[name].full(), value.full(), atol=1e-5, err_msg=name)
    stats = solver.stats()
    assert stats["success"] and stats["return_status"] == "Solve_Succeeded"
    assert len(stats["iterations"]["obj"]) == stats["iter_count"] + 1


def test_calls_are_warm_where_the_start_is_near():
    solver = nlpsol("S", "ipopt", hs71(casadi.SX), {"ipopt": {"hessian_approximation": "exact"}})
    first, cold = solver(**CALL, p=25), solver.stats()["iter_count"]
    solver(**CALL | {"x0": first["x"]}, p=25)
    assert solver.stats()["iter_count"] == 0 < cold
    other = nlpsol("S", hs71(casadi.SX))
    other(**CALL | {"x0": first["x"]}, p=25, lam_g0=first["lam_g"], lam_x0=first["lam_x"])
    assert other.result.history[0].optimality < 1e-6


def test_failures_callbacks_and_mistakes():
    x = casadi.SX.sym("x")
    nlp = {"x": x, "f": x**4 + x, "g": casadi.vertcat(x, 2 * x)}
    solver = nlpsol("S", nlp)
    solver(lbg=[1, -5], ubg=[2, 0])
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
    with pytest.raises(RuntimeError, match="error_on_fail"):
        nlpsol("S", nlp, {"error_on_fail": True, "maxiter": 0})(x0=3)
    inputs = [
        casadi.SX.sym(name, size) for name, size in zip("abcdef", (1, 1, 2, 1, 2, 0), strict=True)
    ]
    solver = nlpsol(
        "S", nlp, {"iteration_callback": casadi.Function("stop", inputs, [inputs[0] < 2])}
    )
    assert 0 < solver(x0=9)["x"] < 2 and solver.stats()["return_status"] == "User_Requested_Stop"
    with pytest.raises(ValueError, match="Did you mean 'max_iter'"):
        nlpsol("S", nlp, {"ipopt.max_itr": 3})
    with pytest.raises(TypeError, match="xo: expected one of the inputs"):
        solver(xo=1)


def least_time():
    opti = casadi.Opti()
    s, v, u, duration = *(opti.variable(10) for _ in range(3)), opti.variable()
    opti.minimize(duration)
    for state, rate in (s, v), (v, u):
        opti.subject_to(casadi.diff(state) == duration / 18 * (rate[1:] + rate[:-1]))
    opti.subject_to([s[0] == 0, s[-1] == 1, v[0] == 0, v[-1] == 0, duration >= 0])
    opti.subject_to(opti.bounded(-1, u, 1))
    for variable, start in (duration, 1), (u, 0.5), (s, np.linspace(0, 1, 10)):
        opti.set_initial(variable, start)
    return opti, duration


def test_least_time():
    opti, duration = least_time()
    result = solve(opti)
    assert result.success and result.value(duration) == pytest.approx(2.012461, abs=1e-6)
    assert psqp.solve(psqp.from_casadi(opti)).fun == pytest.approx(2.012461, abs=1e-6)
    assert type(pickle.loads(pickle.dumps(result))) is psqp.Result


def test_simple_bounds_are_never_crossed_and_keep_their_duals():
    opti = casadi.Opti()
    x, limit = opti.variable(3), opti.parameter()
    opti.set_value(limit, 4)
    opti.set_linear_scale(x, 10, 1)
    opti.minimize(casadi.sumsqr(x - [9, -9, 0]) + casadi.sqrt(x[2]))
    rows = [x[0] <= 8, 1 - 2 * x[0] >= -limit, x[1] >= -5, x[2] == 2, x[0] + x[1] >= -2]
    for row in rows:
        opti.subject_to(row, 3)
    opti.set_initial(x, [0, 0, -1])  # where the root is undefined
    ours = solve(opti)
    opti.set_initial(x, 1)
    opti.solver("ipopt", QUIET)
    theirs = opti.solve()
    for expression in (x, limit * x[0], opti.lam_g, opti.f, *map(opti.dual, rows)):
        assert_allclose(ours.value(expression), theirs.value(expression), 1e-5, 1e-5)
    assert not ours.bound_multipliers.any() and ours.stats()["success"]
    opti.set_initial(ours.value_variables())
    opti.set_initial(opti.lam_g, ours.value(opti.lam_g))
    assert solve(opti).nit == 0


def test_an_opti_without_free_variables_is_evaluated():
    opti = casadi.Opti()
    span = opti.parameter()
    opti.set_value(span, 3)
    opti.minimize(span**2)
    result = solve(opti)
    assert result.success and result.fun == 9 and result.value(2 * span) == 6


def test_a_failure_of_an_opti_is_not_silent():
    opti = casadi.Opti()
    x = opti.variable()
    opti.subject_to([x >= 2, x <= 1])
    with pytest.warns(RuntimeWarning, match="cannot be met"):
        assert solve(opti).status == psqp.Status.INFEASIBLE


def test_an_integrator_that_fails_at_a_trial():
    s, rate, p = casadi.SX.sym("s"), casadi.SX.sym("rate"), casadi.MX.sym("p")
    options = {"abstol": 1e-12, "reltol": 1e-12, "disable_internal_warnings": True}
    flow = casadi.integrator("F", "cvodes", {"x": s, "p": rate, "ode": rate * s**2}, 0, 1, options)
    solver = nlpsol("S", {"x": p, "f": -p, "g": flow(x0=1, p=p)["xf"]})
    assert float(solver(x0=0.1, ubg=20)["x"]) == pytest.approx(0.95) and solver.stats()["success"]


@pytest.mark.parametrize("kind", ["SX", "MX", "Opti"])
def test_problems_pickle(kind):
    given = {"p": 25, **CALL} if kind != "Opti" else {}
    problem = psqp.from_casadi(hs71(getattr(casadi, kind)) if given else least_time()[0], **given)
    expected = psqp.solve(problem)
    assert_allclose(psqp.solve(pickle.loads(pickle.dumps(problem))).fun, expected.fun)
