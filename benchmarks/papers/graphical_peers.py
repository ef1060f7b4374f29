"""The peers of `graphical_models.py`: ADMM for the hub models, and gglasso for the latent one.

Neither has to detect convergence. After each iteration a judge that knows the optimum looks at the
iterate while the clock is stopped, and ends the run as soon as the iterate is accurate enough.
"""

import contextlib
import io
import time
from unittest import mock

import numpy as np
import scipy.linalg

OVER_RELAXATION = 1.6
IMBALANCE = 5.0  # ratio of the relative residuals at which the penalty is doubled or halved
MAX_ITERATIONS = 500


class Judge:
    """Times a run, without the time that `accurate` takes."""

    def __init__(self, accurate):
        self._accurate, self._since = accurate, time.process_time()
        self.seconds, self.iterations, self.satisfied = 0.0, 0, False

    def __call__(self, *iterate):
        self.seconds += time.process_time() - self._since
        self.iterations += 1
        self.satisfied = self._accurate(*iterate)
        self._since = time.process_time()
        return self.satisfied or self.iterations >= MAX_ITERATIONS

    def run(self):
        """Return the seconds, the iterations, and whether the accuracy was missed."""
        return np.array([self.seconds, self.iterations, not self.satisfied])


class HubAdmm:
    """Alternates between the proximal maps in Θ and V, and the projection onto Θ = V + Vᵀ.

    It takes one eigendecomposition in an iteration, is over-relaxed, balances its residuals, and
    keeps its penalty from one weight to the next.
    """

    def __init__(self, S, precision, penalty):
        self.S, self.precision, self.penalty = S, precision, penalty

    def start(self, V):
        """Start from the solution for another weight, with the multipliers that belong to it."""
        theta = V + V.T
        force = np.linalg.inv(theta) - self.S if self.precision else self.S - theta
        self.copies = np.array([theta, V])
        self.duals = np.array([force, -2 * force]) / self.penalty

    def solve(self, weight, judge):
        while True:
            theta, V = self.copies - self.duals
            V = self._shrink(V, weight / self.penalty)
            point = np.array([self._fit(theta), V])
            moved = self.duals + self.copies + OVER_RELAXATION * (point - self.copies)
            excess = (moved[0] - moved[1] - moved[1].T) / 5
            self.duals = np.array([excess, -2 * excess])
            before, self.copies = self.copies, moved - self.duals
            primal = np.linalg.norm(point - self.copies) / np.linalg.norm(point)
            dual = np.linalg.norm(self.copies - before) / np.linalg.norm(self.duals)
            if max(primal, dual) > IMBALANCE * min(primal, dual):
                factor = 2.0 if primal > dual else 0.5
                self.penalty *= factor
                self.duals /= factor
            if judge(V):
                return judge

    def _fit(self, theta):
        rho = self.penalty
        centre = theta - self.S / rho if self.precision else (rho * theta + self.S) / (1 + rho)
        values, vectors = scipy.linalg.eigh(centre, driver="evd", check_finite=False)
        if self.precision:
            values = (values + np.sqrt(values**2 + 4 / rho)) / 2
        vectors *= np.sqrt(np.maximum(values, 0))
        return vectors @ vectors.T

    @staticmethod
    def _shrink(V, threshold):
        diagonal = V.diagonal().copy()
        np.fill_diagonal(V, 0)
        V *= 1 - threshold / np.maximum(np.linalg.norm(V, axis=0), threshold)
        np.fill_diagonal(V, diagonal)
        return V


def gglasso(S, sparsity_weight, rank_weight, penalty, accurate):
    """Run gglasso's ADMM from the diagonal estimate, and return its judge."""
    from gglasso.solver import single_admm_solver as solver

    residuals = solver.ADMM_stopping_criterion

    def judged(omega, last_omega, Y, L, *rest):
        """Leave gglasso its residuals, which adapt its penalty, and replace its tolerances."""
        primal, dual = residuals(omega, last_omega, Y, L, *rest)[:2]
        tolerance = np.inf if judge(Y, L) else 0.0
        return primal, dual, tolerance, tolerance

    options = {"latent": True, "mu1": rank_weight, "off_diagonal_l1": False, "rho": penalty}
    with contextlib.redirect_stdout(io.StringIO()):
        solver.ADMM_SGL(np.eye(2), 1.0, np.eye(2), **options)  # compiles its kernels
        with mock.patch.object(solver, "ADMM_stopping_criterion", judged):
            judge = Judge(accurate)
            start = np.diag(1 / (S.diagonal() + sparsity_weight))
            solver.ADMM_SGL(S, sparsity_weight, start, **options)
    return judge
