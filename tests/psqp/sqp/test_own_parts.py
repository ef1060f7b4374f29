"""DUST's parameters as options, and a subsolver or a penalty rule of the user's in a run."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

import psqp
from subsolvers import ContractError, Dust, PenaltyRule, ThesisAdal, ThesisIrwa
from subsolvers.coordinate_descent import CoordinateDescent

# The least sum on the circle of radius √2 is at (−1, −1).
CIRCLE = psqp.Problem(
    np.sum,
    [-3.0, -1.0],
    gradient=np.ones_like,
    constraints=lambda x: [x @ x],
    jacobian=lambda x: [2 * x],
    hessian=lambda x, y, weight: 2 * y[0] * np.eye(2),
    cl=2,
    cu=2,
)
PRESETS = pytest.mark.parametrize("preset", [None, "thesis"])


def solve(**options):
    return psqp.solve(CIRCLE, {"rho": 100.0} | options)


def changes(result):
    return [change for row in result.history for change in row.rho_changes]


@PRESETS
def test_rho_falls_by_theta_where_the_two_ratios_say(preset):
    chosen = {"theta": 0.37, "beta_phi": 0.6, "beta_v": 0.4, "omega": 0.0}
    result = solve(preset=preset, subsolver="cd", record_inner=True, **chosen)
    falls = [
        (before, after)
        for row in result.history
        for before, after in pairwise(row.inner)
        if after.rho < before.rho
    ]
    assert result.success and len(falls) >= 3
    for before, after in falls:
        assert after.rho == pytest.approx(0.37 * before.rho)
        assert before.r_phi > 0.6 and before.r_v < 0.4


@PRESETS
def test_a_rule_sees_the_options_and_the_presets_values_for_the_rest(preset):
    seen = []

    class Watching(Dust):
        def new_rho(self, at):
            seen.append((at.beta_phi, at.beta_v, at.theta, at.omega))
            return super().new_rho(at)

    solve(preset=preset, penalty_update=Watching, beta_phi=0.9, omega=0.5)
    usual = (0.05, 0.5) if preset else (0.5, 0.1)
    assert seen[0] == pytest.approx((0.9, *usual, 0.7 * 0.5))


class Textbook(PenaltyRule):
    name = "dust"

    def new_rho(self, at):
        if (at.solved or at.r_phi > at.beta_phi) and at.fails_r_v():
            return at.theta * at.rho
        return at.rho


@pytest.mark.parametrize("subsolver", ["auto", "cd", "irwa", "adal"])
def test_a_rule_that_sees_every_iterate_can_repeat_dust(subsolver):
    ours, theirs = solve(subsolver=subsolver), solve(subsolver=subsolver, penalty_update=Textbook)
    assert "dust" in {change.rule for change in changes(ours)} and theirs.history == ours.history


def test_an_exclusive_rule_alone_changes_rho_and_starts_afresh_in_each_run():
    class Once(PenaltyRule):
        exclusive, done = True, False

        def new_rho(self, at):
            rho, self.done = at.rho if self.done else 0.25, True
            return rho

    for _ in range(2):
        result = solve(penalty_update=Once)
        assert result.success and [change[1:] for change in changes(result)] == [("once", 0.25)]


@pytest.mark.parametrize("answer", [None, np.nan, -1.0, 1e9])
def test_a_rule_that_returns_no_lower_rho_is_refused(answer):
    class Wrong(PenaltyRule):
        def new_rho(self, at):
            return answer

    with pytest.raises(ValueError, match=r"Wrong\.new_rho: expected it to return a number from 0"):
        solve(penalty_update=Wrong)


class Lists(CoordinateDescent):
    """Returns types that no kernel could read."""

    name = "lists"

    def advance(self, gap, watch):
        estimate = super().advance(gap, watch)
        strided = np.repeat(estimate.step, 2)[::2]
        return replace(estimate, step=strided, multipliers=list(estimate.multipliers))


def test_a_users_subsolver_gets_lbfgs_and_may_return_any_sequences():
    theirs, ours = solve(subsolver=Lists), solve(subsolver="cd")
    assert np.array_equal(theirs.x, ours.x) and theirs.nhev == 0
    assert {row.subsolver for row in theirs.history[1:]} == {"lists"}


def test_a_step_of_the_wrong_length_is_refused_in_a_run():
    class Short(CoordinateDescent):
        def advance(self, gap, watch):
            return replace(super().advance(gap, watch), step=np.zeros(1))

    with pytest.raises(ContractError, match=r"Short\.advance: step must be .* \(2,\)"):
        solve(subsolver=Short)


@PRESETS
@pytest.mark.parametrize(
    "subsolver", ["thesis-irwa", "thesis-adal", partial(ThesisIrwa, 1.0), partial(ThesisAdal, 0.1)]
)
def test_the_published_subsolvers_run_under_dust(subsolver, preset):
    result = solve(subsolver=subsolver, preset=preset, rho=10.0, tol=1e-3, feasibility_tol=1e-4)
    assert result.success and result.x == pytest.approx([-1, -1], abs=1e-2)
    assert "dust" in {change.rule for change in changes(result)}
    assert result.history[1].subsolver.startswith("thesis-")


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"subsolver": CoordinateDescent()}, "Give the class itself"),
        ({"subsolver": Dust}, "which has no start and no advance and no set_rho"),
        ({"penalty_update": lambda at: at.rho}, "cannot be called without arguments"),
        ({"penalty_update": CoordinateDescent}, "which is no subclass"),
        ({"penalty_update": PenaltyRule}, "which has no new_rho"),
        ({"subsolver": "thesis-adal", "preconditioner": np.eye(1)}, "takes no preconditioner"),
    ],
)
def test_what_is_no_subsolver_or_rule_is_refused_at_once(options, complaint):
    with pytest.raises(
        (TypeError, ValueError), match=f"option {next(iter(options))}: .*{complaint}"
    ):
        psqp.Options(**options)
