"""Every adapter on problems whose solution and multipliers are known in closed form."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

from cutest_runs import UsageError
from cutest_runs.execution.metering import Metered
from cutest_runs.execution.warmup import Circles
from cutest_runs.problem import CutestProblem
from cutest_runs.solvers import PEERS, ipopt, parse_solver
from cutest_runs.solvers.contract import Limits
from cutest_runs.solvers.matrices import hessian_matrix, jacobian_matrix
from cutest_runs.variants import without_derivatives
from cutest_runs.verdict import judge

SOLVERS = ["psqp", "psqp:hessian=exact", *PEERS]
LIMITS = Limits(tol=1e-6, maxiter=500, time_limit=3600.0)
INF = np.inf


class Separable(CutestProblem):
    """min ½‖x − t‖² with the first m variables as rows, so that y = t − x on those."""

    def __init__(self, cl, cu, target):
        n = len(target)
        super().__init__("SEPARABLE", np.full(n, 0.5), np.full(n, -INF), np.full(n, INF), cl, cu)
        self.target = np.array(target, dtype=float)

    jacobian_pattern = property(lambda self: (np.arange(self.m), np.arange(self.m)))
    hessian_pattern = property(lambda self: (np.arange(self.n), np.arange(self.n)))

    def objective(self, x):
        return 0.5 * float(np.sum((x - self.target) ** 2))

    def gradient(self, x):
        return x - self.target

    def constraints(self, x):
        return np.array(x[: self.m])

    def jacobian(self, x):
        return np.ones(self.m)

    def hessian(self, x, y, weight=1.0):
        return np.full(self.n, weight)


@pytest.fixture(params=SOLVERS)
def solver(request):
    if request.param in PEERS:
        pytest.importorskip(PEERS[request.param].library)
    return parse_solver(request.param)


def test_multipliers_of_every_kind_of_row(solver, capfd):
    # An upper limit, an equation, a lower limit, a range at each end, and an inactive row.
    problem = Separable([-INF, 1, 0, 0, 0, 0], [1, 1, INF, 1, 1, INF], [3, 4, -4, 6, -6, 2, 7])
    outcome = solver.solve(problem, LIMITS)
    assert outcome.status == "CONVERGED"
    assert outcome.x == pytest.approx([1, 1, 0, 1, 0, 2, 7], abs=1e-3)
    assert outcome.y == pytest.approx([2, 3, -4, 5, -6, 0], abs=1e-3)
    assert capfd.readouterr() == ("", "")


def test_a_problem_without_constraints(solver):
    problem = Separable([], [], [3, -1])
    outcome = solver.solve(problem, LIMITS)
    assert judge(problem, outcome.x, outcome.y).solved


def test_sparse_derivatives_and_who_gets_hessians(solver):
    problem = Metered(Circles(40))
    outcome = solver.solve(problem, LIMITS)
    assert outcome.x == pytest.approx(problem._problem.target / np.sqrt(5), abs=1e-3)
    exact = solver.label in (
        "psqp:hessian=exact",
        "trust-constr",
        "ipopt",
        "casadi-ipopt",
        "pounce",
        "uno",
    )
    assert (problem.counts["hessian"] > 0) == exact
    assert len(set(map(len, outcome.history.values()))) == 1


@pytest.mark.parametrize(
    ("limits", "status"),
    [(Limits(1e-6, 2, 3600.0), "ITERATION_LIMIT"), (Limits(1e-6, 500, 1e-9), "TIME_LIMIT")],
)
def test_a_limit_returns_the_last_point(solver, limits, status):
    outcome = solver.solve(Circles(2), limits)
    assert outcome.status == status
    # POUNCE starts once more after it has used up its iterations.
    assert outcome.iterations <= (4 if "pounce" in solver.name else 2)
    assert (outcome.x.shape, outcome.y.shape) == ((4,), (2,))


@pytest.mark.parametrize("name", ["psqp", "slsqp", "trust-constr"])
def test_differences_cost_one_evaluation_a_point(name):
    points = set()

    class Watched(Circles):
        def constraints(self, x):
            points.add(x.tobytes())
            return super().constraints(x)

    problem = Metered(without_derivatives(Watched(4)))
    outcome = parse_solver(name).solve(problem, LIMITS)
    assert outcome.x == pytest.approx(Circles(4).target / np.sqrt(5), abs=1e-3)
    assert (
        problem.counts["gradient"] == problem.counts["jacobian"] == problem.counts["hessian"] == 0
    )
    # SLSQP takes the equations and the inequalities apart, which must not count twice.
    assert name != "slsqp" or problem.counts["constraint"] < 1.2 * len(points)


def test_an_exception_comes_through_ipopts_c_interface(capfd):
    pytest.importorskip("casadi")

    class Broken(Circles):
        def hessian(self, x, y, weight=1.0):
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        parse_solver("casadi-ipopt").solve(Broken(2), LIMITS)
    assert capfd.readouterr() == ("", "")


def test_iterations_are_counted_across_fresh_starts():
    class Restarting:
        def __init__(self, n, m, callbacks, **limits):
            self.report = callbacks.intermediate

        def add_option(self, name, value):
            pass

        def solve(self, x):
            for count in (0, 1, 2, 2, 3, 0, 1, 2):
                self.report(0, count, 0.0, 0.0, 0.0)
            return x, {"status": 0, "status_msg": "", "mult_g": None, "iter_count": 2}

    outcome = ipopt._solve(SimpleNamespace(Problem=Restarting), Circles(2), LIMITS, True)
    assert (outcome.iterations, outcome.history["iteration"]) == (5, [0, 1, 2, 3, 4, 5])


@pytest.mark.parametrize(
    ("text", "title", "definition"),
    [
        (" DUST = psqp:subsolver=CD", "DUST", "psqp:subsolver=cd"),
        ("psqp: ρ=0.1=psqp:rho=0.1", "psqp: ρ=0.1", "psqp:rho=0.1"),
        ("Ipopt=casadi-ipopt-lbfgs", "Ipopt", "casadi-ipopt-lbfgs"),
    ],
)
def test_solvers_can_be_named(text, title, definition):
    solver = parse_solver(text)
    assert (solver.label, solver.definition) == (title, definition)


@pytest.mark.parametrize("n", [5, 70])
def test_matrices_match_dense_ones(n):
    generator = np.random.default_rng(n)
    dense = generator.normal(size=(n, n)) * (generator.random((n, n)) < 0.3)
    lower = np.tril(dense)

    class Fixed(Separable):
        jacobian_pattern, hessian_pattern = np.nonzero(dense), np.nonzero(lower)

        def jacobian(self, x):
            return x * dense[dense != 0]

        def hessian(self, x, y, weight=1.0):
            return weight * lower[lower != 0]

    problem = Fixed(np.zeros(n), np.ones(n), np.zeros(n))
    jacobian, hessian = jacobian_matrix(problem), hessian_matrix(problem)
    for factor in (1.0, 3.0):
        assert jacobian(factor) @ np.eye(n) == pytest.approx(factor * dense)
        whole = factor * (lower + np.tril(dense, -1).T)
        assert hessian(None, None, factor) @ np.eye(n) == pytest.approx(whole)


def test_one_label_for_one_solver():
    solver = parse_solver(" PSQP: subsolver=IRWA, maxiter=50 ")
    assert solver.label == "psqp:maxiter=50,subsolver=irwa"
    assert parse_solver(solver.label) == solver


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("ipop", "Did you mean 'ipopt'"),
        ("slsqp:tol=1", "only psqp takes options"),
        ("psqp:irwa", "expected OPTION=VALUE"),
        ("psqp:subsolvr=cd", "'subsolver'"),
        ("psqp:subsolver=simplex", "simplex"),
        ("psqp:tol=1,tol=2", "twice"),
        ("psqp:subsolver=cd,hessian=exact", "needs the L-BFGS Hessian"),
        ("psqp:preset=thesis,hessian=exact", "preset thesis uses the subsolver cd"),
        ("DUST=psq", "Did you mean 'psqp'"),
        ("=psqp", "expected a title"),
    ],
)
def test_bad_names_are_explained(text, complaint):
    with pytest.raises(UsageError, match=complaint):
        parse_solver(text)


def test_a_missing_peer_gets_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "unopy", None)
    with pytest.raises(UsageError, match=r'pip install "\.\[peers\]"'):
        parse_solver("uno").versions()
