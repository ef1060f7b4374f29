"""`psqp STUB -AMPL`, through Pyomo."""

import os
import re
import subprocess
import sys
import sysconfig
from importlib import metadata

import pytest

import psqp
from cutest_runs.cli import main

pyo = pytest.importorskip("pyomo.environ")


def budget(sense=pyo.minimize):
    """The objective is ±(x² + y² + z²), with x + y ≥ 4 and z ≤ −3: (2, 2, −3)."""
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = pyo.Var(initialize=5), pyo.Var(), pyo.Var(bounds=(None, -3))
    model.f = pyo.Objective(expr=sense * (model.x**2 + model.y**2 + model.z**2), sense=sense)
    model.total = pyo.Constraint(expr=model.x + model.y >= 4)
    model.spare = pyo.Constraint(expr=model.x * model.y <= 100)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    for name in ("rc", "ipopt_zL_out", "ipopt_zU_out"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


@pytest.fixture
def solver(monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    return pyo.SolverFactory("asl:psqp")  # what "psqp" means without the plugin


@pytest.fixture
def quick(solver, monkeypatch):
    """The same, but Pyomo's command runs in this process, which saves a second each time."""

    def execute(command):
        monkeypatch.setenv("psqp_options", command.env["psqp_options"])
        solver._last_solve_time = 0.0
        return [main(command.cmd[1:]), ""]

    monkeypatch.setattr(solver, "_execute_command", execute)
    monkeypatch.setattr(solver, "_get_version", lambda: (0,))
    return solver


@pytest.fixture
def stub(tmp_path, monkeypatch):
    monkeypatch.delenv("psqp_options", raising=False)
    budget().write(str(tmp_path / "my model.v2.nl"))
    return tmp_path / "my model.v2"


def test_pyomo_finds_the_command_and_shows_its_log(solver, capsys):
    assert solver.available()
    assert ".".join(map(str, solver.version())).startswith(metadata.version("psqp"))
    model = budget()
    pyo.assert_optimal_termination(solver.solve(model, tee=True, options={"tol": 1e-8}))
    assert [model.x(), model.y(), model.z()] == pytest.approx([2, 2, -3], abs=1e-6)
    log = capsys.readouterr().out
    assert "optimality" in log and "Objective 17 " in log


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_the_objectives_derivatives_by_the_limits(quick, sense):
    model = budget(sense)
    pyo.assert_optimal_termination(quick.solve(model))
    # With limits b and u, the optimal value is ±(b²/2 + u²).
    assert model.dual[model.total] == pytest.approx(4 * sense, abs=1e-4)
    assert model.dual[model.spare] == pytest.approx(0, abs=1e-6)
    assert model.rc[model.z] == model.ipopt_zU_out[model.z] == pytest.approx(-6 * sense)
    assert model.ipopt_zL_out[model.z] == model.rc[model.x] == 0
    assert re.search("after [01] iterations", quick.solve(model).solver.message)
    model.dual.clear()
    assert quick.solve(model, options={"maxiter": 0}).solver.id == 400


def test_termination_conditions(quick):
    def ending(model, **options):
        settings = {"load_solutions": False, "symbolic_solver_labels": True}
        return quick.solve(model, options=options, **settings).solver

    model = budget()
    assert ending(model, max_iter=0).termination_condition == "maxIterations"
    assert ending(model, time_limit=1e-9).id == 401
    model.small = pyo.Constraint(expr=model.z**2 <= 1)
    infeasible = ending(model)
    assert (
        infeasible.termination_condition == "infeasible" and "small <= 1 by" in infeasible.message
    )
    model = budget()
    model.f.expr = model.z
    assert ending(model).termination_condition == "unbounded"
    model.f.expr = pyo.log(model.z)
    assert ending(model).termination_condition == "internalSolverError"


def test_pyomos_spelling_of_subsolver_is_understood(quick, capsys):
    pyo.assert_optimal_termination(quick.solve(budget(), options={"subsolver": "al"}))
    assert " al " in capsys.readouterr().out


def test_the_command_line_outranks_the_environment(stub, monkeypatch, capsys):
    monkeypatch.setenv("psqp_options", "maxiter 0  outlev = 0 hessian='lbfgs' wantsol=1")
    for more, code in ([], 400), (["max_iter=50", "hessian_approximation=limited-memory"], 0):
        assert main([str(stub), "-AMPL", *more]) == 0
        assert f"objno 0 {code}\n" in stub.with_name(f"{stub.name}.sol").read_text()
    assert capsys.readouterr().out == ""


def test_the_writers_options_come_back(stub):
    path = stub.with_name(f"{stub.name}.nl")
    path.write_text(path.read_text().replace("g3 1 1 0", "g3 1 3 0 0.25"))
    assert main([str(path), "-AMPL"]) == 0
    lines = path.with_suffix(".sol").read_text().partition("\n\nOptions\n")[2].split()
    assert lines[:9] == ["5", "1", "3", "0", "2", "2", "3", "3", "0.25"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("STUB maxitr=3", "Did you mean 'maxiter'"),
        ("STUB tol=small", "option tol: expected a number"),
        ("STUB tol", "option tol: expected a value"),
        ("STUB subsolver=cd hessian=exact", "needs the L-BFGS"),
        ("absent", "absent.nl"),
        ("", "expected a model"),
    ],
)
def test_a_mistake_gets_one_line_and_no_solution(stub, words, message, capsys):
    assert main([*(word.replace("STUB", str(stub)) for word in words.split()), "-AMPL"]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert not list(stub.parent.glob("*.sol"))


def test_no_extra_is_needed_and_the_lab_is_not_imported(stub):
    script = """if True:
        import sys
        absent = "optiprofiler pandas matplotlib rich filelock platformdirs pyomo casadi"
        sys.modules.update(dict.fromkeys(absent.split()))
        from cutest_runs.__main__ import main
        given, sys.argv[1:] = sys.argv[1:], ["-v"]
        assert main() == 0 and "numpy" not in sys.modules
        sys.argv[1:] = given
        assert main() == 0 and not {"cutest_runs.cli", "psqp.scipy_style"} & {*sys.modules}
    """
    command = [sys.executable, "-c", script, stub, "-AMPL", "maxiter=0"]
    subprocess.run(command, check=True)
    assert stub.with_name(f"{stub.name}.sol").exists()


@pytest.mark.parametrize(
    ("words", "written", "shown"),
    [
        ("-s STUB", True, "Objective"),
        ("STUB.nl", False, "Objective"),
        ("STUB wantsol=9", True, ""),
        ("STUB wantsol=10", False, "variable"),
        ("STUB wantsol 5", True, "Objective dual"),
    ],
)
def test_wantsol_chooses_what_is_written_and_shown(stub, words, written, shown, capsys):
    assert main([word.replace("STUB", str(stub)) for word in words.split()]) == 0
    text = capsys.readouterr().out
    headings = {"Objective": "\nObjective 17 ", "variable": "variable  value", "dual": "dual value"}
    assert [name for name, heading in headings.items() if heading in text] == shown.split()
    assert bool(list(stub.parent.glob("*.sol"))) == written


def test_the_options_are_listed(capsys):
    assert main(["-="]) == 0
    names = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line[0] != " "}
    assert names == {*psqp.Options.__dataclass_fields__, "wantsol"}


def test_ipopts_options_are_accepted_from_a_file_whose_name_has_a_space(stub, capsys):
    file = stub.with_name("my options")
    file.write_text("# from a colleague\nmu_init 1d-3\nmax_iter 0  # to test\n")
    assert main([str(stub), "-AMPL", "linear_solver=ma57", f"option_file_name={file}"]) == 0
    assert "objno 0 400" in stub.with_name(f"{stub.name}.sol").read_text()
    assert "nothing like them: linear_solver, mu_init." in capsys.readouterr().out
