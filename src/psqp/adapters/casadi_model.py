"""CasADi's expressions as functions on NumPy arrays, with exact sparse derivatives."""

import logging
from collections import deque
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from psqp.adapters.casadi_jumps import truly_affine
from psqp.adapters.triplets import Triplets
from psqp.extras import require
from subsolvers.linalg.matrices import Array

# A control loop poses one model again and again, or a few in turn, such as an estimator's too.
_recent: deque["Model"] = deque(maxlen=4)
# Expressions are the same if they share their nodes below so many levels, which leaves room for
# the caller, or Opti, to stack the same constraints anew.
_DEPTH = 3


class Call:
    """Maps the nonzeros of a function's inputs to those of its output, or to NaN if it fails."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._idle: list[Any] = []  # buffers, of which each thread in a call holds one

    def __call__(self, *arguments: Any) -> Array:
        try:
            parts = self._idle.pop()
        except IndexError:
            parts = self._new_buffer()
        buffer, evaluate, inputs, output = parts
        for target, argument in zip(inputs, arguments, strict=True):
            target[:] = argument
        try:
            evaluate()
        except RuntimeError as error:  # as from an integrator or a root finder
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            logging.getLogger("psqp").info("CasADi could not evaluate a point: %s", error)
            return np.full_like(output, np.nan)
        values: Array = np.full_like(output, np.nan) if buffer.ret() else output.copy()
        self._idle.append(parts)
        return values

    def _new_buffer(self) -> Any:
        """A buffer spares the conversions to and from DM, which go entry by entry."""
        function = self._function
        buffer, evaluate = function.buffer()
        inputs = [np.empty(function.nnz_in(k)) for k in range(function.n_in())]
        for k, array in enumerate(inputs):
            buffer.set_arg(k, array.data)
        output = np.empty(function.nnz_out(0))
        buffer.set_res(0, output.data)
        return buffer, evaluate, inputs, output


class Model:
    """The functions of the expressions (x, f, g, p). Each takes the parameters first.

    Attributes:
        patterns: The sparsity of each expression.
    """

    def __init__(self, expressions: list[Any], expand: bool = False) -> None:
        casadi = self._casadi = require("casadi", "casadi")
        self.expressions, self._expand = expressions, expand
        x, f, g, p = expressions
        self.patterns = {"x": x.sparsity(), "f": f.sparsity(), "p": p.sparsity()}
        if expand:
            x, f, g, p = expressions_in(self._whole().expand())
        kind = type(x)
        if x.is_dense():
            x = casadi.vec(x)
        else:  # Only the nonzeros are variables.
            nonzeros, whole = kind.sym("x", x.nnz()), casadi.Function("nlp", [x, p], [f, g])
            x, (f, g) = nonzeros, whole(casadi.sparsity_cast(nonzeros, x.sparsity()), p)
        g = casadi.vec(g)
        self._x, self._f, self._g, self._p, self.patterns["g"] = x, f, g, p, g.sparsity()
        self._objective, self._constraints = self._call(f), self._call(g)
        self._gradient = self._call(casadi.densify(casadi.gradient(f, x)))
        jacobian = casadi.jacobian(g, x)
        self._jacobian, self._places = self._sparse("J", jacobian), jacobian.sparsity()
        self.linear = bool(g.numel() and casadi.is_linear(g, x) and truly_affine(x, p, g).all())

    @classmethod
    def of(cls, expressions: list[Any], expand: bool = False) -> "Model":
        """Return a recent model with these expressions, or else a new one."""
        is_equal = require("casadi", "casadi").is_equal
        for model in reversed(tuple(_recent)):
            if model._expand == expand and all(
                type(old) is type(new)
                and old.sparsity() == new.sparsity()
                and (not new.nnz() or is_equal(old, new, _DEPTH))
                for old, new in zip(model.expressions, expressions, strict=True)
            ):
                return model
        _recent.append(model := cls(expressions, expand))
        return model

    def objective(self, p: Array, x: Array) -> Array:
        return self._objective(x, p)

    def constraints(self, p: Array, x: Array) -> Array:
        return self._constraints(x, p)

    def gradient(self, p: Array, x: Array) -> Array:
        return self._gradient(x, p)

    def jacobian(self, p: Array, x: Array) -> Any:
        return self._jacobian[0](self._jacobian[1](x, p))

    def hessian(self, p: Array, x: Array, y: Array, weight: float) -> Any:
        return self._hessian[0](self._hessian[1](x, y, weight, p))

    def derive_hessian(self) -> None:
        _ = self._hessian

    @cached_property
    def by_parameters(self) -> Call:
        """The Lagrangian's gradient by p, as a function of x, y and p."""
        casadi, y = self._casadi, type(self._x).sym("y", self._g.numel())
        gradient = casadi.gradient(self._f + casadi.dot(y, self._g), self._p)
        return self._call(casadi.project(gradient, self._p.sparsity()), y)

    @cached_property
    def simple_rows(self) -> Any:
        """The rows that are affine functions of one variable."""
        single = np.diff(self._places.T.colind()) == 1
        if single.any():
            single &= np.logical_not(self._casadi.which_depends(self._g, self._x, 2, True))
        rows = single.nonzero()[0]
        if self.linear or not len(rows):
            return rows
        return rows[truly_affine(self._x, self._p, self._g[rows.tolist()])]

    @cached_property
    def _hessian(self) -> tuple[Triplets, Call]:
        casadi, kind = self._casadi, type(self._x)
        y, weight = kind.sym("y", self._g.numel()), kind.sym("weight")
        second, _ = casadi.hessian(weight * self._f + casadi.dot(y, self._g), self._x)
        return self._sparse("hessian", second, y, weight)

    def _call(self, expression: Any, *more: Any) -> Call:
        return Call(self._casadi.Function("psqp", [self._x, *more, self._p], [expression]))

    def _sparse(self, name: str, expression: Any, *more: Any) -> tuple[Triplets, Call]:
        by_rows = expression.T  # CasADi stores columns, and entries in row order need no scatter.
        build = Triplets(name, by_rows.sparsity().get_triplet()[::-1], expression.shape)
        return build, self._call(by_rows, *more)

    def _whole(self) -> Any:
        x, f, g, p = self.expressions
        return self._casadi.Function("nlp", [x, p], [f, g])

    def __reduce__(self) -> Any:
        return _model_in, (self._whole(), self._expand)  # Of CasADi's objects, functions pickle.


def _model_in(function: Any, expand: bool) -> Model:
    return Model(expressions_in(function), expand)


def expressions_in(function: Any) -> list[Any]:
    x, p = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    return [x, *function.call([x, p], True, False), p]


def expressions_of(nlp: Any) -> list[Any]:
    """Return copies of x, f, g and p, since the caller may assign to entries of its own."""
    casadi = require("casadi", "casadi")
    if not isinstance(nlp, Mapping) or "x" not in nlp or not set(nlp) <= {"x", "f", "g", "p"}:
        got = list(nlp) if isinstance(nlp, Mapping) else type(nlp).__name__
        raise ValueError(
            f"nlp: expected a dict with 'x' and any of 'f', 'g' and 'p', or an Opti, got {got}"
        )
    nlp = {key: getattr(value, "cat", value) for key, value in nlp.items()}  # of a struct
    kind = type(nlp["x"])
    if kind not in (casadi.SX, casadi.MX):
        raise TypeError(f"nlp['x']: expected SX or MX symbols, got {kind.__name__}")
    found = []
    for key in "xfgp":
        value = nlp.get(key, 0 if key == "f" else kind(0, 1))
        try:
            expression = kind(casadi.vertcat(*value) if isinstance(value, list | tuple) else value)
        except (NotImplementedError, TypeError):
            expected = f"an {kind.__name__} expression, as nlp['x'] is"
            raise TypeError(
                f"nlp[{key!r}]: expected {expected}, got {type(value).__name__}"
            ) from None
        if key in "xp" and not expression.is_valid_input():
            raise ValueError(f"nlp[{key!r}]: expected symbols, got an expression")
        found.append(expression if key in "xp" else casadi.densify(expression))
    if found[1].numel() != 1:
        raise ValueError(f"nlp['f']: expected one number, got shape {found[1].shape}")
    return found
