"""The array evaluation against S2MPJ's own, and the disk cache."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cutest_runs.problem import MissingProblem
from cutest_runs.sources import load, s2mpj
from cutest_runs.sources.s2mpj.reference import Reference, differences, evaluate
from cutest_runs.sources.s2mpj.tape import Tape
from cutest_runs.suites import Spec, resolve
from cutest_runs.variants import perturb

SAMPLE = {
    "HS71": "internal variables",
    "HS99": "shared constants",
    "HS114": "rows of every kind, in mixed order",
    "HS87": "elements that branch",
    "HUBFIT": "groups that branch",
    "DECONVC": "a branch on a parameter",
    "HS67": "an external function",
    "HS59": "max of parameters",
    "DALLASS": "min and max of variables",
    "ALLINITC": "nonlinear groups in objective and rows",
    "HS100": "scaled groups",
    "BOOTH": "no objective and no elements",
    "ROSENBR": "no constraints",
    "STREGNE": "a quadratic term",
    "LUKVLE6:N=7": "fractional powers",
    "EIGENACO:N=3": "an element with a repeated variable",
    "ARGLINA:N=4,M=30": "dense outer products",
    "DTOC1NA:NY=3": "a later parameter alone",
    "CATENARY:N+1=3": "a parameter with a sign in its name",
    "TRY-B": "a respelled name",
}


@pytest.mark.parametrize("name", SAMPLE)
def test_agreement_with_s2mpj(name):
    (spec,) = resolve([name])
    problem, reference = load(spec, "s2mpj"), Reference(spec)
    y = np.random.default_rng(0).standard_normal(problem.m)
    for x, weight in ((problem.x0, 0.7), (perturb(problem, 0).x0, -2.0), (problem.x0, 0.0)):
        errors = differences(evaluate(problem, x, y, weight), reference.evaluate(x, y, weight))
        assert max(errors.values()) <= 1e-10, (SAMPLE[name], errors)


def test_the_comparison_sees_errors_and_nan():
    expected = {"a": np.array([1.0, -4.0]), "b": 1.0, "c": np.nan}
    found = {"a": np.array([2.0, -4.0]), "b": np.nan, "c": np.nan}
    assert differences(found, expected) == {"a": 0.25, "b": np.inf, "c": 0.0}


def test_parameters_go_by_name_at_full_size():
    (spec,) = resolve(["LUKVLE10:N=10000"])
    problem = load(spec, "s2mpj")
    assert (problem.n, problem.m) == (10000, 9998)
    x = perturb(problem, 0).x0
    odd, even = x[::2] ** 2, x[1::2] ** 2
    assert_allclose(problem.objective(x), (odd ** (even + 1) + even ** (odd + 1)).sum())
    assert_allclose(problem.constraints(x), (3 - 2 * x[1:-1]) * x[1:-1] + 1 - x[:-2] - 2 * x[2:])
    assert load(Spec("DTOC1NA", {"NY": 3}), "s2mpj").m == (10 - 1) * 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "value"), [("HS62", -1.0), ("HS87", np.nan)])
def test_an_undefined_point_gives_nan_quietly(name, value):
    problem = load(Spec(name), "s2mpj")
    x = problem.x0.copy()
    x[0] = value
    assert np.isnan(problem.objective(x))


@pytest.mark.parametrize("name", ["EG3", "LEVYM"])
def test_absent_and_obsolete_problems_are_missing(name):
    with pytest.raises(MissingProblem, match=f"S2MPJ lacks {name}"):
        load(Spec(name), "s2mpj")


def test_the_cache_is_keyed_reused_and_repaired(tmp_path, monkeypatch):
    monkeypatch.setenv("PSQP_CACHE", str(tmp_path))
    builds, extract = [], s2mpj.extract
    monkeypatch.setattr(s2mpj, "extract", lambda *given: builds.append(1) or extract(*given))

    def builds_after(size):
        assert load(Spec("LUKVLE1", {"N": size}), "s2mpj").n == size
        return len(builds)

    assert [builds_after(size) for size in (6, 8, 6, 8)] == [1, 2, 2, 2]
    for path in tmp_path.rglob("*.pickle"):
        path.write_bytes(path.read_bytes()[:100])
    assert [builds_after(6), builds_after(6)] == [3, 3]
    monkeypatch.setattr(s2mpj, "version", lambda: "another")
    assert builds_after(6) == 4


def test_an_unwritable_cache_costs_only_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PSQP_CACHE", str(tmp_path / "file"))
    with pytest.warns(UserWarning, match="PSQP_CACHE"):
        assert load(Spec("HS71"), "s2mpj").n == 4


def test_parallel_first_loads_without_importing_optiprofiler(tmp_path, monkeypatch):
    monkeypatch.setenv("PSQP_CACHE", str(tmp_path))
    script = "import sys; from cutest_runs import sources, suites\n"
    script += "problem = sources.load(*suites.resolve(['LUKVLE1:N=2000']), 's2mpj')\n"
    script += "print(problem.n, 'optiprofiler' in sys.modules)"
    command = [sys.executable, "-c", script]
    children = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    assert [child.communicate()[0] for child in children] == ["2000 False\n"] * 2
    assert len(list(tmp_path.rglob("*.pickle"))) == 1


# Each adds one value made from two earlier ones and a constant.
OPERATIONS = [
    lambda a, b, k: a + k * b,
    lambda a, b, k: k - a * b,
    lambda a, b, k: (k + a) - (b - k),
    lambda a, b, k: np.sin(a) ** abs(k) + b,
    lambda a, b, k: -a / (2 + np.cos(b)),
    lambda a, b, k: np.maximum(a, np.array([k, 0.5])),
]


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(OPERATIONS), st.integers(0, 9), st.integers(0, 9), st.integers(-2, 9)
        ),
        max_size=6,
    )
)
def test_a_replay_equals_the_direct_computation(steps):
    def run(values):
        for operation, i, j, constant in steps:
            values.append(operation(values[i % len(values)], values[j % len(values)], constant))
        return values[-2:]

    x, tape = np.array([0.3, -1.2, 0.8]), Tape()
    indices = [np.array([2, 0]), slice(1, 3)]
    replay = tape.program(run([tape.gather(index) for index in indices]))
    for found, expected in zip(replay(x), run([x[index] for index in indices]), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
