"""The rank-two update against dense linear algebra. Its routines run as plain Python here."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subsolvers.graphical import rank_two


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6))
def test_the_bound_the_search_and_the_inverse(seed):
    rng = np.random.default_rng(seed)
    root, (u, w) = rng.standard_normal((5, 9)), 2 * rng.standard_normal((2, 5))
    theta, change = root @ root.T, np.outer(u, w) + np.outer(w, u)
    W, log_determinant = rank_two.invert(theta)
    cross, spread = u @ W @ w, (u @ W @ u) * (w @ W @ w) - (u @ W @ w) ** 2
    bound = rank_two.step_bound(cross, spread)
    assert np.linalg.eigvalsh(theta + bound * change)[0] == pytest.approx(0, abs=1e-9)
    assert rank_two.invert(theta + 1.001 * bound * change) is None

    step, decrease = rank_two.armijo(-1.0, cross, spread)  # with the linear term 2·cross − 1
    moved = theta + step * change
    gained = np.linalg.slogdet(moved)[1] - log_determinant - step * (2 * cross - 1)
    assert 0 < step < bound and 0 < decrease == pytest.approx(gained)

    u, partners = step * u, np.empty((2, 5))
    images = np.array([W @ u, W @ w])
    rank_two.correction(images, u @ W @ u, u @ W @ w, w @ W @ w, partners)
    rank_two.add_products(W, images, partners)
    np.testing.assert_allclose(W @ moved, np.eye(5), atol=1e-9)
