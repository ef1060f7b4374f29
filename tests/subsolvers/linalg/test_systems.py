"""The dense and sparse factors, against NumPy's dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from subsolvers.linalg.dense import DenseFactor
from subsolvers.linalg.matrices import Csr, LowRank
from subsolvers.linalg.packed import largest
from subsolvers.linalg.sparse import SparseFactor
from subsolvers.linalg.systems import WeightedSystem


def low_rank(rng, n):
    hessian = LowRank(
        1 + rng.random(n), rng.normal(size=(4, n)) / (4 * n**0.5), np.tile([1.0, -1], 2)
    )
    return hessian, np.diag(hessian.diagonal) + (
        hessian.factors.T * hessian.signs
    ) @ hessian.factors


def tridiagonal(rng, n):
    off = rng.uniform(-1, 1, n - 1)
    matrix = sp.diags_array([off, 2 + rng.random(n), off], offsets=[-1, 0, 1])
    return Csr.of(matrix), matrix.toarray()


def banded(rng, m, n):
    return sp.diags_array(rng.normal(size=(3, m)), offsets=[0, 1, 2], shape=(m, n)).toarray()


@pytest.mark.parametrize(("n", "kind"), [(7, DenseFactor), (40, DenseFactor), (300, SparseFactor)])
@pytest.mark.parametrize("make", [low_rank, tridiagonal])
@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10**6))
def test_solves_agree_with_the_dense_formula(n, kind, make, seed):
    rng, system, m = np.random.default_rng(seed), WeightedSystem(), n - 3
    for _ in range(2):  # The second load reuses the analysis.
        (hessian, H), A = make(rng, n), banded(rng, m, n)
        A[0] = rng.normal(size=n)  # a dense row
        weights, diagonal = rng.random(m) * (rng.random(m) < 0.7), rng.random(n)
        system.load(hessian, Csr.of(A), 0.5, 0.1)
        assert isinstance(system.storage, kind) and system.factor(weights, diagonal)
        rhs = rng.normal(size=n)
        expected = np.linalg.solve(0.5 * H + np.diag(0.1 + diagonal) + A.T * weights @ A, rhs)
        np.testing.assert_allclose(system.solve(rhs), expected, atol=1e-10)


@pytest.mark.parametrize("m", [1, 32, 100])
def test_long_rows_of_any_number_and_pattern_enter_the_dense_factor(m):
    rng, system, n = np.random.default_rng(m), WeightedSystem(), 50
    (hessian, H), A = tridiagonal(rng, n), rng.normal(size=(m, n))
    A[1:] *= rng.random((m - 1, n)) < rng.uniform(0.2, 1.5, (m - 1, 1))
    weights, rhs = rng.random(m) * (np.arange(m) % 9 < 8), rng.normal(size=n)
    system.load(hessian, Csr.of(A), 1.0, 0.0)
    assert system.factor(weights, 0.0)
    expected = np.linalg.solve(H + A.T * weights @ A, rhs)
    np.testing.assert_allclose(system.solve(rhs), expected, atol=1e-10)


@pytest.mark.parametrize("n", [6, 300])
def test_definiteness_is_judged_with_the_weighted_rows(n):
    system, signs = WeightedSystem(), np.where(np.arange(n) % 2, 1.0, -1.0)
    system.load(Csr.of(sp.diags_array(signs)), Csr.of(sp.eye_array(n).tocsr()[::2]), 1.0, 0.0)
    assert system.factor(np.full(n // 2, 1.1), 0.0)
    assert not system.factor(np.append(np.full(n // 2 - 1, 1.1), 0.9), 0.0)


def test_a_dense_row_and_column_do_not_fill_the_factor():
    n, system = 20_000, WeightedSystem()
    rows = sp.vstack([np.ones((1, n)), sp.hstack([sp.eye_array(n - 1), np.ones((n - 1, 1))])])
    system.load(LowRank(np.ones(n), np.empty((0, n)), np.empty(0)), Csr.of(rows), 1.0, 0.0)
    assert len(system.storage.values) < 6 * n


def test_the_inverse_of_a_low_rank_matrix():
    hessian, dense = low_rank(np.random.default_rng(0), 9)
    inverse = np.array([hessian.inverse().matvec(unit) for unit in np.eye(9)])
    np.testing.assert_allclose(inverse, np.linalg.inv(dense), atol=1e-13)


def test_only_diagonal_hessians_share_the_analysis_of_the_rows():
    n, rng = 400, np.random.default_rng(0)
    A, rhs = sp.diags_array([2.0, 1.0], offsets=[0, 1], shape=(n // 2, n)), rng.normal(size=n)
    swapped = sp.kron(sp.eye_array(n // 2), [[0.0, 0.3], [0.3, 0.0]], "csr")
    swapped.eliminate_zeros()  # Like a diagonal, it has one entry in each row.
    positions = []
    for H in sp.eye_array(n), sp.diags_array(np.arange(n) % 3.0), swapped:
        system = WeightedSystem()
        system.load(Csr.of(H), Csr.of(A), 1.0, 1.0)
        assert system.factor(np.ones(n // 2), 0.0)
        matrix = (H + A.T @ A).toarray() + np.eye(n)
        np.testing.assert_allclose(system.solve(rhs), np.linalg.solve(matrix, rhs), atol=1e-10)
        positions.append(system.storage.structure.position)
    assert positions[0] is positions[1] is not positions[2]


@given(st.lists(st.floats(), max_size=100))
@settings(max_examples=100, deadline=None, derandomize=True, database=None)
def test_the_largest_entry_passes_over_nan(entries):
    vector = np.array(entries, float)
    assert largest(vector) == np.nanmax(np.abs(vector), initial=0.0)
