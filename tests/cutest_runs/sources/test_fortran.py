"""pycutest's traps: its cache, its parameters and the working directory."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cutest_runs.sources import fortran, fortran_build, load
from cutest_runs.suites import Spec, resolve

NO_CUTEST = fortran.obstacle()
needs_cutest = pytest.mark.skipif(NO_CUTEST is not None, reason=f"pycutest: {NO_CUTEST}")

# min Σ xᵢ² from x = 3, without constraints.
SQUARES = """\
NAME          SQUARES
*IE N                   50             $-PARAMETER
 IE N                   2              $-PARAMETER     default
 IE 1                   1
VARIABLES
 DO I         1                        N
 X  X(I)
 ND
GROUPS
 DO I         1                        N
 XN G(I)      X(I)      1.0
 ND
BOUNDS
 FR SQUARES   'DEFAULT'
START POINT
 XV SQUARES   'DEFAULT' 3.0
GROUP TYPE
 GV L2        T
GROUP USES
 XT 'DEFAULT' L2
ENDATA
GROUPS        SQUARES
INDIVIDUALS
 T  L2
 F                      T * T
 G                      T + T
 H                      2.0
ENDATA
"""


@pytest.fixture
def collection(tmp_path, monkeypatch):
    """A private folder of SIF files that is also pycutest's cache."""
    (tmp_path / "SQUARES.SIF").write_text(SQUARES)
    monkeypatch.setenv("MASTSIF", str(tmp_path))
    monkeypatch.setenv("PYCUTEST_CACHE", str(tmp_path))
    return tmp_path


def test_only_the_active_parameter_line_is_edited():
    edited = fortran_build.set_parameters(SQUARES, Spec("SQUARES", {"n": 7})).splitlines()
    original = SQUARES.splitlines()
    assert edited.pop(2) == original.pop(2)[:24] + "7"
    assert edited == original
    with pytest.raises(ValueError, match="12 characters"):
        fortran_build.set_parameters(SQUARES, Spec("SQUARES", {"N": 10**12}))


@needs_cutest
def test_parallel_builds_over_ruins_and_of_two_sizes(collection):
    default = Spec("SQUARES")
    pycutest_ruin = collection / "pycutest_cache_holder" / "SQUARES"
    own_ruin = fortran_build._folder(default, SQUARES).with_suffix(".killed")
    for ruin in (pycutest_ruin, own_ruin):
        ruin.mkdir(parents=True)
        (ruin / fortran_build.LIBRARY).touch()
        (ruin / fortran_build.DECODED_DATA).touch()
    script = "from cutest_runs import sources, suites\n"
    script += "print(sources.load(suites.Spec('SQUARES'), 'pycutest').n)"
    command = [sys.executable, "-c", script]
    children = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    assert [int(child.communicate()[0]) for child in children] == [2, 2]
    assert not own_ruin.exists()

    directory = os.getcwd()
    problem = load(Spec("SQUARES", {"N": 7}), "pycutest")
    assert os.getcwd() == directory
    assert fortran_build.find(default) is not None
    x = problem.x0
    assert (problem.n, problem.m, problem.objective(x)) == (7, 0, 63)
    assert np.isinf([problem.xl, problem.xu]).all()
    assert problem.constraints(x).size == problem.jacobian(x).size == 0
    assert_allclose(problem.gradient(x), 6)
    assert_allclose(problem.hessian(x, np.empty(0), 0.5), np.ones(7))


@needs_cutest
def test_a_file_of_the_users_own_needs_no_collection(tmp_path, monkeypatch):
    (tmp_path / "my squares.sif").write_text(SQUARES)
    monkeypatch.delenv("MASTSIF")
    problem = load(resolve([f"{tmp_path}/my squares.sif:N=3"])[0], "s2mpj")
    assert (problem.name, problem.objective(problem.x0)) == ("my squares.sif:N=3", 27)


def test_a_sif_file_without_pycutest_says_what_it_needs(tmp_path, monkeypatch):
    (tmp_path / "OTHER.SIF").write_text(SQUARES)
    monkeypatch.setattr(fortran, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"OTHER\.SIF needs pycutest.*pip install"):
        load(resolve([tmp_path / "OTHER.SIF"])[0])


@needs_cutest
def test_a_failed_build_is_reported_and_leaves_nothing(collection):
    (collection / "SQUARES.SIF").write_text(SQUARES.replace("X(I)      1.0", "Y(I)      1.0"))
    with pytest.raises(RuntimeError, match="could not build SQUARES"):
        load(Spec("SQUARES"), "pycutest")
    assert not any(path.is_dir() for path in (collection / "psqp").iterdir())
