"""SciPy's options, translated to `Options`."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from psqp import checks
from psqp.options import DEFAULT_TOL, Options, checked_number, refuse_unknown

_TOLERANCES = ("ftol", "gtol")
_STEPS = ("eps", "finite_diff_rel_step")
# These tune parts of SLSQP and trust-constr that have no counterpart here.
IGNORED = (
    "xtol",
    "barrier_tol",
    "sparse_jacobian",
    "initial_constr_penalty",
    "initial_tr_radius",
    "initial_barrier_parameter",
    "initial_barrier_tolerance",
    "factorization_method",
    "workers",
)
_OTHERS = ("disp", "iprint", "warm_start", *_TOLERANCES, *_STEPS, *IGNORED)

# SciPy's solvers also stop at a short step, so scripts ask for tolerances like 1e-16 to mean "as
# far as you can". Below this, rounding in the user's functions decides whether a test is met.
TIGHTEST_AIM = 1e-10


class Settings(NamedTuple):
    """What `minimize` passes to `solve`.

    `sufficient` is set if `options` holds an aim that is tighter than the user's or the default
    tolerances. It has those tolerances, at which a run that gets no further still succeeds.
    """

    options: Options
    warm_start: Any
    sufficient: Options | None


def read_settings(options: Any, keywords: Mapping[str, Any], tol: Any) -> Settings:
    """Merge the `options` argument with the keywords that SciPy spreads its own into."""
    if isinstance(options, Options):
        plain = asdict(Options())
        options = {name: value for name, value in asdict(options).items() if value != plain[name]}
    elif not isinstance(options, Mapping | None):
        raise TypeError(f"options: expected a dict or psqp.Options, got {type(options).__name__}")
    given = {**(options or {}), **keywords}
    refuse_unknown(given, [*Options.__dataclass_fields__, *_OTHERS])
    others = {name: given.pop(name) for name in _OTHERS if name in given}

    if given.get("verbose") == 3:  # trust-constr's wider table
        given["verbose"] = 2
    if others.get("disp") and not given.get("verbose"):
        given["verbose"] = min(max(others.get("iprint", 1), 0), 2)
    for name in _STEPS:
        if others.get(name) is not None:
            given.setdefault("difference_step", checks.steps(name, others[name]).tolist())
    chosen = Options(**given)

    # As in SciPy, a solver's own tolerance takes precedence over the `tol` argument.
    aims = {name: others[name] for name in _TOLERANCES if others.get(name) is not None}
    aims = aims or ({} if tol is None else {"tol": tol})
    if not aims or chosen.tol is not None:
        return Settings(chosen, others.get("warm_start"), None)
    aim = min(
        max(checked_number(name, value or TIGHTEST_AIM), TIGHTEST_AIM)
        for name, value in aims.items()
    )
    feasibility = given.get("feasibility_tol", min(aim, chosen.feasibility_tol))
    aimed = replace(chosen, tol=aim, feasibility_tol=feasibility)
    return Settings(aimed, others.get("warm_start"), chosen if aim < DEFAULT_TOL else None)
