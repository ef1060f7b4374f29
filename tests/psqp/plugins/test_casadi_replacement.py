"""Scripts for CasADi's Ipopt give the same after `replace_ipopt` as before it."""

import copy

import pytest
from numpy.testing import assert_allclose

casadi = pytest.importorskip("casadi")

from casadi import nlpsol  # noqa: E402

from psqp.plugins.casadi import replace_ipopt  # noqa: E402

QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}


@pytest.fixture(autouse=True)
def undone(monkeypatch):
    monkeypatch.setattr(casadi.casadi._casadi, "nlpsol", casadi.casadi._casadi.nlpsol)
    for name in ("solve", "solve_limited", "to_function"):
        monkeypatch.setattr(casadi.Opti, name, getattr(casadi.Opti, name))


def disc(options=QUIET):
    opti = casadi.Opti()
    x, radius = opti.variable(2), opti.parameter()
    opti.minimize(10 * (x[1] - x[0] ** 2) ** 2 + (2 - x[0]) ** 2)
    opti.subject_to([casadi.sumsqr(x) <= radius**2, x[0] >= 0.5])
    opti.set_value(radius, 1)
    opti.solver("ipopt", options)
    return opti, x, radius


def by_nlpsol(kind):
    x = casadi.MX.sym("x", 2)
    nlp = {"x": x, "f": casadi.sumsqr(casadi.sin(x - 0.2)), "g": x[0] + 2 * x[1]}
    if kind == "function":
        nlp = casadi.Function("nlp", [x, casadi.MX(0, 1)], [nlp["f"], nlp["g"]], [*"xp"], [*"fg"])
    solver = nlpsol("S", "ipopt", nlp, QUIET)
    shapes = [solver.size1_in("lbg"), solver.n_out(), solver.nnz_out(0)]
    # The second call starts at zero, and so reaches another minimum than the first.
    calls = solver(x0=3.3, ubg=9.9), solver(ubg=0.5)
    return solver.stats(), [shapes, *(value for call in calls for value in call.values())]


def by_opti(kind):
    opti, x, _ = disc()
    solution = copy.deepcopy(opti.copy().solve()) if kind == "copy" else opti.solve()
    opti.set_initial(solution.value_variables())
    assert solution.opti.debug.stats()["iter_count"] == solution.stats()["iter_count"]
    return solution.stats(), [solution.value(each) for each in (x, opti.f, opti.lam_g)]


def by_function(kind):
    opti, x, radius = disc()
    names = (["r", "start"], ["x", "y"]) if kind == "named" else ()
    function = opti.to_function("F", [radius, x], [x.T, radius * opti.lam_g], *names)
    fixed = opti.to_function("G", [], [x])
    opti.minimize(0)  # The function keeps the problem as it was.
    values = function(r=2).values() if names else function(2, [1, 1])
    return getattr(function, "stats", dict)(), [*values, *function.call([0.8, 1]), fixed()["o0"]]


@pytest.mark.parametrize(
    ("script", "kind"),
    [
        *((by_nlpsol, kind) for kind in ("dict", "function")),
        *((by_opti, kind) for kind in ("plain", "copy")),
        *((by_function, kind) for kind in ("plain", "named")),
    ],
)
def test_a_script_gets_ipopts_answers_from_psqp(script, kind):
    first, theirs = script(kind)
    replace_ipopt()
    replace_ipopt()
    stats, ours = script(kind)
    assert "KKT" in stats["message"] and "message" not in first
    for mine, other in zip(ours, theirs, strict=True):
        assert type(mine) is type(other)
        assert_allclose(casadi.DM(mine).elements(), casadi.DM(other).elements(), atol=1e-6)


def test_a_failure_raises_and_can_be_examined(capsys):
    replace_ipopt()
    opti, x, radius = disc()
    opti.set_value(radius, 0.2)
    with pytest.raises(RuntimeError, match="return_status is 'Infeasible_Problem_Detected'"):
        opti.solve_limited()
    assert_allclose(opti.debug.value(x), [0.5, 0], atol=1e-6)
    opti.debug.show_infeasibilities(1e-6)
    shown = capsys.readouterr().out
    assert (
        "g[0] = 0.25, outside [-inf, 0.04]" in shown and __file__ in shown and "g[1]" not in shown
    )
    opti = disc({"ipopt.max_iter": 1})[0]
    assert opti.solve_limited().stats()["return_status"] == "Maximum_Iterations_Exceeded"
    assert "iter" in capsys.readouterr().out
    with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
        opti.solve()


def test_a_model_from_an_nl_file(tmp_path):
    pyo = pytest.importorskip("pyomo.environ")
    model, builder = pyo.ConcreteModel(), casadi.NlpBuilder()
    model.x = pyo.Var([0, 1])
    model.cost = pyo.Objective(expr=(model.x[0] - 3) ** 2 + model.x[1] ** 2)
    model.row = pyo.Constraint(expr=model.x[0] + model.x[1] <= 1)
    model.write(str(tmp_path / "model.nl"))
    builder.import_nl(str(tmp_path / "model.nl"))
    replace_ipopt()
    found = nlpsol("S", "ipopt", builder, QUIET)(ubg=builder.g_ub)
    assert_allclose(found["x"].elements(), [2, -1])


def test_other_solvers_stay_casadis():
    replace_ipopt()
    opti, x, _ = disc()
    opti.solve()
    opti.solver("sqpmethod", {"qpsol": "qrqp"})
    assert isinstance(opti.solve(), casadi.OptiSol) and "message" not in opti.stats()
    assert isinstance(opti.copy().to_function("F", [], [x]), casadi.Function)
    nlp = {"x": x, "f": casadi.sumsqr(x)}
    assert isinstance(nlpsol("S", "sqpmethod", nlp, {"qpsol": "qrqp"}), casadi.Function)


def test_symbols_and_generated_code_are_refused_by_name():
    replace_ipopt()
    opti, x, radius = disc()
    solver = nlpsol("S", "ipopt", {"x": x, "p": radius, "f": opti.f})
    with pytest.raises(TypeError, match="p: expected numbers, got CasADi's symbols"):
        solver(x0=1, p=radius)
    with pytest.raises(TypeError, match="r: expected numbers"):
        opti.to_function("F", [radius], [x], ["r"], ["x"])(casadi.SX.sym("r"))
    with pytest.raises(AttributeError, match=r"'generate_dependencies'.* generated code"):
        solver.generate_dependencies("nlp.c")
