"""`method="psqp"`, against Clarabel on convex problems and formulas on others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")

import psqp.plugins.cvxpy  # noqa: E402, F401


@pytest.mark.parametrize("sign", [1, -1])
def test_values_and_duals_agree_with_clarabel_as_a_parameter_changes(sign):
    x, total = cp.Variable((2, 3), bounds=[-1, 5]), cp.Parameter()
    cost = cp.sum(cp.exp(x)) + cp.sum_squares(x - np.arange(6).reshape(2, 3))
    rows = [cp.sum(x, axis=0) == total, x[1] <= 1.2, cp.sum_squares(x[0]) <= 9]
    problem = cp.Problem((cp.Minimize if sign > 0 else cp.Maximize)(sign * cost), rows)
    for total.value in 1.0, 2.0:
        ours = problem.solve(method="psqp"), x.value, *(row.dual_value for row in rows)
        assert problem.status == "optimal" and problem.solver_stats.solver_name == "PSQP"
        theirs = problem.solve("CLARABEL"), x.value, *(row.dual_value for row in rows)
        for found, expected in zip(ours, theirs, strict=True):
            assert_allclose(found, expected, atol=2e-3)


def test_a_nonconvex_problem_with_ipopts_options():
    x, matrix = cp.Variable(3), np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])
    x.value = np.ones(3)
    problem = cp.Problem(cp.Maximize(cp.quad_form(x, matrix)), [cp.sum_squares(x) == 1])
    value = problem.solve(method="psqp", nlp=True, max_iter=99, mu_strategy="adaptive")
    assert value == pytest.approx(np.linalg.eigvalsh(matrix)[-1])
    with pytest.raises(ValueError, match="unknown option 'max_itr'"):
        problem.solve(method="psqp", max_itr=3)


def test_the_best_of_several_starts():
    np.random.seed(0)
    x = cp.Variable(bounds=[-3, 3])
    problem = cp.Problem(cp.Minimize(cp.power(x, 4) - 8 * cp.square(x) + x))
    problem.solve(method="psqp", best_of=8)
    assert x.value == pytest.approx(np.roots([4, 0, -16, 1]).min())


def test_statuses():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [cp.exp(x) <= 1, x >= 1])
    assert problem.solve(method="psqp") == np.inf and problem.status == "infeasible"
    problem = cp.Problem(cp.Minimize(cp.exp(x) - 5 * x))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(method="psqp", maxiter=1)
    assert problem.status == "user_limit"


@pytest.mark.parametrize(
    ("shape", "attributes"),
    [
        ((), {"integer": True}),
        ((), {"boolean": True}),
        (3, {"integer": [(1,)]}),
        ((2, 2), {"PSD": True}),
        ((), {"complex": True}),
    ],
)
def test_a_variable_that_cannot_be_honoured_is_refused_by_name(shape, attributes):
    x = cp.Variable(shape, name="stock", **attributes)
    with pytest.raises(ValueError, match=f"variable stock: .* {next(iter(attributes))}"):
        cp.Problem(cp.Minimize(cp.sum_squares(x - 0.4))).solve(method="psqp")


def test_a_cone_is_refused_by_name():
    x = cp.Variable(2, name="x")
    with pytest.raises(ValueError, match="cannot honour SOC"):
        cp.Problem(cp.Minimize(x[0]), [cp.SOC(cp.Constant(1), x)]).solve(method="psqp")


@pytest.mark.filterwarnings("ignore:.*NonPos")
@pytest.mark.parametrize(("kind", "sign"), [("NonNeg", 1), ("NonPos", -1), ("Zero", 1)])
def test_constraints_in_cone_form_hold_with_clarabels_duals(kind, sign):
    x = cp.Variable(2)
    rows = [getattr(cp, kind)(sign * (x - [1, 2])), cp.sum(x) <= 9]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), rows)
    assert problem.solve(method="psqp") == pytest.approx(5)
    dual = rows[0].dual_value
    problem.solve("CLARABEL")
    assert_allclose(dual, rows[0].dual_value, atol=1e-5)


def test_variables_that_first_appear_in_an_inequality_keep_their_own_bounds():
    z, a, b = cp.Variable(), cp.Variable(bounds=[1, 2]), cp.Variable(2, bounds=[5, 6])
    problem = cp.Problem(cp.Minimize(z), [a <= cp.sum(b), z >= a + cp.sum(b)])
    assert problem.solve(method="psqp") == pytest.approx(11)
    assert_allclose([a.value, *b.value], [1, 5, 5])


def test_bounds_that_are_parameters_hold():
    low = cp.Parameter(2)
    x = cp.Variable(2, bounds=[low, 2 * low + 1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [0, 9])))
    for low.value, expected in (np.array([1, 2]), [1, 5]), (np.array([3, 1]), [3, 3]):
        problem.solve(method="psqp")
        assert_allclose(x.value, expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_best_of_several_starts_for_a_maximum(seed):
    np.random.seed(seed)
    x = cp.Variable(bounds=[-3, 3])
    problem = cp.Problem(cp.Maximize(8 * cp.square(x) - cp.power(x, 4) + x))
    value = problem.solve(method="psqp", best_of=12)
    assert x.value == pytest.approx(np.roots([4, 0, -16, -1]).max())
    values = problem.solver_stats.extra_stats["all_objs_from_best_of"]
    assert value == values.max() > values.min() + 1 and problem.status == "optimal"


def test_a_solution_outranks_runs_that_end_infeasible():
    """The row has a hollow near x = 1.9 that does not reach down to its limit."""
    np.random.seed(0)
    x = cp.Variable(bounds=[-3, 3])
    problem = cp.Problem(cp.Maximize(x), [cp.power(x, 4) - 8 * cp.square(x) + 2 * x <= -16])
    roots = np.roots([1, 0, -8, 2, 16])
    assert problem.solve(method="psqp", best_of=8) == pytest.approx(roots[roots.imag == 0].max())


@pytest.mark.parametrize(("limit", "status"), [(1.0, "solver_error"), (1e-4, "optimal_inaccurate")])
def test_a_success_is_checked_against_the_problem_as_written(limit, status):
    class Forgetful(cp.constraints.Inequality):
        """CVXPY's reductions copy a constraint, and this one's copy is looser."""

        def copy(self, args=None, id_objects=None):
            return cp.constraints.Inequality(cp.Constant(-5), x, self.id)

    x = cp.Variable(name="x")
    problem = cp.Problem(cp.Minimize(cp.square(x)), [Forgetful(cp.Constant(limit), x)])
    complaint = pytest.raises(cp.SolverError) if limit == 1 else pytest.warns(UserWarning)
    with complaint:
        problem.solve(method="psqp")
    assert problem.status == status
    assert f"<= x by {limit:g}" in problem.solver_stats.extra_stats["result"].message
