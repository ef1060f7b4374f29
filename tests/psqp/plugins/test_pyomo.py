"""psqp in Pyomo's process, through both interfaces and the tools that build on them."""

import math
import re
import subprocess

import pytest

pyo = pytest.importorskip("pyomo.environ")

from pyomo.common.tempfiles import TempfileManager  # noqa: E402
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory  # noqa: E402

from psqp.plugins.pyomo import replace_ipopt  # noqa: E402

NAMES = pytest.mark.parametrize("name", ["psqp", "psqp_v2"])


@pytest.fixture(autouse=True)
def no_process(monkeypatch):
    monkeypatch.setattr(subprocess, "run", None)


@pytest.fixture
def as_ipopt():
    saved = [(each, dict(each._cls)) for each in (pyo.SolverFactory, NewFactory)]
    replace_ipopt()
    yield
    for factory, classes in saved:
        factory._cls.update(classes)


def budget(sense=pyo.minimize):
    """The objective is ±(x² + y² + z²), with x + y ≥ 4 and z ≤ −3: (2, 2, −3)."""
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = pyo.Var(initialize=5), pyo.Var(), pyo.Var(bounds=(None, -3))
    model.f = pyo.Objective(expr=sense * (model.x**2 + model.y**2 + model.z**2), sense=sense)
    model.total = pyo.Constraint(expr=model.x + model.y >= 4)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    model.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


@NAMES
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("factor", [None, 300.0])
def test_values_duals_and_a_warm_start(name, sense, factor, capsys):
    model, solver = budget(sense), pyo.SolverFactory(name)
    if factor:
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        model.scaling_factor.update([(model.z, factor), (model.x, 1 / factor), (model.total, 7)])
    pyo.assert_optimal_termination(solver.solve(model))
    assert capsys.readouterr().out == ""
    assert [model.x(), model.y(), model.z()] == pytest.approx([2, 2, -3], abs=1e-5)
    assert model.dual[model.total] == pytest.approx(4 * sense, abs=1e-4)
    if name == "psqp" or not factor:  # The new interface leaves this suffix in scaled units.
        assert model.ipopt_zU_out[model.z] == pytest.approx(-6 * sense)
    solver.solve(model, tee=True)
    assert re.search("after [01] iterations", capsys.readouterr().out)


def test_the_new_interface():
    model = budget()
    results = NewFactory("psqp").solve(model, load_solutions=False, solver_options={"mu_init": 1})
    assert results.incumbent_objective == pytest.approx(17) and model.x() == 5
    assert results.solution_loader.get_duals()[model.total] == pytest.approx(4)
    assert results.solution_loader.get_reduced_costs()[model.z] == pytest.approx(-6)
    assert results.extra_info.iteration_count >= 1 and "mu_init" in results.solver_log
    late = NewFactory("psqp").solve(
        model, time_limit=1e-9, raise_exception_on_nonoptimal_result=False
    )
    assert late.termination_condition.name == "maxTimeLimit"


def test_scaling_factors_are_the_units_in_which_the_solver_starts():
    """A start of zero says nothing of x's size, and in units of 1 its effect rounds away."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0)
    model.f = pyo.Objective(expr=pyo.cosh(model.x / 1e20 - 1))
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.x] = 1e-20
    pyo.assert_optimal_termination(pyo.SolverFactory("psqp").solve(model, options={"maxiter": 8}))
    assert model.x() == pytest.approx(1e20, rel=1e-5)


@NAMES
def test_a_solution_that_misses_the_tolerance_by_rounding_is_loaded(name):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    model.f = pyo.Objective(expr=1e8 * ((model.x**2 - 2) ** 2 + (model.y**2 - 3) ** 2))
    outcome = pyo.SolverFactory(name).solve(model, options={"tol": 1e-8})
    assert not pyo.check_optimal_termination(outcome)
    assert [model.x(), model.y()] == pytest.approx([2**0.5, 3**0.5], rel=1e-12)
    assert name == "psqp_v2" or outcome.solver.id == 100


def test_a_stalled_feasible_point_is_loaded():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0)
    model.wrong = pyo.ExternalFunction(lambda x: (x - 2) ** 2, lambda x, _: [2 * x[0] + 4])
    model.f = pyo.Objective(expr=model.wrong(model.x))
    outcome = pyo.SolverFactory("psqp").solve(model)
    assert outcome.solver.id == 403 and "does not match its values" in outcome.solver.message


def test_crossed_bounds_are_infeasible():
    model = budget()
    model.z.setlb(0)
    outcome = pyo.SolverFactory("psqp").solve(model, symbolic_solver_labels=True)
    assert outcome.solver.termination_condition == "infeasible"
    assert "no value of variable z lies from 0.0 to -3.0" in outcome.solver.message


def entropy(arguments, order, fixed):
    a, b = arguments
    log = math.log(a) - math.log(b)
    return a * log, [log + 1, -a / b], [1 / a, -1 / b, a / b**2]


@NAMES
@pytest.mark.parametrize("order", [0, 1, 2, "fgh"])
def test_external_functions_in_python(name, order):
    parts = [
        lambda *x: entropy(x, 0, 0)[0],
        *(lambda x, _, k=k: entropy(x, 0, 0)[k] for k in (1, 2)),
    ]
    model = pyo.ConcreteModel()
    model.a, model.b = pyo.Var(initialize=9), pyo.Var(initialize=1)
    given = pyo.ExternalFunction(fgh=entropy) if order == "fgh" else None
    model.entropy = given if order == "fgh" else pyo.ExternalFunction(*parts[: order + 1])
    model.f = pyo.Objective(expr=model.entropy(model.a, model.b) + model.b**2 / 2)
    pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(model))
    assert [model.a(), model.b()] == pytest.approx([math.e**-2, math.e**-1], rel=1e-4)


def test_a_misspelt_option_is_an_error_and_leaves_no_files():
    solver, open_before = pyo.SolverFactory("psqp"), len(TempfileManager._context_stack)
    with pytest.raises(ValueError, match="Did you mean 'max_iter'"):
        solver.solve(budget(), options={"max_itr": 3})
    assert len(TempfileManager._context_stack) == open_before
    pyo.assert_optimal_termination(solver.solve(budget(), warmstart=True, timelimit=60))


@pytest.mark.parametrize("name", ["ipopt", "ipopt_v2", "appsi_ipopt", "ipopt-watertap"])
def test_under_ipopts_names(as_ipopt, name, capsys):
    model, options = budget(), {"tol": 1e-12, "linear_solver": "ma57", "bound_relax_factor": 0}
    model.x.domain = pyo.Integers
    model.total.set_value(model.x + model.y >= 5)
    pyo.assert_optimal_termination(pyo.SolverFactory(name, options=options).solve(model, tee=True))
    assert model.x() == pytest.approx(2.5) and "taken as continuous" in capsys.readouterr().out
    with pytest.raises(ValueError, match="integer or binary"):
        pyo.SolverFactory("psqp").solve(model)


def test_parmest(as_ipopt):
    """Rooney and Biegler's (2001) fit, with the values that Pyomo's manual gives."""
    import pandas as pd
    from pyomo.contrib.parmest import parmest
    from pyomo.contrib.parmest.examples.rooney_biegler import rooney_biegler
    from pyomo.contrib.parmest.utils.ipopt_solver_wrapper import ipopt_solve_with_stats

    data = pd.DataFrame({"hour": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19, 16, 15.6, 19.8]})
    experiments = [rooney_biegler.RooneyBieglerExperiment(row) for _, row in data.iterrows()]
    _, theta = parmest.Estimator(experiments, obj_function="SSE").theta_est()
    assert [theta["asymptote"], theta["rate_constant"]] == pytest.approx([19.1426, 0.5311], 1e-4)
    _, solved, iterations, *_ = ipopt_solve_with_stats(budget(), pyo.SolverFactory("ipopt"))
    assert solved and iterations >= 1


@pytest.mark.parametrize("tool", ["mindtpy", "gdpopt.loa"])
def test_mindtpy_and_gdpopt(as_ipopt, tool):
    """The lowest point of two discs and a half-plane is (0, −3)."""
    pytest.importorskip("highspy")
    from pyomo.gdp import Disjunction

    model = pyo.ConcreteModel()
    x, y = model.x, model.y = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(-5, 5))
    model.f = pyo.Objective(expr=y)
    discs = [(x - 3) ** 2 + y**2 <= 1], [x**2 + (y + 2) ** 2 <= 1]
    model.either = Disjunction(expr=[*discs, [y >= 4]])
    if tool == "mindtpy":
        pyo.TransformationFactory("gdp.bigm").apply_to(model)
    outcome = pyo.SolverFactory(tool).solve(model, mip_solver="appsi_highs")
    assert outcome.solver.termination_condition == "optimal"
    assert [x(), y()] == pytest.approx([0, -3], abs=1e-4)


def test_in_ipopts_place_no_variable_ends_exactly_on_a_bound(as_ipopt):
    model = pyo.ConcreteModel()
    model.flow = pyo.Var(bounds=(0, None), initialize=1)
    model.cost = pyo.Objective(expr=(model.flow + 1) ** 2)
    pyo.SolverFactory("ipopt").solve(model)
    assert 0 < model.flow.value < 1e-12
    pyo.SolverFactory("psqp").solve(model)
    assert model.flow.value == 0


def test_an_integer_variable_is_refused_by_name():
    model = budget()
    model.y.domain = pyo.Binary
    for name in "psqp", "psqp_v2":
        with pytest.raises(ValueError, match=r"integer or binary variables \(1\): y;"):
            pyo.SolverFactory(name).solve(model)


def ramp(sense):
    """The objective rises with x and falls with y. The row caps w, which it rises with too."""
    model = pyo.ConcreteModel()
    model.x, model.y, model.w = (pyo.Var(bounds=(1, 3), initialize=2) for _ in range(3))
    model.f = pyo.Objective(expr=model.x**2 - 5 * model.y + 7 * model.w, sense=sense)
    model.cap = pyo.Constraint(expr=pyo.inequality(2.25, model.w**2, 6.25))
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


@pytest.mark.parametrize("name", ["ipopt", "psqp"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    ("factor", "options", "reverses"),
    [
        (-2.0, {"nlp_scaling_method": "user-scaling"}, True),
        (-2.0, {}, False),
        (2.0, {"obj_scaling_factor": -1}, True),
        (-2.0, {"nlp_scaling_method": "user-scaling", "obj_scaling_factor": -3}, False),
    ],
)
def test_a_negative_factor_reverses_the_sense(as_ipopt, name, sense, factor, options, reverses):
    """The values are those of Ipopt 3.14.19: a dual is the objective's derivative by its limit."""
    model = ramp(sense)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.f] = factor
    pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(model, options=options))
    lower, upper = model.ipopt_zL_out, model.ipopt_zU_out
    found = [model.x(), model.y(), model.dual[model.cap]]
    found += [lower[model.x], upper[model.x], lower[model.y], upper[model.y]]
    rises = (sense == pyo.maximize) != reverses
    expected = [3, 1, 7 / 5, 0, 6, -5, 0] if rises else [1, 3, 7 / 3, 2, 0, 0, -5]
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "options", "is_read"),
    [
        ("ipopt", {"obj_scaling_factor": 1}, True),
        ("ipopt", {"OF_mu_init": 1}, False),
        ("ipopt", {"option_file_name": ""}, False),
        ("ipopt_v2", {"mu_init": 1}, True),
        ("ipopt_v2", {"kappa_d": 1}, False),
        ("appsi_ipopt", {}, False),
        ("psqp", {}, False),
    ],
)
def test_ipopt_opt_is_read_where_ipopt_reads_it(
    as_ipopt, tmp_path, monkeypatch, name, options, is_read
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("obj_scaling_factor -1\nobj_scaling_factor 1\n")
    model = ramp(pyo.minimize)
    pyo.SolverFactory(name).solve(model, options=options)
    assert model.x() == pytest.approx(3 if is_read else 1)


@pytest.mark.parametrize("name", ["ipopt", "ipopt_v2"])
def test_ipopts_infinities_apply(as_ipopt, name):
    model = budget()
    options = {"nlp_lower_bound_inf": -50, "nlp_upper_bound_inf": 100}
    model.f.expr = (model.x - 300) ** 2 + (model.y + 80) ** 2 + model.z**2
    model.x.setub(100)
    model.floor = pyo.Constraint(expr=model.y + model.z >= -50)
    pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(model, options=options))
    assert [model.x(), model.y(), model.z()] == pytest.approx([300, -80, -3])


def test_a_conflict_is_told_in_the_models_units():
    model = budget()
    model.low = pyo.Constraint(expr=2 * model.z >= 4)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.z] = 1000
    outcome = pyo.SolverFactory("psqp").solve(model, symbolic_solver_labels=True)
    assert "z <= -3 by 5" in outcome.solver.message and "low >= 4 by 10" in outcome.solver.message


@NAMES
def test_a_success_is_checked_against_the_model_as_written(name):
    """The writer takes a function of constants for a constant, and this one changes afterwards."""
    model, answers = budget(), iter([0.0])
    model.gauge, model.at = pyo.ExternalFunction(lambda _: next(answers, 9.0)), pyo.Var()
    model.at.fix(1)
    model.gauged = pyo.Constraint(expr=model.x + model.gauge(model.at) <= 5)
    outcome = pyo.SolverFactory(name).solve(model, load_solutions=False)
    assert not pyo.check_optimal_termination(outcome)
    assert name == "psqp_v2" or "gauged by 6" in outcome.solver.message


@NAMES
def test_the_check_bears_what_pyomos_value_does_not(name):
    """That is an undefined branch, and named expressions that written out have 2^60 terms."""
    model = budget()
    model.halves = pyo.Expression(range(60))
    for k, half in model.halves.items():
        last = model.halves[k - 1] if k else pyo.sin(model.x)
        half.set_value(pyo.sin(last) / 2 + pyo.cos(last) / 2)
    model.deep = pyo.Constraint(expr=model.halves[59] <= 2)
    model.safe = pyo.Constraint(expr=pyo.Expr_if(model.z >= 0, pyo.log(model.z), model.z) <= 0)
    pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(model))
    assert model.x() == pytest.approx(2, abs=1e-5)


@NAMES
def test_the_check_allows_the_tolerance_of_a_constant_that_the_writer_moved(name):
    model = pyo.ConcreteModel()
    model.outlet, model.inlet = pyo.Var(initialize=3e8), pyo.Var(initialize=9e16)
    model.inlet.fix()
    model.balance = pyo.Constraint(expr=model.outlet**2 - model.inlet == 0)
    model.outlet.value += 0.01
    outcome = pyo.SolverFactory(name).solve(model, options={"maxiter": 0})
    assert pyo.check_optimal_termination(outcome) and model.balance() > 1e6


def test_a_variable_stays_on_its_bound_if_a_steep_row_needs_that(as_ipopt):
    model = pyo.ConcreteModel()
    model.flow = pyo.Var(bounds=(0, None), initialize=0)
    model.cost = pyo.Objective(expr=(model.flow + 1) ** 2)
    model.shut = pyo.Constraint(expr=1e15 * model.flow <= 1)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(model))
    assert model.shut() <= 1


def test_a_block_a_kernel_model_and_a_file_are_solved(tmp_path):
    import pyomo.kernel as pmo

    solver, outer, kernel = pyo.SolverFactory("psqp"), pyo.ConcreteModel(), pmo.block()
    outer.inner = pyo.Block()
    outer.inner.transfer_attributes_from(budget())
    kernel.x = pmo.variable(value=0)
    kernel.f, kernel.c = pmo.objective(kernel.x**2), pmo.constraint(kernel.x >= 2)
    budget().write(file := str(tmp_path / "model.nl"))
    for model in outer.inner, kernel, file:
        pyo.assert_optimal_termination(solver.solve(model))
    assert [outer.inner.x(), kernel.x()] == pytest.approx([2, 2], abs=1e-5)
