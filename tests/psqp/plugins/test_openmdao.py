"""`PsqpDriver`, and `minimize` under OpenMDAO's own driver, on models with known optima."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psqp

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
