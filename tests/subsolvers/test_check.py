"""`check_subsolver`: its examples against Clarabel, and the faults that it must find."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subsolvers import ContractError, check_subsolver
from subsolvers.contract.examples import KINDS, example
from subsolvers.coordinate_descent import CoordinateDescent


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from(KINDS[:-1]), st.sampled_from([1.0, 0.1, 0.0]))
def test_an_example_has_the_optimum_that_clarabel_finds(reference, seed, kind, rho):
    case = example(kind, rho, np.random.default_rng(seed))
    problem, H = case.problem, case.hessian
    data = rho * problem.gradient, H, case.jacobian, problem.offset, problem.sets, problem.domain
    assert case.optimum == pytest.approx(reference.penalty(*data), abs=1e-7)
    assert H[0] == pytest.approx(
        problem.hessian.scaled(rho, problem.proximal).matvec(np.eye(12)[0])
    )
    assert problem.domain.distance(np.zeros(12)) == 0


def spoilt(field, change):
    class Spoilt(CoordinateDescent):
        def advance(self, gap, watch):
            estimate = super().advance(gap, watch)
            return replace(estimate, **{field: change(getattr(estimate, field))})

    return Spoilt


class DeafToRho(CoordinateDescent):
    def set_rho(self, rho):
        pass


class Reusing(CoordinateDescent):
    step = np.zeros(12)

    def advance(self, gap, watch):
        estimate = super().advance(gap, watch)
        self.step[:] = estimate.step
        return replace(estimate, step=self.step)


class Scribbling(CoordinateDescent):
    def start(self, problem, rho, warm):
        super().start(problem, rho, warm)
        problem.gradient *= 2


class Tuple(CoordinateDescent):
    def advance(self, gap, watch):
        return (super().advance(gap, watch).step,)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (spoilt("step", lambda d: d[1:]), r"step must be real numbers of shape \(12,\)"),
        (spoilt("step", lambda d: d * np.nan), "step must be finite"),
        (spoilt("step", lambda d: d + 100), "step must lie in the domain"),
        (spoilt("multipliers", lambda eta: eta + 2), r"multipliers must lie in \[-1, 1\]"),
        (spoilt("multipliers", lambda eta: -eta), "the last multipliers have the dual value"),
        (spoilt("bound_multipliers", lambda z: 0 * z), "the last multipliers have the dual value"),
        (spoilt("primal", lambda value: value - 1e-4), "primal is .*, but at the step it is"),
        (spoilt("violation", lambda value: value / 2), "violation is .*, but at the step it is"),
        (spoilt("dual", lambda value: value + 0.1), "must not exceed the optimum"),
        (spoilt("dual", lambda value: -np.inf), "with no dual bound"),
        (spoilt("dual", lambda value: None), "dual must be a finite number, or -inf"),
        (spoilt("iterations", lambda count: 0), "iterations must be a whole number from 1"),
        (spoilt("final", lambda final: True), "the estimate is final with a relative gap"),
        (DeafToRho, "'cd', on the subproblem 'regular' with set_rho: primal"),
        (Reusing, "changed after it was returned"),
        (Scribbling, "the subproblem's arrays were changed"),
        (Tuple, "expected an Estimate, got tuple"),
        (object, "object must have the method start"),
    ],
)
def test_a_fault_is_named(make, complaint):
    with pytest.raises(ContractError, match=complaint):
        check_subsolver(make, max_iterations=500)


@pytest.mark.parametrize(
    ("name", "value"), [("make", CoordinateDescent()), ("tol", 0), ("max_iterations", 0.5)]
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"{name} must be"):
        check_subsolver(**{"make": CoordinateDescent, name: value})
