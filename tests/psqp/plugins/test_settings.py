"""The one table of options that all plugins read."""

import logging
import re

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
