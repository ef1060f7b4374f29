"""CasADi's {x, f, g} dictionaries and its Opti, with exact sparse derivatives."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from psqp.adapters.casadi_model import Call, Model, expressions_of
from psqp.evaluation import arguments
from psqp.evaluation.simple_rows import WithSimpleRows
from psqp.extras import require
from psqp.problem import Problem
from subsolvers.linalg.matrices import Array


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

    The result's `multipliers` and `bound_multipliers` are CasADi's `lam_g` and `lam_x`. An `Opti`'s
    constraints on single variables are kept as bounds, and their multipliers are in `lam_g`.
    """
    numbers = read_numbers({"x0": x0, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg, "p": p})
    if is_opti := isinstance(nlp, require("casadi", "casadi").Opti):
        model, numbers = read_opti(baked(nlp), numbers)
    else:
        model = Model.of(expressions_of(nlp))
    problem = problem_of(model, numbers, hessian, simple=is_opti)
    if hessian and (is_opti or "f" in nlp):
        model.derive_hessian()  # Otherwise it would count against the first solve's time limit.
    return problem if is_opti or "f" in nlp else replace(problem, objective=None, gradient=None)


def read_numbers(given: Mapping[str, Any]) -> dict[str, Array]:
    """Return the inputs as arrays, without those that None or [] leaves at their default."""
    numbers = {name: _array(name, value) for name, value in given.items() if value is not None}
    return {name: array for name, array in numbers.items() if array.size}


def problem_of(
    model: Model, numbers: dict[str, Array], hessian: bool = True, simple: bool = False
) -> Problem:
    """Return the model's problem for these numbers. With `simple`, rows may become bounds."""
    patterns = model.patterns
    if "p" not in numbers and patterns["p"].nnz():
        raise ValueError(f"p: expected values for the {patterns['p'].nnz()} parameters, got none")

    def read(name: str, like: str, default: float) -> Array:
        return entries(name, numbers.get(name, np.array(default)), patterns[like])

    p, kind, parts = read("p", "p", 0.0), Problem, dict[str, Any]()
    if patterns["g"].numel():
        parts = {"constraints": partial(model.constraints, p), "cl": read("lbg", "g", -np.inf)}
        parts |= {"jacobian": partial(model.jacobian, p), "cu": read("ubg", "g", np.inf)}
        if simple and len(model.simple_rows):
            kind, parts["simple_rows"] = WithSimpleRows, model.simple_rows
    return kind(
        partial(model.objective, p),
        read("x0", "x", 0.0),
        gradient=partial(model.gradient, p),
        xl=read("lbx", "x", -np.inf),
        xu=read("ubx", "x", np.inf),
        hessian=partial(model.hessian, p) if hessian else None,
        linear=model.linear,
        **parts,
    )


def baked(opti: Any) -> Any:
    """Return a copy. Without baking, each attribute that is read assembles the model anew."""
    copy = opti.advanced
    copy.bake()
    return copy


def read_opti(
    opti: Any, given: dict[str, Array], expand: bool = False
) -> tuple[Model, dict[str, Array]]:
    """Return a baked Opti's model, and the `given` numbers completed with its own."""
    casadi = require("casadi", "casadi")
    nlp = {"x": opti.x, "f": opti.f, "g": opti.g, "p": opti.p}
    for x in casadi.symvar(opti.x):
        if opti.get_meta(x).domain != casadi.OPTI_DOMAIN_REAL:
            described = " ".join(opti.describe(x).split())
            raise ValueError(f"nlp: expected continuous variables, got an integer one: {described}")
    if any(opti.get_meta_con(row).type == casadi.OPTI_PSD for row in opti.constraints()):
        raise ValueError("nlp: expected constraints on entries, got a matrix inequality")
    numbers = dict(given)
    if "p" not in given and opti.np:
        try:
            numbers["p"] = _array("p", opti.value(opti.p))
        except RuntimeError:
            raise ValueError("p: expected a value for each parameter; see Opti.set_value") from None
    parameters = entries("p", numbers.get("p", np.zeros(0)), opti.p.sparsity())
    for name, limit in ("lbg", opti.lbg), ("ubg", opti.ubg):  # They may depend on the parameters.
        numbers.setdefault(name, Call(casadi.Function(name, [opti.p], [limit]))(parameters))
    if not opti.nx:  # A problem needs a variable, and with a fixed one it is only evaluated.
        nlp["x"] = casadi.MX.sym("fixed")
        numbers |= dict.fromkeys(("x0", "lbx", "ubx"), np.zeros(1))
    elif "x0" not in given:
        numbers["x0"] = _array("x0", opti.value(opti.x, opti.initial()))
    return Model.of(expressions_of(nlp), expand), numbers


def _array(name: str, value: Any) -> Array:
    value = getattr(value, "cat", value)
    return arguments.real_array(name, value.full() if hasattr(value, "full") else value)


def entries(name: str, array: Array, pattern: Any) -> Array:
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
