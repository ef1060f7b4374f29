"""SciPy's interface to SLSQP and trust-constr, form by form, with those two as the reference."""

import copy
import pickle
import time

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator

import psqp
from psqp import Status

# The constrained Rosenbrock problem of SciPy's tutorial, and the solution printed there.
SOLUTION = [0.41494531, 0.17010937]
LINEAR = LinearConstraint([[1, 2], [2, 1]], [-np.inf, 1], [1, 1])


def curves(x):
    return [x[0] ** 2 + x[1], x[0] ** 2 - x[1]]


def curves_jacobian(x):
    return np.array([[2 * x[0], 1], [2 * x[0], -1]])


def curves_hessian(x, v):
    return np.diag([2 * v.sum(), 0])


def nonlinear(**parts):
    return {"constraints": [LINEAR, NonlinearConstraint(curves, -np.inf, 1, **parts)]}


def exact(convert=np.array):
    return nonlinear(jac=curves_jacobian, hess=lambda x, v: convert(curves_hessian(x, v)))


def dicts(with_jac):
    rows = [
        ("eq", lambda x: 2 * x[0] + x[1] - 1, lambda x: [2, 1]),
        ("INEQ", lambda x: 1 - x[0] - 2 * x[1], lambda x: np.array([[-1, -2]])),
        ("ineq", lambda x: 1 - np.array(curves(x)), lambda x: -curves_jacobian(x)),
    ]
    return tuple({"type": k, "fun": f} | ({"jac": j} if with_jac else {}) for k, f, j in rows)


TUTORIAL = {
    "fun": rosen,
    "x0": [0.5, 0],
    "jac": rosen_der,
    "bounds": Bounds([0, -0.5], [1.0, 2.0]),
    **nonlinear(jac=curves_jacobian),
}

QUASI_NEWTON = {
    "objects": {},
    "dicts": {"constraints": dicts(True)},
    "dicts without jac": {"constraints": dicts(False), "jac": None},
    "dicts and objects": {"constraints": [LINEAR, dicts(False)[2]]},
    "a dict with args": {
        "constraints": {"type": "eq", "fun": lambda x, a, b: a * x[0] + x[1] - b, "args": [2, 1]}
    },
    "a dict with a label and a matrix of values": {
        "constraints": [LINEAR, {"type": "ineq", "fun": lambda x: 9 - np.outer(x, x), "name": "a"}]
    },
    "pairs": {"bounds": ((0, 1), (-0.5, None))},
    "an array of pairs": {"bounds": np.array([[0, 1], [-0.5, 2]])},
    "one pair for all": {"bounds": [(0, 1)]},
    "scalar bounds": {"bounds": Bounds(0, 1, keep_feasible=True)},
    "no bounds": {"bounds": None},
    "jac=True": {"fun": lambda x: (rosen(x), rosen_der(x)), "jac": True},
    "jac=False": {"jac": False},
    "args": {"fun": lambda x, a: a * rosen(x), "jac": lambda x, a: a * rosen_der(x), "args": (2,)},
    "one bare arg": {"fun": lambda x, a: rosen(x) + a[0], "jac": None, "args": [2]},
    "a sparse A": {"constraints": LinearConstraint(scipy.sparse.csc_matrix([[2, 1]]), 1, 1)},
    "a sparse Jacobian": nonlinear(jac=lambda x: scipy.sparse.csc_matrix(curves_jacobian(x))),
    "an operator Jacobian": nonlinear(jac=lambda x: aslinearoperator(curves_jacobian(x))),
    "a pattern and a step": nonlinear(
        finite_diff_jac_sparsity=np.ones((2, 2)), finite_diff_rel_step=[1e-7, 1e-6]
    ),
    "SR1 and BFGS": {"hess": SR1(), **nonlinear(jac=curves_jacobian, hess=BFGS())},
    "Hessians by differences": {"hess": "3-point", **nonlinear(jac=curves_jacobian, hess="cs")},
    "only the objective's Hessian": {"hess": rosen_hess},
    "only the constraints' Hessian": exact(),
    "Hessians turned off": {"hess": rosen_hess, **exact(), "options": {"hessian": "lbfgs"}},
    "SLSQP's options": {
        "options": {"ftol": 1e-9, "eps": 1e-8, "disp": False, "iprint": 2, "workers": map}
    },
    "trust-constr's options": {
        "options": {
            "gtol": 1e-8,
            "xtol": 1e-8,
            "barrier_tol": 1e-8,
            "sparse_jacobian": None,
            "initial_tr_radius": 1.0,
            "initial_constr_penalty": 1.0,
            "initial_barrier_parameter": 0.1,
            "initial_barrier_tolerance": 0.1,
            "factorization_method": None,
            "finite_diff_rel_step": None,
            "maxiter": 1000,
            "verbose": 0,
        }
    },
}
EXACT = {
    "dense": {"hess": rosen_hess, **exact()},
    "sparse": {
        "hess": lambda x: scipy.sparse.csr_matrix(rosen_hess(x)),
        **exact(scipy.sparse.coo_array),
    },
    "sparse and dense": {"hess": rosen_hess, **exact(scipy.sparse.csc_matrix)},
    "operators": {"hess": lambda x: aslinearoperator(rosen_hess(x)), **exact(aslinearoperator)},
    "hessp": {"hessp": rosen_hess_prod, **exact()},
    "hessp with args": {
        "fun": lambda x, a: a * rosen(x),
        "jac": lambda x, a: a * rosen_der(x),
        "hessp": lambda x, p, a: a * rosen_hess_prod(x, p),
        "args": (2,),
        **exact(),
    },
    "linear constraints need none": {"hess": rosen_hess, "constraints": LINEAR},
}


def through_scipy(**arguments):
    return scipy.optimize.minimize(method=psqp.minimize, **arguments)


@pytest.mark.parametrize("form", [*QUASI_NEWTON, *EXACT])
def test_every_form_gives_the_solution_directly_and_through_scipy(form, capsys):
    arguments = TUTORIAL | (QUASI_NEWTON | EXACT)[form]
    direct, indirect = psqp.minimize(**arguments), through_scipy(**arguments)
    assert direct.success and direct.status == 0
    assert_allclose(direct.x, SOLUTION, atol=1e-5)
    assert (direct.nhev > 0) == (form in EXACT)
    assert_array_equal(indirect.x, direct.x)
    assert indirect.nfev == direct.nfev
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("run", [psqp.minimize, through_scipy])
def test_difference_schemes(scheme, run):
    result = run(**TUTORIAL | {"jac": scheme} | nonlinear(jac=scheme))
    assert result.success
    assert_allclose(result.x, SOLUTION, atol=1e-5)


@pytest.mark.parametrize("form", EXACT)
def test_the_summed_hessian_is_that_of_the_lagrangian(form, monkeypatch):
    class Built(Exception):
        pass

    def intercept(problem, *_):
        raise Built(psqp.check_derivatives(problem))

    monkeypatch.setattr("psqp.scipy_style.minimize.solve_and_keep", intercept)
    with pytest.raises(Built, match="No wrong entry in: gradient, jacobian, hessian"):
        psqp.minimize(**TUTORIAL | EXACT[form])


def test_hessp_of_a_large_problem_is_used_only_on_request():
    arguments = {"jac": lambda x: 2 * x, "hessp": lambda x, p: 2 * p}
    for choice, used in (("auto", False), ("exact", True)):
        products = []
        arguments["hessp"] = lambda x, p, products=products: products.append(1) or 2 * p
        result = psqp.minimize(lambda x: x @ x, np.ones(300), **arguments, hessian=choice)
        assert result.success and bool(products) == used


@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize(
    "accuracy",
    [
        {"options": {"ftol": 1e-12}},
        {"options": {"ftol": 1e-20}},
        {"options": {"gtol": 0}},
        {"tol": 1e-14},
    ],
)
def test_a_tolerance_beyond_reach_still_ends_in_success(jac, accuracy):
    arguments = {"fun": lambda x: rosen(x) + 1e3, "jac": jac, "constraints": dicts(False)}
    result = through_scipy(**TUTORIAL | arguments | accuracy)
    assert result.success and result.optimality <= 1e-6
    assert result.nit < 50


def test_an_aim_below_the_noise_of_differences_costs_little():
    usual, tight = (
        psqp.minimize(lambda x: rosen(x) + 100, np.zeros(10), tol=tol) for tol in (None, 1e-12)
    )
    assert tight.success and tight.optimality <= usual.optimality
    assert tight.nit <= 1.3 * usual.nit


def test_tolerances_move_the_stopping_point():
    loose, usual, tight = (
        psqp.minimize(rosen, np.zeros(4), jac=rosen_der, tol=tol) for tol in (1e-1, None, 1e-10)
    )
    assert loose.nit < usual.nit <= tight.nit
    assert np.abs(rosen_der(tight.x)).max() <= 1e-10


def test_an_aim_does_not_turn_a_failure_into_a_success():
    result = psqp.minimize(rosen, [-1.2, 1], options={"ftol": 1e-12, "maxiter": 3})
    assert (result.status, result.success, result.nit) == (Status.ITERATION_LIMIT, False, 3)


def test_the_fields_agree_with_trust_constrs():
    arguments = TUTORIAL | {"bounds": Bounds([0, 0.2], 1), "hess": rosen_hess} | exact()
    theirs = scipy.optimize.minimize(method="trust-constr", tol=1e-12, **arguments)
    ours = psqp.minimize(**arguments)
    for name in ("x", "fun", "grad"):
        assert_allclose(ours[name], theirs[name], atol=1e-3)
    for name in ("v", "constr"):
        for mine, reference in zip(ours[name], theirs[name], strict=True):
            assert_allclose(mine, reference, rtol=1e-3, atol=1e-3)  # trust-constr is the coarser
    assert_array_equal(np.concatenate(ours.v[:2]), ours.multipliers)
    assert ours.niter == ours.nit and ours.execution_time > 0


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_random_convex_problems_agree_with_slsqp(seed):
    random = np.random.default_rng(seed)
    centre, rows = 2 * random.normal(size=5), random.normal(size=(3, 5))
    arguments = {
        "fun": lambda x: np.sum((x - centre) ** 2) + np.exp(x).sum(),
        "x0": random.normal(size=5),
        "bounds": [(-1, 1)] * 5,
        "constraints": [
            {"type": "eq", "fun": lambda x: rows[0] @ x},
            {"type": "ineq", "fun": lambda x: 0.5 - rows[1:] @ x, "jac": lambda x: -rows[1:]},
            {"type": "ineq", "fun": lambda x: 2 - x @ x},
        ],
    }
    theirs = scipy.optimize.minimize(method="SLSQP", tol=1e-10, **arguments)
    ours = psqp.minimize(**arguments)
    assert ours.success
    assert_allclose(ours.x, theirs.x, atol=1e-4)


def test_it_is_a_local_solver_of_basinhopping():
    def wavy(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0] + (x[1] + 0.2) * x[1]

    local = {"method": psqp.minimize, "constraints": {"type": "ineq", "fun": lambda x: x[1]}}
    result = scipy.optimize.basinhopping(wavy, [1, 1], 30, minimizer_kwargs=local, rng=0)
    assert_allclose(result.x, [-0.1951, 0], atol=1e-3)
    assert result.minimization_failures == 0


def test_a_result_pickles_copies_and_prints():
    result = psqp.minimize(**TUTORIAL)
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert isinstance(twin, scipy.optimize.OptimizeResult)
        assert twin.status is Status.CONVERGED and twin.history == result.history
        assert psqp.minimize(**TUTORIAL, options={"warm_start": twin}).nit <= 1
    assert "CONVERGED" in repr(result) and len(repr(result).splitlines()) < 30


def test_the_three_forms_of_callback_see_the_same_iterates():
    points, states, pairs = [], [], []
    result = psqp.minimize(**TUTORIAL, callback=points.append)
    through_scipy(
        **TUTORIAL, callback=lambda intermediate_result: states.append(intermediate_result)
    )
    through_scipy(**TUTORIAL, callback=lambda xk, state: pairs.append((xk, state.niter)))
    assert [state.nit for state in states] == list(range(1, result.nit + 1))
    assert [state.fun for state in states] == [rosen(x) for x in points]
    assert_array_equal([x for x, _ in pairs], points)
    assert_array_equal(points[-1], result.x)


def stop(xk):
    raise StopIteration


@pytest.mark.parametrize(
    "callback",
    [
        stop,
        lambda xk, state: True,
        lambda intermediate_result: True,
        lambda xk, state, log=None: np.int64(1),
    ],
)
def test_a_callback_can_stop_the_run(callback):
    result = through_scipy(fun=rosen, x0=[-1.2, 1], callback=callback)
    assert (result.status, result.success, result.nit) == (Status.STOPPED, False, 1)


def test_what_slsqps_callback_returns_is_ignored():
    assert psqp.minimize(**TUTORIAL, callback=lambda xk, log=None: True).success


@pytest.mark.parametrize("method", ["SLSQP", psqp.minimize])
def test_optional_parameters_get_nothing_as_with_slsqp(method):
    seen = set()
    for callback in lambda x, state=None: seen.add(state), lambda x, *rest: seen.add(rest):
        scipy.optimize.minimize(rosen, [0.0, 0.0], method=method, callback=callback)
    assert seen == {None, ()}


@pytest.mark.parametrize(
    "bounds",
    [
        [(np.nan, 0.5), (None, np.nan)],
        np.array([[None, 0.5], [None, None]], float),
        Bounds(np.nan, [0.5, np.nan]),
    ],
)
def test_a_bound_of_nan_is_no_bound(bounds):
    with pytest.warns(OptimizeWarning, match="NaN at index . is taken as no bound") as caught:
        result = psqp.minimize(rosen, [-1, -1], bounds=bounds)
    assert caught[0].filename == __file__
    assert_allclose(result.x, [0.5, 0.25], atol=1e-4)


@pytest.mark.parametrize("options", [{"disp": True}, {"verbose": 1}])
@pytest.mark.parametrize("table", [{"disp": True, "iprint": 2}, {"verbose": 3}])
def test_printing_has_two_levels(options, table, capsys):
    result = psqp.minimize(**TUTORIAL, options=options)
    summary = capsys.readouterr().out
    psqp.minimize(**TUTORIAL, options=table)
    assert result.message in summary
    assert capsys.readouterr().out.count("\n") >= summary.count("\n") + result.nit


@pytest.mark.parametrize("maxfev", [1, 2, 3, 4, 20])
def test_the_limit_on_evaluations_is_exact(maxfev):
    calls = []
    result = psqp.minimize(lambda x: calls.append(1) or rosen(x), [-1.2, 1], maxfev=maxfev)
    assert result.status == Status.ITERATION_LIMIT and "maxfev" in result.message
    assert len(calls) == result.nfev == maxfev
    assert result.fun == rosen(result.x)


def test_the_time_limit_holds_inside_differences():
    def slow(x):
        time.sleep(0.002)
        return rosen(x)

    result = psqp.minimize(slow, np.zeros(500), options=psqp.Options(time_limit=0.02))
    assert result.status == Status.TIME_LIMIT and result.nfev < 500


@pytest.mark.parametrize("run", [psqp.minimize, through_scipy])
@pytest.mark.parametrize("jac", [None, True, "exact"])
@pytest.mark.parametrize("start", [[0.5, 0], [7, -7], [1, 2]])
def test_no_point_is_evaluated_twice_or_outside_the_bounds(run, jac, start):
    logs = []

    def logged(function):
        logs.append(log := [])
        return lambda x: log.append(tuple(x)) or function(x)

    result = run(
        fun=logged((lambda x: (rosen(x), rosen_der(x))) if jac is True else rosen),
        x0=start,
        jac=logged(rosen_der) if jac == "exact" else jac,
        bounds=TUTORIAL["bounds"],
        constraints=[
            {"type": "eq", "fun": logged(lambda x: 2 * x[0] + x[1] - 1)},
            NonlinearConstraint(logged(curves), -np.inf, 1, jac=logged(curves_jacobian)),
        ],
    )
    assert result.success
    for log in logs:
        # Only a call for derivatives, and the last call, return to an earlier point.
        assert {x for x in log[:-1] if log[:-1].count(x) > 1} <= set(logs[-1])
        assert (np.array(log) >= [0, -0.5]).all() and (np.array(log) <= [1, 2]).all()
    assert len(logs[-2]) < len(logs[-3])  # Only what lacks a derivative is differenced.


def test_linear_constraints_keep_the_iterates_feasible():
    iterates = []
    result = psqp.minimize(rosen, [3, 3], constraints=LINEAR, callback=iterates.append)
    assert result.success
    assert min(np.min(LINEAR.residual(x)) for x in iterates[1:]) > -1e-6


def test_without_an_objective_it_finds_a_feasible_point():
    result = psqp.minimize(None, [3, 3], constraints=NonlinearConstraint(curves, [1, 0], [1, 0]))
    assert_allclose(curves(result.x), [1, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (nonlinear(keep_feasible=True), r"constraints\[1\].keep_feasible is ignored"),
        ({"constraints": dicts(False)[0] | {"jacobian": np.sum}}, "Did you mean 'jac'"),
    ],
)
def test_what_is_ignored_against_expectation_gets_a_warning(changes, message):
    with pytest.warns(OptimizeWarning, match=message) as caught:
        psqp.minimize(**TUTORIAL | changes)
    assert caught[0].filename == __file__


def test_the_history_is_plotted_in_one_call(tmp_path):
    pytest.importorskip("matplotlib")
    result = psqp.minimize(
        **TUTORIAL | {"fun": lambda x: 50 * rosen(x), "jac": None, "x0": [1, 2]}, rho=100
    )
    figure = psqp.plot_history(result, tmp_path / "run.png")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    curve, *dots = ({*map(tuple, line.get_xydata())} for line in figure.axes[2].lines)
    assert {(row.iteration, row.rho) for row in result.history} <= curve and dots[0] <= curve
    recorded = psqp.minimize(**TUTORIAL, record_inner=True)
    panels = psqp.plot_history(recorded, tmp_path / "inner.png").axes
    assert panels[3].get_ylabel() == "relative duality gap" and panels[3].lines
    with pytest.raises(ValueError, match="result: expected a result of psqp"):
        psqp.plot_history(scipy.optimize.minimize(rosen, [0, 0]))


@pytest.mark.parametrize("derived", [True, False])
@pytest.mark.parametrize("options", [{}, {"maxfev": 4}, {"maxiter": 2}])
def test_a_model_that_keeps_its_last_point(derived, options):
    """As in OpenMDAO, only the objective runs the model."""
    points = []
    disc = {"type": "ineq", "fun": lambda _: 2 - points[-1] @ points[-1]}
    disc |= {"jac": lambda _: -2 * points[-1]} if derived else {}
    result = psqp.minimize(
        lambda x: points.append(x) or x.sum(),
        [0, 0],
        jac=derived and (lambda _: np.ones(2)),
        constraints=disc,
        options=options,
    )
    assert (points[-1] == result.x).all() and len(points) == result.nfev
    assert result.nfev <= options.get("maxfev", np.inf)
    assert options or (result.success and np.allclose(result.x, -1))


def test_a_noisy_model_is_differentiated_where_it_was_last_run():
    points, elsewhere = [], []

    def model(x):
        points.append(x)
        return 1 + rosen(x) + 1e-5 * np.sin(1e9 * x @ [1, 2])

    def gradient(x):
        elsewhere.append((x != points[-1]).any())
        return scipy.optimize.rosen_der(points[-1]) + 1e-2

    result = psqp.minimize(model, [-1.2, 1], jac=gradient)
    assert not any(elsewhere)
    assert np.allclose(result.x, 1, atol=0.1)
