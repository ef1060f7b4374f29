"""The parts of a step, against dense formulas."""

import numpy as np
import pytest
from scipy.optimize import brentq

import psqp
from psqp import Problem
from psqp.evaluation.evaluator import Evaluator
from psqp.sqp import start
from psqp.sqp.parts import assemble


@pytest.mark.parametrize("length", [1.0, 0.2, 0.04])
def test_a_correction_takes_a_trial_of_any_length_back_to_a_parabola(length):
    problem = psqp.Problem(
        lambda x: -x[0],
        [0.0, 0.0],
        gradient=lambda x: np.array([-1.0, 0.0]),
        constraints=lambda x: [x[1] - 0.1 * x[0] ** 2],
        jacobian=lambda x: [[-0.2 * x[0], 1.0]],
        cl=0.0,
        cu=0.0,
    )
    options = psqp.Options(x_scale="off")
    evaluator = Evaluator(problem, options)
    run = assemble(evaluator, start.first_point(evaluator), options, None, None)
    run.directions.begin()
    direction = run.directions.find(run.state)
    d = direction.step
    e = run.directions.correct(run.state, direction, d, length, length * d)
    assert d[0] > 0.5 and e == pytest.approx([0, 0.1 * d[0] ** 2], abs=1e-5)


def test_redundant_equations_do_not_send_x_along_their_null_space():
    """Scale a table's rows and columns to given sums. Only the products of the factors matter."""
    table = np.random.default_rng(0).uniform(0.5, 2, (5, 5))

    def sums(x):
        scaled = x[:5, None] * table * x[5:]
        return np.append(scaled.sum(axis=0), scaled.sum(axis=1))

    def jacobian(x):
        across, down = x[:5, None] * table, table * x[5:]
        return np.block(
            [[down.T, np.diag(across.sum(axis=0))], [np.diag(down.sum(axis=1)), across]]
        )

    result = psqp.solve(
        psqp.Problem(None, np.ones(10), constraints=sums, jacobian=jacobian, cl=1, cu=1)
    )
    assert result.success and result.x[:5].sum() == pytest.approx(2.0, rel=0.3)


def test_the_first_hessian_has_the_curvature_of_the_equations():
    """Diagonalise A = diag(1, …, n) as QDQᵀ from Q = D = I. With y = 0 that needs a large shift."""
    casadi, n = pytest.importorskip("casadi"), 12
    Q, d = casadi.SX.sym("Q", n, n), casadi.SX.sym("d", n)
    upper = np.flatnonzero(np.triu(np.ones((n, n)))).tolist()
    misfit = casadi.vec(Q.T @ casadi.diag(d) @ Q - np.diag(np.arange(1.0, n + 1)))[upper]
    nlp = {
        "x": casadi.vertcat(d, casadi.vec(Q)),
        "f": casadi.sumsqr(misfit),
        "g": casadi.vec(Q.T @ Q - np.eye(n))[upper],
    }
    result = psqp.solve(psqp.from_casadi(nlp, x0=np.append(np.ones(n), np.eye(n)), lbg=0, ubg=0))
    assert result.success
    assert np.allclose(result.x[:n], np.arange(1, n + 1), atol=1e-5)


@pytest.mark.parametrize("share", [0.5, 0.6, 0.7])
def test_the_first_multipliers_may_lie_beyond_what_the_first_rho_allows(share):
    """A long chain hangs from a hook, and its other end slides on a vertical rail."""
    casadi, links = pytest.importorskip("casadi"), 1000
    x, y, span = casadi.SX.sym("x", links - 1), casadi.SX.sym("y", links), share * links
    nlp = {
        "x": casadi.vertcat(x, y),
        "f": casadi.sum1(y) - y[-1] / 2,
        "g": casadi.diff(casadi.vertcat(0, x, span)) ** 2 + casadi.diff(casadi.vertcat(0, y)) ** 2,
    }
    along = np.linspace(0, span, links + 1)[1:]
    result = psqp.solve(psqp.from_casadi(nlp, x0=np.append(along[:-1], -along), lbg=1, ubg=1))
    # Half of the catenary a·cosh(t/a), and the integral of its height below the hook.
    a = brentq(lambda a: a * np.sinh(span / a) - links, span / 10, span)
    height = a * (span - links * np.cosh(span / a)) / 2
    assert result.success and result.fun == pytest.approx(height, rel=1e-4)


def test_full_steps_survive_the_maratos_effect():
    problem = Problem(
        lambda x: 2 * (x @ x - 1) - x[0],
        [np.cos(0.3), np.sin(0.3)],
        gradient=lambda x: 4 * x - [1, 0],
        constraints=lambda x: [x @ x],
        jacobian=lambda x: [2 * x],
        cl=1,
        cu=1,
    )
    result = psqp.solve(problem)
    assert result.success and result.x == pytest.approx([1, 0], abs=1e-6)
    assert all(row.step_length == 1 for row in result.history[-3:])


def test_a_bound_that_guards_a_root_does_not_trap_the_iterates():
    result = psqp.minimize(
        lambda x: 4 * x[0] - x[1],
        [1.0, 1.0],
        jac=lambda x: np.array([4.0, -1.0]),
        bounds=[(1e-15, None), (None, None)],
        constraints={
            "type": "eq",
            "fun": lambda x: x[1] - np.sqrt(x[0]),
            "jac": lambda x: np.array([-0.5 / np.sqrt(x[0]), 1.0]),
        },
    )
    assert result.success and result.fun == pytest.approx(-1 / 16, rel=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning:psqp")
def test_a_row_that_returns_a_huge_number_where_it_fails_gets_no_infinite_correction():
    problem = psqp.Problem(
        objective=lambda x: -x.sum(),
        gradient=lambda x: -np.ones(2),
        x0=[0.6, -0.7],
        constraints=lambda x: x @ x if x @ x < 1.02 else 1e308,
        jacobian=lambda x: 2 * x[None],
        cu=1.0,
    )
    result = psqp.solve(problem)
    assert result.success and result.fun == pytest.approx(-np.sqrt(2), rel=1e-6)
