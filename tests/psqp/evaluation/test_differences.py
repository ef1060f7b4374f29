import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from psqp import Options, Problem
from psqp.evaluation.colouring import colour_columns
from psqp.evaluation.evaluator import Evaluator
from subsolvers.linalg.matrices import Csr

ACCURACY = {"2-point": 1e-6, "3-point": 1e-9, "cs": 1e-14}


def jacobian(function, x, options=None, **parts):
    """Return the dense Jacobian by differences, and the points at which the function was called."""
    points = []

    def recorded(x):
        points.append(x.copy())
        return function(x)

    functions = Evaluator(
        Problem(None, x, constraints=recorded, cl=0, **parts), Options.of(options)
    )
    matrix = functions.derivatives(functions.x0, *functions.values(functions.x0))[1]
    return matrix.to_scipy(), np.array(points)


def chain(x):
    return x[:-1] * np.exp(x[1:])


def chain_jacobian(x):
    diagonals = [np.exp(x[1:]), chain(x)]
    return scipy.sparse.diags_array(diagonals, offsets=[0, 1], shape=(len(x) - 1, len(x)))


@pytest.mark.parametrize("scheme", ACCURACY)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("side", ["xl", "xu", None])
def test_each_scheme_has_its_accuracy_inside_and_on_a_bound(scheme, sparse, side):
    x = np.linspace(-1, 1.1, 7)
    parts = {"jacobian_sparsity": chain_jacobian(np.ones(7))} if sparse else {}
    found, points = jacobian(chain, x, jacobian=scheme, **parts, **({side: x} if side else {}))
    assert_allclose(found.toarray(), chain_jacobian(x).toarray(), atol=ACCURACY[scheme])
    assert len(points) == 1 + (2 if sparse else 7) * (2 if scheme == "3-point" else 1)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.floats(-1e6, 1e6, allow_subnormal=False),
    st.sampled_from([0, 1e-300, 1e-16, 1e-15, 1e-12, 1e-8, 1e-5, 1.0]),
    st.sampled_from([0, 1e-9, 0.3, 1 - 1e-9, 1]),
    st.sampled_from(list(ACCURACY)),
)
def test_no_point_leaves_the_box_however_narrow(lower, width, place, scheme):
    upper = lower + width * max(1, abs(lower))
    x = lower + place * (upper - lower)
    found, points = jacobian(lambda x: 2 * x, [x], jacobian=scheme, xl=lower, xu=upper)
    assert (points.real >= lower).all() and (points.real <= upper).all()
    # Doubling is exact, so any two distinct points give the slope.
    assert found[0, 0] == pytest.approx(2) or (found[0, 0] == 0 and width < 1e-15)


def test_a_fixed_variable_costs_nothing_and_gets_a_zero_column():
    found, points = jacobian(chain, [1.0, 0.0], xl=[1, None], xu=[1, None])
    assert_allclose(found.toarray(), [[0, 1]], atol=1e-7)
    assert len(points) == 2


def test_a_narrow_box_sets_the_scale_of_the_step():
    found, _ = jacobian(lambda x: np.exp(1e7 * x), [1e-7], xl=0, xu=2e-7)
    assert found[0, 0] == pytest.approx(1e7 * np.e, rel=1e-6)


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.filterwarnings("error")
def test_an_undefined_side_is_avoided(scheme, sparse, bad):
    def one_sided(x):
        return np.where([x[0] <= 1, x[1] >= 1], np.exp(x), bad)

    parts = {"jacobian_sparsity": np.eye(2)} if sparse else {}
    found, _ = jacobian(one_sided, [1.0, 1.0], jacobian=scheme, **parts)
    assert_allclose(found.toarray(), np.e * np.eye(2), atol=ACCURACY[scheme])


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_a_function_undefined_all_around_has_no_finite_derivative(scheme):
    found, _ = jacobian(lambda x: np.where(x == 1, x, np.nan), [1.0], jacobian=scheme, xl=1)
    assert np.isnan(found[0, 0])


def test_the_complex_step_gives_way_where_the_imaginary_part_is_lost():
    with pytest.warns(UserWarning, match='constraints is real for complex x, so "3-point"'):
        found, _ = jacobian(np.linalg.norm, [3.0, 4.0], jacobian="cs")
    assert_allclose(found.toarray(), [[0.6, 0.8]], atol=1e-9)


def test_single_precision_values_get_a_longer_step():
    found, _ = jacobian(lambda x: np.exp(x).astype(np.float32), [1.0])
    assert found[0, 0] == pytest.approx(np.e, rel=1e-3)


def test_the_first_step_can_be_set_for_each_variable():
    _, points = jacobian(chain, [0.0, 10.0], {"difference_step": [1e-3, 1e-2]})
    assert_allclose(points[1:3] - points[0], [[1e-3, 0], [0, 1e-1]])


def test_objective_and_constraints_see_each_point_together():
    calls = []
    problem = Problem(
        lambda x: calls.append(tuple(x)) or x.sum(),
        [1, 2],
        constraints=lambda x: calls.append(tuple(x)) or x,
        cl=0,
    )
    functions = Evaluator(problem, Options())
    functions.derivatives(functions.x0, *functions.values(functions.x0))
    assert calls[::2] == calls[1::2] and len(set(calls)) == functions.nfev == 3


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_columns_of_one_colour_share_no_row(seed):
    dense = np.random.default_rng(seed).random((8, 12)) < 0.2
    colours = colour_columns(Csr.of(dense))
    assert ((colours >= 0) == dense.any(axis=0)).all()
    for row in dense:
        assert len(set(colours[row])) == row.sum()


def test_a_large_banded_jacobian_costs_two_evaluations():
    x = np.linspace(0.5, 1, 200_000)
    found, points = jacobian(chain, x, jacobian_sparsity=chain_jacobian(x + 1))
    assert abs(found - chain_jacobian(x)).max() < 1e-6
    assert len(points) == 3


@pytest.mark.parametrize(
    ("problem", "advice"),
    [
        (Problem(np.sum, np.ones(10_001)), "Pass a function as gradient"),
        (Problem(None, np.ones(6000), constraints=chain, cl=0), "pattern as jacobian_sparsity"),
        (
            Problem(
                None, np.ones(10_001), constraints=np.sum, cl=0, jacobian_sparsity=np.ones(10_001)
            ),
            "row 0 has 10,001 entries",
        ),
    ],
)
def test_differences_that_are_too_large_are_refused_at_once(problem, advice):
    with pytest.raises(ValueError, match=advice):
        Evaluator(problem, Options())
