"""Orders, forecasts and the supernodal factor, against elimination on dense arrays and SuperLU."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

from subsolvers.linalg import fill, ordering
from subsolvers.linalg.matrices import Csr, LowRank
from subsolvers.linalg.ordering import Edges, Elimination, Order
from subsolvers.linalg.systems import WeightedSystem

SEEDED = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def laplacian(side, dimensions):
    matrix = line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dimensions - 1):
        matrix = sp.kronsum(matrix, line)
    return sp.csr_array(matrix)


def no_rows(n):
    return Csr.of(sp.csr_array((0, n)))


def column_counts(pattern):
    pattern, counts = pattern.copy(), []
    for k in range(len(pattern)):
        below = k + 1 + np.flatnonzero(pattern[k + 1 :, k])
        pattern[np.ix_(below, below)] = True
        counts.append(len(below))
    return np.array(counts)


@SEEDED
@given(st.integers(0, 10**6), st.integers(1, 150), st.sampled_from([0.0, 0.01, 0.05, 0.5, 1.0]))
def test_the_order_is_a_permutation_whose_fill_is_within_its_bounds(seed, n, density):
    rng = np.random.default_rng(seed)
    pattern = np.tril(rng.random((n, n)) < density)
    pattern[-1] |= seed % 2 == 0  # a dense node
    pattern |= pattern.T
    edges = Edges.of(Csr.of(pattern.astype(float)), no_rows(n))
    order = Order.by_degree(edges, np.inf)
    assert sorted(order.position) == list(range(n))
    nodes = np.argsort(order.position)
    counts = column_counts(pattern[np.ix_(nodes, nodes)])
    assert list(Elimination.of(edges, order.position).counts) == list(counts)
    assert counts.sum() <= order.entries <= 1.1 * counts.sum() + n
    assert counts @ counts <= order.flops + 1e-6


def test_the_order_fills_a_grid_no_more_than_that_of_superlu():
    grid = laplacian(40, 2)
    theirs = splu(grid.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).L.nnz - 1600
    assert Order.by_degree(Edges.of(Csr.of(grid), no_rows(1600)), np.inf).entries < 1.05 * theirs


def test_nested_dissection_is_taken_where_it_saves_flops(monkeypatch):
    monkeypatch.setattr(ordering, "_WORTH_DISSECTING", 0.0)
    edges = Edges.of(Csr.of(laplacian(20, 3)), no_rows(8000))
    order = Order.by_degree(edges, np.inf)
    assert ordering.eliminate(edges, order).flops < 0.9 * order.flops


class Panic(BaseException):
    """What an error in Rust code becomes."""


def panic(*_, **__):
    raise Panic


@pytest.mark.parametrize(
    "analyze", [None, panic, lambda *_, **__: SimpleNamespace(perm_inv=np.zeros(125, int))]
)
def test_minimum_degree_stands_in_where_feral_is_missing_or_fails(monkeypatch, analyze):
    monkeypatch.setattr(ordering, "_WORTH_DISSECTING", 0.0)
    feral = analyze and SimpleNamespace(analyze=analyze, from_scipy=lambda matrix: matrix)
    monkeypatch.setitem(sys.modules, "feral", feral)
    edges = Edges.of(Csr.of(laplacian(5, 3)), no_rows(125))
    order = Order.by_degree(edges, np.inf)
    assert (ordering.eliminate(edges, order).position == order.position).all()


@pytest.mark.parametrize("rank", [0, 4])
@settings(SEEDED, max_examples=4)
@given(seed=st.integers(0, 10**6), density=st.sampled_from([0.004, 0.03]))
def test_the_supernodal_factor_agrees_with_the_dense_formula(rank, seed, density):
    rng, system, (m, n) = np.random.default_rng(seed), WeightedSystem(), (300, 500)
    A = sp.random_array((m, n), density=density, rng=rng).toarray()
    factors, H = rng.normal(size=(rank, n)) / 100, laplacian(n, 1).toarray()
    hessian, signs = Csr.of(H), np.resize([1.0, -1.0], rank)
    if rank:
        hessian, H = LowRank(np.ones(n), factors, signs), np.eye(n) + factors.T * signs @ factors
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fill, "sparse_flops", lambda entries, flops: (0.0, True))
        system.load(hessian, Csr.of(A), 1.0, 0.1)
    weights, rhs = rng.random(m) * (rng.random(m) < 0.7), rng.normal(size=n)
    matrix = H + 0.1 * np.eye(n) + A.T * weights @ A
    assert len(system.storage.structure.panels.row) and system.factor(weights, 0.0)
    np.testing.assert_allclose(system.solve(rhs), np.linalg.solve(matrix, rhs), atol=1e-10)
    if not rank:
        least = np.linalg.eigvalsh(matrix)[0]
        assert system.factor(weights, -0.99 * least) and not system.factor(weights, -1.01 * least)


def test_heavy_fill_gets_panels_and_the_memory_that_was_foreseen():
    grid, system = Csr.of(laplacian(18, 3)), WeightedSystem()
    system.load(grid, no_rows(18**3), 1.0, 0.0)
    foreseen = fill.forecast(grid, no_rows(18**3))
    assert foreseen.fits and len(system.storage.structure.panels.row)
    assert foreseen.bytes == pytest.approx(system.storage.values.nbytes, rel=0.2)


def test_a_factor_that_would_not_fit_is_refused_before_it_is_allocated(monkeypatch):
    monkeypatch.setattr(fill, "free_memory", lambda: 1e7)
    n, rng = 20_000, np.random.default_rng(0)
    rows = Csr.of(sp.random_array((n // 2, n), density=6 / n, rng=rng))
    identity = LowRank(np.ones(n), np.empty((0, n)), np.empty(0))
    assert not fill.forecast(identity, rows).fits
    with pytest.raises(MemoryError, match="cd, irwa and adal"):
        WeightedSystem().load(identity, rows, 1.0, 0.0)


def test_free_memory_respects_the_limit_of_a_container(monkeypatch, tmp_path):
    limit = tmp_path / "memory.max"
    monkeypatch.setattr(fill, "_CONTAINER_LIMITS", [limit])
    limit.write_text("max\n")
    assert fill.free_memory() > 1e6
    limit.write_text("1000000\n")
    assert fill.free_memory() < 1e6
