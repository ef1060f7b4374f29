"""psqp in the place of CasADi's solvers, against CasADi's Ipopt."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psqp

casadi = pytest.importorskip("casadi")

from psqp.adapters.casadi_model import Model  # noqa: E402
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
    assert solve(opti).history[0].optimality < 1e-6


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


# Each has the slope 1, is t near the start of 0.5, and differs from t at 2.5.
JUMPS = {
    "if_else": lambda t: t + casadi.if_else(t > 1, 5, 0),
    "fmod": lambda t: casadi.fmod(t, 2),
    "floor": lambda t: t - 3 * casadi.floor(t),
    "sign": lambda t: t + 2 + 2 * casadi.sign(t - 1),
    "switch": lambda t: t + casadi.conditional(t, [0 * t], 0 * t + 5, type(t) is casadi.MX),
    "call": lambda t: casadi.Function("jump", [t], [t + 5 * (t > 1)], {"never_inline": True})(t),
}


@pytest.mark.parametrize("kind", ["SX", "MX"])
@pytest.mark.parametrize("jump", JUMPS)
def test_a_row_with_a_jump_is_neither_a_bound_nor_linear(jump, kind):
    t, u, p = (getattr(casadi, kind).sym(name) for name in "tup")
    x, plain = casadi.vertcat(t, u), casadi.if_else(p > 0, 2, 3) * u
    model = Model([x, t, casadi.vertcat(JUMPS[jump](t), plain), p])
    assert model.simple_rows.tolist() == [1] and not model.linear
    assert Model([x, t, plain, p]).linear


@pytest.mark.parametrize("jump", JUMPS)
def test_the_answer_respects_a_jump(jump):
    """Where the row rises at t = 1, the lowest feasible points are there. Else 3 is feasible."""
    opti = casadi.Opti()
    t = opti.variable()
    opti.minimize((t - 3) ** 2)
    opti.subject_to(JUMPS[jump](t) <= 2.5)
    opti.set_initial(t, 0.5)
    solver = nlpsol("S", {"x": t, "f": opti.f, "g": JUMPS[jump](t)})
    solver(x0=0.5, ubg=2.5)
    for result in solver.result, psqp.solve(psqp.from_casadi(opti)):
        falls = jump in ("fmod", "floor")
        left = result.x[0] == pytest.approx(-2.5)  # The switch has a second minimum there.
        assert result.success == (falls or left) and result.constr[0] <= 2.5 + 1e-7
        assert result.x[0] == pytest.approx(3) if falls else result.x[0] <= 1


def test_a_success_is_checked_against_all_of_g():
    """The derivative of this row says that it is t, and so it is taken for a bound."""
    t = casadi.MX.sym("t")
    solver = nlpsol("S", {"x": t, "f": (t - 3) ** 2, "g": t + casadi.stop_diff(t**2, 1)})
    solver(x0=0, ubg=2)
    assert not solver.stats()["success"] and "g[0] by 4" in solver.stats()["message"]


def test_rounding_in_a_steep_row_is_no_violation():
    t = casadi.SX.sym("t")
    solver = nlpsol("S", {"x": t, "f": (t - 9) ** 2, "g": 3e15 * t - 1e15 * np.pi})
    for start in np.linspace(0, 1, 7):
        assert float(solver(x0=start, ubg=0)["x"]) == pytest.approx(np.pi / 3)
        assert solver.stats()["success"]


class Recorder(casadi.Callback):
    """The callback of CasADi's examples, which declares `lam_p` as empty."""

    def __init__(self, answer=lambda count: 0):
        super().__init__()
        self.seen, self.answer = [], answer
        self.construct("recorder", {})

    def get_n_in(self):
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, k):
        size = {"x": 4, "lam_x": 4, "f": 1, "g": 3, "lam_g": 3}.get(casadi.nlpsol_out(k))
        return casadi.Sparsity.dense(size) if size else casadi.Sparsity(0, 0)

    def eval(self, inputs):
        self.seen.append({k: v.full() for k, v in zip(casadi.nlpsol_out(), inputs, strict=True)})
        return [self.answer(len(self.seen))]


@pytest.mark.parametrize("factor", [1, -1])
def test_the_usual_callback_sees_what_ipopts_does(factor):
    """With the factor −1, psqp maximises −f. As in Ipopt, f and the multipliers change sign."""
    last = []
    for make, sign in (nlpsol, factor), (casadi.nlpsol, 1):
        nlp, recorder = hs71(casadi.SX), Recorder()
        nlp["f"] *= sign
        options = QUIET | {"iteration_callback": recorder, "ipopt.obj_scaling_factor": sign}
        solver = make("S", "ipopt", nlp, options)
        found = solver(**CALL, p=25)
        assert len(recorder.seen) == solver.stats()["iter_count"] + 1
        assert_allclose(recorder.seen[0]["x"].ravel(), [1, 5, 5, 1.4], atol=0.41)
        last.append([recorder.seen[-1], {name: value.full() for name, value in found.items()}])
    for ours, theirs in zip(*last, strict=True):
        assert theirs["lam_x"][0] < -0.5 and theirs["lam_g"][2] > 0.01
        for name, value in theirs.items():
            expected = value if name in ("x", "g") else factor * value
            assert_allclose(ours[name], expected, atol=1e-4, err_msg=name)


def test_a_callback_can_stop_at_the_start_or_be_allowed_to_fail():
    stopper, broken = Recorder(lambda count: 1), Recorder(lambda count: 1 / 0)
    solver = nlpsol("S", hs71(casadi.SX), {"iteration_callback": stopper})
    solver(**CALL, p=25)
    assert (solver.stats()["return_status"], solver.result.nit) == ("User_Requested_Stop", 0)
    options = {"iteration_callback": broken, "iteration_callback_ignore_errors": True}
    solver = nlpsol("S", hs71(casadi.SX), options)
    solver(**CALL, p=25)
    assert solver.stats()["success"] and len(broken.seen) > 1


def valley():
    opti = casadi.Opti()
    x = opti.variable(2)
    opti.minimize(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    opti.subject_to(opti.bounded(-1, x, 0.5))
    return opti, x


@pytest.mark.filterwarnings("ignore:psqp did not solve")
@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize(
    "options", [({"ipopt.max_iter": 1},), ({"expand": True}, {"max_iter": 1, "sb": "yes"})]
)
def test_the_options_of_an_opti_act(options, copied):
    """A copy, like an Opti from before the plugin's import, has them only inside CasADi."""
    opti = valley()[0]
    opti.solver("ipopt", *options)
    opti = opti.copy() if copied else opti
    assert solve(opti).nit == 1 and opti.return_status() == "Maximum_Iterations_Exceeded"
    assert solve(opti, {"ipopt": {"max_iter": 99}}).success and solve(opti, {"maxiter": 99}).success


def test_of_another_solvers_options_the_common_ones_act():
    opti = valley()[0]
    opti.solver("sqpmethod", {"qpsol": "qrqp", "max_iter": 1, "error_on_fail": True})
    with pytest.raises(RuntimeError, match="limit on iterations"):
        solve(opti)


def test_every_option_of_casadis_ipopt_is_known(capfd):
    casadi.nlpsol("S", "ipopt", hs71(casadi.SX), QUIET).print_options()
    names = re.findall(r'^> "(\w+)"(?!.*internal use)', capfd.readouterr().out, re.M)
    unknown = []
    for name in names:
        try:
            nlpsol("S", hs71(casadi.SX), {name: {} if name == "ipopt" else 0})
        except ValueError:
            unknown.append(name)
    assert "expand" in names and unknown == []


def test_an_opti_calls_its_callback_and_holds_the_solution():
    (opti, x), seen = valley(), []
    opti.solver("ipopt", QUIET)
    opti.callback(lambda i: seen.append((i, opti.debug.value(x))))
    result = solve(opti)
    assert [i for i, _ in seen] == list(range(result.nit + 1))
    assert_allclose([seen[0][1], seen[-1][1], opti.value(x)], [[0, 0], *[[0.5, 0.25]] * 2], 1e-6)
    assert opti.stats()["success"] and opti.stats()["iter_count"] == result.nit
    duals = opti.value(opti.lam_g)
    opti.callback()
    solve(opti)
    opti.solve()
    assert len(seen) == result.nit + 1 and "mu" in opti.stats()["iterations"]
    assert_allclose(duals, opti.value(opti.lam_g), atol=1e-5)


def test_an_integer_variable_is_refused_by_name():
    opti = valley()[0]
    count = opti.variable()
    opti.set_domain(count, "integer")
    opti.subject_to(count >= 0.4)
    with pytest.raises(ValueError, match=f"integer one: .*{count.name()}"):
        solve(opti)
    with pytest.raises(ValueError, match=r"discrete: .* x\[2\]"):
        nlpsol("S", hs71(casadi.SX), {"discrete": [False, False, True, False]})


@pytest.mark.parametrize("make", [nlpsol, casadi.nlpsol])
def test_ipopts_infinities_and_its_file_apply(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("nlp_lower_bound_inf -50")
    x = casadi.SX.sym("x", 3)
    nlp = {"x": x, "f": casadi.sumsqr(x - [300, -300, 0]), "g": x[1:]}
    solver = make("S", "ipopt", nlp, QUIET | {"ipopt.nlp_upper_bound_inf": 100})
    found = solver(ubx=[100, np.inf, np.inf], lbg=[-60, 200], ubg=[0, 200])
    assert_allclose(found["x"].full().ravel(), [300, -300, 200], 1e-6)
    assert solver.stats()["success"]
