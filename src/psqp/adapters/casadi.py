"""CasADi's {x, f, g} dictionaries, with exact sparse derivatives."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from psqp.adapters.triplets import Triplets
from psqp.evaluation import arguments
from psqp.extras import require
from psqp.problem import Problem
from subsolvers.linalg.matrices import Array


def from_casadi(
    nlp: Mapping[str, Any],
    x0: Any = 0.0,
    *,
    lbx: Any = None,
    ubx: Any = None,
    lbg: Any = None,
    ubg: Any = None,
    p: Any = None,
) -> Problem:
    """Derive a `Problem` from what `casadi.nlpsol` and a call of its solver take.

    `nlp` has SX or MX expressions under "x" and, as needed, "f", "g" and "p". The result's
    `multipliers` and `bound_multipliers` are CasADi's `lam_g` and `lam_x`.
    """
    casadi = require("casadi", "casadi")
    if not isinstance(nlp, Mapping) or "x" not in nlp or not set(nlp) <= {"x", "f", "g", "p"}:
        got = list(nlp) if isinstance(nlp, Mapping) else type(nlp).__name__
        raise ValueError(f"nlp: expected a dict with 'x' and any of 'f', 'g' and 'p', got {got}")
    kind = type(nlp["x"])
    if kind not in (casadi.SX, casadi.MX):
        raise TypeError(f"nlp['x']: expected SX or MX symbols, got {kind.__name__}")
    x, g, symbols = (casadi.vec(kind(nlp.get(key, kind(0, 1)))) for key in ("x", "g", "p"))
    f, g = casadi.densify(kind(nlp.get("f", 0))), casadi.densify(g)
    if f.numel() != 1:
        raise ValueError(f"nlp['f']: expected one number, got shape {f.shape}")
    if p is None and symbols.numel():
        raise ValueError(f"p: expected values for the {symbols.numel()} parameters, got None")
    parameters = _numbers("p", [] if p is None else p, symbols.numel())
    n, m = x.numel(), g.numel()
    y, weight = kind.sym("y", m), kind.sym("weight")

    def nonzeros(expression: Any, *inputs: Any) -> Callable[..., Array]:
        function = casadi.Function("psqp", [*inputs, symbols], [expression])

        def call(*arguments: Any) -> Array:
            # A buffer spares the conversions to and from DM, which go entry by entry.
            buffer, evaluate = function.buffer()
            arrays = [np.array(each, np.float64, ndmin=1) for each in (*arguments, parameters)]
            for index, array in enumerate(arrays):
                buffer.set_arg(index, array.data)
            values = np.empty(function.nnz_out(0))
            buffer.set_res(0, values.data)
            evaluate()
            return np.full_like(values, np.nan) if buffer.ret() else values

        return call

    def sparse(name: str, expression: Any, *inputs: Any) -> Callable[..., Any]:
        build = Triplets(name, expression.sparsity().get_triplet(), expression.shape)
        values = nonzeros(expression, *inputs)
        return lambda *point: build(values(*point))

    parts: dict[str, Any] = {}
    if m:
        parts = {
            "constraints": nonzeros(g, x),
            "jacobian": sparse("J", casadi.jacobian(g, x), x),
            "cl": _numbers("lbg", -np.inf if lbg is None else lbg, m),
            "cu": _numbers("ubg", np.inf if ubg is None else ubg, m),
            "linear": bool(casadi.is_linear(g, x)),
        }
    if "f" in nlp:
        parts["gradient"] = nonzeros(casadi.densify(casadi.gradient(f, x)), x)
    second, _ = casadi.hessian(weight * f + casadi.dot(y, g), x)
    return Problem(
        nonzeros(f, x) if "f" in nlp else None,
        _numbers("x0", x0, n),
        xl=_numbers("lbx", -np.inf if lbx is None else lbx, n),
        xu=_numbers("ubx", np.inf if ubx is None else ubx, n),
        hessian=sparse("hessian", second, x, y, weight),
        **parts,
    )


def _numbers(name: str, value: Any, size: int) -> Array:
    """As in CasADi, one number serves every entry, and a matrix is read column by column."""
    array = arguments.real_array(name, value.full() if hasattr(value, "full") else value)
    flat = array.ravel(order="F")
    return np.full(size, flat[0]) if len(flat) == 1 else arguments.vector(name, flat, size)
