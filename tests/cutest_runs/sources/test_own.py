"""The user's own Python files, and their problems behind the lab's interface."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import psqp
from cutest_runs import UsageError
from cutest_runs.sources import load
from cutest_runs.sources.stated import StatedProblem
from cutest_runs.suites import resolve
from cutest_runs.verdict import judge

HEADER = "import psqp\ndef make(n=2): return psqp.Problem(sum, [1.0] * n)\n"


@pytest.fixture
def loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def loaded(text, member=""):
        (tmp_path / "model.py").write_text(HEADER + text)
        return load(resolve([f"{tmp_path}/model.py{member}"])[0])

    return loaded


@pytest.mark.parametrize(
    ("text", "member", "n"),
    [
        ("other = make(3); problem = make(4)", "", 4),
        ("only = alias = make(3)\nif __name__ == '__main__': 1 / 0", "", 3),
        ("problem = make", ":n=6", 6),
        ("", ":make:n=5", 5),
        ("from beside import N\na = make(1); b = make(N)", ":b", 7),
    ],
)
def test_the_problem_is_found(loaded, tmp_path, text, member, n):
    (tmp_path / "beside.py").write_text("N = 7")
    assert loaded(text, member).n == n


@pytest.mark.parametrize(
    ("text", "member", "complaint"),
    [
        ("", "", "defines no psqp.Problem"),
        ("a = make(); b = make()", "", "choose one, as in model.py:a"),
        ("", ":absent", "defines no 'absent'"),
        ("", ":make:size=3", "unexpected keyword argument 'size'"),
        ("problem = 3", "", "must give a psqp.Problem, got int"),
        ("problem = (", "", r"SyntaxError.*line 3"),
        ("psqp.Problem()", "", r"TypeError.*model\.py, line 3"),
        ("raise SystemExit(4)", "", "SystemExit: 4"),
        ("problem = psqp.Problem(sum, [1, 2], xl=[0, 0, 0])", "", "xl must have 1 or 2 entries"),
    ],
)
def test_what_is_wrong_with_a_file_is_said(loaded, text, member, complaint):
    with pytest.raises(UsageError, match=complaint):
        loaded(text, member)


def jacobian(x):
    return np.array([[x[1], x[0], 0], [0, 0, 2 * x[2]]])


def hessian(x, y, weight):
    return np.array([[2 * weight, y[0], 0], [y[0], 2 * weight, 0], [0, 0, 2 * weight + 2 * y[1]]])


# min ‖x‖² with x₁x₂ ≥ 1 and x₃² ≥ 1/4, and x₃ ≥ 1: x = (1, 1, 1) and y = (−2, 0).
MODEL = psqp.Problem(
    lambda x: x @ x if x[2] >= 1 else 1 / 0,
    [0.0, 0.0, 0.0],
    constraints=lambda x: [x[0] * x[1], x[2] ** 2],
    cl=[1, 0.25],
    xl=[None, -1e20, 1],
)


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_derivatives_go_on_patterns_that_hold_away_from_the_start(form):
    stated = replace(
        MODEL, jacobian=lambda x: form(jacobian(x)), hessian=lambda *given: form(hessian(*given))
    )
    problem, y = StatedProblem("P", stated), np.array([5.0, 7.0])
    assert problem.provides == {"jacobian", "hessian"}
    for x in np.array([[2.0, 3.0, 4.0], [0.0, 1.0, 1.0]]):
        found = csr_array((problem.jacobian(x), problem.jacobian_pattern))
        assert_allclose(found.toarray(), jacobian(x))
        found = csr_array((problem.hessian(x, y, 0.5), problem.hessian_pattern))
        assert_allclose(found.toarray(), np.tril(hessian(x, y, 0.5)))


def test_an_entry_outside_the_pattern_is_refused():
    stated = replace(MODEL, jacobian=lambda x: csr_array(jacobian(x) + (x[0] > 5)))
    with pytest.raises(UsageError, match=r"jacobian: the entry \(0, 2\) was absent"):
        StatedProblem("P", stated).jacobian(np.full(3, 6.0))


@pytest.mark.parametrize("given", [None, jacobian, lambda x: aslinearoperator(jacobian(x))])
def test_the_verdict_from_differences_matrices_and_operators(given):
    problem = StatedProblem("P", replace(MODEL, jacobian=given))
    assert problem.provides == ({"jacobian"} if given is jacobian else set())
    assert judge(problem, np.ones(3), np.array([-2.0, 0.0])).kkt < 1e-8
    assert judge(problem, np.ones(3), np.array([-1.0, 0.0])).kkt == pytest.approx(0.5)
