"""Collects variables and rows into what `casadi.nlpsol` takes."""

import casadi as ca
import numpy as np
import scipy.sparse


class Model:
    """A nonlinear program under construction.

    Attributes:
        objective: An expression in the variables.
        solves: How often it is solved. After solve k, its first rows are held at `follow(k, x)`.
    """

    def __init__(self, symbols=ca.SX):
        self.objective, self.solves, self.follow = None, 1, None
        self._symbols, self._variables, self._rows = symbols, [], []
        self._numbers = {key: [] for key in ("x0", "lbx", "ubx", "lbg", "ubg")}

    def variable(self, height, width=1, lower=-np.inf, upper=np.inf, start=0.0):
        """Add a matrix of variables. A vector of limits or starts serves each of its columns."""
        self._variables.append(self._symbols.sym(f"x{len(self._variables)}", height * width))
        self._add((height, width), x0=start, lbx=lower, ubx=upper)
        return ca.reshape(self._variables[-1], height, width)

    def require(self, expression, lower=0.0, upper=0.0):
        self._rows.append(ca.vec(expression))
        self._add(expression.shape, lbg=lower, ubg=upper)

    def nlp(self):
        x, g = ca.vertcat(*self._variables), ca.vertcat(*self._rows)
        return {"x": x, "f": self.objective, "g": g}

    def numbers(self):
        """Return the start and the limits, under CasADi's names."""
        return {key: np.concatenate(parts) for key, parts in self._numbers.items()}

    def _add(self, shape, **numbers):
        for key, value in numbers.items():
            array = np.asarray(value, float)
            array = array[:, None] if array.ndim == 1 else array
            self._numbers[key].append(np.broadcast_to(array, shape).ravel("F"))


def constant(matrix):
    """Return a NumPy or SciPy matrix as a sparse one of CasADi."""
    return ca.DM(scipy.sparse.csc_matrix(matrix, dtype=float))
