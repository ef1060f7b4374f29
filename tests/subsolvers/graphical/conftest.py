"""The three graphical models as conic programs for Clarabel, and seeded covariances."""

from types import SimpleNamespace

import clarabel
import numpy as np
import pytest


class Program:
    """An expression is an array whose last axis holds a constant, then a factor per variable."""

    def __init__(self, conic, size):
        self._conic, self._unused, self._cones = conic, list(np.eye(size + 1)[1:]), []
        self.one = np.eye(size + 1)[0]

    def variables(self, mask):
        return np.array([[self._unused.pop() if x else 0 * self.one for x in row] for row in mask])

    def symmetric(self, p):
        half = self.variables(np.tri(p))
        return half + half.swapaxes(0, 1)

    def require(self, cone, rows):
        self._cones.append((cone, np.array(rows)[:, 1:], np.array(rows)[:, 0]))

    def require_semidefinite(self, X):
        rows = [X[i, j] * (1 if i == j else 2**0.5) for j in range(len(X)) for i in range(j + 1)]
        self.require(lambda _: clarabel.PSDTriangleConeT(len(X)), rows)

    def log_determinant(self, X):
        """Return a lower bound that can be attained, from [X Z; Zᵀ diag Z] ⪰ 0 for triangular Z."""
        p = len(X)
        Z, logs = self.variables(np.tri(p)), self.variables(np.ones((1, p)))[0]
        lower = np.hstack([Z.swapaxes(0, 1), Z * np.eye(p)[..., None]])
        self.require_semidefinite(np.vstack([np.hstack([X, Z]), lower]))
        for i in range(p):
            self.require(lambda _: clarabel.ExponentialConeT(), [logs[i], self.one, Z[i, i]])
        return logs.sum(axis=0)

    def norm(self, rows):
        bound = self._unused.pop()
        self.require(clarabel.SecondOrderConeT, [bound, *rows])
        return bound

    def minimum(self, linear, squared=None):
        """Minimise `linear` plus half the sum of the squares of the rows of `squared`."""
        squared = np.zeros((1, len(linear))) if squared is None else squared
        form, used = squared.T @ squared, slice(len(self._unused) + 1, None)
        cones = [(cone, M[:, len(self._unused) :], c) for cone, M, c in self._cones]
        solution = self._conic(form[used, used], (linear + form[0])[used], cones)
        assert "Solved" in str(solution.status)
        return solution.obj_val + linear[0] + form[0, 0] / 2


def covariance(seed, p, samples, spread=0.0):
    """A few variables drive the others. Standard deviations are spread over 10^±spread."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(p) + rng.standard_normal((p, p)) * (np.arange(p) < p / 4)[:, None]
    X = rng.standard_normal((samples, p)) @ mixing
    return np.cov(X / X.std(axis=0) * 10 ** rng.uniform(-spread, spread, p), rowvar=False)


@pytest.fixture(scope="session")
def graphs(reference):
    def hub_optimum(S, weight, precision):
        p = len(S)
        program = Program(reference.conic, 2 * p * (p + 2))
        V = program.variables(np.ones((p, p)))
        theta = V + V.swapaxes(0, 1)
        penalty = weight * sum(program.norm(np.delete(V[:, i], i, axis=0)) for i in range(p))
        if precision:
            return program.minimum(
                np.tensordot(S, theta) - program.log_determinant(theta) + penalty
            )
        program.require_semidefinite(theta)
        return program.minimum(penalty, (theta - S[..., None] * program.one).reshape(p * p, -1))

    def latent_optimum(S, sparsity_weight, rank_weight, penalize_diagonal=True):
        p = len(S)
        program = Program(reference.conic, 3 * p * (p + 2))
        Y, L = program.symmetric(p), program.symmetric(p)
        program.require_semidefinite(L)
        norm = 2 * sum(program.norm([Y[i, j]]) for i in range(p) for j in range(i))
        penalty = sparsity_weight * (norm + penalize_diagonal * Y.trace()) + rank_weight * L.trace()
        return program.minimum(np.tensordot(S, Y - L) - program.log_determinant(Y - L) + penalty)

    return SimpleNamespace(covariance=covariance, hubs=hub_optimum, latent=latent_optimum)
