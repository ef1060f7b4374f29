import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import psqp
from psqp.adapters import jax_derivatives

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


def test_arrays_of_any_shape_are_flattened_as_by_cyipopt():
    class Grid:
        def objective(self, x):
            return x @ x

        def constraints(self, x):
            return x.reshape(2, 2) * [[1, 2], [3, 4]]

    result = psqp.solve(psqp.from_cyipopt(Grid(), np.zeros((2, 2)), cl=[[1, 4], [9, 16]]))
    assert_allclose(result.x, [1, 2, 3, 4], atol=1e-6)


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


def test_jax_gives_double_precision_without_a_global_switch(request):
    jax = pytest.importorskip("jax")
    request.addfinalizer(partial(jax.config.update, "jax_enable_x64", jax.config.jax_enable_x64))
    jax.config.update("jax_enable_x64", False)  # OpenMDAO's import turns it on.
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


def awkward(name):
    """Functions from 3 numbers to 3 that asdex, or one mode of JAX, cannot differentiate."""
    jax = pytest.importorskip("jax")
    jnp = jax.numpy
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, v: (3 * x**2 * v,))

    def loop(x):
        step = lambda state: (state[0] + 1, jnp.sin(state[1]) * x[::-1])  # noqa: E731
        return jax.lax.while_loop(lambda state: state[0] < 3, step, (0, x))[1]

    return {
        "solve": lambda x: jnp.linalg.solve(np.eye(3) + jnp.outer(x, x), x),
        "cholesky": lambda x: jnp.linalg.cholesky(np.eye(3) + jnp.outer(x, x))[-1],
        "fft": lambda x: jnp.abs(jnp.fft.fft(x)) ** 2,
        "sort": lambda x: jnp.sort(x) * x,
        "custom_vjp": cube,
        "while_loop": loop,
        "callback": lambda x: jax.pure_callback(np.exp, x, x),
    }[name]


def through_jax(name):
    function = awkward(name)
    return psqp.from_jax(lambda x: function(x)[0], [0.9, 0.3, 0.6], constraints=function, cl=0)


@pytest.mark.parametrize("name", ["solve", "cholesky", "fft", "sort", "custom_vjp", "while_loop"])
def test_jax_falls_back_to_dense_derivatives(name):
    problem = through_jax(name)
    assert problem.gradient and problem.jacobian and problem.hessian
    assert psqp.check_derivatives(problem)


def test_jax_falls_back_to_products_where_a_dense_matrix_is_too_large(monkeypatch):
    for name in "_DENSE_JACOBIAN", "_DENSE_HESSIAN":
        monkeypatch.setattr(jax_derivatives, name, 1)
    jnp = pytest.importorskip("jax.numpy")
    problem = psqp.from_jax(None, [3, 1, 2], constraints=lambda x: jnp.fft.rfft(x).real ** 2, cl=0)
    x, rows = np.array([3.0, 1.0, 2.0]), np.array([[1, 1, 1], [1, -0.5, -0.5]])
    first, second = problem.jacobian(x), problem.hessian(x, np.ones(2), 1.0)
    assert isinstance(first, LinearOperator) and isinstance(second, LinearOperator)
    assert_allclose(first @ np.eye(3), 2 * (rows @ x)[:, None] * rows)
    assert_allclose(first.T @ np.eye(2), 2 * (rows @ x) * rows.T)
    assert_allclose(second @ np.eye(3), 2 * rows.T @ rows)


def test_what_jax_cannot_differentiate_is_differenced_and_a_mistake_is_raised():
    with pytest.warns(UserWarning, match="gradient or the jacobian; finite differences"):
        assert through_jax("callback").gradient is None
    with pytest.raises(TypeError, match="incompatible shapes"):
        psqp.from_jax(None, [1, 2], constraints=lambda x: x + np.ones(3), cl=0)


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


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_casadis_sparse_symbols_take_their_nonzeros(kind):
    casadi = pytest.importorskip("casadi")
    symbol = getattr(casadi, kind).sym
    x, p = symbol("x", 2), symbol("p", casadi.Sparsity.diag(2))
    nlp = {"x": x, "p": p, "f": casadi.sumsqr(x - p @ np.ones(2))}
    for value in casadi.diag([2, 3]), np.diag([2, 3]), [2, 3]:
        assert_allclose(psqp.solve(psqp.from_casadi(nlp, p=value)).x, [2, 3], atol=1e-6)
    with pytest.raises(ValueError, match="p: expected zeros outside the pattern"):
        psqp.from_casadi(nlp, p=np.ones((2, 2)))
    swapped = psqp.from_casadi(nlp | {"x": p, "p": x}, p=[4, 5], ubx=np.diag([9, 1]))
    assert_allclose(psqp.solve(swapped).x, [4, 1], atol=1e-6)


def test_casadis_structs_and_empty_limits():
    tools = pytest.importorskip("casadi.tools")
    x, p = tools.struct_symSX(["a", "b"]), tools.struct_symSX(["goal"])
    g = tools.struct_SX([tools.entry("sum", expr=x["a"] + x["b"])])
    nlp = {"x": x, "p": p, "g": g, "f": (x["a"] - p["goal"]) ** 2 + x["b"] ** 2}
    problem = psqp.from_casadi(nlp, x(1), lbx=[], lbg=[], ubg=g(1), p=p(3), hessian=False)
    assert problem.hessian is None
    assert float(x(psqp.solve(problem).x)["b"]) == pytest.approx(-1, abs=1e-5)


@pytest.fixture
def derived(monkeypatch):
    """The calls of `casadi.jacobian` and `casadi.hessian`."""
    casadi, calls = pytest.importorskip("casadi"), []
    for function in casadi.jacobian, casadi.hessian:
        spy = lambda *given, function=function: calls.append(1) or function(*given)  # noqa: E731
        monkeypatch.setattr(casadi, function.__name__, spy)
    return calls


def test_new_numbers_reuse_casadis_derivatives_and_new_expressions_do_not(derived):
    import casadi

    x, p = casadi.SX.sym("x", 2), casadi.SX.sym("p")
    nlp = {"x": x, "p": p, "f": casadi.sumsqr(x - p), "g": 2 * x}
    problems = [psqp.from_casadi(dict(nlp), p=value, ubg=[value, 99]) for value in (2, 6)]
    assert_allclose([psqp.solve(each).x for each in problems], [[1, 2], [3, 6]], atol=1e-6)
    assert len(derived) == 2
    nlp["g"][0] = 4 * x[0]
    assert_allclose(psqp.solve(psqp.from_casadi(nlp, p=2, ubg=[2, 99])).x, [0.5, 2], atol=1e-6)


def test_an_opti_agrees_with_its_own_solver_as_its_parameters_change(derived):
    import casadi

    opti = casadi.Opti()
    x, u, radius = opti.variable(2), opti.variable(), opti.parameter()
    opti.minimize(x[0] + 2 * x[1] + (u - radius) ** 2)
    opti.subject_to([casadi.sumsqr(x) <= radius**2, opti.bounded(0, u, 1.5)])
    opti.set_initial(x, [-1, -2])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    with pytest.raises(ValueError, match="p: expected a value for each parameter"):
        psqp.from_casadi(opti)
    for value in 1, 2:
        opti.set_value(radius, value)
        problem, theirs = psqp.from_casadi(opti), opti.solve()
        result = psqp.solve(problem)
        assert_allclose(problem.x0, [-1, -2, 0])
        assert_allclose(result.x, theirs.value(opti.x), atol=1e-5)
        assert_allclose(result.multipliers, theirs.value(opti.lam_g), atol=1e-4)
    assert_allclose(psqp.from_casadi(opti, p=3).cu, [9, 1.5])
    assert len(derived) == 2
    opti.subject_to(opti.variable(2, 2, "symmetric") > 0)
    with pytest.raises(ValueError, match="matrix inequality"):
        psqp.from_casadi(opti)
    opti.set_domain(u, "integer")
    with pytest.raises(ValueError, match="integer"):
        psqp.from_casadi(opti)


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
    hosts = {"jax", "casadi", "cyipopt", "matplotlib", "pyomo", "openmdao", "cvxpy"}
    script = f"import sys, psqp.plugins; from psqp import *; print(*{hosts} & {{*sys.modules}})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []


def test_cyipopts_huge_limits_mean_none():
    problem = psqp.from_cyipopt(Sparse(), START, lb=-1e19, ub=9e18, cl=[25, 40], cu=[2e19, 40])
    limits = [problem.xl[0], problem.xu[0], *problem.cu]
    assert limits == [-np.inf, 9e18, np.inf, 40]


def test_a_cyipopt_problem_pickles():
    problem = psqp.from_cyipopt(Sparse(), START, **LIMITS)
    assert_allclose(psqp.solve(pickle.loads(pickle.dumps(problem))).x, psqp.solve(problem).x)


def test_a_jax_problem_pickles():
    pytest.importorskip("asdex")
    problem = psqp.from_jax(objective, START, xl=1, xu=5)
    assert_allclose(psqp.solve(pickle.loads(pickle.dumps(problem))).x, psqp.solve(problem).x)
