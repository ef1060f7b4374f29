"""psqp behind cyipopt's interface, against the KKT conditions and published solutions."""

import subprocess
import sys
from types import ModuleType

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

from psqp.plugins.cyipopt import CyIpoptEvaluationError, Problem, minimize_ipopt, replace_ipopt

START, LIMITS = [1, 5, 5, 1], {"lb": [1] * 4, "ub": [5] * 4, "cl": [25, 40], "cu": [2e19, 40]}
# Hock and Schittkowski's problem 71, with the multipliers that Ipopt's manual gives.
X, Y, Z_LOWER = [1, 4.74299964, 3.82114998, 1.37940829], [-0.55229366, 0.16146856], 1.08787121


class Hs71(Problem):
    """A subclass, with attributes whose names a base class might have wanted."""

    def __init__(self, sign=1, answer=lambda iteration: None):
        self.n = self.m = self.options = self._options = None
        super().__init__(4, 2, **LIMITS)
        self.sign, self.answer, self.seen = sign, answer, []
        self.add_option("print_level", 0)

    def objective(self, x):
        return self.sign * (x[0] * x[3] * x[:3].sum() + x[2])

    def gradient(self, x):
        both = x[0] * x[3]
        return self.sign * np.array([both + x[3] * x[:3].sum(), both, both + 1, x[0] * x[:3].sum()])

    def constraints(self, x):
        return x.prod(), x @ x

    def jacobian(self, x):
        return np.append(x.prod() / x, 2 * x)

    def intermediate(self, *state):
        self.seen.append((state, self.get_current_iterate(), self.get_current_violations()))
        return self.answer(state[1])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_solution_and_each_iterate_are_in_ipopts_terms(sign):
    problem = Hs71(sign)
    problem.set_problem_scaling(2 * sign, x_scaling=[1, 0.2, 0.2, 1], g_scaling=[1, 1])
    problem.add_option(b"nlp_scaling_method", b"user-scaling")
    x, info = problem.solve(START)
    assert info["status"] == 0 and b"successfully" in info["status_msg"]
    assert_allclose(info["psqp"].memory.variable_scales, [1, 5, 5, 1])
    assert info["obj_val"] == pytest.approx(sign * 17.0140173) and x is info["x"]
    states, iterates, violations = zip(*problem.seen, strict=True)
    for point in info, iterates[-1]:
        assert_allclose([*point["x"], *point["g"]], [*X, 25, 40], 1e-7)
        assert_allclose(sign * point["mult_g"], Y, 1e-6)
        assert_allclose(sign * point["mult_x_L"], [Z_LOWER, 0, 0, 0], 1e-6)
        assert not point["mult_x_U"].any()
    assert [state[1] for state in states] == list(range(info["psqp"].nit + 1))
    assert states[0][2] == 16 * sign and {len(state) for state in states} == {11}
    assert_allclose(violations[0]["g_violation"], [0, 12])
    assert max(np.abs(each).max() for each in violations[-1].values()) < 1e-6
    with pytest.raises(RuntimeError, match="during a call to solve"):
        problem.get_current_iterate()


def test_a_dummy_jacobian_is_not_called_where_differences_are_asked_for():
    class WithDummy(Hs71):
        def jacobian(self, x):
            return np.zeros(8)

    problem = WithDummy()
    problem.add_option("jacobian_approximation", "finite-difference-values")
    assert_allclose(problem.solve(START)[0], X, 1e-6)


def test_scaling_acts_only_with_its_option():
    problem = Hs71()
    problem.set_problem_scaling(-1)
    assert_allclose(problem.solve(START)[0], X, 1e-7)


@pytest.mark.parametrize("last", [0, 2])
def test_intermediate_stops_the_run_with_false(last):
    problem = Hs71(answer=lambda iteration: iteration < last)
    assert problem.solve(START)[1]["status"] == 5 and len(problem.seen) == last + 1


def test_multipliers_make_a_start_warm():
    first = Hs71()
    x, info = first.solve(START)
    duals = {"lagrange": info["mult_g"], "zl": info["mult_x_L"], "zu": info["mult_x_U"]}
    for problem in first, Hs71():
        assert problem.solve(x, **duals)[1]["psqp"].history[0].optimality < 1e-6
        problem.add_option("warm_start_init_point", "no")
        assert problem.solve(x, **duals)[1]["psqp"].history[0].optimality > 0.1


def test_failures_have_ipopts_codes(capsys):
    class Root:
        def objective(self, x):
            if x[0] < 0:
                raise CyIpoptEvaluationError
            return x[0] - 2 * np.sqrt(x[0])

        def constraints(self, x):
            return x**2

        def intermediate(self, *state):
            return True

    assert Problem(1, 0, Root()).solve([50])[0] == pytest.approx(1)
    assert "iter" in capsys.readouterr().out
    assert Problem(1, 0, Root()).solve([-50])[1]["status"] == -13
    assert Problem(1, 1, Root(), lb=[0], cu=[-1]).solve([1])[1]["status"] == 2
    for option, value, code in ("max_iter", 1, -1), ("max_cpu_time", 1e-9, -4):
        problem = Hs71()
        problem.add_option(option, value)
        assert problem.solve(START)[1]["status"] == code


@pytest.mark.parametrize(
    ("mistake", "error", "text"),
    [
        (lambda: Hs71().add_option("max_itr", 3), TypeError, "Did you mean 'max_iter'"),
        (lambda: Hs71().add_option("max_iter", -3), TypeError, "maxiter: expected"),
        (lambda: Hs71().solve([1, 2]), ValueError, r"x: expected shape \(4,\)"),
        (lambda: Hs71().solve(START, zu=[1]), ValueError, r"zu: expected shape \(4,\)"),
        (lambda: Hs71().set_problem_scaling(1, [1, 0, 1, 1]), ValueError, "x_scaling: expected"),
        (lambda: Hs71(answer=lambda _: 1 / 0).solve(START), ZeroDivisionError, "zero"),
        (lambda: Problem(4, 2, Hs71()), ValueError, "cl, cu: expected limits"),
        (lambda: Problem(4, 0), ValueError, "expected a method objective"),
        (lambda: Problem(4.0, 0, Hs71()), TypeError, "n: expected a whole number"),
        (lambda: minimize_ipopt(sum, [1], tol=-1), ValueError, "tol: expected a positive"),
    ],
)
def test_mistakes_are_named(mistake, error, text):
    with pytest.raises(error, match=text):
        mistake()


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
def test_minimize_takes_keywords_joint_jacobians_and_lower_triangles(form, capsys):
    H = np.array([[2.0, 1], [1, 4]])
    given = {
        "fun": lambda x, shift, *, H: (x - shift) @ H @ (x - shift) / 2,
        "x0": [0.1, 0.1],
        "args": (2,),
        "kwargs": {"H": H},
        "jac": lambda x, shift, *, H: H @ (x - shift),
        "bounds": (0, 1e20),
    }
    disc = {
        "type": "ineq",
        "fun": lambda x, *, radius: (radius**2 - x @ x, form(-2 * x[None])),
        "jac": True,
        "hess": lambda x, v, *, radius: form(-2 * v[0] * np.eye(2)),
        "kwargs": {"radius": 1},
    }
    ours = minimize_ipopt(**given, hess=lambda x, shift, *, H: form(np.tril(H)), constraints=disc)
    plain = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    theirs = minimize_ipopt(**given, constraints=plain, method="SLSQP", tol=1e-12)
    assert ours.success and ours.status == 0 and ours.info["psqp"].nhev and "info" not in theirs
    assert_allclose(ours.x, theirs.x, 1e-4)
    assert_allclose(H @ (ours.x - 2), 2 * ours.info["mult_g"] * ours.x, 1e-7)
    assert not capsys.readouterr().out and "mult_g" in str(ours) and "history" not in str(ours)
    assert minimize_ipopt(scipy.optimize.rosen, [0, 0], options={"maxiter": 2}).status == -1


def test_the_import_works_where_cyipopt_is_absent():
    script = """
import importlib.util, sys
sys.modules["cyipopt"] = None
from psqp.plugins.cyipopt import Problem, replace_ipopt
replace_ipopt()
replace_ipopt()
import cyipopt
from cyipopt.scipy_interface import minimize_ipopt
from cyipopt.exceptions import CyIpoptEvaluationError
assert importlib.util.find_spec("cyipopt") and cyipopt.Problem is Problem
assert cyipopt.IPOPT_VERSION >= (3, 14) and cyipopt.STATUS_MESSAGES[0] and cyipopt.__version__
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)


def take_out_cyipopt():
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith("cyipopt")}


@pytest.fixture
def earlier_import():
    """Stand for a cyipopt that a script has imported, and put the true modules back afterwards."""
    before = take_out_cyipopt()
    module = sys.modules["cyipopt"] = ModuleType("cyipopt")
    module.Problem = type("Problem", (), {})
    module.CyIpoptEvaluationError = type("Refusal", (Exception,), {})
    yield module
    take_out_cyipopt()
    sys.modules.update(before)


def test_an_earlier_import_is_changed_and_its_subclasses_are_named(earlier_import):
    refusal = earlier_import.CyIpoptEvaluationError

    class Early(earlier_import.Problem):
        pass

    def objective(x):
        if x[0] < 0:
            raise refusal
        return x[0] - 2 * np.sqrt(x[0])

    with pytest.warns(RuntimeWarning, match=f"still use Ipopt: .*{Early.__name__}"):
        replace_ipopt()
    assert earlier_import.minimize_ipopt(objective, [50]).x == pytest.approx(1)
