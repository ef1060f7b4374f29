"""Generated problems with the structures that users' models have, for benchmarks/shapes.py.

A structure is a matrix A with about `size` columns, or with about 20·`size` entries if it is dense.
It is posed in one of the `FORMS`, with the curved rows A·g(x) for g(x) = x + 0.1x³.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

import psqp


def banded(size, rng):
    """Each row has five neighbouring entries."""
    m = size // 2
    rows, columns = np.repeat(np.arange(m), 5), (2 * np.arange(m)[:, None] + np.arange(5)).ravel()
    return sparse.csr_array((rng.uniform(0.5, 1.5, 5 * m), (rows, columns)))


def arrow(size, rng):
    """A band with three full columns and three full rows."""
    band = banded(size, rng)
    body = sparse.hstack([band, rng.uniform(-1, 1, (band.shape[0], 3))])
    return sparse.vstack([body, rng.uniform(-1, 1, (3, body.shape[1]))])


def _divergence(side, dimensions):
    """The net flow out of each cell of a grid, from the flows through its faces."""
    across = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side, side + 1))
    cells = [sparse.eye_array(side**k) for k in range(dimensions)]
    return sparse.hstack(
        [sparse.kron(sparse.kron(cells[k], across), cells[-1 - k]) for k in range(dimensions)]
    )


def grid(size, rng):
    return _divergence(round((size / 2) ** 0.5), 2)


def cube(size, rng):
    return _divergence(round((size / 3) ** (1 / 3)), 3)


def stages(size, rng):
    """Dense blocks of 12 rows, each of which links its 16 variables to the 12 before them."""
    count = size // 16
    rows = np.repeat(np.arange(12 * count), 28)
    columns = 16 * (rows // 12) + np.tile(np.arange(28), 12 * count)
    return sparse.csr_array((rng.normal(size=len(rows)), (rows, columns)))


def scenarios(size, rng):
    """Independent blocks of 5 rows and 10 variables, which all share 20 further variables."""
    blocks = sparse.block_diag(list(rng.normal(size=(size // 10, 5, 10))))
    shared = rng.normal(size=(blocks.shape[0], 20)) * (rng.random((blocks.shape[0], 20)) < 0.2)
    return sparse.hstack([blocks, sparse.csr_array(shared)])


def _sums(side):
    ones, identity = np.ones((1, side)), sparse.eye_array(side)
    return sparse.vstack([sparse.kron(identity, ones), sparse.kron(ones, identity)], format="csr")


def table(size, rng):
    """The sums of a square table's rows and columns, but for the last, which the others imply."""
    return _sums(round(size**0.5))[:-1]


def tree(size, rng):
    """Each variable against the sum of its four children."""
    m = size // 4
    columns = np.column_stack([np.arange(m), 4 * np.arange(m)[:, None] + np.arange(1, 5)])
    entries = np.tile([-1.0, 1, 1, 1, 1], m)
    return sparse.csr_array((entries, (np.repeat(np.arange(m), 5), columns.ravel())))


def network(size, rng):
    """The flows between random places and their three nearest, with a supply at every place."""
    m = size // 4
    places = rng.random((m, 2))
    ends = KDTree(places).query(places, 4)[1][:, 1:].ravel()
    identity = sparse.eye_array(m, format="csc")
    return sparse.hstack([identity[:, np.repeat(np.arange(m), 3)] - identity[:, ends], identity])


def wide(size, rng):
    return rng.normal(size=(20, size))


def tall(size, rng):
    return rng.normal(size=(size, 20))


def dense(size, rng):
    m = round((10 * size) ** 0.5)
    return rng.normal(size=(m, 2 * m))


STRUCTURES = banded, arrow, grid, cube, stages, scenarios, table, tree, network, wide, tall, dense
FORMS = "equations", "inequalities", "quadratic", "square"


def shaped(structure, form, size, seed=0):
    """Return the problem of staying near a random point, under rows with this structure.

    The rows are equations, or inequalities beside bounds on x. The `quadratic` form has those
    inequalities with g(x) = x. The `square` one has no objective, and n + m equations.
    """
    rng = np.random.default_rng(seed)
    matrix = {each.__name__: each for each in STRUCTURES}[structure](size, rng)
    matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
    if form == "square":
        return _square(sparse.csr_array(matrix), rng)
    (m, n), cubic = matrix.shape, 0.0 if form == "quadratic" else 0.1
    weights, target, feasible = rng.uniform(1, 3, n), rng.uniform(0, 2, n), rng.uniform(0.5, 1.5, n)

    def rows(x):
        return matrix @ (x + cubic * x * x * x)

    def hessian(x, y, weight):
        diagonal = weight * weights + 6 * cubic * x * (y @ matrix)
        return sparse.csr_array((diagonal, np.arange(n), np.arange(n + 1)))

    if form == "equations":
        limits = {"cl": rows(feasible), "cu": rows(feasible)}
    else:
        limits = {"cu": rows(feasible) + rng.uniform(0, 0.5, m), "xl": 0.2, "xu": 1.8}
    return psqp.Problem(
        lambda x: weights @ (x - target) ** 2 / 2,
        np.ones(n),
        gradient=lambda x: weights * (x - target),
        constraints=rows,
        jacobian=lambda x: _times_columns(matrix, 1 + 3 * cubic * x * x),
        hessian=hessian,
        **limits,
    )


def numbered(structure, form, size, seed):
    """Return `shaped` by places in `STRUCTURES` and `FORMS`, since the lab passes only numbers."""
    return shaped(STRUCTURES[structure].__name__, FORMS[form], size, seed)


def _times_columns(matrix, factors):
    if not sparse.issparse(matrix):
        return matrix * factors
    data = matrix.data * factors[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _square(matrix, rng):
    """Return the balances g(u) + Aᵀv = a and Au − v = b."""
    m, n = matrix.shape
    linear = sparse.block_array([[sparse.eye_array(n), matrix.T], [matrix, -sparse.eye_array(m)]])
    linear, start = linear.tocsr(), np.append(np.ones(n), np.zeros(m))
    linear.sort_indices()
    right = np.append(rng.uniform(0.5, 2, n), matrix @ np.ones(n))

    def jacobian(x):
        result = linear.copy()
        result.data[linear.indptr[:n]] += 0.3 * x[:n] ** 2
        return result

    def hessian(x, y, weight):
        return sparse.csr_array((0.6 * start * x * y, np.arange(n + m), np.arange(n + m + 1)))

    return psqp.Problem(
        None,
        start,
        constraints=lambda x: linear @ x + 0.1 * start * x * x * x,
        jacobian=jacobian,
        hessian=hessian,
        cl=right,
        cu=right,
    )


def projection(size, seed=0):
    """The flow nearest to 1 that has a divergence of 1 in each cell of a cube."""
    matrix = sparse.csr_array(cube(size, np.random.default_rng(seed)))
    twice = 2 * sparse.eye_array(matrix.shape[1], format="csr")
    return psqp.Problem(
        lambda x: (x - 1) @ (x - 1),
        np.zeros(matrix.shape[1]),
        gradient=lambda x: 2 * (x - 1),
        constraints=lambda x: matrix @ x,
        jacobian=lambda x: matrix,
        hessian=lambda x, y, weight: weight * twice,
        cl=1.0,
        cu=1.0,
    )


def ball(size, seed=0):
    """The least ball around random points in 19 dimensions. x is its centre and squared radius."""
    points = np.random.default_rng(seed).normal(size=(size, 19))
    curved, last = np.diag(np.append(np.full(19, 2.0), 0.0)), np.eye(20)[-1]
    return psqp.Problem(
        lambda x: x[-1],
        np.append(np.ones(19), 100.0),
        gradient=lambda x: last,
        constraints=lambda x: ((points - x[:-1]) ** 2).sum(axis=1) - x[-1],
        jacobian=lambda x: np.column_stack([2 * (x[:-1] - points), -np.ones(size)]),
        hessian=lambda x, y, weight: y.sum() * curved,
        cu=0.0,
    )


@dataclass(frozen=True)
class Fit(psqp.Problem):
    """A mean of squares that also shows its residuals, and their derivatives if it has them."""

    residuals: Any = None
    slopes: Any = None


def _fit(residuals, slopes, start):
    count = len(residuals(start))
    return Fit(
        lambda p: np.mean(residuals(p) ** 2),
        start,
        gradient=lambda p: 2 * (residuals(p) @ slopes(p)) / count,
        residuals=residuals,
        slopes=slopes,
    )


def curve(size, seed=0):
    """A decay, a peak and a constant through many points."""
    t = np.linspace(0, 10, size)

    def parts(p):
        offset = (t - p[3]) / p[4]
        return np.exp(-p[1] * t), np.exp(-(offset**2) / 2), offset

    def model(p):
        decay, peak, _ = parts(p)
        return p[0] * decay + p[2] * peak + p[5]

    def slopes(p):
        decay, peak, offset = parts(p)
        shift = p[2] / p[4] * peak * offset
        columns = decay, -p[0] * t * decay, peak, shift, shift * offset, np.ones(size)
        return np.column_stack(columns)

    data = model([3, 0.7, 2, 5, 0.6, 0.5]) + np.random.default_rng(seed).normal(0, 0.05, size)
    return _fit(lambda p: model(p) - data, slopes, np.array([2, 1, 1.5, 4.8, 0.8, 0.3]))


def amplitudes(size, seed=0):
    """Many decays of five points each, with their own amplitudes and one shared rate."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 2, 5)
    data = np.outer(rng.uniform(1, 3, size), np.exp(-0.8 * t)) + rng.normal(0, 0.02, (size, 5))
    columns = np.column_stack([np.repeat(np.arange(size), 5), np.full(5 * size, size)]).ravel()

    def slopes(p):
        decay = np.tile(np.exp(-p[-1] * t), (size, 1))
        entries = np.stack([decay, -p[:-1, None] * t * decay], axis=2).ravel()
        return sparse.csr_array((entries, columns, 2 * np.arange(5 * size + 1)))

    def residuals(p):
        return (np.outer(p[:-1], np.exp(-p[-1] * t)) - data).ravel()

    return _fit(residuals, slopes, np.ones(size + 1))
