"""SciPy's options, translated to `Options`."""

import sys
from collections.abc import Mapping
from typing import Any

from psqp.evaluation import arguments
from psqp.options import DEFAULT_TOL, Options, checked_number, refuse_unknown

_TOLERANCES = ("ftol", "gtol")
_STEPS = ("eps", "finite_diff_rel_step")
# These tune parts of SLSQP and trust-constr that have no counterpart here.
_IGNORED = (
    "xtol",
    "barrier_tol",
    "sparse_jacobian",
    "initial_constr_penalty",
    "initial_tr_radius",
    "initial_barrier_parameter",
    "initial_barrier_tolerance",
    "factorization_method",
)
_OTHERS = ("disp", "iprint", "warm_start", *_TOLERANCES, *_STEPS, *_IGNORED)

_SMALLEST = sys.float_info.min  # stands for a tolerance of zero


def read_settings(options: Any, keywords: Mapping[str, Any], tol: Any) -> tuple[Options, Any]:
    """Merge the `options` argument with the keywords that SciPy spreads its own into.

    Return the options and the warm start.
    """
    if isinstance(options, Options):
        plain = vars(Options())
        options = {name: value for name, value in vars(options).items() if value is not plain[name]}
    elif not isinstance(options, Mapping | None):
        raise TypeError(f"options: expected a dict or psqp.Options, got {type(options).__name__}")
    given = {**(options or {}), **keywords}
    if "method" in given:
        raise TypeError("method: psqp.minimize is itself the method, so leave this argument out")
    refuse_unknown(given, [*Options.__dataclass_fields__, *_OTHERS])
    others = {name: given.pop(name) for name in _OTHERS if name in given}

    if given.get("verbose") == 3:  # trust-constr's wider table
        given["verbose"] = 2
    if others.get("disp") and not given.get("verbose"):
        given["verbose"] = min(max(others.get("iprint", 1), 0), 2)
    for name in _STEPS:
        if others.get(name) is not None:
            given.setdefault("difference_step", arguments.steps(name, others[name]).tolist())
    # As in SciPy, a solver's own tolerance takes precedence over the `tol` argument.
    asked = {name: others[name] for name in _TOLERANCES if others.get(name) is not None}
    asked = asked or ({} if tol is None else {"tol": tol})
    if asked:
        least = min(checked_number(name, value or _SMALLEST) for name, value in asked.items())
        # SciPy's solvers also stop at a short step, so scripts write 1e-12 for "as far as you
        # can". As a tolerance, rounding in their functions would turn that into a failure.
        given.setdefault("aim" if least <= DEFAULT_TOL else "tol", least)
    return Options(**given), others.get("warm_start")
