"""What earlier releases promised: their public names, and the results that users stored.

The samples numbered 1 were written by commit 46a154e, those numbered 2 by 0dc4171, and those
numbered 3 by 5605c49. They must never be made again.
"""

import inspect
import json
import pickle
import re
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import cutest_runs
import psqp
import subsolvers as ss

HERE = Path(__file__).parent

# A name leaves this list only with an upgrade step in CHANGELOG.md.
PUBLIC = {
    "psqp": "Options Problem Result Status check_derivatives compile curve_fit from_casadi "
    "from_cyipopt from_jax from_nl least_squares minimize multistart plot_history sensitivity "
    "solve",
    "psqp.plugins.casadi": "nlpsol replace_ipopt solve",
    "psqp.plugins.cyipopt": "CyIpoptEvaluationError Problem minimize_ipopt replace_ipopt",
    "psqp.plugins.jax": "differentiable",
    "psqp.plugins.openmdao": "PsqpDriver",
    "psqp.plugins.pyomo": "replace_ipopt",
    "psqp.result": "Iteration Memory Result RhoChange Status",
    "subsolvers": "Ball Box Function Intervals LowRank Orthant Point Projection Result "
    "SecondOrderCone Status alternating_minimization constrained_lasso fermat_weber girwa irls "
    "l1_regression ripadm solve_composite solve_penalty solve_qp twin_svm HubResult LatentResult "
    "graphical_path hub_covariance hub_graphical_lasso latent_graphical_lasso ContractError Dust "
    "Estimate Fixed InnerState PenaltyRule Steering Subproblem Subsolver ThesisAdal ThesisIrwa "
    "Watch check_subsolver",
    "subsolvers.toolbox.result": "Record Result Status",
    "cutest_runs": "Limits Outcome UsageError list_problems load report run table",
    "cutest_runs.problem": "CutestProblem MissingProblem",
    "cutest_runs.sources": "SOURCES choose load version",
    "cutest_runs.suites": "KINDS SUITES Spec catalogue resolve",
    "cutest_runs.variants": "Rescaled make_infeasible perturb rescale",
}

HS71 = {
    "fun": lambda x: x[0] * x[3] * x[:3].sum() + x[2],
    "x0": [1, 5, 5, 1],
    "bounds": [(1, 5)] * 4,
    "constraints": [
        {"type": "ineq", "fun": lambda x: x.prod() - 25},
        {"type": "eq", "fun": lambda x: x @ x - 40},
    ],
}


def stored(name):
    return pickle.loads((HERE / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("module", PUBLIC)
def test_public_names_stay(module):
    imported = import_module(module)
    assert [name for name in PUBLIC[module].split() if not hasattr(imported, name)] == []


def test_every_name_that_the_manual_imports_is_listed():
    root = HERE.parents[1]
    pages = [root / "README.md", *root.glob("docs/*.md"), *root.glob("examples/*.py")]
    text = "\n".join(page.read_text("utf-8") for page in pages)
    lines = re.findall(r"^from ((?:psqp|subsolvers|cutest_runs)[\w.]*) import (.+)", text, re.M)
    imported = {(module, name) for module, names in lines for name in names.split(", ")}
    assert ("cutest_runs.sources", "load") in imported
    assert {pair for pair in imported if pair[1] not in PUBLIC.get(pair[0], "").split()} == set()


def test_positional_arguments_keep_their_order():
    for function, names in [
        (psqp.solve, "problem options callback warm_start"),
        (psqp.minimize, "fun x0 args jac hess hessp bounds constraints tol callback options"),
        (ss.solve_qp, "g H A lower upper"),
        (ss.solve_penalty, "g H A b sets domain"),
    ]:
        assert " ".join(inspect.signature(function).parameters).startswith(names)


@pytest.mark.parametrize("name", ["psqp-result-1", "psqp-result-2", "psqp-result-3"])
def test_a_stored_result_of_psqp_opens_whole(name, tmp_path):
    result = stored(name)
    assert type(result) is psqp.Result and result.status is psqp.Status.CONVERGED
    assert result.fun == pytest.approx(17.0140173)
    assert [row.iteration for row in result.history] == list(range(result.nit + 1))
    assert result.history[-1].fun == result.fun and len(result.memory.pairs) == result.nit > 3
    assert "CONVERGED" in repr(result)
    assert psqp.plot_history(result, tmp_path / "history.png").axes


def test_the_fields_of_the_second_release_open_too():
    result = stored("psqp-result-2")
    assert result.accuracy == pytest.approx(5.6203756e-07)
    assert result.history[1].factorizations == result.history[1].inner[0].iteration == 4
    assert result.memory.variable_scales.shape == result.memory.variable_sizes.shape == (4,)


@pytest.mark.parametrize("name", ["psqp-result-1", "psqp-result-2", "psqp-result-3"])
def test_a_stored_result_of_psqp_warm_starts_a_solve(name):
    warm = psqp.minimize(**HS71, warm_start=stored(name))
    assert warm.success and warm.fun == pytest.approx(17.0140173)
    assert warm.nit <= 2 < psqp.minimize(**HS71).nit


@pytest.mark.parametrize("kind", ["maximum", "nl_maximum"])
def test_a_stored_maximum_keeps_its_sign_its_names_and_its_prices(kind):
    lines = [line.split() for line in stored("psqp-kinds-3")[kind].summary().splitlines()]
    assert float(lines[1][1]) == pytest.approx(200) and lines[1][2] == "(maximised)"
    assert lines[-1] == ["wire", "<=", "40", "10"]


@pytest.mark.parametrize("kind", ["maximum", "nl_maximum"])
def test_a_stored_maximum_has_its_own_sign_throughout_and_keeps_it_when_stored_again(kind):
    first = stored("psqp-kinds-3")[kind]
    for result in first, pickle.loads(pickle.dumps(first)):
        assert result.fun == result.history[-1].fun == pytest.approx(200)
        assert [*result.jac, *result.multipliers] == pytest.approx([20, 10, 10])
        assert result.history[0].fun == 1 and result.memory.row_scales == [0.5]


def test_stored_conflicts_fits_and_starts_open_whole():
    results = stored("psqp-kinds-3")
    assert dict(results["conflict"].conflict)["width >= 10"] == pytest.approx(5)
    assert "Must give by" in results["conflict"].summary()
    assert results["fit"].covariance == pytest.approx(np.array([[0.07, -0.03], [-0.03, 0.02]]))
    # These were not computed before the result was stored.
    assert results["large_fit"].standard_errors == pytest.approx(np.ones(301))
    assert [each.count for each in results["starts"]] == [5, 3]


def test_a_stored_result_of_the_toolbox_keeps_its_caution():
    results = stored("subsolvers-result-3")
    assert "The classes overlap" in results["planes"][0].message
    assert results["qp"].x == pytest.approx([0, 1], abs=1e-6) and repr(results["hubs"])


def test_a_stored_result_of_the_toolbox_opens_whole_and_warm_starts_a_solve():
    result = stored("subsolvers-result-1")
    assert type(result) is ss.Result and result.success and "CONVERGED" in repr(result)
    assert len(result.history) == result.iterations == 5
    limits = ss.Intervals(np.array([-np.inf]), np.array([4.0]))
    problem = [-2.0, -4.0], np.diag([2.0, 2.0]), np.array([[4.0, 4.0]]), [0.0], limits
    warm = ss.solve_penalty(*problem, warm_start=result)
    assert warm.success and warm.x == pytest.approx([0, 1], abs=1e-4)
    assert warm.iterations < ss.solve_penalty(*problem).iterations


def test_stored_results_of_a_qp_and_of_graphical_models_open_whole():
    results, covariance = stored("subsolvers-result-2"), np.eye(4) + 0.4
    assert all(each.success and each.history and repr(each) for each in results.values())
    assert results["qp"].x == pytest.approx([0, 1], abs=1e-6)
    hubs = ss.hub_graphical_lasso(covariance, 0.1)
    latent = ss.latent_graphical_lasso(covariance, 0.1, 0.2)
    assert results["hubs"].x == pytest.approx(hubs.x, abs=1e-3)
    assert results["latent"].x == pytest.approx(latent.x, abs=1e-3)


def test_a_run_folder_of_the_second_release_opens_whole(tmp_path):
    folder = shutil.copytree(HERE / "folders" / "version-1-0dc4171", tmp_path / "old")
    lines = [json.loads(line) for line in (folder / "results.jsonl").read_text().splitlines()]
    rows = cutest_runs.load(folder).set_index(["problem", "solver"])
    assert len(rows) == len(lines) == 6
    for line in lines:
        row = rows.loc[line["problem"], line["solver"]]
        for name in ("f", "x", "multipliers", "repeats", "plainly_wrong", "history"):
            assert row[name] == line[name]
    assert rows.loc["HS71", "traced"].inner_history["iteration"][:3] == [1, 2, 3]
    assert "traced" in cutest_runs.table(folder)
    cutest_runs.report(folder)
    assert "HS21" in (folder / "report.html").read_text("utf-8")


def test_a_run_folder_of_a_users_own_files_opens_whole_without_them(tmp_path):
    folder = shutil.copytree(HERE / "folders" / "version-1-5605c49", tmp_path / "old")
    lines = [json.loads(line) for line in (folder / "results.jsonl").read_text().splitlines()]
    rows = cutest_runs.load(folder)
    assert len(rows) == len(lines) == 6
    for name in ("problem", "solver", "f", "x", "multipliers", "history"):
        assert sorted(map(str, rows[name])) == sorted(str(line[name]) for line in lines)
    cutest_runs.report(folder)
    field = rows[rows.problem == "field.nl"]
    assert field.maximize.all() and list(field.f) == pytest.approx([-200, -200])
    assert "field.nl" in (folder / "report.html").read_text("utf-8")
