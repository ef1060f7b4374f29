"""What both sources promise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cutest_runs.problem import MissingProblem
from cutest_runs.sources import choose, fortran, load, version
from cutest_runs.sources.s2mpj.reference import differences, evaluate
from cutest_runs.suites import Spec, resolve
from cutest_runs.variants import perturb

NO_CUTEST = fortran.obstacle()
needs_cutest = pytest.mark.skipif(NO_CUTEST is not None, reason=f"pycutest: {NO_CUTEST}")


@pytest.fixture(params=["s2mpj", pytest.param("pycutest", marks=needs_cutest)])
def source(request):
    return request.param


def test_hs71_by_hand(source):
    problem = load(Spec("HS71"), source)
    x = a, b, c, d = np.array([2.0, 3.0, 5.0, 7.0])
    assert_array_equal([problem.x0, problem.xl, problem.xu], [[1, 5, 5, 1], [1] * 4, [5] * 4])
    assert_array_equal([problem.cl, problem.cu], [[0, 0], [np.inf, 0]])
    assert problem.objective(x) == a * d * (a + b + c) + c
    assert_allclose(problem.gradient(x), [d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])
    assert_allclose(problem.constraints(x), [x.prod() - 25, x @ x - 40])
    assert_allclose(problem.jacobian(x), [*(x.prod() / x), *(2 * x)])
    assert_array_equal(problem.hessian_pattern, np.tril_indices(4))
    objective = np.array([2 * d, d, 0, d, 0, 0, 2 * a + b + c, a, a, 0])
    rows = np.array([6, c * d, 6, b * d, a * d, 6, b * c, a * c, a * b, 6])
    for weight in (1.0, 0.0, -2.5, 1e-12):
        found = problem.hessian(x, np.array([1.0, 3.0]), weight)
        assert_allclose(found, weight * objective + rows, rtol=1e-14)


@pytest.mark.parametrize("name", ["ALLINITC", "BOOTH", "HS21", "HS71+infeasible"])
def test_sizes_patterns_and_fresh_arrays(source, name):
    (spec,) = resolve([name])
    problem = load(spec, source)
    assert (problem.n, problem.m) == (spec.n, spec.m)
    for rows, columns in (problem.jacobian_pattern, problem.hessian_pattern):
        assert (np.diff(rows * problem.n + columns) > 0).all()
    assert (problem.hessian_pattern[0] >= problem.hessian_pattern[1]).all()
    for function in (problem.gradient, problem.constraints, problem.jacobian):
        first = function(problem.x0)
        expected = first.copy()
        first[:] = np.nan
        assert_array_equal(function(problem.x0), expected)


def test_points_are_converted_checked_and_not_remembered_by_identity(source):
    problem = load(Spec("HS71"), source)
    strided = np.array([1.0, 0, 5, 0, 5, 0, 1, 0])[::2]
    assert problem.objective([1, 5, 5, 1]) == problem.objective(strided) == 16
    x = problem.x0.copy()
    problem.objective(x)
    x[0] = 2
    assert problem.constraints(x)[0] == 25
    with pytest.raises(ValueError, match=r"x must have shape \(4,\), got \(3,\)"):
        problem.gradient(np.ones(3))
    with pytest.raises(ValueError, match="y must have shape"):
        problem.hessian(x, np.ones(3), 1.0)


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        (Spec("NOSUCH"), MissingProblem, "lacks NOSUCH"),
        (Spec("HS71", best_objective=1.0, n=9), MissingProblem, "n = 4, but .* n = 9"),
        (Spec("LUKVLE1", {"M": 3}), ValueError, "no parameter 'M'; it takes N"),
        (Spec("HS71", {"N": 3}), ValueError, "it takes none"),
        (Spec("LUKVLE1", {"N": 2.5}), ValueError, "N must be an integer"),
        (Spec("LUKVLE1", {"N": 0}), RuntimeError, "could not .* LUKVLE1:N=0"),
    ],
)
def test_what_cannot_be_loaded_is_explained(source, spec, error, message):
    with pytest.raises(error, match=message):
        load(spec, source)


@needs_cutest
@pytest.mark.parametrize("name", ["HS114", "ACOPP14", "DTOC1NA:NY=3,N=7,MU=0.25"])
def test_the_sources_agree_row_for_row(name):
    (spec,) = resolve([name])
    arrays, compiled = load(spec, "s2mpj"), load(spec, "pycutest")
    assert_allclose([arrays.cl, arrays.cu], [compiled.cl, compiled.cu])
    x, y = perturb(arrays, 0).x0, np.linspace(-1, 2, arrays.m)
    errors = differences(evaluate(arrays, x, y, 0.7), evaluate(compiled, x, y, 0.7))
    # The decoder rounds the numbers of a SIF file as it passes them on.
    assert max(errors.values()) < 1e-8


def test_choosing_a_source(monkeypatch):
    assert choose("auto") == ("s2mpj" if NO_CUTEST else "pycutest")
    assert version("s2mpj").startswith("optiprofiler ")
    with pytest.raises(ValueError, match="auto, pycutest, s2mpj"):
        choose("fortran")
    monkeypatch.setattr(fortran, "find_spec", lambda name: None)
    assert choose("auto") == "s2mpj"
    with pytest.raises(ImportError, match=r'pip install "\.\[pycutest\]"'):
        choose("pycutest")
