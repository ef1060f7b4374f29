"""Differences in parallel give the iterates of those in one process."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning, rosen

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


@pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
def test_processes_and_a_map_give_the_same_iterates(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert path(workers=pool.map) == path()
    assert path(logged, (tmp_path,), workers=2) == path()
    assert len(list(tmp_path.iterdir())) > 1


def test_a_lambda_still_runs_with_one_warning():
    with pytest.warns(OptimizeWarning, match="workers") as caught:
        assert path(lambda x: rosen(x), workers=2) == path()
    assert len(caught) == 1


def test_an_exception_in_a_worker_reaches_the_caller():
    with pytest.raises(KeyError):
        path(lambda x: {0.0: 1.0}[x[1]], workers=map)


@pytest.mark.parametrize("workers", [0, -2, 1.5, "two"])
def test_a_wrong_number_is_refused(workers):
    with pytest.raises(ValueError, match="workers: expected"):
        path(workers=workers)
