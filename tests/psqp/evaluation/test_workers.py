"""Differences in parallel give the iterates of those in one process."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen

import psqp


def logged(x, folder):
    (folder / str(os.getpid())).touch()
    return rosen(x)


def disc(x):
    return 1 - x @ x


def path(function=rosen, args=(), **options):
    row = {"type": "ineq", "fun": disc}
    result = psqp.minimize(function, np.zeros(3), args, constraints=row, options=options)
    return result.nfev, result.x.tolist(), [each.fun for each in result.history]


def test_processes_and_a_map_give_the_same_iterates(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert path(workers=pool.map) == path()
    assert path(logged, (tmp_path,), workers=2) == path()
    assert len(list(tmp_path.iterdir())) > 1


def test_a_function_that_cannot_be_sent_is_refused():
    with pytest.raises(TypeError, match=r"workers: .*lambda.*top level"):
        path(lambda x: rosen(x), workers=2)


def test_an_exception_in_a_worker_reaches_the_caller_and_nothing_runs_again():
    failures = []

    def fragile(x):
        if x[1]:
            failures.append(x)
            raise KeyError("no such case")
        return 1.0

    with pytest.raises(KeyError, match="no such case"):
        path(fragile, workers=map)
    assert len(failures) == 1


@pytest.mark.parametrize("workers", [0, -2, 1.5, "two"])
def test_a_wrong_number_is_refused(workers):
    with pytest.raises(ValueError, match="workers: expected"):
        path(workers=workers)
