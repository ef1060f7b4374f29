"""`PsqpDriver`, and `minimize` under OpenMDAO's own driver, on models with known optima."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psqp
from psqp.plugins import settings

om = pytest.importorskip("openmdao.api")

from openmdao.test_suite.components.sellar import SellarDerivatives  # noqa: E402

from psqp.plugins.openmdao import PsqpDriver  # noqa: E402


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENMDAO_REPORTS", "0")


def sellar(driver):
    solvers = {
        "nonlinear_solver": om.NonlinearBlockGS(iprint=-1),
        "linear_solver": om.DirectSolver(),
    }
    problem = om.Problem(SellarDerivatives(), driver, reports=False)
    for name, solver in solvers.items():
        setattr(problem.model, name, solver)
    problem.model.add_design_var("z", lower=[-10, 0], upper=10, ref=5)
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.model.add_objective("obj", scaler=100)
    problem.model.add_constraint("con1", upper=0, adder=2)
    problem.model.add_constraint("con2", upper=0)
    problem.setup()
    return problem


def test_sellar_is_solved_and_recorded():
    problem = sellar(PsqpDriver(disp=False, optimizer="SLSQP"))
    problem.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    problem.driver.opt_settings["mu_strategy"] = "monotone"
    outcome = problem.run_driver()
    problem.cleanup()
    assert outcome.success and outcome.exit_status == "SUCCESS"
    assert_allclose([*problem["z"], *problem["obj"]], [1.977639, 0, 3.183394], atol=1e-5)
    cases = om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert len(cases) == outcome.iter_count and cases[-1]["obj"] == problem["obj"]


def test_a_failure_is_reported(capsys):
    assert not sellar(PsqpDriver(maxiter=1, disp=False)).run_driver().success
    assert "limit on iterations" in capsys.readouterr().out


def test_minimize_leaves_the_model_at_the_result(monkeypatch):
    from openmdao.drivers import scipy_optimizer

    monkeypatch.setattr(scipy_optimizer, "minimize", lambda *a, method, **k: psqp.minimize(*a, **k))
    problem = om.Problem(driver=om.ScipyOptimizeDriver(disp=False), reports=False)
    betz = om.ExecComp("cp = 4 * a * (1 - a)**2", a=0.5)
    problem.model.add_subsystem("disc", betz, promotes=["*"])
    problem.model.add_design_var("a", lower=0, upper=1)
    problem.model.add_objective("cp", scaler=-1)
    problem.setup()
    assert problem.run_driver().success and problem["cp"] == pytest.approx(16 / 27)


@pytest.mark.parametrize("coloured", [False, True])
def test_sparse_and_linear_constraints(coloured):
    """Points in unit discs, with a sum of at least 0 in x, and the least sum of x + y."""
    n, problem = 40, om.Problem(driver=PsqpDriver(disp=False), reports=False)
    model, ones = problem.model, np.ones(n)
    discs = om.ExecComp(
        "r = x**2 + y**2", r=ones, x=0.3 * ones, y=0.2 * ones, has_diag_partials=True
    )
    sums = om.ExecComp(["f = sum(x) + sum(y)", "s = sum(x)"], x=0.3 * ones, y=0.2 * ones)
    model.add_subsystem("discs", discs, promotes=["*"])
    model.add_subsystem("sums", sums, promotes=["*"])
    model.add_design_var("x")
    model.add_design_var("y")
    model.add_objective("f")
    model.add_constraint("s", equals=0.6 * n, linear=True)
    model.add_constraint("r", lower=-1, upper=1)
    if coloured:
        problem.driver.declare_coloring(show_summary=False)
    problem.setup()
    assert problem.run_driver().success
    assert_allclose([problem["x"], problem["y"]], [0.6 * ones, -0.8 * ones], atol=1e-4)
    assert not coloured or problem.driver._coloring_info.coloring.total_solves() <= 4


class Fragile(om.ExplicitComponent):
    """x·log x, which is least at 1/e."""

    refusals = 0

    def setup(self):
        self.add_input("x", 2.0)
        self.add_output("f")
        self.declare_partials("f", "x", method="cs")

    def compute(self, inputs, outputs):
        if inputs["x"].real < 0.3 or 0.9 < inputs["x"].real < 1.1:
            self.refusals += 1
            raise self.error("out of the table")
        outputs["f"] = inputs["x"] * np.log(inputs["x"])


@pytest.mark.parametrize("error", [om.AnalysisError, KeyError])
def test_an_analysis_error_is_a_failed_trial_and_others_are_raised(error):
    problem = om.Problem(driver=PsqpDriver(disp=False), reports=False)
    part = problem.model.add_subsystem("part", Fragile(), promotes=["*"])
    part.error = error
    problem.model.add_design_var("x")
    problem.model.add_objective("f")
    problem.setup()
    if error is KeyError:
        with pytest.raises(KeyError, match="out of the table"):
            problem.run_driver()
    else:
        assert problem.run_driver().success and part.refusals
        assert problem["x"] == pytest.approx(1 / np.e, rel=1e-5)


def beam(*equations, driver=None, **variables):
    problem = om.Problem(driver=driver or PsqpDriver(disp=False), reports=False)
    problem.model.add_subsystem("beam", om.ExecComp(list(equations), **variables), promotes=["*"])
    return problem, problem.model


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize(
    "scaling", [{"scaler": -1}, {"scaler": -30, "adder": 2}, {"ref": 1, "ref0": 5}, {"ref": 8}]
)
@pytest.mark.parametrize(
    ("limits", "expected"),
    [({"upper": 4}, 4), ({"lower": 12}, 12), ({"lower": 1, "upper": 4}, 4), ({"equals": 5}, 5)],
)
def test_limits_hold_under_any_scaling(limits, expected, scaling, linear):
    problem, model = beam("f = (x - 9)**2 + (y - 9)**2", "g = x", y=limits.get("lower", 2.0))
    model.add_design_var("x")
    model.add_design_var("y", **({} if "equals" in limits else limits), **scaling)
    model.add_objective("f")
    model.add_constraint("g", linear=linear, **limits, **scaling)
    problem.setup()
    assert problem.run_driver().success
    assert_allclose(
        [problem["g"][0], problem["y"][0]], [expected, 9 if expected == 5 else expected], 1e-5
    )


def test_the_result_has_the_models_names_units_and_signs(capsys):
    """The largest area is wire²/8, so the shadow price is wire/4."""
    sides = {"val": np.ones(3), "units": "m"}
    equations = "area = side[0] * side[2]", "wire = 2 * side[0] + side[2]"
    problem, model = beam(*equations, driver=PsqpDriver(), side=sides, wire={"units": "m"})
    model.add_design_var("side", indices=[0, 2], lower=0, scaler=np.array([0.1, -3]), adder=1)
    model.add_objective("area", ref=-50, ref0=7)
    model.add_constraint("wire", upper=4000, units="cm", ref=-1000)
    problem.setup()
    assert problem.run_driver().success
    result = problem.driver.psqp_result
    assert_allclose([*result.x, result.fun, *result.jac], [10, 20, 200, 20, 10], 1e-5)
    assert result.statement.variable_names == ["side[0]", "side[2]"]
    *limit, price = result.summary().splitlines()[-1].split()
    assert limit == ["wire", "<=", "4000"] and float(price) == pytest.approx(0.1, 1e-4)
    printed = re.search(r"objective +(\S+) \(maximised\)", capsys.readouterr().out)
    assert float(printed[1]) == pytest.approx(200)


@pytest.mark.parametrize("disp", [0, 1, 2])
def test_a_conflict_is_told_in_the_models_names_and_units(disp, capsys):
    shaped = {"span": np.full(2, 12.0), "mass": np.ones(2)}
    problem, model = beam(
        "f = sum(span)", "mass = 3 * span", driver=PsqpDriver(disp=disp), **shaped
    )
    model.add_design_var("span", lower=10, ref=-5)
    model.add_objective("f")
    model.add_constraint("mass", upper=np.array([99, 24]), scaler=0.01, adder=-3)
    problem.setup()
    assert not problem.run_driver().success
    conflict = dict(problem.driver.psqp_result.conflict)
    assert conflict == pytest.approx({"span[1] >= 10": 2, "mass[1] <= 24": 6})
    printed = capsys.readouterr().out
    assert "span[1] >= 10 by 2" in printed and "mass[1] <= 24 by 6" in printed
    assert printed.count(">=") == printed.count("<=") == 1


def test_an_autoscalers_units_are_undone_too():
    problem, model = beam("f = (x - 9)**2")
    problem.driver.autoscaler = om.BoundsAutoscaler()
    model.add_design_var("x", lower=-3, upper=7)
    model.add_objective("f")
    problem.setup()
    assert problem.run_driver().success
    assert [*problem.driver.psqp_result.x, *problem["x"]] == pytest.approx([7, 7])


def test_a_success_is_checked_against_the_model_as_it_is_left(monkeypatch):
    """The model drifts after the solver's last call, as one with a memory can."""
    problem, model = beam("f = (x - 9)**2", "g = x + drift", drift=0.0)
    model.add_design_var("x")
    model.add_objective("f")
    model.add_constraint("g", upper=4)
    problem.setup()
    solve = settings.solve_and_keep

    def solve_and_drift(*arguments):
        found = solve(*arguments)
        problem["drift"] = 5.0
        model.run_solve_nonlinear()
        return found

    monkeypatch.setattr(settings, "solve_and_keep", solve_and_drift)
    assert not problem.run_driver().success and "g by 5" in problem.driver.psqp_result.message


def test_a_discrete_variable_is_refused_by_name():
    problem, model = beam("f = (x - 9)**2")
    model.add_subsystem("parts", om.IndepVarComp(), promotes=["*"]).add_discrete_output("ribs", 3)
    model.add_design_var("x")
    model.add_design_var("ribs")
    model.add_objective("f")
    problem.setup()
    with pytest.raises(RuntimeError, match="ribs"):
        problem.run_driver()
