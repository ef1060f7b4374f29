import dataclasses
import pickle

import numpy as np
import pytest

from psqp import Options


def test_a_dict_none_and_an_object_are_all_options():
    chosen = Options(subsolver="cd")
    assert Options.of(chosen) is chosen
    assert Options.of({"subsolver": "cd"}) == chosen
    assert Options.of(None) == Options()
    with pytest.raises(TypeError, match="options: expected a dict"):
        Options.of(["maxiter"])


@pytest.mark.parametrize("value", [1e3, np.int32(1000), np.float32(1000), np.array(1000)])
def test_a_whole_number_of_any_type_becomes_an_int(value):
    maxiter = Options(maxiter=value).maxiter
    assert type(maxiter) is int
    assert maxiter == 1000


def test_infinity_means_no_limit():
    options = Options(maxiter=np.inf, maxfev=np.inf, time_limit=np.inf)
    assert options.maxiter > 1e15
    assert (options.maxfev, options.time_limit) == (None, None)


def test_options_are_frozen_and_survive_copies():
    options = Options(tol=1e-8, difference_step=np.array([1e-6, 1e-5]))
    with pytest.raises(dataclasses.FrozenInstanceError):
        options.tol = 1.0
    assert pickle.loads(pickle.dumps(options)) == options
    assert dataclasses.replace(options, rho=2).difference_step == (1e-6, 1e-5)


@pytest.mark.parametrize("make", [Options.of, lambda settings: Options(**settings)])
@pytest.mark.parametrize(("typo", "meant"), [("max_iter", "maxiter"), ("SubSolver", "subsolver")])
def test_an_unknown_name_gets_the_nearest(make, typo, meant):
    with pytest.raises(ValueError, match=f"unknown option '{typo}'. Did you mean '{meant}'"):
        make({typo: 1})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("maxiter", -1),
        ("memory", 2.5),
        ("maxiter", "10"),
        ("maxiter", True),
        ("maxfev", 0),
        ("time_limit", -1),
        ("tol", 0),
        ("tol", np.nan),
        ("feasibility_tol", 0),
        ("rho", np.inf),
        ("memory", 0),
        ("verbose", 3),
        ("subsolver", "irwas"),
        ("hessian", None),
        ("penalty_update", ["dust"]),
        ("beta_phi", 1),
        ("beta_v", 0),
        ("theta", np.nan),
        ("theta", "0.5"),
        ("omega", -1e-9),
        ("preset", "fast"),
        ("difference_step", [1e-6, 0]),
    ],
)
def test_a_bad_value_names_its_option(name, value):
    with pytest.raises((ValueError, TypeError), match=f"option {name}: expected .*, got "):
        Options(**{name: value})
