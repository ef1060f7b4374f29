"""Shortest solutions and pivoted factors, against dense formulas."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from subsolvers.linalg import lu
from subsolvers.linalg.matrices import Csr
from subsolvers.linalg.selected_inverse import inverse_diagonal
from subsolvers.linalg.shortest import ShortestSolution
from subsolvers.linalg.systems import WeightedSystem


def shortest(matrix, b, weights=None, damping=0.0):
    """Return the solution, or zeros if there is none."""
    m, n = matrix.shape
    system = ShortestSolution(np.ones(m, bool), np.ones(n, bool), WeightedSystem(), damping)
    factored = system.factor(Csr.of(matrix), np.ones(m), np.ones(n) if weights is None else weights)
    return system.solve(b) if factored else np.zeros(n)


def table_balances(side):
    ones, identity = np.ones((1, side)), sp.eye_array(side)
    sums = sp.vstack([sp.kron(identity, ones), sp.kron(ones, identity)])
    return sp.block_array([[sp.eye_array(side**2), sums.T], [sums, -sp.eye_array(2 * side)]])


@pytest.fixture
def factors(monkeypatch):
    """The factors that SuperLU makes."""
    made, splu = [], lu.splu
    monkeypatch.setattr(lu, "splu", lambda *A, **how: made.append(splu(*A, **how)) or made[-1])
    return made


@pytest.mark.parametrize("shape", [(20, 30), (200, 300), (300, 300), (300, 200), (2, 2000)])
@pytest.mark.parametrize("damping", [0.0, 0.01])
def test_the_solution_has_the_image_and_the_length_of_the_pseudoinverses(shape, damping):
    random = np.random.default_rng(0)
    matrix = sp.csr_array(random.normal(size=shape) * (random.random(shape) < 0.02))
    matrix, b = matrix + sp.eye_array(*shape), random.normal(size=shape[0])
    weights = random.uniform(0.5, 2, shape[1])
    left, values, right = np.linalg.svd(matrix.toarray() * weights, full_matrices=False)
    expected = weights * (values / (values**2 + damping**2) * (b @ left) @ right)
    x = shortest(matrix, b, weights, damping)
    assert matrix @ x == pytest.approx(matrix @ expected, abs=1e-7)
    assert np.linalg.norm(x / weights) == pytest.approx(np.linalg.norm(expected / weights), 1e-3)


def test_long_rows_and_columns_need_no_pivoted_factor(factors):
    matrix = table_balances(120)
    x = np.random.default_rng(0).normal(size=matrix.shape[0])
    assert shortest(matrix, matrix @ x) == pytest.approx(x, abs=1e-7) and not factors


def test_a_chain_whose_squared_condition_is_beyond_rounding_is_solved_by_pivots(factors):
    n = 30_000
    matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    assert shortest(matrix, np.ones(n)) == pytest.approx(spsolve(matrix, np.ones(n)), rel=1e-6)
    assert len(factors) == 1


def test_long_rows_do_not_fill_a_pivoted_factor(factors):
    matrix = table_balances(60)
    x = np.random.default_rng(0).normal(size=(matrix.shape[0], 2))
    assert lu.of_matrix(matrix)(matrix @ x) == pytest.approx(x, abs=1e-8)
    assert factors[0].nnz < 3 * matrix.nnz


def test_the_forecast_covers_the_factor_and_refuses_one_beyond_the_budget(factors):
    line = sp.diags_array([-1.0, 0.5, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
    matrix = sp.kronsum(line, line, format="coo")
    cost = lu.forecast(*matrix.coords, 2500, np.inf)
    assert lu.of_matrix(matrix) and 12 * factors[0].nnz < cost.bytes < 100 * factors[0].nnz
    assert not lu.forecast(*matrix.coords, 2500, cost.flops / 1e3).fits


@pytest.mark.parametrize("n", [10, 400])
def test_a_matrix_that_only_rounding_keeps_regular_gives_no_step_along_its_null_space(n):
    """The balances of a ring: their sum is zero, so any one follows from the others."""
    random = np.random.default_rng(0)
    edges = sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=1 - n)
    ring = edges.T @ sp.diags_array(random.uniform(0.5, 1, n)) @ edges
    units, b = 10 ** random.uniform(-20, 20, n), np.ones(n)
    assert np.abs(shortest(ring, b, units)).max() < 1e8
    assert shortest(ring + 1e-9 * sp.eye_array(n), b, units) == pytest.approx(1e9 * b, rel=1e-4)


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid")
@pytest.mark.parametrize("weight", [1.0, 10.0])
def test_entries_that_overflow_never_reach_the_sparse_factorisation(weight, factors):
    matrix = sp.diags_array(np.append(np.ones(199), 1e308))
    assert not shortest(matrix, np.ones(200), np.full(200, weight)).any() and not factors


@pytest.mark.parametrize("seed", range(5))
def test_selected_inversion_gives_the_diagonal_of_the_inverse(seed):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(150, 100)) * (random.random((150, 100)) < 0.03)
    rows[:, 0], weights, diagonal = 1.0, random.uniform(0.5, 2, 150), random.uniform(0.1, 1, 100)
    expected = np.linalg.inv(rows.T * weights @ rows + np.diag(diagonal)).diagonal()
    assert inverse_diagonal(Csr.of(rows), weights, diagonal) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("singular", [False, True])
def test_a_shuffled_chain_is_factored_unless_its_pattern_is_singular(singular, factors):
    n, random = 3000, np.random.default_rng(0)
    chain = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    if singular:
        chain[:2] = sp.csr_array(([1.0, 2.0], ([0, 1], [0, 0])), (2, n))
    matrix, x = chain.tocsr()[random.permutation(n)][:, random.permutation(n)], random.random(n)
    solve = lu.of_matrix(matrix)
    assert not (solve or factors) if singular else solve(matrix @ x) == pytest.approx(x)
