"""CasADi's {x, f, g} dictionaries and its Opti, with exact sparse derivatives."""

from collections import deque
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from psqp.adapters.casadi_calls import Call
from psqp.adapters.triplets import Triplets
from psqp.evaluation import arguments
from psqp.extras import require
from psqp.problem import Problem
from subsolvers.linalg.matrices import Array

# A control loop poses one model again and again, or a few in turn, such as an estimator's too.
_recent: deque["_Model"] = deque(maxlen=4)
# Expressions are the same if they share their nodes below so many levels, which leaves room for
# the caller, or Opti, to stack the same constraints anew.
_DEPTH = 3


def from_casadi(
    nlp: Any,
    x0: Any = None,
    *,
    lbx: Any = None,
    ubx: Any = None,
    lbg: Any = None,
    ubg: Any = None,
    p: Any = None,
    hessian: bool = True,
) -> Problem:
    """Derive a `Problem` from what `casadi.nlpsol` and a call of its solver take.

    `nlp` has SX or MX expressions under "x" and, as needed, "f", "g" and "p". It may also be an
    `Opti`, whose start, limits and parameters then serve where none are given. The derivatives of
    the last four models are kept, so a call with the same expressions and other numbers is cheap.
    Pass `hessian=False` where the Hessian of the Lagrangian is large and dense.

    The result's `multipliers` and `bound_multipliers` are CasADi's `lam_g` and `lam_x`.
    """
    casadi = require("casadi", "casadi")
    given = {"x0": x0, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg, "p": p}
    numbers = {name: _array(name, value) for name, value in given.items() if value is not None}
    numbers = {name: array for name, array in numbers.items() if array.size}  # [] is the default
    if isinstance(nlp, casadi.Opti):
        nlp, numbers = _read_opti(casadi, nlp, numbers)
    model = _model_of(casadi, _expressions(casadi, nlp))
    x, _, g, symbols = model.expressions
    if "p" not in numbers and symbols.nnz():
        raise ValueError(f"p: expected values for the {symbols.nnz()} parameters, got none")

    def read(name: str, like: Any, default: float) -> Array:
        return _entries(name, numbers.get(name, np.array(default)), like.sparsity())

    parameters = read("p", symbols, 0.0)

    def bound(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *point: function(*point, parameters)

    parts: dict[str, Any] = {}
    if g.numel():
        parts |= {"constraints": bound(model.constraints), "jacobian": bound(model.jacobian)}
        parts |= {"cl": read("lbg", g, -np.inf), "cu": read("ubg", g, np.inf)}
    return Problem(
        bound(model.objective) if "f" in nlp else None,
        read("x0", x, 0.0),
        gradient=bound(model.gradient) if "f" in nlp else None,
        xl=read("lbx", x, -np.inf),
        xu=read("ubx", x, np.inf),
        hessian=bound(model.hessian) if hessian else None,
        linear=model.linear,
        **parts,
    )


class _Model:
    """The functions of the expressions (x, f, g, p). Each takes the parameters last."""

    def __init__(self, casadi: Any, expressions: list[Any]) -> None:
        self._casadi, self.expressions = casadi, expressions
        x, f, g, self._p = expressions
        kind = type(x)
        if x.is_dense():
            x = casadi.vec(x)
        else:  # Only the nonzeros are variables.
            whole = casadi.Function("nlp", [x, self._p], [f, g])
            nonzeros = kind.sym("x", x.nnz())
            x, (f, g) = nonzeros, whole(casadi.sparsity_cast(nonzeros, x.sparsity()), self._p)
        self._x, self._f, self._g = x, f, casadi.vec(g)
        self.objective, self.constraints = self._call(f), self._call(self._g)
        self.gradient = self._call(casadi.densify(casadi.gradient(f, x)))
        self.jacobian = self._sparse("J", casadi.jacobian(self._g, x))
        self.linear = bool(g.numel() and casadi.is_linear(self._g, x))

    @cached_property
    def hessian(self) -> Callable[..., Any]:
        casadi, kind = self._casadi, type(self._x)
        y, weight = kind.sym("y", self._g.numel()), kind.sym("weight")
        second, _ = casadi.hessian(weight * self._f + casadi.dot(y, self._g), self._x)
        return self._sparse("hessian", second, y, weight)

    def _call(self, expression: Any, *more: Any) -> Call:
        return Call(self._casadi.Function("psqp", [self._x, *more, self._p], [expression]))

    def _sparse(self, name: str, expression: Any, *more: Any) -> Callable[..., Any]:
        build = Triplets(name, expression.sparsity().get_triplet(), expression.shape)
        values = self._call(expression, *more)
        return lambda *point: build(values(*point))


def _model_of(casadi: Any, expressions: list[Any]) -> _Model:
    """Return a recent model with these expressions, or else a new one."""
    for model in reversed(tuple(_recent)):
        if all(
            type(old) is type(new)
            and old.sparsity() == new.sparsity()
            and (not new.nnz() or casadi.is_equal(old, new, _DEPTH))
            for old, new in zip(model.expressions, expressions, strict=True)
        ):
            return model
    model = _Model(casadi, expressions)
    _recent.append(model)
    return model


def _expressions(casadi: Any, nlp: Any) -> list[Any]:
    """Return copies of x, f, g and p, since the caller may assign to entries of its own."""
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


def _read_opti(
    casadi: Any, opti: Any, given: dict[str, Array]
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the Opti's dictionary, and the `given` numbers completed with its own."""
    opti = opti.advanced  # a copy
    opti.bake()  # Otherwise each attribute that is read assembles the whole model anew.
    nlp = {"x": opti.x, "f": opti.f, "g": opti.g, "p": opti.p}
    if any(opti.get_meta(x).domain != casadi.OPTI_DOMAIN_REAL for x in casadi.symvar(opti.x)):
        raise ValueError("nlp: expected continuous variables, got an Opti with integer ones")
    if any(opti.get_meta_con(row).type == casadi.OPTI_PSD for row in opti.constraints()):
        raise ValueError("nlp: expected constraints on entries, got a matrix inequality")
    numbers = dict(given)
    if "p" not in given and opti.np:
        try:
            numbers["p"] = _array("p", opti.value(opti.p))
        except RuntimeError:
            raise ValueError("p: expected a value for each parameter; see Opti.set_value") from None
    parameters = _entries("p", numbers.get("p", np.zeros(0)), opti.p.sparsity())
    for name, limit in ("lbg", opti.lbg), ("ubg", opti.ubg):  # They may depend on the parameters.
        numbers.setdefault(name, Call(casadi.Function(name, [opti.p], [limit]))(parameters))
    if "x0" not in given:
        numbers["x0"] = _array("x0", opti.value(opti.x, opti.initial()))
    return nlp, numbers


def _array(name: str, value: Any) -> Array:
    value = getattr(value, "cat", value)
    return arguments.real_array(name, value.full() if hasattr(value, "full") else value)


def _entries(name: str, array: Array, pattern: Any) -> Array:
    """Return a number for each nonzero of `pattern`.

    As in CasADi, one number serves them all, and a matrix is read column by column.
    """
    flat = array.ravel(order="F")
    if len(flat) == 1:
        return np.full(pattern.nnz(), flat[0])
    if len(flat) == pattern.numel() != pattern.nnz():
        places = np.array(pattern.find(), np.intp)
        if name == "p" and np.delete(flat, places).any():
            raise ValueError("p: expected zeros outside the pattern of the sparse nlp['p']")
        return flat[places]
    return arguments.vector(name, flat, pattern.nnz())
