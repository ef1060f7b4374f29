"""The random problems of sections 4.3 and 6.5 of Wang's thesis.

An exact penalty problem is the tuple (g, H, A, b, sets) that `subsolvers.solve_penalty` takes.
"""

import numpy as np
import scipy.sparse as sp

from subsolvers import Intervals, LowRank


def equations_and_inequalities(equations, rows):
    return Intervals(np.where(np.arange(rows) < equations, 0.0, -np.inf), np.zeros(rows))


def _normal(rng, means, variances, shape):
    """Draw a mean and a variance from these ranges of integers, then the entries."""
    mean, variance = (rng.integers(*ends, endpoint=True) for ends in (means, variances))
    return rng.normal(mean, np.sqrt(variance), shape)


def dense_hessian(rng, n=1000, m=600):
    """The first experiment of 4.3."""
    A = _normal(rng, (1, 10), (1, 10), (m, n))
    b, g = (_normal(rng, (-100, 100), (1, 100), size) for size in (m, n))
    root = rng.normal(1, np.sqrt(2), (n, n))
    return g, 0.1 * np.eye(n) + root @ root.T, A, b, equations_and_inequalities(m // 2, m)


def low_rank_hessian(rng, n):
    """The second experiment of 4.3."""
    m = n // 2
    A = _normal(rng, (1, 10), (1, 10), (m, n))
    b, g = (_normal(rng, (-200, 200), (1, 200), size) for size in (m, n))
    factors = _normal(rng, (1, 10), (1, 10), (8, n)) / np.sqrt(rng.gamma(0.5, 1, (8, 1)))
    H = LowRank(np.full(n, 40.0), factors, np.ones(8))
    return g, H, A, b, equations_and_inequalities(m // 2, m)


def l1_svm(rng, j):
    """The third experiment of 4.3; also return how many features carry the labels."""
    m, informative, noise = 200 + 10 * j, 19 + 2 * j, 200 + 30 * j
    features = rng.normal(rng.integers(1, 6), rng.integers(6, 11), (m, informative))
    labels = np.sign(features @ rng.integers(-100, 101, informative))
    features = np.hstack([features, rng.standard_normal((m, noise))])
    n = informative + noise
    A = sp.vstack([50.0 * sp.eye_array(n), sp.csr_array(-labels[:, None] * features)], format="csr")
    b = np.repeat([0.0, 1.0], [n, m])
    return (np.zeros(n), None, A, b, equations_and_inequalities(n, n + m)), informative


def sparse_normal(rng, mean, deviation, shape, density):
    """Draw a sparse matrix straight into CSR: each row has one entry in each of equal strips."""
    m, n = shape
    per_row = max(1, round(density * n))
    edges = np.linspace(0, n, per_row + 1).astype(np.int32)
    columns = rng.integers(edges[:-1], edges[1:], (m, per_row), dtype=np.int32)
    starts = np.arange(m + 1, dtype=np.int32) * per_row
    return sp.csr_array((rng.normal(mean, deviation, m * per_row), columns.ravel(), starts), shape)


def _with_low_rank(rng, A, equations):
    """Take H = 10·I + LΣ⁻¹Lᵀ, the matrix that the printed (6.2.4) inverts.

    With the minus sign of (6.2.3) these L and Σ would make H indefinite.
    """
    m, n = A.shape
    factors = rng.normal(5, 20, (20, n))
    factors /= np.sqrt(rng.gamma(0.5, 1, (20, 1)))
    H = LowRank(np.full(n, 10.0), factors, np.ones(20))
    return (
        rng.normal(0, 300, n),
        H,
        A,
        rng.normal(0, 600, m),
        equations_and_inequalities(equations, m),
    )


def scattered_rows(rng, m, density):
    """The first experiment of 6.5."""
    return _with_low_rank(rng, sparse_normal(rng, 10, 20, (m, 2 * m), density), m // 2)


def grid_rows(rng, m):
    """The second experiment of 6.5."""
    line = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(m // 3, m // 3))
    across = sp.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(3, 3))
    return _with_low_rank(rng, sp.kronsum(line, across, format="csr"), m)
