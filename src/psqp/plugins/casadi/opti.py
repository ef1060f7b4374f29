"""What a script has set on an `Opti`, and the solution that the `Opti` holds afterwards.

CasADi has no way to read back an `Opti`'s solver, options or callback. So importing this module
wraps the two methods that set them, to keep their arguments on the Python object. It also wraps
the methods that report on a solve, since CasADi's own solver knows nothing of psqp's.
"""

import json
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from psqp.extras import require
from subsolvers.linalg.matrices import Array

casadi = require("casadi", "casadi")

# psqp's statistics are an entry in the Opti's solution, as the bytes of their JSON text. So copies
# such as `opti.debug` have them too, and a solve by CasADi removes them.
_STATS = "psqp"
_to_function = casadi.Opti.to_function  # CasADi's own, which `replace_ipopt` diverts


def _keep_arguments(name: str) -> None:
    method = getattr(casadi.Opti, name)

    @wraps(method)
    def keeping(opti: Any, *arguments: Any) -> None:
        method(opti, *arguments)
        vars(opti)[f"_psqp_{name}"] = [_snapshot(each) for each in arguments]

    setattr(casadi.Opti, name, keeping)


def _snapshot(value: Any) -> Any:
    """Copy nested dicts, as CasADi does, since a script may go on to change its own."""
    return {k: _snapshot(v) for k, v in value.items()} if isinstance(value, dict) else value


_keep_arguments("solver")
_keep_arguments("callback_class")


def solver_of(opti: Any) -> tuple[str | None, dict[str, Any]]:
    """Return the solver's name, or None if none is set, and its options as `nlpsol` takes them."""
    if "_psqp_solver" not in vars(opti):
        opti._psqp_solver = _recovered_solver(opti)
    arguments: list[Any] = [*opti._psqp_solver, {}, {}]  # The two dicts are optional.
    name, options, inner = arguments[:3]
    return name, {**options, name: inner} if inner else dict(options)


def _recovered_solver(opti: Any) -> tuple[Any, ...]:
    """Find the solver of an `Opti` that was set up before the import, or is a copy.

    CasADi builds it, and Ipopt's options are read from its serialised form.
    """
    try:
        solver = _to_function(opti, "whole", [], [opti.x]).find_function("solver")
        text = solver.serialize({"debug": True})
    except RuntimeError as error:
        if "You must call 'solver'" in str(error):
            return (None,)
        raise ValueError(
            "opti: its solver's options cannot be read. Import psqp.plugins.casadi before you "
            "call opti.solver on this object."
        ) from error
    if solver.class_name() != "IpoptInterface":
        return (None,)
    # An empty dict ends with its marker and its length. Ipopt's own takes the place of those.
    template = casadi.StringSerializer({"debug": True})
    template.pack({})
    head = template.encode().removesuffix(_letters(b"DJ" + bytes(8)))
    options = text.partition(_letters(b"IpoptInterface::opts"))[2]
    return "ipopt", {}, casadi.StringDeserializer(head + options).unpack()


def _letters(data: bytes) -> str:
    """CasADi serialises a byte as two letters, with the low half first."""
    return "".join(chr(ord("a") + half) for byte in data for half in (byte % 16, byte // 16))


def callback_of(opti: Any) -> Callable[[int], None] | None:
    """Return what `opti.callback` has set, which CasADi's Python side keeps as `_cb`."""
    helpers = vars(opti).get("_psqp_callback_class", [vars(opti).get("_cb")])
    return helpers[0].call if helpers and helpers[0] is not None else None


def shared(opti: Any) -> Any:
    """Return the baked `Opti` with CasADi's advanced methods. Unlike `opti.advanced`, no copy."""
    view = casadi.OptiAdvanced(opti)
    if view.problem_dirty():
        view.bake()
    return view


def store(view: Any, x: Array, lam_g: Array, stats: dict[str, Any]) -> None:
    """Make this the point that `value` uses. An `Opti` takes it in its own scaling."""
    scaled = (casadi.DM(x[: view.nx]) - view.x_linear_scale_offset) / view.x_linear_scale
    duals = casadi.DM(lam_g) * view.g_linear_scale / view.f_linear_scale
    view.res({"x": scaled, "lam_g": duals, _STATS: casadi.DM(list(json.dumps(stats).encode()))})


def _answer_for_psqp(owner: Any, name: str, ours: Callable[..., Any]) -> None:
    """Let `ours` replace a method that asks CasADi's solver, while psqp's solution is the last."""
    theirs = getattr(owner, name)

    @wraps(theirs)
    def either(opti: Any, *arguments: Any) -> Any:
        view = casadi.OptiAdvanced(opti)
        if (stored := view.res().get(_STATS)) is None:
            return theirs(opti, *arguments)
        return ours(view, json.loads(bytes(map(int, stored.nonzeros()))), *arguments)

    setattr(owner, name, either)


def _show_infeasibilities(view: Any, _: Any, tol: float = 0.0, *options: Any) -> None:
    lower, g, upper = (np.ravel(view.value(each)) for each in (view.lbg, view.g, view.ubg))
    print(f"The constraints that are violated by more than {tol:g}:")
    for k in np.flatnonzero(~(np.maximum(lower - g, g - upper) <= tol)).tolist():
        print(f"g[{k}] = {g[k]:g}, outside [{lower[k]:g}, {upper[k]:g}]")
        print(view.g_describe(k, *options))


_answer_for_psqp(casadi.Opti, "stats", lambda _, stats: stats)
_answer_for_psqp(casadi.Opti, "return_status", lambda _, stats: stats["return_status"])
_answer_for_psqp(casadi.OptiAdvanced, "show_infeasibilities", _show_infeasibilities)
