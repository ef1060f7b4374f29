"""The parts of a step, against dense formulas."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq

import psqp
from psqp.evaluation.evaluator import Evaluator
from psqp.sqp import loop, start
from subsolvers.linalg import lu
from subsolvers.linalg.matrices import Csr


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
    run = loop._Run(evaluator, start.first_point(evaluator), options, None, None)
    direction = run.directions.find(run.state)
    d = direction.step
    e = run.directions.correct(run.state, direction, d, length, length * d)
    assert d[0] > 0.5 and e == pytest.approx([0, 0.1 * d[0] ** 2], abs=1e-5)


def test_long_rows_do_not_fill_the_factor_of_newtons_step(monkeypatch):
    n, random, factors = 2000, np.random.default_rng(0), []
    matrix, b = random.uniform(0.1, 1, (2, n)), random.standard_normal(2)
    splu = lu.splu
    monkeypatch.setattr(lu, "splu", lambda given: factors.append(splu(given)) or factors[-1])
    system = lu.ShortestSolution(np.ones(2, bool), np.ones(n, bool))
    assert system.factor(Csr.of(sp.csr_array(matrix)), np.ones(2), np.ones(n))
    assert system.solve(b) == pytest.approx(np.linalg.pinv(matrix) @ b, abs=1e-9)
    assert factors[0].nnz < 20 * n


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
    assert result.success and result.nit <= 4
    assert np.allclose(result.x[:n], np.arange(1, n + 1), atol=1e-5)


def test_the_first_multipliers_may_lie_beyond_what_the_first_rho_allows():
    """A long chain hangs from a hook, and its other end slides on a vertical rail."""
    casadi, links = pytest.importorskip("casadi"), 1000
    x, y, span = casadi.SX.sym("x", links - 1), casadi.SX.sym("y", links), 0.7 * links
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
    assert result.success and result.nit <= 16 and result.fun == pytest.approx(height, rel=1e-4)
