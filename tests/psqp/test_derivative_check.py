from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import LinearOperator

from psqp import Problem, check_derivatives


def jacobian(x):
    return scipy.sparse.diags_array(np.cos(x), format="lil")


def hessian(x, y, weight):
    return weight * rosen_hess(x) - np.diag(y * np.sin(x))


def right(n=4, **changes):
    problem = Problem(
        rosen, np.zeros(n), gradient=rosen_der, constraints=np.sin, jacobian=jacobian, cl=0
    )
    return replace(problem, **{"hessian": hessian if n < 100 else None, **changes})


def spoilt(function, index, factor=1.01):
    def wrong(*arguments):
        values = function(*arguments)
        values[index] *= factor
        return values

    return wrong


def entries(report):
    return [mismatch[:3] for mismatch in report.mismatches]


@pytest.mark.parametrize("x", [None, np.zeros(4), np.ones(4), [1e3, -2, 1e-6, 0.5]])
@pytest.mark.parametrize("changes", [{}, {"gradient": None, "jacobian": None}])
def test_right_derivatives_pass(x, changes):
    report = check_derivatives(right(**changes), x)
    assert report, report
    assert str(report) == f"No wrong entry in: {'gradient, jacobian, ' * (not changes)}hessian."


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"gradient": spoilt(rosen_der, 2)}, [("gradient", None, 2)]),
        ({"gradient": spoilt(rosen_der, 1, np.nan)}, [("gradient", None, 1)]),
        ({"jacobian": spoilt(jacobian, (3, 3))}, [("jacobian", 3, 3)]),
        ({"hessian": spoilt(hessian, ([1, 2], [2, 1]))}, [("hessian", 1, 2), ("hessian", 2, 1)]),
        (
            {"hessian": lambda x, y, weight: weight * rosen_hess(x)},
            [("hessian", k, k) for k in range(4)],
        ),
    ],
)
def test_the_wrong_entries_are_named(changes, expected):
    report = check_derivatives(right(**changes))
    assert not report
    assert entries(report) == expected


def test_the_report_gives_both_values():
    report = check_derivatives(Problem(lambda x: x @ x, [0, 0], gradient=lambda x: x), [0, 3])
    assert str(report) == "gradient[1] is 3, but differences give 6"


def test_one_wrong_entry_among_many_is_found_cheaply():
    calls = []
    problem = right(
        20_000,
        objective=lambda x: calls.append(1) or rosen(x),
        gradient=spoilt(rosen_der, 12_345, 2),
        jacobian=lambda x: scipy.sparse.diags_array(spoilt(np.cos, 777)(x)),
    )
    assert entries(check_derivatives(problem)) == [
        ("gradient", None, 12_345),
        ("jacobian", 777, 777),
    ]
    assert len(calls) < 1000


@pytest.mark.parametrize("factor", [1.0, -1.0])
def test_an_operators_transpose_is_checked(factor):
    def operator(x):
        transposed = spoilt(np.cos, 2, factor)(x)
        return LinearOperator((4, 4), np.cos(x).__mul__, transposed.__mul__, dtype=float)

    report = check_derivatives(right(jacobian=operator))
    assert entries(report) == ([] if factor == 1 else [("jacobian.rmatvec", 2, 2)])


def test_the_check_stays_in_the_box():
    def objective(x):
        assert (x >= 0).all() and (x <= [0, 1e-9, 1, 1]).all()
        return rosen(x)

    problem = right(objective=objective, x0=[0, 0, 1, 0], xl=0, xu=[0, 1e-9, 1, 1])
    assert check_derivatives(problem)
    with pytest.raises(ValueError, match="x: expected a point in the bounds"):
        check_derivatives(problem, np.ones(4))


@pytest.mark.parametrize("bound", [0.0, 0.3, 3e8])
def test_a_point_outside_a_bound_by_rounding_is_moved_inside(bound):
    def objective(x):
        assert x[0] <= bound
        return x[0] ** 2

    problem = Problem(objective, [-1.0], gradient=lambda x: 2 * x, xu=bound)
    for x in np.nextafter(bound, np.inf), bound + 1e-8 * max(1, bound):  # The second is Ipopt's.
        assert check_derivatives(problem, [x]).checked == ("gradient",)


def test_the_arguments_of_minimize_are_taken():
    rows = [
        {"type": "eq", "fun": lambda x: x[0] - 1},
        {"type": "ineq", "fun": lambda x: x**2, "jac": lambda x: np.diag(x * [2, 3])},
    ]
    given = {"args": (2.0,), "jac": lambda x, a: 2 * a * x, "method": "SLSQP", "tol": 1e-8}
    assert check_derivatives(lambda x, a: a * x @ x, [1, 2], constraints=rows[0], **given)
    report = check_derivatives(fun=lambda x, a: a * x @ x, x0=[1, 2], constraints=rows, **given)
    assert not report and "(constraints[1], entry 1 by x[1])" in repr(report)
    given["hess"] = lambda x, a: a * np.eye(2)
    report = check_derivatives(lambda x, a: a * x @ x, [1, 2], constraints=rows[0], **given)
    assert [each.estimate / each.given for each in report.mismatches] == pytest.approx([2, 2])
    with pytest.raises(TypeError, match="jacobian: expected one of minimize's"):
        check_derivatives(np.sum, [1, 2], jacobian=np.ones)


def test_nothing_to_check_is_said():
    with pytest.warns(UserWarning, match="nothing to check"):
        report = check_derivatives(lambda x: x @ x, [1, 2])
    assert report.checked == () and "nothing to check" in repr(report)


def test_a_maximised_gradient_keeps_its_sign():
    problem = Problem(lambda x: 3 * x[0], [1.0], gradient=lambda x: [2.0], maximize=True)
    (wrong,) = check_derivatives(problem).mismatches
    assert (wrong.given, wrong.estimate) == pytest.approx((2, 3))


def test_the_hessian_of_a_square_system_is_checked():
    rows = {"constraints": lambda x: x**2, "jacobian": lambda x: np.diag(2 * x), "cl": 1, "cu": 1}
    assert check_derivatives(Problem(None, [2, 3], hessian=lambda x, y, w: np.diag(2 * y), **rows))
    assert not check_derivatives(Problem(None, [2, 3], hessian=lambda x, y, w: np.diag(y), **rows))
