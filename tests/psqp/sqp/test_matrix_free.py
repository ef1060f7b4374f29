"""Exact Hessians, operators and the preconditioner, with the subsolvers that take them all."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import psqp

BOTH = pytest.mark.parametrize("subsolver", ["irwa", "adal"])
ALPHA = 1e-3


def counted(product, size, calls):
    def matvec(vector):
        calls.append(None)
        return product(vector)

    return LinearOperator((size, size), matvec, dtype=float)


def as_operator(function):
    return lambda *arguments: aslinearoperator(function(*arguments))


def laplacian(side):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csc_array((side + 1) ** 2 * sp.kronsum(line, line))


def control(side):
    """min ½‖u − target‖² + ½α‖q‖² subject to −Δu + u³ = q and |q| ≤ 10, with matrices."""
    cells, stencil, wave = side**2, laplacian(side), np.sin(np.linspace(0, np.pi, side + 2))[1:-1]
    target = np.append(np.outer(wave, wave * np.linspace(0.5, 1.5, side)), np.zeros(cells))
    weights, reach = np.repeat([1.0, ALPHA], cells), np.repeat([np.inf, 10.0], cells)
    return psqp.Problem(
        lambda x: (x - target) @ (weights * (x - target)) / 2,
        np.zeros(2 * cells),
        gradient=lambda x: weights * (x - target),
        constraints=lambda x: stencil @ x[:cells] + x[:cells] ** 3 - x[cells:],
        jacobian=lambda x: sp.hstack(
            [stencil + sp.diags_array(3 * x[:cells] ** 2), -sp.eye_array(cells)], format="csr"
        ),
        hessian=lambda x, y, weight: sp.diags_array(
            weight * weights + np.append(6 * x[:cells] * y, np.zeros(cells))
        ),
        cl=0.0,
        cu=0.0,
        xl=-reach,
        xu=reach,
    )


def without_matrices(problem):
    operators = {name: as_operator(getattr(problem, name)) for name in ("jacobian", "hessian")}
    return replace(problem, **operators)


def squared_inverse(side, calls):
    factor = splu(laplacian(side))
    return counted(lambda residual: factor.solve(factor.solve(residual)), side**2, calls)


@BOTH
@pytest.mark.parametrize("hessian", ["exact", "lbfgs"])
def test_a_plain_stencil_gives_the_solution_of_slsqp(subsolver, hessian):
    problem = control(5)
    rows = {
        "type": "eq",
        "fun": problem.constraints,
        "jac": lambda x: problem.jacobian(x).toarray(),
    }
    expected = minimize(
        problem.objective,
        problem.x0,
        jac=problem.gradient,
        bounds=list(zip(problem.xl, problem.xu, strict=True)),
        constraints=rows,
        options={"ftol": 1e-13, "maxiter": 500},
    )
    options = {"subsolver": subsolver, "hessian": hessian, "preconditioner": squared_inverse(5, [])}
    result = psqp.solve(without_matrices(problem), options)
    assert result.success and result.fun == pytest.approx(expected.fun, rel=1e-6)


@BOTH
def test_the_steps_of_cg_hardly_grow_with_the_grid(subsolver):
    steps = {}
    for side in (12, 48):
        options = {"subsolver": subsolver, "preconditioner": squared_inverse(side, calls := [])}
        assert psqp.solve(without_matrices(control(side)), options).success
        steps[side] = len(calls)
    assert steps[48] < 2.5 * steps[12] < 500


@BOTH
def test_a_first_rho_that_is_far_too_high_costs_few_steps_of_cg(subsolver):
    options = {"subsolver": subsolver, "preconditioner": squared_inverse(24, calls := [])}
    result = psqp.solve(without_matrices(control(24)), {**options, "rho": 100.0})
    assert result.success and result.history[1].rho_changes and len(calls) < 500


@BOTH
def test_hessp_in_three_dimensions_meets_the_problems_own_optimality_system(subsolver):
    script = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "matrix_free.py"))
    result, counts = script["solve_by_psqp"](8, {"subsolver": subsolver})
    assert result.success and max(script["optimality_errors"](8, result.x)) < 1e-5
    assert 0 < counts["hessp"] < len(result.x) / 2


def test_cd_takes_far_fewer_iterations_than_the_plain_sweeps_of_the_preset():
    def first_solve(**options):
        problem = replace(control(8), hessian=None)
        result = psqp.solve(problem, {"maxiter": 1, "x_scale": "off", **options})
        return result.history[1].inner_iterations

    assert 3 * first_solve(subsolver="cd", rho=1e-3) < first_solve(preset="thesis", rho=1e-3)


def test_operators_and_the_preconditioner_follow_x_scale():
    scale = np.repeat([0.01, 30.0], 144)
    options = {"preconditioner": squared_inverse(12, calls := []), "x_scale": scale}
    result = psqp.solve(without_matrices(control(12)), options)
    assert result.success and len(calls) < 1000
    assert result.fun == pytest.approx(psqp.solve(control(12)).fun, rel=1e-6)


def test_a_preconditioner_replaces_the_factor_and_may_depend_on_x():
    problem, points = control(6), []

    def at(x):
        points.append(x)
        jacobian = problem.jacobian(x).toarray()
        return np.linalg.inv(jacobian @ jacobian.T)

    result = psqp.solve(problem, {"preconditioner": at})
    assert result.success and {row.subsolver for row in result.history[1:]} == {"adal"}
    assert not any(row.factorizations for row in result.history) and points[-1].any()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"preconditioner": 3.0}, TypeError, "preconditioner: expected a LinearOperator"),
        ({"preconditioner": np.eye(3)}, ValueError, r"preconditioner: expected shape \(9, 9\)"),
        ({"preconditioner": lambda x: x}, ValueError, r"preconditioner: expected shape \(9, 9\)"),
        ({"preconditioner": -np.eye(9)}, ValueError, "preconditioner: expected a positive"),
        ({"preconditioner": np.eye(9), "subsolver": "al"}, ValueError, "takes no preconditioner"),
    ],
)
def test_a_bad_preconditioner_is_named(options, error, message):
    with pytest.raises(error, match=message):
        psqp.solve(control(3), options)


@BOTH
@pytest.mark.parametrize("kind", ["matrices", "hessp", "operators"])
def test_negative_curvature_leads_to_the_least_eigenvalue(subsolver, kind):
    n, rng, calls = 400, np.random.default_rng(0), []
    values = np.append(-3.0, rng.uniform(-1.0, 1.0, n - 1))

    def hessian(x, y, weight):
        diagonal = 2 * (weight * values + y[0])
        return (
            sp.diags_array(diagonal) if kind == "matrices" else counted(diagonal.__mul__, n, calls)
        )

    problem = psqp.Problem(
        lambda x: x @ (values * x),
        np.full(n, n**-0.5),
        gradient=lambda x: 2 * values * x,
        constraints=lambda x: np.array([x @ x]),
        jacobian=lambda x: aslinearoperator(2 * x[None]) if kind == "operators" else 2 * x[None],
        hessian=hessian,
        cl=1.0,
        cu=1.0,
    )
    result = psqp.solve(problem, {"subsolver": subsolver})
    assert result.success and result.fun == pytest.approx(-3.0, abs=1e-6)
    assert result.nhev > 0 and len(calls) < result.nit * n / 4
