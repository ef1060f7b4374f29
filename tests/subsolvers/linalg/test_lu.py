"""LU factors of symmetric matrices, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp

from subsolvers.linalg import lu


@pytest.mark.parametrize("rows", [10, 200], ids=["few rows", "many rows"])
@pytest.mark.parametrize("seed", range(4))
def test_a_kkt_matrix_is_solved_whether_or_not_its_diagonal_gives_the_pivots(seed, rows):
    rng, n = np.random.default_rng(seed), 400
    H = sp.diags_array(
        [np.full(n - 1, 0.1), rng.uniform(0.3, 1, n), np.full(n - 1, 0.1)], offsets=[-1, 0, 1]
    )
    A = 0.1 * (sp.random_array((rows, n), density=0.02, rng=rng) + sp.eye_array(rows, n))
    K = sp.block_array([[H, A.T], [A, -1e-12 * sp.eye_array(rows)]], format="coo")
    solve = lu.of_symmetric(K.data, K.row.astype(np.int32), K.col.astype(np.int32), n + rows)
    b = rng.standard_normal((n + rows, 2))
    assert solve(b) == pytest.approx(np.linalg.solve(K.toarray(), b), rel=1e-7, abs=1e-9)
