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
    assert str(report) == "No wrong entry in: gradient, jacobian, hessian."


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
