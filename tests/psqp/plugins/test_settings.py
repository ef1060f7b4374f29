"""The one table of options that all plugins read."""

import logging
import re
from pathlib import Path

import numpy as np
import pytest

import psqp
from psqp.plugins.ipopt_names import IPOPT_NAMES
from psqp.plugins.settings import Settings

HILL = psqp.Problem(lambda x: 3 - (x[0] - 1) ** 2, [0.0], gradient=lambda x: 2 - 2 * x, xl=-1, xu=2)


def test_every_option_that_ipopt_prints_is_known(capfd):
    casadi = pytest.importorskip("casadi")
    x = casadi.SX.sym("x")
    options = {"print_options_documentation": "yes", "print_advanced_options": "yes"}
    casadi.nlpsol("S", "ipopt", {"x": x, "f": x**2}, {"ipopt": options})()
    printed = re.findall(r"^([a-z]\w+) +(?:\(\"|.* <=? \()", capfd.readouterr().out, re.M)
    assert len(printed) > 150 and set(printed) - IPOPT_NAMES == set()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"max_iter": "7", "limited_memory_max_history": 4}, {"maxiter": 7, "memory": 4}),
        ({"max_cpu_time": 5, "max_wall_time": 9}, {"time_limit": 5}),
        ({"OF_constr_viol_tol": "1d-9"}, {"feasibility_tol": 1e-9}),
        ({"hessian_approximation": "limited-memory"}, {"hessian": "lbfgs"}),
        ({"hessian_approximation": "exact", "print_level": 5}, {"verbose": 2}),
        ({"nlp_scaling_method": "none"}, {"x_scale": "off"}),
        ({"nlp_scaling_method": "gradient-based", "resto.tol": 1}, {}),
        ({"tol": 1e-10, "rho": 0.1}, {"aim": 1e-10}),
        ({"tol": 1e-3}, {"tol": 1e-3}),
        ({"limited_memory_max_history": "0", "mu_target": "0.0"}, {"memory": 1}),
        ({"OF_max_iter": 3, "max_iter": 7}, {"maxiter": 3}),
        ({"print_level": 5, "suppress_all_output": "yes"}, {"verbose": 0}),
    ],
)
def test_ipopts_options_are_mapped(given, expected):
    assert Settings(for_ipopt=given).options == psqp.Options(**expected)


def test_under_psqps_name_tol_and_rho_are_its_own():
    given = {"tol": 1e-10, "rho": 0.1}
    assert Settings(given).options == psqp.Options(**given)


def test_ignored_options_get_one_line(caplog):
    with caplog.at_level(logging.INFO, "psqp"):
        Settings({"mu_init": 1, "linear_solver": "ma27", "sb": "yes"}).solve(HILL)
    assert caplog.messages == ["Ignored, since psqp has nothing like them: mu_init, linear_solver."]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mu_stratgy": "adaptive"}, "Did you mean 'mu_strategy'"),
        ({"ma57_pivot": 1}, "unknown option 'ma57_pivot'"),
        ({"hessian_approximation": "bfgs"}, "option hessian_approximation: expected one of"),
        ({"max_cpu_time": -1}, "option time_limit: expected a positive"),
        ({"mu_target": 0.1}, "option mu_target: .* a barrier problem"),
        ({"skip_finalize_solution_call": "yes"}, "option skip_finalize_solution_call: expected no"),
        (
            {"nlp_lower_bound_inf": 5, "nlp_upper_bound_inf": 5},
            "nlp_lower_bound_inf: expected less",
        ),
        ({"print_level": "high"}, "option print_level: expected a number"),
    ],
)
def test_a_mistake_is_an_error(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Settings(given)


def test_a_negative_factor_on_the_objective_maximises():
    result = Settings({"obj_scaling_factor": -1}).solve(HILL)
    assert result.success and np.allclose([*result.x, result.fun], [1, 3])


def test_the_output_file_gets_the_log_and_the_test_of_derivatives(tmp_path, capsys):
    Settings({"output_file": tmp_path / "log", "derivative_test": "first-order"}).solve(HILL)
    log = (tmp_path / "log").read_text()
    assert "No wrong entry" in log and "optimality" in log and capsys.readouterr().out == ""


@pytest.mark.parametrize("name", ["max_wall_time", "max_cpu_time", "timelimit"])
def test_a_time_limit_of_zero_ends_the_run_at_once(name):
    assert Settings({name: 0}).solve(HILL).status == psqp.Status.TIME_LIMIT


def test_an_option_file_is_read_as_ipopt_reads_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = ["#max_iter 1", "max_iter # the first holds", "  40 max_iter 2", "max_cpu_time 90"]
    Path("options").write_text("\n".join([*lines, 'output_file "my #1.log" # a "remark"']))
    settings = Settings({"option_file_name": "options", "max_iter": 3, "max_cpu_time": 5})
    assert settings.options == psqp.Options(maxiter=40, time_limit=90)
    settings.solve(HILL)
    Path("options").write_text("output_file run#2.log")
    Settings({"option_file_name": "options"}).solve(HILL)
    Path("options").write_text('output_file ""')
    Settings({"option_file_name": "options", "output_file": "unwanted"}).solve(HILL)
    assert {path.name for path in tmp_path.iterdir()} == {"options", "my #1.log", "run#2.log"}


@pytest.mark.parametrize(
    ("given", "kept", "in_file", "on_screen"),
    [
        ({}, False, 2, 0),
        ({"file_append": "yes"}, True, 2, 0),
        ({"print_level": 0}, False, 0, 0),
        ({"file_print_level": 5, "print_level": 3}, False, 2, 1),
        ({"print_level": 5, "file_print_level": 3}, False, 1, 2),
        ({"print_level": 5, "suppress_all_output": "yes"}, True, 0, 0),
    ],
)
def test_the_file_and_the_screen_get_their_levels(
    tmp_path, capsys, given, kept, in_file, on_screen
):
    (log := tmp_path / "log").write_text("earlier\n")
    Settings({"output_file": log, **given}).solve(HILL)
    texts = log.read_text(), capsys.readouterr().out
    assert texts[0].startswith("earlier") == kept
    assert [text.count("CONVERGED") + text.count("subsolver") for text in texts] == [
        in_file,
        on_screen,
    ]


def test_limits_vanish_only_under_ipopts_name_or_options_and_never_in_an_equation():
    limits = [[-1e19, -9e18, 1e20, -1e30], [1e19, 9e18, 1e20, 1e30]]
    assert Settings().limits(*limits).tolist() == limits
    opened = [[-np.inf, -9e18, 1e20, -np.inf], [np.inf, 9e18, 1e20, np.inf]]
    assert Settings(for_ipopt={}).limits(*limits).tolist() == opened
    wider = Settings(for_ipopt={"nlp_upper_bound_inf": "1d25"}).limits(*limits)
    assert wider.tolist() == [opened[0], [1e19, 9e18, 1e20, np.inf]]
