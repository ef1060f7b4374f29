"""The solvers of a batch, by name: psqp with any options, and its peers.

Each has a module that meets the `contract`, and is imported only when it is used.
"""

import difflib
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib import import_module, metadata
from typing import Any, NamedTuple

from cutest_runs.errors import UsageError, require
from cutest_runs.problem import CutestProblem
from cutest_runs.solvers.contract import Limits, Outcome


class Adapter(NamedTuple):
    """A peer.

    Attributes:
        module, function: Where its adapter is.
        library: The package that it needs.
        exact: Whether it gets Hessians.
        differences: Whether it can do without derivatives.
        looseness: The factor on the batch's tolerances. It is the largest power of ten at which
            the peer solves as many of the suite `hs`, so that none is timed on needless digits.
    """

    module: str
    function: str
    library: str
    exact: bool
    differences: bool = False
    looseness: float = 1.0


PEERS = {
    "slsqp": Adapter("scipy_methods", "solve_slsqp", "scipy", False, True),
    "trust-constr": Adapter("scipy_methods", "solve_trust_constr", "scipy", True, True),
    "ipopt": Adapter("ipopt", "solve_ipopt", "cyipopt", True),
    "ipopt-lbfgs": Adapter("ipopt", "solve_ipopt", "cyipopt", False),
    "casadi-ipopt": Adapter("ipopt", "solve_casadi_ipopt", "casadi", True),
    "casadi-ipopt-lbfgs": Adapter("ipopt", "solve_casadi_ipopt", "casadi", False, looseness=10.0),
    "pounce": Adapter("ipopt", "solve_pounce", "pounce", True),
    "pounce-lbfgs": Adapter("ipopt", "solve_pounce", "pounce", False),
    "uno": Adapter("uno", "solve", "unopy", True, looseness=10.0),
    "uno-lbfgs": Adapter("uno", "solve", "unopy", False, looseness=10.0),
}
NAMES = ("psqp", *PEERS)
# The first SciPy whose SLSQP returns the multipliers that the verdict needs.
SLSQP_MULTIPLIERS_SINCE = (1, 16)
# TITLE=SOLVER. A title may itself hold ":" or "=" if a solver's name follows it.
TITLED = re.compile(rf"(.*?)=(\s*(?:{'|'.join(NAMES)})\s*(?::.*)?)|([^:=]*)=(.*)", re.I | re.S)


@dataclass(frozen=True)
class Solver:
    """psqp or a peer. Only psqp has `options`, which are (name, value) pairs sorted by name.

    `title` is what the user wants it called.
    """

    name: str
    options: tuple[tuple[str, Any], ...] = ()
    title: str = field(default="", compare=False)

    @property
    def definition(self) -> str:
        """The solver as `parse_solver` reads it, such as `psqp:subsolver=irwa`."""
        settings = ",".join(f"{name}={value}" for name, value in self.options)
        return f"{self.name}:{settings}" if settings else self.name

    @property
    def label(self) -> str:
        """What run folders and tables call it."""
        return self.title or self.definition

    @property
    def needs(self) -> set[str]:
        """The derivatives that it cannot do without."""
        if self.name not in PEERS:
            return {"hessian"} if dict(self.options).get("hessian") == "exact" else set()
        if PEERS[self.name].differences:
            return set()
        return {"gradient", "jacobian", "hessian"} if self.exact else {"gradient", "jacobian"}

    @property
    def exact(self) -> bool:
        """Whether it is given the Hessian of the Lagrangian."""
        if self.name in PEERS:
            return PEERS[self.name].exact
        return dict(self.options).get("hessian") in ("exact", "auto")

    def solve(self, problem: CutestProblem, limits: Limits) -> Outcome:
        """Run it. Adapters are imported only now, so that a missing peer costs nobody else."""
        exact = self.exact and "hessian" in problem.provides
        if self.name in PEERS:
            adapter = PEERS[self.name]
            solve = getattr(import_module(f"{__name__}.{adapter.module}"), adapter.function)
            return solve(problem, replace(limits, tol=adapter.looseness * limits.tol), exact)
        from cutest_runs.solvers import penalty_sqp

        return penalty_sqp.solve(problem, limits, exact, dict(self.options))

    def versions(self) -> dict[str, str]:
        """The versions of what it runs on. Raises UsageError if that is missing or too old."""
        if self.name not in PEERS:
            versions = {name: metadata.version(name) for name in ("psqp", "numba")}
            with suppress(metadata.PackageNotFoundError):  # psqp does without it.
                versions["feral-solver"] = metadata.version("feral-solver")
            return versions
        name = PEERS[self.name].library
        library = require(name, "peers")
        version = library.current_uno_version() if name == "unopy" else library.__version__
        release = tuple(map(int, version.split(".")[:2]))
        if self.name == "slsqp" and release < SLSQP_MULTIPLIERS_SINCE:
            raise UsageError(f"slsqp needs SciPy 1.16 or later for its multipliers; got {version}")
        if name == "casadi":
            from cutest_runs.solvers import ipopt_c

            return {name: version, "casadi-ipopt": ipopt_c.version()}
        return {"uno" if name == "unopy" else name: version}


def parse_solver(text: str) -> Solver:
    """Read `NAME` or `psqp:OPTION=VALUE,…`, in any letter case, and check the options.

    Either may follow `TITLE=`.
    """
    if not isinstance(text, str):
        raise UsageError(f"solvers: expected a name such as 'psqp', got {text!r}")
    if (titled := TITLED.fullmatch(text)) is None:
        return _parse_untitled(text)
    title, definition = (part for part in titled.groups() if part is not None)
    if not title.strip():
        raise UsageError(f"solver {text!r}: expected a title before the '='")
    return replace(_parse_untitled(definition), title=title.strip())


def _parse_untitled(text: str) -> Solver:
    name, _, settings = (part.strip() for part in text.lower().partition(":"))
    if name not in NAMES:
        hint = "".join(
            f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, NAMES, 1)
        )
        raise UsageError(f"unknown solver {name!r}.{hint} The solvers are {', '.join(NAMES)}.")
    if name in PEERS:
        if settings:
            raise UsageError(f"solver {text!r}: only psqp takes options")
        return Solver(name)
    try:
        return psqp_solver(parse_options(settings))
    except UsageError as error:
        raise UsageError(f"solver {text!r}: {error}") from None


def parse_options(text: str) -> dict[str, Any]:
    """Read `OPTION=VALUE,…`."""
    options: dict[str, Any] = {}
    for setting in filter(None, map(str.strip, text.lower().split(","))):
        key, _, value = (part.strip() for part in setting.partition("="))
        if not key or not value:
            raise UsageError(f"expected OPTION=VALUE, got {setting!r}")
        if key in options:
            raise UsageError(f"the option {key} is given twice")
        options[key] = _value(value)
    return options


def psqp_solver(options: dict[str, Any]) -> Solver:
    """psqp with these options, which are checked now and not in each trial."""
    from psqp.options import Options

    try:
        checked = Options(**options)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from None
    by_preset = checked.preset == "thesis" and checked.subsolver == "auto"
    if checked.hessian == "exact" and (checked.subsolver == "cd" or by_preset):
        culprit = "the preset thesis uses the subsolver cd, which" if by_preset else "subsolver cd"
        raise UsageError(
            f"{culprit} needs the L-BFGS Hessian; with hessian=exact choose al, irwa or adal"
        )
    return Solver("psqp", tuple(sorted(options.items())))


def _value(text: str) -> Any:
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "none": None}.get(text, text)
