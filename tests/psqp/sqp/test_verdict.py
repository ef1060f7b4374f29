"""Each formula of docs/stopping.md, at points that are put before the verdict."""

import numpy as np
import pytest

import psqp
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import evaluate
from psqp.sqp.parts import assemble
from psqp.sqp.stopping.curvature import Curvature
from psqp.sqp.stopping.newton_model import NewtonModel
from psqp.sqp.stopping.verdict import Measurement
from subsolvers.linalg.systems import WeightedSystem

EPSILON, TOL = np.finfo(float).eps, 1e-6
HESSIAN = np.array([[4.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 0.5]])


def at(x, constant=0.0, spread=1e3, y=None, **limits):
    """Return the parts of a run on a quadratic, whose f has been higher by `spread`."""
    problem = psqp.Problem(
        lambda x: constant + x @ HESSIAN @ x / 2, x, gradient=lambda x: HESSIAN @ x, **limits
    )
    evaluator = Evaluator(problem, options := psqp.Options(x_scale=1.0))
    parts = assemble(evaluator, evaluate(evaluator, evaluator.x0), options, None, None)
    state = parts.state
    state.meter.note_value(state.point.f + spread)
    if y is not None:
        state.penalty.replace(np.array(y) / state.unscale)
    state.measure()
    return parts


def row(entries, **limits):
    return dict(constraints=lambda x: [x @ entries], jacobian=lambda x: [entries], **limits)


X = np.array([2.0, -0.5, 3.0])
F, GRADIENT = X @ HESSIAN @ X / 2, HESSIAN @ X
TERMS = np.abs(GRADIENT * X).sum()


def test_the_scale_is_the_lesser_of_f_and_its_range():
    assert at(X).state.errors.scale == pytest.approx(F + 1e-4 * TERMS)
    assert at(X, constant=1e7, spread=2.0).state.errors.scale == pytest.approx(2.0)
    assert at(X, constant=-F).state.errors.scale == pytest.approx(1e-4 * TERMS)


def test_the_noise_is_the_rounding_of_f_and_its_terms():
    noise = at(X, constant=1e7).state.errors.noise
    assert noise == pytest.approx(4 * EPSILON * (1e7 + F + TERMS), rel=1e-9, abs=0)


def test_the_allowance_is_a_share_of_the_scale_plus_the_noise():
    parts = at(X, constant=1e10, spread=2.0)
    assert parts.verdict.allowance() == pytest.approx(2 * TOL + 4 * EPSILON * 1e10)
    assert parts.verdict.polished_gain() == pytest.approx(2 * TOL**2 + 4 * EPSILON * 1e10)
    assert at(X, constant=1e14, spread=2.0).verdict.polished_gain() == pytest.approx(2e-4)


def test_the_first_order_bound_stops_at_the_sizes_and_at_the_bounds():
    assert at(X).state.errors.gain == pytest.approx(np.abs(GRADIENT) @ [2, 1, 3])
    bounded = at(X, xl=[1.5, -np.inf, -np.inf]).state.errors
    assert bounded.gain == pytest.approx(np.abs(GRADIENT) @ [0.5, 1, 3])


def test_the_gap_prices_the_slack_of_a_row():
    errors = at(X, y=[0.5], **row(np.ones(3), cu=5.0)).state.errors
    assert errors.gap == pytest.approx(0.5 * (5.0 - X.sum()))


def test_newtons_gain_is_what_a_quadratic_has_left():
    state = at(X).state
    model = NewtonModel(state, Curvature(state), WeightedSystem())
    model.solve(0.0, 0.0)
    model.span_all()
    model.solve(0.0, 0.0)
    assert model.decrease == pytest.approx(F, rel=1e-6)


def test_newtons_gain_keeps_an_equation_and_a_bound():
    fixed = {"xl": [X[0], -np.inf, -np.inf], "xu": [X[0], np.inf, np.inf]}
    state, d = at(X, **row(np.ones(3), cl=X.sum(), cu=X.sum()), **fixed).state, np.array([0, 1, -1])
    model = NewtonModel(state, Curvature(state), WeightedSystem())
    model.solve(1e-9, 1e-9)
    assert model.decrease == pytest.approx((GRADIENT @ d) ** 2 / (d @ HESSIAN @ d) / 2, rel=1e-6)


def test_a_gain_passes_up_to_the_allowance_and_what_x_cannot_resolve():
    verdict = at(1e-3 * X, constant=1.0).verdict
    assert verdict.on(Measurement(0.9 * TOL)) and not verdict.on(Measurement(1.1 * TOL))
    assert verdict.on(Measurement(1.5 * TOL, unresolved=TOL))
    assert not verdict.on(Measurement(0.0, flat=True))
    assert not verdict.on(Measurement(0.0, improvable=True)).final


def test_a_step_within_the_differences_that_gains_nothing_passes():
    assert at(1e-3 * X, constant=1.0).verdict.on(Measurement(1e-3, blurred=True))


def test_a_slow_approach_to_zero_passes_only_with_a_short_step():
    verdict, gain = at(1e-7 * X).verdict, 1e-7**2 * F
    assert verdict.on(Measurement(gain, short=True)) and not verdict.on(Measurement(gain))
    assert not at(1e-7 * X, spread=1e-3).verdict.on(Measurement(gain, short=True))


@pytest.mark.parametrize(("f", "passes"), [(0.0, True), (1e-3, False), (-1e-3, False)])
def test_a_kink_passes_only_where_f_is_zero(f, passes):
    assert bool(at(X, constant=f - F).verdict.on(Measurement(0.0, rough=True))) == passes


def test_a_huge_multiplier_must_balance_the_gradient():
    limits = row(np.ones(3), cl=X.sum(), cu=X.sum())
    parts = at(X, y=[1e6], **limits)
    assert parts.state.errors.degenerate and not parts.verdict.on(Measurement(0.0))
    assert at(X, y=[-3.0], **limits).verdict.on(Measurement(0.0))


def test_a_steep_variable_excuses_no_imbalance_beside_a_huge_multiplier():
    """The third variable is held in a box so narrow that its steep slope is worth little."""
    slopes, y = np.array([1.0, 1.0, 1e9]), -1e9
    problem = psqp.Problem(
        lambda x: slopes @ x,
        [0.0, 0.0, 0.0],
        gradient=lambda x: slopes,
        xl=[-np.inf, -np.inf, 0.0],
        xu=[np.inf, 0.0, 1e-12],
        **row(np.array([0.99e-9, 1e4, 0.0]), cl=0.0),
    )
    evaluator = Evaluator(problem, options := psqp.Options(x_scale=1.0))
    parts = assemble(evaluator, evaluate(evaluator, evaluator.x0), options, None, None)
    parts.state.penalty.replace(np.array([y]) / parts.state.unscale)
    parts.state.measure()
    errors = parts.state.errors
    assert errors.degenerate and errors.optimality < TOL and errors.imbalance == pytest.approx(0.01)
    assert not parts.verdict.on(Measurement(0.0))


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_violation_counts_beside_the_terms_of_its_row(unit):
    def feasible(miss):
        return at(X, **row(np.full(3, unit), cu=unit * (X.sum() - miss))).verdict.feasible()

    assert feasible(1e-7) and not feasible(1e-5)


def test_a_size_that_is_far_too_large_excuses_no_violation_in_the_strict_measure():
    """The row's terms are 5.5e-4, and 3 at the variables' sizes."""
    errors = at(1e-4 * X, **row(np.ones(3), cu=1e-4 * X.sum() - 1e-9)).state.errors
    assert errors.infeasibility == pytest.approx(1e-9 / 3e-2, rel=1e-6)
    assert errors.strict == pytest.approx(1e-9 / 5.5e-4, rel=1e-6)


def test_the_imbalance_compares_the_largest_term_with_the_largest_slope():
    sizes = np.maximum(np.abs(X), 1.0)
    errors = at(X, y=[-2.0], **row(np.ones(3), cl=X.sum(), cu=X.sum())).state.errors
    assert errors.imbalance == pytest.approx(
        (np.abs(GRADIENT - 2) * sizes).max() / (np.abs(GRADIENT) * sizes).max()
    )


def test_rough_multipliers_give_way_to_measured_ones_only_if_those_are_better():
    state = at(X, y=[-0.9], **row(GRADIENT, cl=2 * F, cu=2 * F)).state
    state.take_if_better(np.array([-0.5]))
    assert state.multipliers == pytest.approx([-0.9])
    state.take_if_better(np.array([-1.0]))
    assert state.multipliers == pytest.approx([-1.0]) and state.errors.optimality < 1e-12
