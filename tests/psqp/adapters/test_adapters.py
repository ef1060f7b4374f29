import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psqp

# Hock and Schittkowski's problem 71, and its published solution.
START, LIMITS = [1, 5, 5, 1], {"cl": [25, 40], "cu": [2e19, 40]}
SOLUTION = [1.0, 4.7429994, 3.8211503, 1.3794082]


def objective(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def constraints(x):
    return [x[0] * x[1] * x[2] * x[3], x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2]


class Values:
    objective, constraints = staticmethod(objective), staticmethod(constraints)


class FirstOrder(Values):
    def gradient(self, x):
        total = x[:3].sum()
        return np.array([x[3] * (x[0] + total), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])

    def jacobian(self, x):
        return np.concatenate([x.prod() / x, 2 * x])


class Dense(FirstOrder):
    def hessian(self, x, y, weight):
        lower = y[0] * np.tril(x.prod() / np.outer(x, x), -1) + 2 * y[1] * np.eye(4)
        lower[:, 0] += weight * np.array([2 * x[3], x[3], x[3], x[0] + x[:3].sum()])
        lower[3, 1:3] += weight * x[0]
        return lower[np.tril_indices(4)]


class Sparse(Dense):
    """Every entry twice, at half its value, and once in reverse order."""

    def jacobianstructure(self):
        return [np.append(part, part[::-1]) for part in np.nonzero(np.ones((2, 4)))]

    def hessianstructure(self):
        return [np.append(part, part[::-1]) for part in np.tril_indices(4)]

    def jacobian(self, x):
        return np.append(values := super().jacobian(x), values[::-1]) / 2

    def hessian(self, x, y, weight):
        return np.append(values := super().hessian(x, y, weight), values[::-1]) / 2


class PatternOnly(Values):
    jacobianstructure = Sparse.jacobianstructure


@pytest.mark.parametrize("model", [Values, PatternOnly, FirstOrder, Dense, Sparse])
def test_a_cyipopt_object_is_taken_as_it_is(model):
    problem = psqp.from_cyipopt(model(), START, lb=[1] * 4, ub=[5] * 4, **LIMITS)
    assert psqp.check_derivatives(problem)
    result = psqp.solve(problem)
    assert result.success
    assert_allclose(result.x, SOLUTION, atol=1e-5)
    assert (result.nhev > 0) == issubclass(model, Dense)


def test_ipopt_agrees_on_the_same_object():
    cyipopt = pytest.importorskip("cyipopt")
    limits = {"lb": [1] * 4, "ub": [5] * 4, **LIMITS}
    ipopt = cyipopt.Problem(4, 2, Sparse(), **limits)
    ipopt.add_option("print_level", 0)
    ipopt.add_option("sb", "yes")
    x, info = ipopt.solve(START)
    result = psqp.solve(psqp.from_cyipopt(Sparse(), START, **limits))
    assert_allclose(result.x, x, atol=1e-5)
    assert_allclose(result.multipliers, info["mult_g"], atol=1e-4)
    assert_allclose(result.bound_multipliers, info["mult_x_U"] - info["mult_x_L"], atol=1e-4)


def test_a_subclass_of_cyipopts_problem_may_refuse_points():
    cyipopt = pytest.importorskip("cyipopt")

    class Entropy(cyipopt.Problem):
        def objective(self, x):
            if x[0] <= 0:
                raise cyipopt.CyIpoptEvaluationError
            return 10 * x[0] * np.log(x[0])

        def gradient(self, x):
            return 10 * (np.log(x) + 1)

    problem = psqp.from_cyipopt(Entropy(n=1, m=0), [0.9])
    assert np.isnan(problem.objective(np.array([-1.0])))
    assert psqp.solve(problem).x == pytest.approx(1 / np.e, abs=1e-5)


def test_mistakes_in_a_cyipopt_object_are_named():
    class OneBased(FirstOrder):
        def jacobianstructure(self):
            return np.indices((2, 4)) + 1

    class TooFewPlaces(FirstOrder):
        def jacobianstructure(self):
            return [0], [0]

    with pytest.raises(ValueError, match=r"problem_obj.jacobian: expected indices from 0"):
        psqp.from_cyipopt(OneBased(), START, **LIMITS)
    with pytest.raises(ValueError, match=r"problem_obj.jacobian: expected shape \(1,\)"):
        psqp.solve(psqp.from_cyipopt(TooFewPlaces(), START, **LIMITS))
    with pytest.raises(ValueError, match="expected limits in cl or cu"):
        psqp.from_cyipopt(Dense(), START)
    with pytest.raises(TypeError, match=r"problem_obj.objective: expected a function"):
        psqp.from_cyipopt(object(), START)


def test_jax_gives_double_precision_without_a_global_switch():
    jax = pytest.importorskip("jax")
    problem = psqp.from_jax(objective, START, constraints=constraints, xl=1, xu=5, **LIMITS)
    x, y = np.array([1.1, 2.3, 3.7, 1.9]), np.array([0.3, -0.7])
    assert_allclose(problem.gradient(x), Dense().gradient(x), rtol=1e-14)
    assert_allclose(problem.jacobian(x).toarray().ravel(), Dense().jacobian(x), rtol=1e-14)
    lower = problem.hessian(x, y, 0.1).toarray()[np.tril_indices(4)]
    assert_allclose(lower, Dense().hessian(x, y, 0.1), rtol=1e-14)
    assert_allclose(psqp.solve(problem).x, SOLUTION, atol=1e-5)
    assert not jax.config.jax_enable_x64


def test_jax_finds_sparsity():
    jnp = pytest.importorskip("jax.numpy")
    problem = psqp.from_jax(
        lambda x: jnp.sum(x**4), np.ones(500), constraints=lambda x: x[1:] * x[:-1], cl=2, cu=2
    )
    assert problem.jacobian(np.ones(500)).nnz == 2 * 499
    assert problem.hessian(np.ones(500), np.ones(499), 1.0).nnz == 500 + 2 * 499
    assert psqp.check_derivatives(problem)


@pytest.mark.parametrize(
    ("function", "parts", "solution"),
    [
        (lambda x: (x - 2) ** 2, {}, 2),
        (lambda x: x[0], {"xl": -1}, -1),
        (None, {"constraints": lambda x: x[0] ** 3, "cl": 8, "cu": 8, "hessian": False}, 2),
    ],
)
def test_jax_takes_problems_with_parts_missing(function, parts, solution):
    pytest.importorskip("jax")
    assert psqp.solve(psqp.from_jax(function, 1, **parts)).x == pytest.approx(solution, abs=1e-5)


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_casadi_agrees_with_its_own_solver(kind):
    casadi = pytest.importorskip("casadi")
    x, p = getattr(casadi, kind).sym("x", 4), getattr(casadi, kind).sym("p")
    nlp = {"x": x, "p": p, "f": p * objective(x), "g": casadi.vertcat(*constraints(x))}
    limits = {"lbx": 1, "ubx": 5, "lbg": casadi.DM([25, 40]), "ubg": [casadi.inf, 40], "p": 2}
    problem = psqp.from_casadi(nlp, START, **limits)
    assert psqp.check_derivatives(problem) and not problem.linear
    result = psqp.solve(problem)
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    theirs = casadi.nlpsol("reference", "ipopt", nlp, quiet)(x0=START, **limits)
    for ours, key in [("x", "x"), ("multipliers", "lam_g"), ("bound_multipliers", "lam_x")]:
        assert_allclose(result[ours], theirs[key].full().ravel(), atol=1e-4)


def test_casadi_keeps_sparsity_and_sees_linear_constraints():
    casadi = pytest.importorskip("casadi")
    x = casadi.SX.sym("x", 50)
    problem = psqp.from_casadi({"x": x, "f": casadi.sumsqr(x), "g": casadi.diff(x)}, lbg=1)
    assert problem.linear and problem.jacobian(np.ones(50)).nnz == 98
    assert_allclose(psqp.solve(problem).x, np.arange(50) - 24.5, atol=1e-4)
    alone = psqp.from_casadi({"x": x, "f": x[0]}, lbx=-1)
    assert psqp.solve(alone).fun == pytest.approx(-1)
    feasibility = psqp.from_casadi({"x": x, "g": casadi.exp(x[3])}, lbg=2, ubg=2)
    assert psqp.solve(feasibility).x[3] == pytest.approx(np.log(2))


def test_mistakes_in_a_casadi_model_are_named():
    casadi = pytest.importorskip("casadi")
    x, p = casadi.SX.sym("x", 2), casadi.SX.sym("p")
    with pytest.raises(ValueError, match="nlp: expected a dict"):
        psqp.from_casadi({"x": x, "objective": x[0]})
    with pytest.raises(ValueError, match="p: expected values"):
        psqp.from_casadi({"x": x, "f": p * x[0], "p": p})
    with pytest.raises(ValueError, match=r"lbx: expected shape \(2,\)"):
        psqp.from_casadi({"x": x, "f": x[0]}, lbx=[0, 0, 0])


@pytest.mark.parametrize(
    ("extra", "call"),
    [("jax", lambda: psqp.from_jax(objective, START)), ("casadi", lambda: psqp.from_casadi({}))],
)
def test_a_missing_library_gets_the_install_command(monkeypatch, extra, call):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        call()


def test_importing_psqp_imports_no_optional_library():
    script = "import sys, psqp; print(*{'jax', 'casadi', 'cyipopt', 'matplotlib'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
