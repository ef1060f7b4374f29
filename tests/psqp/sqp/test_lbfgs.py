"""L-BFGS against the dense BFGS formula."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from psqp.sqp.hessians.dense import DenseBfgs
from psqp.sqp.hessians.lbfgs import Lbfgs
from subsolvers.linalg.matrices import LowRank

SEEDED = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def dense(lbfgs, n):
    return np.array([lbfgs.matrix.matvec(unit) for unit in np.eye(n)])


@SEEDED
@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 5), st.booleans())
def test_it_is_dense_bfgs_on_the_latest_pairs(seed, n, memory, convex):
    rng, lbfgs = np.random.default_rng(seed), Lbfgs(n, memory)
    lbfgs.reset(1.0)
    root = rng.normal(size=(n, n))
    hessian = np.eye(n) + root @ root.T / n if convex else root + root.T
    steps = rng.normal(size=(7, n))
    for step in steps:
        lbfgs.update(step, hessian @ step)
    np.testing.assert_array_equal([s for s, _ in lbfgs.pairs()], steps[-memory:])
    expected = np.diag(lbfgs.matrix.diagonal)
    for s, y in lbfgs.pairs():
        product = expected @ s
        expected = expected - np.outer(product, product) / (s @ product) + np.outer(y, y) / (s @ y)
    np.testing.assert_allclose(dense(lbfgs, n), expected, atol=1e-8 * np.abs(expected).max())
    assert np.linalg.eigvalsh(expected)[0] > 0


def test_negative_curvature_is_damped_to_a_fifth():
    lbfgs = Lbfgs(2, 3)
    lbfgs.reset(2.0)
    lbfgs.update(np.array([1.0, 0.0]), np.array([-5.0, 0.0]))
    np.testing.assert_allclose(dense(lbfgs, 2), 0.4 * np.eye(2))


def test_useless_pairs_are_skipped():
    lbfgs = Lbfgs(2, 3)
    lbfgs.reset(2.0)
    lbfgs.update(np.zeros(2), np.ones(2))
    lbfgs.update(np.ones(2), np.array([np.nan, 1.0]))
    assert not lbfgs.pairs() and (dense(lbfgs, 2) == 2 * np.eye(2)).all()


def test_a_dense_matrix_takes_over_from_pairs_that_overflow():
    huge = LowRank(np.ones(2), np.full((2, 2), 1e200), np.array([1.0, -1.0]))
    np.testing.assert_array_equal(DenseBfgs(huge).matrix.to_scipy().toarray(), np.eye(2))
